"""The bundled operators against SciPy."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import lbfw

TRANSFORMS = {
    ("dct", False): scipy.fft.dctn,
    ("dct", True): scipy.fft.idctn,
    ("dft", False): scipy.fft.fftn,
    ("dft", True): scipy.fft.ifftn,
}


def dense(A):
    matrix = A @ np.eye(A.shape[1])
    assert_allclose(A.H @ np.eye(A.shape[0]), matrix.conj().T, atol=1e-13)
    assert_allclose(A.T @ np.eye(A.shape[0]), matrix.T, atol=1e-13)
    return matrix


@pytest.mark.parametrize("shape", [1, 2, 4, 6, 37, 200, 202, (6, 7)])
@pytest.mark.parametrize(("name", "inverse"), TRANSFORMS)
def test_transforms_match_scipy(name, inverse, shape):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    rows = rng.permutation(x.size)[: x.size // 2 + 1]
    A = lbfw.operator(name, shape=shape, rows=rows, inverse=inverse)
    for signal in (x, x.real):
        expected = TRANSFORMS[name, inverse](signal, norm="ortho").ravel()[rows]
        assert_allclose(A @ signal, expected, atol=1e-13)
    matrix = dense(A)
    assert A.orthonormal_rows
    assert_allclose(matrix @ matrix.conj().T, np.eye(len(rows)), atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "width"), [(50, 2.0), (5, 4.0), (9, 0), ((8, 11), 1.3), ((4, 5, 6), (1, 0, 2.5))]
)
@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")]
)
def test_blur_matches_scipy(shape, width, boundary, mode):
    x = np.random.default_rng(0).standard_normal(shape)
    A = lbfw.operator("blur", shape=shape, width=width, boundary=boundary)
    assert_allclose(A(x), scipy.ndimage.gaussian_filter(x, width, mode=mode), atol=1e-14)
    assert np.linalg.norm(dense(A), 2) <= A.norm_bound + 1e-12


def test_gaussian_is_seeded_and_can_be_orthonormal():
    expected = np.random.default_rng(3).standard_normal((5, 9))
    assert_allclose(dense(lbfw.operator("gaussian", m=5, n=9, seed=3)), expected)
    Q = dense(lbfw.operator("gaussian", m=5, n=9, seed=3, orthonormal=True))
    assert_allclose(Q @ Q.T, np.eye(5), atol=1e-14)
    assert_allclose(expected @ Q.T @ Q, expected, atol=1e-13)


def test_rows_may_be_a_mask_or_repeat():
    whole = dense(lbfw.operator("dct", shape=(3, 4)))
    mask = np.arange(12).reshape(3, 4) % 3 == 0
    for rows in (mask, mask.ravel()):
        assert_allclose(dense(lbfw.operator("dct", shape=(3, 4), rows=rows)), whole[mask.ravel()])
    A = lbfw.operator("dct", shape=(3, 4), rows=[5, 2, 5])
    assert_allclose(dense(A), whole[[5, 2, 5]])
    assert not A.orthonormal_rows
    assert np.linalg.norm(dense(A), 2) <= A.norm_bound + 1e-12


def test_rows_are_copied():
    rows = np.array([0, 1], np.uint64)
    A = lbfw.operator("dct", shape=4, rows=rows)
    before = dense(A)
    rows[0] = 10**9
    assert_allclose(dense(A), before)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
def test_products_keep_their_precision(dtype):
    x = np.ones(8, dtype)
    assert (lbfw.operator("dct", shape=8) @ x).dtype == dtype
    assert (lbfw.operator("dft", shape=8) @ x).dtype == np.result_type(dtype, np.complex64)


def test_scipy_solvers_accept_an_operator():
    A = lbfw.operator("dft", shape=20, rows=np.arange(0, 20, 2))
    b = np.arange(10) + 1j
    assert_allclose(scipy.sparse.linalg.lsqr(A, b)[0], np.linalg.pinv(dense(A)) @ b, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "parameters", "error", "message"),
    [
        ("dct", {"shape": 8, "rows": [8]}, ValueError, "index 8, out of the range 0 to 7"),
        ("dct", {"shape": 8, "rows": [-1]}, ValueError, "index -1, out of the range"),
        ("dct", {"shape": 8, "rows": []}, ValueError, "rows is empty"),
        ("dct", {"shape": 8, "rows": [0.5]}, TypeError, "integer indices"),
        ("dct", {"shape": 8, "rows": [True] * 7}, ValueError, r"\(7,\).*\(8,\)"),
        ("dct", {"shape": (2, 4), "rows": [[0], [1]]}, ValueError, "flat indices"),
        ("dct", {"shape": 4, "rows": [1, 0, 0, 1]}, TypeError, "looks like a mask"),
        ("dct", {"shape": (2, 4), "rows": ([0], slice(None))}, TypeError, "for each axis"),
        ("dct", {"shape": 0}, ValueError, "shape must be at least 1"),
        ("dct", {"shape": 2.5}, TypeError, "shape must be an integer"),
        ("dct", {"shape": 10**14}, ValueError, "GB of memory"),
        ("dct", {"size": 8}, TypeError, "'size'.*shape, rows, inverse"),
        ("dft", {"shape": 8, "inverse": "no"}, TypeError, "inverse must be True or False"),
        ("blur", {"shape": 8, "width": -1}, ValueError, "width must be finite and at least 0"),
        ("blur", {"shape": 8, "width": (1, 2)}, ValueError, "one for each axis"),
        ("blur", {"shape": 8, "width": 1, "boundary": "x"}, ValueError, "boundary must be"),
        ("gaussian", {"m": 10**7, "n": 10**7}, ValueError, "GB of memory"),
        ("gaussian", {"m": 3, "n": 2, "orthonormal": True}, ValueError, "m <= n"),
    ],
)
def test_bad_parameters_are_named(name, parameters, error, message):
    with pytest.raises(error, match=message):
        lbfw.operator(name, **parameters)
