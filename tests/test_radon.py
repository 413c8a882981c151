"""The operator "radon", against scikit-image and against exact line integrals."""

import numpy as np
import pytest
import skimage.data
import skimage.transform
from numpy.linalg import norm

import lbfw

AROUND = np.linspace(0, 2 * np.pi, 32, endpoint=False)


def phantom(side):
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side), order=0)


@pytest.mark.parametrize("side", [64, 65])
def test_it_follows_scikit_image(side):
    x = phantom(side)
    expected = skimage.transform.radon(x, np.rad2deg(AROUND)).T
    found = lbfw.operator("radon", shape=x.shape, angles=AROUND)(x)
    assert found.shape == expected.shape
    assert norm(found - expected) < 0.02 * norm(expected)


def test_a_bump_falls_where_the_centre_says():
    rows, columns = np.indices((40, 57))
    bump = np.exp(-((rows - 14) ** 2 + (columns - 35) ** 2) / 18)
    A = lbfw.operator("radon", shape=bump.shape, angles=AROUND, detectors=70, centre=31.4)
    places = 31.4 + (35 - 28) * np.cos(AROUND) - (14 - 20) * np.sin(AROUND)
    exact = np.sqrt(18 * np.pi) * np.exp(-((np.arange(70) - places[:, None]) ** 2) / 18)
    assert norm(A(bump) - exact) < 0.015 * norm(exact)


@pytest.mark.parametrize("shape", [(8, 8), (9, 12), (1, 5), (2, 3, 6, 4)])
@pytest.mark.parametrize("more", [{}, {"detectors": 17, "centre": 7.3}, {"centre": -1e9}], ids=str)
def test_the_adjoint_is_exact(shape, more):
    A = lbfw.operator("radon", shape=shape, angles=np.append(AROUND, [1e-12, 1.0]), **more)
    matrix = A @ np.eye(A.shape[1])
    np.testing.assert_allclose(A.H @ np.eye(A.shape[0]), matrix.T, atol=1e-13)
    assert matrix.min() >= 0


def test_a_stack_is_its_slices(rng):
    stack = rng.random((3, 10, 10))
    one = lbfw.operator("radon", shape=(10, 10), angles=AROUND)
    whole = lbfw.operator("radon", shape=stack.shape, angles=AROUND)
    np.testing.assert_allclose(whole(stack), [one(each) for each in stack])


def test_a_few_views_predict_the_others():
    x = phantom(64)
    angles = np.linspace(0, np.pi, 48, endpoint=False)
    few = lbfw.operator("radon", shape=x.shape, angles=angles[::3])
    result = lbfw.solve(few, few(x), penalty="tv", lam=0.01, nonneg=True, tol=1e-2)
    assert result.success
    whole = lbfw.operator("radon", shape=x.shape, angles=angles)
    assert norm(whole @ (result.x - x.ravel())) < 0.01 * norm(whole(x))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"shape": 8}, "a slice or of a stack"),
        ({"angles": np.arange(180)}, "deg2rad"),
        ({"angles": []}, "angles must be finite and not empty"),
        ({"angles": [[0.0, 1.0]]}, "a vector of real numbers"),
        ({"detectors": 0}, "detectors must be at least 1"),
        ({"centre": np.nan}, "centre must be finite"),
        ({"centre": (3, 4)}, "one real number"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        lbfw.operator("radon", **{"shape": (8, 8), "angles": AROUND} | parameters)


def test_where_it_differs_from_scikit_image():
    def difference(x, circle):
        expected = skimage.transform.radon(x, np.rad2deg(AROUND), circle=circle).T
        A = lbfw.operator("radon", shape=x.shape, angles=AROUND, detectors=expected.shape[1])
        return norm(A(x) - expected) / norm(expected)

    point = np.zeros((64, 64))
    point[21, 37] = 1
    photo = skimage.transform.resize(skimage.data.camera(), (64, 64))
    assert 0.1 < difference(point, circle=True) < 0.2
    with pytest.warns(UserWarning, match="zero outside"):
        assert 0.1 < difference(photo, circle=True) < 0.2
    assert difference(photo, circle=False) < 0.003
    assert difference(photo[:40], circle=False) < 0.003
    assert lbfw.operator("radon", shape=(40, 64), angles=AROUND).output_shape == (32, 64)
