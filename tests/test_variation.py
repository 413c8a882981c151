"""Total variation on grids that are large enough for their own method, and its parameters."""

from functools import partial

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import instruments, losses, variation
from asv_benchmarks.benchmarks.cases import in_precision
from asv_benchmarks.schedule import alone
from lbfw._functions.terms import grid as grid_term
from tests.convex import Convex, Part
from tests.variation_sweep import gradient, on_a_grid, with_an_analysis, with_other_parts

SHAPE = 64, 72


@pytest.fixture
def image(rng):
    return np.kron(rng.random((4, 4)), np.ones((16, 18)))


@pytest.fixture
def noisy(rng, image):
    return image + 0.1 * rng.standard_normal(SHAPE)


def judge(b, fit, A=None, **more):
    D, labels = gradient(SHAPE, (0, 1), (1, 1))
    A = scipy.sparse.eye_array(b.size, format="csr") if A is None else A
    return Convex(A, b.ravel().astype(float), [Part("norms", 1.0, labels, D)], fit, **more)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("draw", [on_a_grid, with_other_parts, with_an_analysis])
def test_any_options_are_proven(draw, seed):
    case = draw(seed)
    before = case.b.copy()
    result = case.solve()
    case.assert_proven(result)
    np.testing.assert_array_equal(case.b, before)
    assert all(each.flags.writeable for each in (result.x, result.y, result.p))
    assert result.x.real.dtype == result.p.real.dtype == case.b.real.dtype


@pytest.mark.parametrize(("gaps", "ceiling"), [(False, 60), (True, 200)])
@pytest.mark.parametrize("fit", [{"lam": 0.1}, {"noise_norm": 4.5}], ids=str)
def test_the_method_alone_is_quick(rng, noisy, gaps, ceiling, fit):
    kept = rng.random(noisy.size) < (0.5 if gaps else 1)
    A = lbfw.operator("identity", shape=SHAPE)
    b = noisy.ravel()[kept]
    if gaps:
        A = A[np.flatnonzero(kept)]
    result = alone("variation", A, b, penalty="tv", tol=1e-3, **fit)
    judge(b, fit, scipy.sparse.eye_array(kept.size, format="csr")[kept]).assert_proven(result, 1e-3)
    assert result.nit <= ceiling


def brain(rng, pose, **more):
    """As in a measured scan, the coils' maps are zero outside the head."""
    kspace, maps, _ = instruments.coil_scan(rng, 64)
    is_inside = np.hypot(*np.mgrid[-32:32, -32:32]) < 27
    return pose(kspace, maps * is_inside, **more)


RECONSTRUCTIONS = {
    "tomography": (partial(variation.tomography, side=96), 300),
    "coils": (partial(brain, pose=instruments.parallel_imaging, penalty="tv"), 500),
    "coils and wavelets": (partial(brain, pose=instruments.wavelets_and_variation), 700),
    "squares": (partial(losses.blurred_picture, name="squares", side=96), 200),
    "huber": (partial(losses.blurred_picture, name="huber", side=96), 220),
    "l1": (partial(losses.blurred_picture, name="l1", side=96), 1800),
    "poisson": (partial(losses.blurred_picture, name="poisson", side=96), 200),
    "clipped": (partial(losses.blurred_picture, name="clipped", side=96), 200),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_the_method_alone_proves_a_reconstruction_at_the_default_tol(rng, name, dtype):
    draw, ceiling = RECONSTRUCTIONS[name]
    if "wavelets" in name:
        pytest.importorskip("lbfw_wavelets")
    A, b, _, options = in_precision(draw(rng), dtype)
    if isinstance(options.get("loss"), str):
        options["loss"] = lbfw.loss(options["loss"])
    result = alone("variation", A, b, **options)
    assert result.success
    assert result.nit <= ceiling


OTHER_PARTS = {
    "l1": lbfw.penalty("l1"),
    "ridge": lbfw.penalty("ridge"),
    "groups": lbfw.penalty("group", groups=np.arange(np.prod(SHAPE)).reshape(SHAPE) // 4),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("factor", [1e-6, 0.1, 1.0])
@pytest.mark.parametrize("name", OTHER_PARTS)
def test_a_second_part_costs_little(rng, image, name, factor, dtype):
    A = lbfw.operator("blur", shape=SHAPE, width=1.5)
    b = (A(image) + 0.01 * rng.standard_normal(SHAPE)).astype(dtype)
    tv = lbfw.penalty("tv")
    plain = lbfw.solve(A, b, penalty=tv, lam=0.005, tol=1e-3)
    both = lbfw.solve(A, b, penalty=tv + factor * OTHER_PARTS[name], lam=0.005, tol=1e-3)
    assert both.success
    assert both.n_matvec <= 2.5 * plain.n_matvec


def test_a_few_weights_of_zero_cost_little(rng, image):
    A = lbfw.operator("blur", shape=SHAPE, width=1.5)
    b = A(image) + 0.01 * rng.standard_normal(SHAPE)
    weights = np.ones(SHAPE)
    weights[0, 0] = weights[20, 10:30] = 0  # the first cuts off a corner
    plain = lbfw.solve(A, b, penalty="tv", lam=0.005, tol=1e-3)
    cut = lbfw.solve(A, b, penalty="tv", lam=0.005, tol=1e-3, weights=weights)
    assert cut.success
    assert cut.n_matvec <= 2 * plain.n_matvec


@pytest.mark.parametrize("name", ["l1", "groups"])
def test_the_method_alone_proves_a_light_total_variation_with_exact_zeros(rng, name):
    A = lbfw.operator("blur", shape=SHAPE, width=1.5)
    b = A(2.0 * (rng.random(SHAPE) < 0.01)) + 0.01 * rng.standard_normal(SHAPE)
    penalty = OTHER_PARTS[name] + 1e-6 * lbfw.penalty("tv")
    result = alone("variation", A, b, penalty=penalty, lam=0.005, tol=1e-3)
    assert result.success
    assert (result.x == 0).mean() > 0.7


@pytest.mark.parametrize("fit", [{"lam": 0.3}, {"noise_norm": 4.0}], ids=str)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.2, 1.0)], ids=str)
@pytest.mark.parametrize(("of_l1", "of_ridge"), [(0.3, 1e-6), (1e-6, 1.0)])
def test_a_line_with_an_elastic_net_is_solved_exactly(rng, of_l1, of_ridge, bounds, fit):
    b = np.repeat([0, 1.2, 0, -0.3, 0.6], 40) + 0.2 * rng.standard_normal(200)
    penalty = lbfw.penalty("tv") + of_l1 * OTHER_PARTS["l1"] + of_ridge * OTHER_PARTS["ridge"]
    result = alone("fused_lasso", None, b, penalty=penalty, bounds=bounds, tol=1e-7, **fit)
    D, _ = gradient(b.shape, [0], [1.0])
    parts = [Part("norms", 1.0, None, D), Part("l1", of_l1), Part("ridge", of_ridge)]
    convex = Convex(np.eye(b.size), b, parts, fit, lower=bounds[0], upper=bounds[1])
    convex.assert_proven(result, 1e-7)
    best = convex.objective(convex.clarabel(is_real=True))
    assert convex.objective(result.x) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("lam", [1e-4, 2.0, 8.0, 1e3, 1e15])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_any_lam_and_tol(noisy, lam, tol):
    result = lbfw.solve(None, noisy, penalty="tv", lam=lam, tol=tol)
    judge(noisy, {"lam": lam}).assert_proven(result, tol)


@pytest.mark.parametrize("shape", [(333, 301), (90, 37, 41), (2, 60_000)])
def test_the_answer_is_the_same_on_any_number_of_cores(rng, monkeypatch, shape):
    b = rng.standard_normal(shape).cumsum(axis=0)
    answers = []
    for count in (1, 2, 5):
        monkeypatch.setattr("lbfw._methods.variation.prox.threads", lambda _, count=count: count)
        answers.append(lbfw.solve(None, b, penalty="tv", lam=0.5, tol=1e-2).x)
    np.testing.assert_array_equal(answers[1:], [answers[0]] * 2)


def test_a_broad_hole_is_soon_handed_to_the_general_methods(rng):
    picture = scipy.ndimage.gaussian_filter(rng.standard_normal((256, 256)), 10)
    seen = np.ones(picture.shape, bool)
    seen[60:160, 80:200] = False
    A = lbfw.operator("identity", shape=picture.shape, rows=seen)
    options = {"lam": 0.1 * picture.std(), "penalty": "tv", "tol": 1e-2}
    result = lbfw.solve(A, picture[seen], **options)
    assert result.success
    assert result.nit < 2 * alone("pdhg", A, picture[seen], **options).nit


def test_pure_noise_is_exactly_flat(rng):
    result = lbfw.solve(None, rng.standard_normal(SHAPE), penalty="tv", lam=3.0, tol=1e-2)
    assert result.success
    assert np.ptp(result.x) == 0


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_flat_answer_is_proven_without_the_general_methods(rng, nonneg):
    b = rng.standard_normal(SHAPE)
    b -= b.mean() + 1e-3  # so that a bound holds all of x, but only just
    result = alone("variation", None, b, penalty="tv", lam=3.0, tol=1e-5, nonneg=nonneg)
    assert result.success
    assert np.ptp(result.x) == 0
    assert result.n_matvec <= 12


def test_bounds_hold_the_pieces_that_are_seen_though_others_are_not(rng):
    kept = np.flatnonzero(rng.random(300) < 0.6)
    weights = 1.0 * (rng.random(300) < 0.7)
    A = np.eye(300)[kept]
    b = rng.random(kept.size)
    result = lbfw.solve(A, b, penalty="tv", weights=weights, lam=0.1, bounds=(0.4, None), tol=1e-3)
    D, _ = gradient((300,), [0], [1.0])
    Convex(A, b, [Part("norms", weights, None, D)], {"lam": 0.1}, lower=0.4).assert_proven(
        result, 1e-3
    )


def test_a_dark_background_is_proven_about_as_soon_as_without_the_bound(rng):
    stars = np.zeros((128, 128))
    stars[tuple(rng.integers(128, size=(2, 10)))] = 800 * rng.random(10)
    A = lbfw.operator("blur", shape=stars.shape, width=2.0, boundary="reflect")
    b = rng.poisson(A(scipy.ndimage.gaussian_filter(stars, 2)).clip(0) + 0.2) - 0.2
    free = lbfw.solve(A, b, lam=0.15, penalty="tv", tol=1e-2)
    bounded = lbfw.solve(A, b, lam=0.15, penalty="tv", tol=1e-2, nonneg=True)
    assert bounded.success
    assert bounded.nit <= 3 * free.nit
    assert (bounded.x == 0).mean() > 0.1


@pytest.mark.parametrize("A", [None, lbfw.operator("blur", shape=SHAPE, width=1.0)], ids=str)
def test_limits_callbacks_and_warm_starts(noisy, A):
    options = {"penalty": "tv", "lam": 0.1, "tol": 1e-3}
    seen = []

    def stop_at_nine(state):
        seen.append(state.x.copy())
        return len(seen) == 9

    with pytest.warns(lbfw.ConvergenceWarning, match="callback"):
        early = lbfw.solve(A, noisy, callback=stop_at_nine, **options)
    assert early.nit == 9
    np.testing.assert_array_equal(early.x, seen[-1])
    with pytest.warns(lbfw.ConvergenceWarning, match="max_iter"):
        assert lbfw.solve(A, noisy, max_iter=3, **options).nit == 3
    resumed = lbfw.solve(A, noisy, warm_start=early, **options)
    assert resumed.success
    assert lbfw.solve(A, noisy, warm_start=resumed, **options).nit == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_paths_batches_and_the_choice_of_lam(image, noisy, dtype):
    noisy = noisy.astype(dtype)
    path = lbfw.path(None, noisy, lams=8, penalty="tv", tol=1e-2)
    assert path.success.all()
    assert np.ptp(path.x[:, 0]) == 0
    frames = np.stack([noisy, 2 * noisy], axis=-1)
    batch = lbfw.solve_many(None, frames, lam=[0.1, 0.2], penalty="tv", tol=1e-3)
    np.testing.assert_allclose(2 * batch.x[:, 0], batch.x[:, 1], atol=0.01)
    chosen = lbfw.solve(None, noisy, lam="auto", penalty="tv", tol=1e-2)
    assert norm(chosen.x - image.ravel()) < 0.3 * norm(noisy - image)


def test_without_room_for_the_general_methods_it_goes_on_alone(noisy, monkeypatch):
    monkeypatch.setattr(grid_term, "usable_memory", lambda: 0)
    monkeypatch.setattr(grid_term.GridTerm, "_in_general", None)
    assert lbfw.solve(None, noisy, penalty="tv", lam=2.0, tol=1e-3).success
    with pytest.warns(lbfw.ConvergenceWarning, match="raise tol to"):
        result = lbfw.solve(None, noisy, penalty="tv", lam=0.1, tol=1e-10)
    assert result.gap < 1e-5


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("shape", "axes", "spacing", "channel_axis"),
    [
        ((6, 5, 3), (0, 1), (1, 1), -1),
        ((2, 6, 5), (2, 1), (1, 2), 0),
        ((5, 2, 6), (0,), (2,), 1),
        ((5, 4, 6), (0, 1, 2), (3, 1, 1), None),
        ((7, 2), (0,), (1e-3,), None),
    ],
)
def test_the_parameters_mean_what_the_manual_says(
    rng, shape, axes, spacing, channel_axis, order, isotropic
):
    layout = {"channel_axis": channel_axis, "isotropic": isotropic, "order": order}
    D, labels = gradient(shape, axes, spacing, **layout)
    b = rng.standard_normal(shape)
    fit = {"lam": 0.1 * min(spacing) ** order}
    penalty = lbfw.penalty("tv", axes=axes, spacing=spacing, **layout)
    result = lbfw.solve(None, b, penalty=penalty, tol=1e-5, **fit)
    convex = Convex(np.eye(b.size), b.ravel(), [Part("norms", 1.0, labels, D)], fit)
    convex.assert_proven(result, 1e-5)


def test_a_channel_axis_keeps_colours_from_bleeding():
    rgb = np.full((40, 40, 3), 50.0)
    rgb[:, 20:, ::2] = 200
    result = lbfw.solve(None, rgb, penalty=lbfw.penalty("tv", channel_axis=-1), lam=90.0)
    x = result.x.reshape(rgb.shape)
    assert np.ptp(x[..., 1]) < 1e-3
    # Each half moves by λ over its width, along the colour of the edge.
    np.testing.assert_allclose(x[:, 0, 0], 50 + 90 / 20 / 2**0.5, atol=0.05)


def test_spacing_may_have_an_entry_for_an_axis_without_differences(rng):
    b = rng.standard_normal((4, 5, 6))
    both = [lbfw.penalty("tv", axes=(0, 2), spacing=each) for each in ((3, 7, 2), (3, 2))]
    np.testing.assert_array_equal(*(lbfw.solve(None, b, penalty=each, lam=1).x for each in both))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"channel_axis": 3}, "channel_axis must be an axis"),
        ({"channel_axis": 1.5}, "channel_axis must be an integer"),
        ({"channel_axis": 0, "axes": (0, 1)}, "other than channel_axis"),
        ({"channel_axis": 0, "shape": 9}, "other than channel_axis"),
        ({"spacing": (1, 2)}, "one for each axis"),
        ({"spacing": (1, 0, 1)}, "above zero"),
        ({"spacing": -1}, "spacing must be finite and at least 0"),
        ({"spacing": np.nan}, "spacing must be finite"),
        ({"order": 0}, "order must be at least 1"),
        ({"order": 1.5}, "order must be an integer"),
        ({"order": 99}, "order must be at most"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lbfw.penalty("tv", **{"shape": (5, 6, 7)} | parameters)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spacing": 1.0}, "spacing must map"),
        ({"spacing": {2: 1.0}}, "has only 2 axes"),
        ({"spacing": {1: 1.0, -1: 2.0}}, "twice"),
        ({"spacing": {0: 0.0}}, "spacing must be"),
        ({"spacing": {0: 1.0}, "channel_axis": 0}, "also an axis of differences"),
    ],
)
def test_of_gradient_names_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lbfw.Penalty.of_gradient((4, 5), **arguments)


def test_flat_pieces_that_fit_exactly_need_no_bound():
    A = [
        [0.66, 1.12, 1.8, -1.33, 0.47, 0.68, 0.75, -1.88],
        [-1.18, -0.38, 0.29, -1.54, 2.55, -0.67, 0.52, -1.19],
    ]
    b = [1.1e-5, 8.3e-4]
    weights = [2.5e-3, 3e-2, 6.4e-2, 0.2, 0, 1.7, 292, 1.4e-2]  # the zero parts two free pieces
    result = lbfw.solve(A, b, lam=2e-3, penalty="tv", weights=weights)
    assert result.success
    assert norm(A @ result.x - b) <= 1e-14 * norm(b)
    assert weights[:-1] @ np.abs(np.diff(result.x)) <= 1e-14 * norm(result.x)
