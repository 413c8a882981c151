"""A success is never false, and rounding does not withhold one that is within reach."""

import dataclasses
import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.linalg import norm

import lbfw
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._setup.scaled import ScaledProblem
from tests import certificate_sweep, judges, penalty_sweep, sweep, variation_sweep
from tests.convex import Convex, Part
from tests.judges import Terms, assert_proven, extended

TOL = 1e-4
MAX_ITER = 5000

# The statuses that may end a feasible problem without a proof.
HONEST_ENDINGS = lbfw.Status.PRECISION, lbfw.Status.MAX_ITER

SLICE = range(440)


def attempt(A, b, **options):
    """Solve a problem whose proof may be out of reach."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        return lbfw.solve(A, b, max_iter=MAX_ITER, **options)


def variation(x):
    return norm(np.diff(extended(x)), 1)


@pytest.fixture
def pressure(rng):
    """A step of 0.3 Pa under noise on one atmosphere, where float32 resolves 0.008 Pa."""
    step = np.repeat([0, 0.3], 5000)
    return np.float32(101325 + step + 0.1 * rng.standard_normal(step.size))


def test_a_small_penalty_is_not_rounded_to_zero(pressure):
    rival = np.float32(attempt(None, np.float64(pressure), penalty="tv", noise_norm=16.5).x)
    assert norm(extended(rival) - pressure) <= 17

    start = attempt(None, pressure, penalty="tv", noise_norm=10.5)
    result = attempt(None, pressure, penalty="tv", noise_norm=17, warm_start=start)
    if result.success:
        assert variation(result.x) <= (1 + TOL) * variation(rival)
    else:
        assert result.status in HONEST_ENDINGS


def test_rounding_does_not_excuse_a_residual(pressure):
    result = attempt(None, pressure, penalty="tv", noise_norm=17)
    b = extended(pressure)
    if result.success:
        assert norm(result.x - b) <= 17 + TOL * norm(b - b.mean())
    else:
        assert result.status in HONEST_ENDINGS


@pytest.mark.parametrize("order", [1, 2])
def test_an_offset_that_an_unknown_analysis_operator_annuls_excuses_no_residual(order, rng):
    n = 2000
    D = certificate_sweep.differences(n, order)
    b = 1e9 * (1 + (order - 1) * np.arange(n) / n) + rng.standard_normal(n)
    penalty = lbfw.penalty("analysis", operator=D)
    start = 1e9 * (1 + (order - 1) * np.arange(n) / n) + 0.5
    for noise_norm in (40.0, 47.0):  # the offset leaves about 45, and the start 50
        result = attempt(None, b, penalty=penalty, noise_norm=noise_norm, warm_start=start)
        assert not result.success or norm(extended(result.x) - b) <= noise_norm * (1 + 2 * TOL)
    assert result.success or order == 2


def test_one_large_row_of_the_analysis_operator_does_not_hide_the_others():
    D = np.diag([1e9, 1, 1])
    b = np.float32([0, 3, -2])
    result = attempt(None, b, penalty=lbfw.penalty("analysis", operator=D), lam=0.5)
    if result.success:
        np.testing.assert_allclose(result.x, [0, 2.5, -1.5], atol=0.05)
        assert_proven(np.eye(3), b, result, TOL, lam=0.5, terms=Terms(None, D))
    else:
        assert result.status in HONEST_ENDINGS


def single_blur(rng, offset=0.5):
    """Return a blur that computes in float32, its entries, and its image of a square."""
    line = scipy.sparse.diags_array(np.full(7, 1 / 7), offsets=range(-3, 4), shape=(96, 96))
    matrix = scipy.sparse.kron(line, line, format="csr").astype(np.float32).astype(float)
    x = offset + np.pad(np.ones((40, 40)), 28)
    b = matrix @ x.ravel() + 0.01 * rng.standard_normal(x.size)
    return variation_sweep.single_model(matrix), matrix, b


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.0, 2.0)], ids=str)
@pytest.mark.parametrize("name", ["tv", "ridge"])
def test_a_model_that_computes_in_float32_is_proven(rng, name, bounds, dtype):
    A, matrix, b = single_blur(rng)
    b = b.astype(dtype)
    result = lbfw.solve(A, b, penalty=lbfw.penalty(name, shape=(96, 96)), lam=4e-3, bounds=bounds)
    D, labels = variation_sweep.gradient((96, 96), (0, 1), (1, 1))
    part = Part("norms", 1.0, labels, D) if name == "tv" else Part("ridge", 1.0)
    limits = {"lower": bounds[0], "upper": bounds[1], "rounding": 2e-6}
    Convex(matrix, b.astype(float), [part], {"lam": 4e-3}, **limits).assert_proven(result, TOL)


@pytest.mark.parametrize("options", [{"penalty": "tv", "lam": 4e-3}, {"lam": 0.5, "nonneg": True}])
def test_a_float32_model_that_returns_float64_is_found_out(rng, options):
    A, matrix, b = single_blur(rng)
    widened = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: A.matvec(x).astype(float), lambda y: A.rmatvec(y).astype(float)
    )
    shapes = {"input_shape": (96, 96)}
    result = lbfw.solve(lbfw.as_operator(widened, **shapes), b, **options)
    exact = lbfw.solve(lbfw.as_operator(matrix, **shapes), b, **options)
    assert result.success
    assert result.residual_norm == pytest.approx(exact.residual_norm, rel=1e-3)


@pytest.mark.parametrize("offset", [0.5, 30.0])
@pytest.mark.parametrize("loss", ["huber", "l1"])
def test_the_measured_rounding_covers_the_error_of_the_gap(rng, loss, offset):
    A, matrix, b = single_blur(rng, offset)
    delta = {"delta": 0.02} if loss == "huber" else {}
    lam = 4e-3 if delta else 0.3
    options = {"penalty": lbfw.penalty("tv", shape=(96, 96)), "loss": lbfw.loss(loss, **delta)}
    with pytest.warns(lbfw.ConvergenceWarning):
        result = lbfw.solve(A, b, lam=lam, tol=1e-5, max_iter=150, **options)
    scaled = ScaledProblem.of(A, b, options["penalty"], "raise", loss=options["loss"])
    proof = certify(
        scaled.fitted(lam=lam), scaled.units.take(Point(result.x, result.y, result.p)), 0.0
    )
    exact = ScaledProblem.of(matrix, b, options["penalty"], "raise", loss=options["loss"])
    truth = certify(exact.fitted(lam=lam), proof.point, 0.0)
    assert abs(truth.gap - proof.gap) <= proof.error - abs(proof.gap)


@pytest.mark.parametrize("seed", range(12))
def test_a_slice_of_the_sweep_of_single_models(seed):
    case = variation_sweep.on_a_single_model(seed)
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        result = case.solve(max_iter=500)
    if result.status not in HONEST_ENDINGS:
        case.assert_proven(result)


def test_the_proof_is_of_the_matrix_as_it_is_now(rng):
    matrix = rng.standard_normal((100, 300), np.float32)
    X = np.zeros((300, 3))
    X[:10] = rng.standard_normal((10, 3))
    A = lbfw.as_operator(matrix)
    assert lbfw.solve(A, matrix @ X, penalty="joint").success

    matrix *= 3
    B = matrix @ X
    result = attempt(A, B, penalty="joint")
    if result.success:
        terms = Terms(np.arange(X.size) // 3)
        assert_proven(np.kron(matrix, np.eye(3)), B, result, TOL, terms=terms)
    else:
        assert result.status in HONEST_ENDINGS


def test_a_single_precision_picture_on_an_offset_is_proven(rng):
    tiles = np.kron(rng.random((4, 4)), np.ones((16, 16)))
    b = np.float32(1000 + tiles + 0.1 * rng.standard_normal(tiles.shape))
    result = attempt(None, b, penalty="tv", lam=0.1)
    terms = Terms(np.arange(2 * b.size) // 2, certificate_sweep.gradient_2d(64))
    assert_proven(scipy.sparse.eye_array(b.size).tocsr(), b, result, TOL, lam=0.1, terms=terms)


def test_a_constant_column_weighted_by_its_standard_deviation_is_proven(rng):
    features = rng.standard_normal((100, 20))
    features[:, 4] = 0.1
    A = np.c_[np.ones(100), features]
    b = 7 + 2 * features[:, 0] + 0.1 * rng.standard_normal(100)
    weights = np.r_[0, features.std(axis=0)]
    weights[5] = 2e-16  # what rounding makes of the constant's standard deviation
    result = attempt(A, b, lam=1.0, weights=weights)
    assert_proven(A, b, result, TOL, lam=1.0, weights=weights)


def test_a_path_whose_intercept_spans_every_column_is_proven(rng):
    b = 3 + rng.standard_normal(100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        path = lbfw.path(np.ones((100, 3)), b, weights=[0, 1, 1], max_iter=MAX_ITER)
    assert path.success.all()
    np.testing.assert_allclose(path.x.sum(axis=0), b.mean(), rtol=1e-2)


@pytest.fixture(scope="module")
def outcomes():
    """The outcome of each seed in the slice of the sweep."""
    found = {}
    for seed in SLICE:
        try:
            found[seed] = certificate_sweep.judge(seed)
        except AssertionError as dispute:
            found[seed] = f"false success: {dispute}"
    return found


def test_the_sweep_has_no_false_success(outcomes):
    assert {seed: each for seed, each in outcomes.items() if each.startswith("false")} == {}


def test_the_sweep_is_proven_where_rounding_leaves_room(outcomes):
    proven = np.array([", proven" in outcomes[seed] for seed in SLICE])
    roomy = np.array([certificate_sweep.draw(seed).leaves_room for seed in SLICE])
    assert proven.mean() >= 0.5
    assert proven[roomy].mean() >= 0.75


def test_an_unproven_case_of_the_sweep_ends_at_a_limit(outcomes):
    expected = ("false", "proven", *(status.value for status in HONEST_ENDINGS))
    others = {
        seed: each for seed, each in outcomes.items() if not any(word in each for word in expected)
    }
    assert others == {}


def test_the_outside_solvers_answer_the_sweep(outcomes):
    assert sweep.unanswered_share(outcomes.values()) <= sweep.MOST_UNANSWERED


@pytest.mark.parametrize("judge", [sweep.judge, sweep.judge_measured, penalty_sweep.judge])
def test_the_outside_solvers_answer_the_other_sweeps(judge):
    assert sweep.unanswered_share(map(judge, range(40))) <= sweep.MOST_UNANSWERED


def test_a_reference_that_fails_is_told_from_one_that_was_not_asked(easy, monkeypatch):
    A, b, _ = easy
    case = sweep.Case("easy", A, A, b, {"lam": 1.0}, TOL, warm=False, feasible=True)
    monkeypatch.setattr(judges, "cone_program", lambda *_, **__: judges.Reference(np.nan))
    assert sweep.unanswered_share([sweep.verdict(case)]) == 1
    assert sweep.unanswered_share([sweep.verdict(case, by_clarabel=False)]) == 0


def test_the_disguise_of_the_sweep_comes_off_exactly():
    for case in map(certificate_sweep.draw, range(110)):
        problem = certificate_sweep.disguise(case)
        offset = case.units.data * extended(case.offset) / case.units.columns
        b = (problem.b - problem.matrix @ offset) / (case.units.data * case.units.rows)
        np.testing.assert_array_equal(b.astype(float), case.b)


def test_the_outside_solver_disputes_an_answer_that_is_not_the_minimiser():
    cases = map(certificate_sweep.draw, SLICE)
    case = next(each for each in cases if "lam" in each.fit and each.leaves_room)
    problem = certificate_sweep.disguise(case)
    result = certificate_sweep.run(case, problem)
    spoilt = result.x + case.units.data / case.units.columns.reshape(result.x.shape)
    with pytest.raises(AssertionError, match="Clarabel finds"):
        certificate_sweep.compare(case, problem, dataclasses.replace(result, x=spoilt))
