"""Signals that are sums of components, judged by Clarabel and by the same problem written out."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from lbfw import Component
from tests import model_sweep, norms

SIZE = 120
BLUR = lbfw.operator("blur", shape=SIZE, width=2.0)
CURVATURE = np.diff(np.eye(SIZE), 2, axis=0)
BASELINES = {
    "trend": 30 * lbfw.penalty("tv", order=2),
    "spline": 3e3 * lbfw.penalty("ridge") @ CURVATURE,
}


def spectrum(rng):
    peaks = np.zeros(SIZE)
    peaks[[20, 55, 90]] = 5, 8, 4
    return BLUR @ peaks + np.sin(np.arange(SIZE) / 40) + 0.02 * rng.standard_normal(SIZE)


def peaks_on(baseline, unit=1.0):
    return {
        "peaks": Component(BLUR / unit, penalty=lbfw.penalty("l1") / unit, nonneg=True),
        "baseline": Component(None, penalty=BASELINES[baseline]),
    }


@pytest.fixture(params=BASELINES)
def parts(request):
    return peaks_on(request.param)


@pytest.mark.parametrize("first", [0, 30, 90, 120])
def test_a_slice_of_the_model_sweep(first):
    outcomes = [model_sweep.judge(seed) for seed in range(first, first + 30)]
    assert sum(each.startswith(("proven", "found")) for each in outcomes) >= 28


def test_the_parts_are_views_of_x_in_their_own_shapes(rng):
    picture = rng.standard_normal((6, 8))
    dct = lbfw.operator("dct", shape=(6, 8), inverse=True)
    parts = {"cartoon": Component(None, penalty="tv"), "texture": Component(dct)}
    result = lbfw.solve(parts, picture, lam=0.3)
    assert result.success
    assert list(result.parts) == ["cartoon", "texture"]
    cartoon, texture = result.parts.values()
    assert_array_equal(result.x, np.append(cartoon, texture))
    assert norm(cartoon + dct(texture) - picture) == pytest.approx(result.residual_norm)
    assert_array_equal(pickle.loads(pickle.dumps(result)).parts["texture"], texture)
    assert lbfw.solve(None, picture, lam=0.3).parts is None


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e9])
def test_the_duals_prove_it_in_the_callers_units(unit, rng):
    b = spectrum(rng)
    result = lbfw.solve(peaks_on("trend", unit), b, lam=0.02)
    peaks, baseline = result.parts.values()
    y, p = result.y, result.p[:-2]
    assert (BLUR.T @ y).max() <= 1 + 1e-9
    assert np.abs(p).max() <= 30 * (1 + 1e-9)
    assert_allclose(CURVATURE.T @ p, y, atol=1e-9)
    penalty = peaks.sum() / unit + 30 * norm(CURVATURE @ baseline, 1)
    loss = norm(BLUR @ peaks / unit + baseline - b) ** 2 / 0.04
    assert abs(loss + penalty - (b @ y - 0.01 * y @ y)) <= 1e-4 * penalty
    assert 0 < np.count_nonzero(peaks) < SIZE / 4


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, lbfw.as_operator])
@pytest.mark.parametrize("none", [{"weights": 0}, {"penalty": 0 * lbfw.penalty("tv")}])
def test_a_component_without_a_penalty_is_columns_of_weight_zero(kind, none, rng):
    X = rng.standard_normal((30, 60))
    free = 1e3 * np.vander(np.linspace(0, 1, 30), 2)
    b = X[:, :3].sum(axis=1) + free.sum(axis=1) + 0.1 * rng.standard_normal(30)
    weights = np.append(np.ones(60), [0, 0])
    expected = lbfw.solve(np.hstack([X, free]), b, lam=1.0, weights=weights, tol=1e-9)
    parts = {"sparse": Component(kind(X)), "free": Component(free, **none)}
    assert_allclose(lbfw.solve(parts, b, lam=1.0, tol=1e-9).x, expected.x, atol=1e-6)


def test_outliers_as_a_component_are_hubers_loss(rng):
    X = rng.standard_normal((40, 10))
    b = X[:, 0] + 0.1 * rng.standard_normal(40) + 9 * (np.arange(40) < 4)
    parts = {"x": Component(X), "outliers": Component(None, weights=0.5)}
    expected = lbfw.solve(X, b, lam=0.4, loss=lbfw.loss("huber", delta=0.2), tol=1e-9).x
    assert_allclose(lbfw.solve(parts, b, lam=0.4, tol=1e-9).parts["x"], expected, atol=1e-5)


@pytest.mark.parametrize("fit", [{}, {"lam": 0.05}], ids=str)
@pytest.mark.parametrize("scale", [1.0, 1e-5])
def test_a_unitary_component_beside_a_plugins_norm(scale, fit, rng):
    b = rng.standard_normal(40) ** 3
    Q = lbfw.operator("dct", shape=40)
    parts = {"flat": Component(None, penalty=9 * norms.peak(40))}
    parts["spiky"] = Component(scale * Q, weights=scale)
    result = lbfw.solve(parts, b, tol=1e-7, **fit)
    flat, spiky = cp.Variable(40), cp.Variable(40)
    penalty = 9 * cp.norm_inf(flat) + cp.norm1(spiky)
    rest = flat + (Q @ np.eye(40)) @ spiky - b
    objective = penalty + (cp.sum_squares(rest) / 0.1 if fit else 0)
    cp.Problem(cp.Minimize(objective), [] if fit else [rest == 0]).solve(cp.CLARABEL)
    least = objective.value
    flat.value, spiky.value = result.parts["flat"], scale * result.parts["spiky"]
    assert objective.value == pytest.approx(least, rel=1e-6)
    assert fit or norm(rest.value) <= 1e-7 * norm(b)
    assert np.count_nonzero(spiky.value) < 36


def test_complex_components(rng):
    dft = lbfw.operator("dft", shape=64, inverse=True)
    b = dft @ (8j * (np.arange(64) == 5)) + (1 + 1j) * (np.arange(64) > 30)
    parts = {"tone": Component(dft), "steps": Component(None, penalty="tv")}
    result = lbfw.solve(parts, b)
    assert result.success
    assert_allclose(result.parts["tone"][5], 8j, atol=1e-2)


@pytest.mark.parametrize("penalty", ["l1", "tv", "ridge"])
def test_bounds_make_only_their_own_component_real(penalty, rng):
    A = rng.standard_normal((20, 60)).view(complex)
    b = rng.standard_normal(40).view(complex)
    parts = {"real": Component(A, penalty=penalty, nonneg=True), "complex": Component(None)}
    real, other = lbfw.solve(parts, b, lam=0.5, tol=1e-8).parts.values()
    x, z = cp.Variable(30, nonneg=True), cp.Variable(20, complex=True)
    J = {"l1": cp.sum(x), "tv": cp.tv(x), "ridge": cp.sum_squares(x) / 2}[penalty]
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x + z - b) + J + cp.norm1(z))).solve(cp.CLARABEL)
    assert real.dtype == float
    assert_allclose(real, x.value, atol=1e-3)
    assert_allclose(other, z.value, atol=1e-3)


def test_a_path_starts_where_no_part_costs_anything_but_a_ridge(parts, rng):
    b = spectrum(rng)
    found = lbfw.path(parts, b, 6)
    assert found.success.all()
    assert found.parts["peaks"].shape == (SIZE, 6)
    assert not found.parts["peaks"][:, 0].any()
    assert found.parts["peaks"][:, -1].any()
    alone = lbfw.solve(parts, b, lam=found.lam[-1])
    assert_allclose(found[5].parts["baseline"], alone.parts["baseline"], atol=0.02)


@pytest.mark.parametrize(
    "fit", [{"lam": "auto"}, {"noise_norm": 0.22}, {"lam": 0.1, "loss": "l1"}], ids=str
)
def test_each_way_to_fit_finds_the_baseline(parts, fit, rng):
    result = lbfw.solve(parts, spectrum(rng), **fit)
    assert result.success
    assert_allclose(result.parts["baseline"], np.sin(np.arange(SIZE) / 40), atol=0.15)


def test_warm_starts_and_callbacks_have_the_callers_units(rng):
    b = spectrum(rng)
    parts = peaks_on("trend", unit=1e6)
    seen = []
    result = lbfw.solve(parts, b, lam=0.02, callback=lambda now: seen.append(now.x.copy()))
    assert norm(seen[-1] - result.x) <= 1e-2 * norm(result.x)
    assert lbfw.solve(parts, b, lam=0.02, warm_start=result).nit == 0
    with pytest.warns(lbfw.ConvergenceWarning):
        kept = lbfw.solve(parts, b, lam=0.02, warm_start=result.parts, max_time=0)
    assert_array_equal(kept.x, result.x)


@pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
@pytest.mark.parametrize("baseline", ["trend", "line"])
def test_a_batch_is_its_columns(baseline, rng):
    line = {"peaks": Component(BLUR @ np.eye(SIZE), nonneg=True)}
    line["baseline"] = Component(np.vander(np.arange(SIZE), 2), weights=0)
    parts = line if baseline == "line" else peaks_on(baseline)
    B = np.column_stack([k * spectrum(rng) for k in range(1, 6)])
    batch = lbfw.solve_many(parts, B, lam=0.05, tol=1e-8)
    alone = lbfw.solve(parts, B[:, 3], lam=0.05, tol=1e-8)
    assert batch.success.all()
    assert_allclose(batch.parts["baseline"][:, 3], alone.parts["baseline"], atol=1e-3)
    assert_array_equal(batch[3].parts["peaks"], batch.parts["peaks"][:, 3])


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ({}, {}, "empty dict"),
        ({"a": np.eye(4)}, {}, "'a' is .* wrap it in lbfw.Component"),
        (Component(None), {}, "need names"),
        ([Component(None)], {}, "need names"),
        ({"a": Component(np.eye(3))}, {}, "component 'a', b has shape"),
        ({"a": Component(None, weights=[1, 2])}, {}, "component 'a', weights has shape"),
        ({"a": Component(None, bounds=(1, 0))}, {}, "component 'a', the bounds are crossed"),
        ({"a": Component(None)}, {"nonneg": True}, "nonneg has no meaning"),
        ({"a": Component(None)}, {"penalty": "tv"}, "penalty has no meaning"),
        ({"a": Component(None)}, {"weights": 0}, "weights has no meaning"),
        ({"a": Component(None)}, {"warm_start": {"b": 0}}, "no component has that name"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lbfw.solve(A, np.ones(4), **options)


@pytest.mark.parametrize("method", [lbfw.denoise, lbfw.linearized_bregman])
def test_other_functions_refuse_them(method):
    with pytest.raises(TypeError, match="components"):
        method({"a": Component(None)}, np.ones(4))
