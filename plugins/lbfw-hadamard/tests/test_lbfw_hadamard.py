from functools import reduce

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import skimage.data

import lbfw
from lbfw.testing import check_operator, example_operators

NAME = "lbfw-hadamard:hadamard"


def matrix(n, order):
    """Each order from its definition, with no Gray code."""
    H = scipy.linalg.hadamard(n) / np.sqrt(n)
    if order == "sequency":
        return H[np.argsort(np.count_nonzero(np.diff(H), axis=1))]
    if order == "dyadic":
        return H[[int(f"{k:0{n.bit_length() - 1}b}"[::-1], 2) for k in range(n)]]
    return H


def test_examples_conform():
    # The larger size spans several cache blocks.
    for A in example_operators(NAME, 64) + example_operators(NAME, 4**7):
        assert A.compiled
        assert "orthonormal_rows" in check_operator(A)


@pytest.mark.parametrize("order", ["natural", "sequency", "dyadic"])
@pytest.mark.parametrize("shape", [*((2**k,) for k in range(10)), (8, 32), (4, 1, 2, 8)], ids=str)
def test_the_matrix_is_scipys(shape, order):
    expected = reduce(np.kron, [matrix(n, order) for n in shape])
    A = lbfw.operator(NAME, shape=shape, order=order)
    identity = np.eye(len(expected))
    np.testing.assert_allclose(A @ identity, expected, atol=1e-14)
    np.testing.assert_allclose(A.H @ identity, expected.T, atol=1e-14)


@pytest.mark.parametrize("order", ["natural", "sequency"])
@pytest.mark.parametrize("height", [16, 32, 64, 128, 256])
def test_large_images_are_transformed_along_both_axes(height, order):
    x = np.random.default_rng(0).standard_normal((height, 256))
    expected = matrix(height, order) @ x @ matrix(256, order).T
    A = lbfw.operator(NAME, shape=x.shape, order=order)
    np.testing.assert_allclose(A(x), expected, atol=1e-12)


def test_rows_are_counted_in_the_chosen_order():
    patterns = lbfw.operator(NAME, shape=64, rows=[9, 0, 33], order="sequency") @ np.eye(64)
    assert np.count_nonzero(np.diff(np.sign(patterns)), axis=1).tolist() == [9, 0, 33]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"shape": 12}, r"power of two, got \(12,\)"),
        ({"shape": (8, 6)}, "power of two"),
        ({"shape": 0}, "shape"),
        ({"shape": 8, "order": "walsh"}, "order must be one of .* got 'walsh'"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        lbfw.operator(NAME, **parameters)


def test_a_single_pixel_photograph_is_recovered_with_a_proof():
    side = 32
    photo = skimage.data.camera().reshape(side, 16, side, 16).mean(axis=(1, 3)).ravel()
    sequency = np.add.outer(np.arange(side), np.arange(side)).ravel()
    shown = (sequency < 16) | (np.random.default_rng(0).random(side**2) < 0.3)
    camera = lbfw.operator(NAME, shape=(side, side), rows=shown, order="sequency")
    basis = lbfw.operator("lbfw:dct", shape=(side, side), inverse=True)

    walsh = matrix(side, "sequency")
    cosines = scipy.fft.idct(np.eye(side), norm="ortho", axis=0)
    b = np.kron(walsh, walsh)[shown] @ photo
    result = lbfw.solve(camera @ basis, b)
    assert result.success

    dense = np.kron(walsh @ cosines, walsh @ cosines)[shown]
    assert np.linalg.norm(dense @ result.x - b) <= 1e-4 * np.linalg.norm(b)
    l1 = np.abs(result.x).sum()
    assert abs(l1 - b @ result.y / np.abs(dense.T @ result.y).max()) <= 1e-4 * l1
    assert np.linalg.norm(basis @ result.x - photo) < 0.12 * np.linalg.norm(photo)


def test_some_axes_only():
    x = np.random.default_rng(0).standard_normal((4, 3, 8))
    A = lbfw.operator(NAME, shape=x.shape, axes=(0, -1))
    expected = np.einsum("ai,ijk,kc->ajc", scipy.linalg.hadamard(4), x, scipy.linalg.hadamard(8))
    np.testing.assert_allclose(A(x), expected / 32**0.5, atol=1e-14)
    assert A.orthonormal_rows
    with pytest.raises(ValueError, match="axes must be"):
        lbfw.operator(NAME, shape=4, axes=1)
