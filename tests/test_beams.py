"""The operators "fan" and "cone", against chords through ellipses and balls."""

import numpy as np
import pytest
from numpy.linalg import norm

import lbfw
from lbfw._operators import wiring

AROUND = np.linspace(0, 2 * np.pi, 16, endpoint=False)
NEAR = {"angles": AROUND, "source_distance": 60, "detector_distance": 25}


def rays(heights, offsets):
    """Return the sources, and the detectors' places, as (slice, row, column) from the axis."""
    cos, sin, zero = np.cos(AROUND), np.sin(AROUND), 0 * AROUND
    to_source = np.column_stack([zero, cos, sin])[:, None]
    sideways = np.column_stack([zero, -sin, cos])[:, None]
    ends = -NEAR["detector_distance"] * to_source + offsets[:, None] * sideways
    ends = ends + np.multiply.outer(heights, [1, 0, 0])[:, None, None]
    return NEAR["source_distance"] * to_source, ends


def chords(sources, ends, middle, radii):
    """Solve |(source + t direction − middle) / radii| = 1, and subtract the two roots."""
    directions = (ends - sources) / norm(ends - sources, axis=-1, keepdims=True)
    p, d = (sources - middle) / radii, directions / radii
    a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
    return 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a


def ellipsoid(shape, middle, radii):
    """Return the share of each voxel that lies inside, from 4 x 4 x 4 points."""
    places = [(np.arange(4 * n) + 0.5) / 4 - 0.5 - n // 2 for n in shape]
    z, y, x = np.ix_(*(((p - m) / r) ** 2 for p, m, r in zip(places, middle, radii, strict=True)))
    return (z + y + x < 1).reshape(shape[0], 4, shape[1], 4, shape[2], 4).mean(axis=(1, 3, 5))


def assert_near(found, exact):
    """Pixels blur the rim, so the rays that graze it are held to less."""
    deep = exact > exact.max() / 2
    assert norm((found - exact)[deep]) < 0.01 * norm(exact[deep])
    assert norm(found - exact) < 0.05 * norm(exact)
    assert found.sum() == pytest.approx(exact.sum(), rel=2e-3)


@pytest.mark.parametrize("shape", [(56, 71), (71, 56)])
def test_a_fan_measures_the_chords_of_an_ellipse(shape):
    middle, radii = np.array([0, -9.3, 6.6]), np.array([1e6, 12, 19])
    A = lbfw.operator("fan", shape=shape, detectors=90, spacing=1.3, centre=41.7, **NEAR)
    exact = chords(*rays([0], 1.3 * (np.arange(90) - 41.7)), middle, radii)[0]
    assert_near(A(ellipsoid((1, *shape), middle, radii)[0]), exact)


@pytest.mark.parametrize("radii", [(13, 13, 13), (9, 12, 16)], ids=["ball", "ellipsoid"])
def test_a_cone_measures_the_chords_of_a_ball(radii):
    shape, middle = (50, 41, 46), np.array([10.4, -5.3, 4.6])
    panel = {"detectors": (60, 50), "spacing": (1.1, 1.6), "centre": (14.2, 26.7)}
    A = lbfw.operator("cone", shape=shape, **panel, **NEAR)
    exact = chords(*rays(1.1 * (np.arange(60) - 14.2), 1.6 * (np.arange(50) - 26.7)), middle, radii)
    assert_near(A(ellipsoid(shape, middle, radii)), exact)


@pytest.mark.parametrize("name", ["fan", "cone"])
@pytest.mark.parametrize("more", [{}, {"centre": 4.3}], ids=str)
def test_a_distant_source_gives_radon(name, more, rng):
    x = rng.random((4, 9, 12))
    options = {"shape": x.shape, "angles": AROUND + 0.1} | more
    A = lbfw.operator(name, source_distance=1e15, detector_distance=30, **options)
    np.testing.assert_allclose(A(x), lbfw.operator("radon", **options)(x), atol=1e-10)


def test_the_plane_of_the_orbit_is_a_fan(rng):
    x = rng.random((6, 9, 12))
    panel = lbfw.operator("cone", shape=x.shape, **NEAR)(x)
    fan = lbfw.operator("fan", shape=x.shape[1:], **NEAR)
    np.testing.assert_allclose(panel[len(panel) // 2], fan(x[3]))


@pytest.mark.parametrize("name", ["fan", "cone"])
@pytest.mark.parametrize("shape", [(3, 5, 6), (1, 1, 5), (2, 4, 1)])
@pytest.mark.parametrize(
    "more", [{}, {"spacing": 3.7}, {"spacing": 0.2}, {"centre": -1e9}], ids=str
)
def test_the_adjoint_is_exact(name, shape, more):
    geometry = {"angles": AROUND, "source_distance": 4.4, "detector_distance": 1, "detectors": 7}
    A = lbfw.operator(name, shape=shape, **geometry, **more)
    matrix = A @ np.eye(A.shape[1])
    np.testing.assert_allclose(A.H @ np.eye(A.shape[0]), matrix.T, atol=1e-13)
    assert matrix.min() >= 0


@pytest.mark.parametrize(
    ("name", "shape"), [("fan", (9, 12)), ("fan", (2, 5)), ("cone", (4, 2, 7))]
)
def test_pieces_side_by_side_make_the_whole(name, shape, rng, monkeypatch):
    whole, divided = (lbfw.operator(name, shape=shape, **NEAR) for _ in range(2))
    x, y = rng.random(whole.shape[1]), rng.random(whole.shape[0])
    forward, adjoint = whole @ x, whole.H @ y
    monkeypatch.setattr(wiring, "threads", lambda nanoseconds: 3)
    np.testing.assert_allclose(divided @ x, forward, atol=1e-12)
    np.testing.assert_allclose(divided.H @ y, adjoint, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_few_views_of_a_cone_recover_a_ball(dtype):
    x = ellipsoid((12, 14, 16), (1, -1, 2), (4, 4, 4)).astype(dtype)
    A = lbfw.operator("cone", shape=x.shape, **NEAR)
    result = lbfw.solve(A, A(x), penalty="tv", lam=0.05, nonneg=True, tol=1e-2)
    assert result.success
    assert result.x.dtype == dtype
    assert norm(result.x - x.ravel()) < 0.05 * norm(x)


@pytest.mark.parametrize("name", ["fan", "cone"])
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"shape": 8}, "shape must be that of a"),
        ({"angles": np.arange(180)}, "deg2rad"),
        ({"source_distance": 6}, "source inside a slice of 8 x 8"),
        ({"source_distance": np.inf}, "source_distance must be finite"),
        ({"detector_distance": -1}, "detector_distance must be finite and at least 0"),
        ({"detectors": 0}, "detectors must be at least 1"),
        ({"spacing": 0}, "spacing must be above zero"),
        ({"spacing": 1e300}, "pixels from the axis"),
        ({"centre": np.nan}, "centre must be finite"),
        ({"centre": (1, 2, 3)}, "centre must be one"),
    ],
)
def test_bad_geometry_is_named(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        lbfw.operator(name, **{"shape": (3, 8, 8)} | NEAR | parameters)
