"""``solve(reweight=k)``: Clarabel judges the last weighted problem, and the truth all rounds."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data, transform

import lbfw
from asv_benchmarks.benchmarks.families import spikes
from asv_benchmarks.benchmarks.measured import radial_lines
from asv_benchmarks.benchmarks.paper_problems import relative_error
from tests import norms
from tests.convex import Convex, Part
from tests.judges import differences

M = 20
N = 36
LABELS = np.arange(N) % 12
FRAME = np.vstack([lbfw.operator("dct", shape=N) @ np.eye(N), np.eye(N)])
TV = lbfw.penalty("tv", shape=(6, 6))
OF_TV = {"labels": np.arange(2 * N) // 2, "D": differences((6, 6))}

#: Each penalty, and the judge's part for its weights.
PENALTIES = {
    "l1": (None, lambda w: Part("l1", w)),
    "group": (lbfw.penalty("group", groups=LABELS), lambda w: Part("norms", w, LABELS)),
    "joint": ("joint", lambda w: Part("norms", w, np.arange(3 * N) // 3)),
    "analysis": (lbfw.penalty("analysis", operator=FRAME), lambda w: Part("norms", w, D=FRAME)),
    "tv": (TV, lambda w: Part("norms", w, **OF_TV)),
}
FITS = {
    "exact": {},
    "noise_norm": {"noise_norm": 0.5},
    "lam": {"lam": 0.3},
    "l1 loss": {"lam": 0.8, "loss": "l1"},
}


def assert_optimal(problem, result):
    assert result.success, result.message
    x = result.x.ravel()
    least = problem.objective(problem.clarabel(is_real=True))
    assert problem.objective(x) == pytest.approx(least, abs=2e-4 * problem.penalty(x))


@pytest.fixture
def hard(rng):
    """A, b, and an x that ℓ1 misses."""
    A = rng.standard_normal((125, 400))
    x = spikes(rng, 400, 42)
    return A, A @ x, x


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("name", PENALTIES)
def test_the_proof_is_of_the_weights_in_the_result(name, fit, rng):
    penalty, part = PENALTIES[name]
    A = rng.standard_normal((M, N))
    b = rng.standard_normal((M, 3) if name == "joint" else M)
    result = lbfw.solve(A, b, penalty=penalty, reweight=2, **FITS[fit])
    assert "result.weights, after 2 of 2 rounds" in result.message
    assert result.weights.min() < 0.5 < result.weights.max() <= 1
    matrix = np.kron(A, np.eye(b.size // M))
    loss = FITS[fit].get("loss", "squares")
    assert_optimal(Convex(matrix, b.ravel(), [part(result.weights)], FITS[fit], loss), result)
    options = {"penalty": penalty, "weights": result.weights, "warm_start": result}
    assert lbfw.solve(A, b, **options, **FITS[fit]).nit == 0


def test_each_part_of_a_sum_has_its_own_weights_and_a_ridge_keeps_its(rng):
    A = rng.standard_normal((M, N))
    b = rng.standard_normal(M)
    penalty = lbfw.penalty("l1") + 0.5 * TV + lbfw.penalty("ridge")
    result = lbfw.solve(A, b, penalty=penalty, lam=0.3, reweight=2)
    of_l1, of_tv, of_ridge = result.weights
    assert_array_equal(of_ridge, np.ones(N))
    assert max(of_l1.min(), of_tv.min()) < 0.5
    parts = [Part("l1", of_l1), Part("norms", 0.5 * of_tv, **OF_TV), Part("ridge", of_ridge)]
    assert_optimal(Convex(A, b, parts, {"lam": 0.3}), result)


@pytest.mark.parametrize("intercept", [False, True])
def test_components_have_weights_by_name(intercept, rng):
    A = 50 * rng.standard_normal((M, N))
    b = rng.standard_normal(M)
    parts = {"signal": lbfw.Component(A, weights=40), "spikes": lbfw.Component(None)}
    result = lbfw.solve(parts, b, lam=0.3, reweight=2, intercept=intercept)
    assert list(result.weights) == list(parts)
    part = Part("l1", np.concatenate(list(result.weights.values())))
    assert_optimal(Convex(np.c_[A, np.eye(M)], b - result.intercept, [part], {"lam": 0.3}), result)


def test_it_recovers_what_l1_misses_and_then_stops(hard):
    A, b, x = hard
    assert relative_error(lbfw.solve(A, b).x, x) > 0.05
    result = lbfw.solve(A, b, reweight=100)
    assert relative_error(result.x, x) < 1e-4
    assert int(result.message.split("after ")[1].split()[0]) < 10
    assert_array_equal(pickle.loads(pickle.dumps(result)).weights, result.weights)


def test_the_phantom_comes_back_from_twelve_lines():
    phantom = transform.resize(data.shepp_logan_phantom(), (128, 128), order=0, anti_aliasing=False)
    A = lbfw.operator("dft", shape=phantom.shape, rows=radial_lines(128, 12))
    result = lbfw.solve(A, A(phantom), penalty="tv", real=True, reweight=5)
    assert result.success
    assert relative_error(result.x, phantom.ravel()) < 1e-3


@pytest.mark.parametrize("fit", [{"noise_norm": 2.3}, {"lam": 5.0}, {"lam": "auto"}], ids=str)
def test_it_lessens_the_error_in_noise(fit, hard, rng):
    A, b, x = hard
    b = b + 0.2 * rng.standard_normal(b.size)
    plain = lbfw.solve(A, b, **fit)
    result = lbfw.solve(A, b, reweight=4, **fit)
    assert relative_error(result.x, x) < 0.8 * relative_error(plain.x, x)
    assert "noise_norm" in fit or result.lam == plain.lam


def test_the_callers_weights_stay_as_factors(hard, rng):
    """So a column that is scaled with its weight changes nothing, in any units of b."""
    A, b, x = hard
    weights = np.ones(400)
    weights[np.flatnonzero(x)[0]] = 0
    weights[np.flatnonzero(x == 0)[:5]] = np.inf
    scales = 10 ** rng.uniform(-2, 2, 400)
    plain = lbfw.solve(A, b, weights=weights, reweight=2, tol=1e-8)
    scaled = lbfw.solve(A * scales, 1e-200 * b, weights=weights * scales, reweight=2, tol=1e-8)
    assert_allclose(scaled.x * scales * 1e200, plain.x, atol=1e-5)
    assert_allclose(scaled.weights / scales, plain.weights, rtol=1e-4)
    is_kept = (plain.x == 0) | (weights == 0)
    assert np.median(plain.weights[is_kept] == weights[is_kept]) == 1
    assert_array_equal(plain.weights[weights != 1], weights[weights != 1])


@pytest.mark.parametrize("more", ["intercept", "standardize", "omit", "single", "complex", "box"])
def test_the_same_problem_written_another_way(more, hard, rng):
    A, b, x = hard
    scales = 10 ** rng.uniform(-2, 2, 400)
    turn = np.exp(0.7j)
    with_gap = np.vstack([A, A[0]]), np.append(b, np.nan)
    problem, options, truth = {
        "intercept": ((A, b + 100), {"intercept": True}, x),
        "standardize": ((A * scales, b), {"standardize": True}, x / scales),
        "omit": (with_gap, {"nan_policy": "omit"}, x),
        "single": ((A.astype("f"), b.astype("f")), {}, x),
        "complex": ((A, turn * b), {}, turn * x),
        "box": ((A, b), {"bounds": (-5, 5)}, x),
    }[more]
    result = lbfw.solve(*problem, reweight=10, **options)
    assert result.success
    assert result.weights.shape == (400,)
    assert relative_error(result.x, truth) < 1e-3


def test_a_plugins_norm_that_makes_x_sparse_is_reweighted(hard):
    A, b, x = hard
    slope = lbfw.penalty("slope", factors=np.linspace(1.01, 1, 400))
    assert relative_error(lbfw.solve(A, b, penalty=slope, reweight=10).x, x) < 1e-2


def test_solve_many_reweights_each_column(hard, rng):
    A, b, _ = hard
    B = np.c_[b, 0 * b, rng.standard_normal(b.size)]
    batch = lbfw.solve_many(A, B, lam=0.5, reweight=2)
    for j in (0, 1, -1):
        alone = lbfw.solve(A, B[:, j], lam=0.5, reweight=2)
        assert_allclose(batch[j].x, alone.x, atol=1e-3)
        assert_allclose(batch[j].weights, alone.weights, atol=1e-2)
    assert lbfw.solve_many(A, B, lam=0.5, reweight=2, out=np.empty((400, 3)))[0].weights is None


def test_limits_hold_for_all_rounds_together(hard):
    A, b, _ = hard
    first = lbfw.solve(A, b)
    assert first.weights is None
    with pytest.warns(lbfw.ConvergenceWarning, match="iteration limit.*after 1 of 5"):
        result = lbfw.solve(A, b, reweight=5, max_iter=first.nit + 1)
    assert result.status is lbfw.Status.MAX_ITER
    assert result.n_matvec > first.n_matvec
    with pytest.warns(lbfw.ConvergenceWarning, match="inconsistent.*after 0 of 5"):
        lbfw.solve([[1.0], [1.0]], [1.0, 2.0], reweight=5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"reweight": -1}, ValueError, "reweight must be"),
        ({"reweight": 1.5}, TypeError, "reweight must be"),
        ({"reweight": 1, "max_penalty": 1}, ValueError, "pass lam or noise_norm"),
        ({"reweight": 1, "penalty": "ridge"}, ValueError, "sum of sizes"),
        ({"reweight": 1, "penalty": norms.peak(100)}, ValueError, "peak is not"),
    ],
)
def test_what_it_cannot_do_is_refused(options, error, message, easy):
    with pytest.raises(error, match=message):
        lbfw.solve(*easy[:2], **options)
