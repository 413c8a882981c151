"""`max_penalty`: the least loss within a budget, judged by NumPy and Clarabel."""

import numpy as np
import pytest
from numpy.linalg import norm

import lbfw
from tests import budget_sweep
from tests.convex import Convex, Part
from tests.judges import differences

RNG = np.random.default_rng(33)
A = RNG.standard_normal((30, 60))
B = A[:, :5] @ [3.0, -2, 2, 1, -1] + 0.3 * RNG.standard_normal(30)
TALL = A[:, :12]
L1 = Part("l1", 1.0)


def assert_proven(result, tau, matrix=A, b=B, parts=(L1,), tol=1e-4, **judged):
    convex = Convex(matrix, b, list(parts), {}, **judged)
    budget_sweep.assert_proven(convex, result, tau, tol)
    return convex


def unproven(status, matrix=A, **options):
    with pytest.warns(lbfw.ConvergenceWarning):
        result = lbfw.solve(matrix, B, **options)
    assert result.status is status
    return result


@pytest.mark.parametrize("seed", range(1, 17))
def test_a_slice_of_the_sweep(seed):
    assert budget_sweep.judge(seed).startswith("proven")


@pytest.mark.parametrize("lam", [0.3, 5.0, 60.0])
def test_it_has_the_answer_and_the_zeros_of_the_matching_lam(lam):
    expected = lbfw.solve(A, B, lam=lam, tol=1e-10).x
    tau = norm(expected, 1)
    result = lbfw.solve(A, B, max_penalty=tau, tol=1e-10)
    assert_proven(result, tau, tol=1e-10)
    assert result.lam == pytest.approx(lam, rel=1e-3)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize(
    "options", [{}, {"nonneg": True}, {"bounds": (-1, 1)}, {"loss": lbfw.loss("huber", delta=0.3)}]
)
def test_a_smooth_loss_takes_about_the_steps_of_its_lam(options, rng):
    sensor = lbfw.operator("dct", shape=4096, rows=np.sort(rng.permutation(4096)[:1024]))
    b = sensor @ (rng.standard_normal(4096) * (rng.random(4096) < 0.02))
    at_lam = lbfw.solve(sensor, b, lam=0.02, **options)
    result = lbfw.solve(sensor, b, max_penalty=norm(at_lam.x, 1), **options)
    assert result.success
    assert result.nit <= 1.3 * at_lam.nit + 3


def test_where_the_penalty_jumps_past_the_budget():
    """Under absolute errors with A = I, x is b below lam = 1 and zero above it."""
    result = lbfw.solve(None, B, loss="l1", max_penalty=10.0)
    convex = assert_proven(result, 10.0, np.eye(B.size), loss="l1")
    assert convex.cost(result.x) == pytest.approx(norm(B, 1) - 10, abs=1e-3)
    assert result.lam == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("of_A", "of_b", "of_w"), [(1e-9, 1e7, 1), (1e8, 1e-12, 1e5), (1, 1, 1e-9)]
)
def test_the_budget_is_in_the_callers_units(of_A, of_b, of_w):
    w = np.linspace(0, 2, 60)
    s = np.linspace(1, 900, 30)
    expected = lbfw.solve(A, B, weights=w, sample_weight=s, max_penalty=0.3, tol=1e-8)
    assert_proven(expected, 0.3, parts=[Part("l1", w)], tol=1e-8, s=s)
    tau = 0.3 * of_w * of_b / of_A
    result = lbfw.solve(
        of_A * A, of_b * B, weights=of_w * w, sample_weight=s, max_penalty=tau, tol=1e-8
    )
    assert of_w * w @ np.abs(result.x) <= tau
    np.testing.assert_allclose(result.x * of_A / of_b, expected.x, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("tau", [0.7, 4.1, 8.3])
def test_rounding_to_the_dtype_keeps_the_budget(dtype, tau):
    is_complex = np.dtype(dtype).kind == "c"
    matrix = (A + 1j * A[::-1] if is_complex else A).astype(dtype)
    b = (matrix[:, :5] @ [3.0, -2, 2, 1, -1] + B / 20).astype(dtype)
    result = lbfw.solve(matrix, b, max_penalty=tau)
    assert result.x.dtype == dtype
    wide = complex if is_complex else float
    assert norm(result.x.astype(wide), 1) <= tau
    assert_proven(result, tau, matrix.astype(wide), b.astype(wide), rounding=1e-6)


@pytest.mark.parametrize("matrix", [A, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("factor", [1.01, 100, np.inf])
def test_an_ample_budget_gives_the_closest_fit(matrix, factor):
    expected = lbfw.solve(matrix, B, lam=0).x
    result = lbfw.solve(matrix, B, max_penalty=factor * norm(expected, 1))
    assert result.success
    assert result.lam == 0
    np.testing.assert_allclose(result.x, expected, atol=1e-9)


@pytest.mark.parametrize("penalty", ["l1", "ridge"])
def test_no_budget_leaves_the_best_free_x(penalty):
    assert not lbfw.solve(A, B, penalty=penalty, max_penalty=0).x.any()
    result = lbfw.solve(A, B, penalty=penalty, weights=np.arange(60) > 1, max_penalty=0)
    assert result.success
    assert np.isinf(result.lam) == (penalty == "ridge")
    assert not result.x[2:].any()
    np.testing.assert_allclose(result.x[:2], np.linalg.lstsq(A[:, :2], B)[0])


def test_no_budget_for_total_variation_leaves_a_constant():
    result = lbfw.solve(None, B, penalty="tv", max_penalty=0)
    assert result.success
    np.testing.assert_allclose(result.x, B.mean())


def test_an_outlier_does_not_let_zero_pass_for_a_small_budget():
    matrix = np.r_[A, np.zeros((1, 60))]
    result = lbfw.solve(matrix, np.r_[B, 1e3], max_penalty=0.01)
    assert result.success
    assert norm(result.x, 1) == pytest.approx(0.01, rel=1e-4)


def test_bounds_can_put_the_budget_out_of_reach():
    result = unproven(lbfw.Status.INFEASIBLE, bounds=(0.1, 1), max_penalty=5.9)
    assert "max_penalty=6.12 or more" in result.message
    least = lbfw.solve(A, B, bounds=(0.1, 1), max_penalty=6.0)
    assert least.success
    np.testing.assert_array_equal(least.x, 0.1)


def test_bounds_can_force_total_variation():
    lower, upper = np.full(60, -9.0), np.full(60, 9.0)
    lower[10], upper[40] = 1, -1
    options = {"penalty": "tv", "bounds": (lower, upper)}
    unproven(lbfw.Status.INFEASIBLE, max_penalty=1.9, **options)
    parts = [Part("norms", 1.0, np.arange(60), differences((60,)))]
    result = lbfw.solve(A, B, max_penalty=2.1, **options)
    assert_proven(result, 2.1, parts=parts, lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("status", "limit"),
    [
        (lbfw.Status.MAX_ITER, {"max_iter": 0}),
        (lbfw.Status.MAX_ITER, {"max_iter": 4}),
        (lbfw.Status.MAX_TIME, {"max_time": 0}),
        (lbfw.Status.STOPPED, {"callback": lambda step: step.nit == 4}),
    ],
)
def test_a_run_that_is_cut_short_keeps_the_budget(status, limit):
    result = unproven(status, lbfw.as_operator(A.cumsum(axis=1)), max_penalty=3.0, **limit)
    assert result.nit <= 4
    assert norm(result.x, 1) <= 3.0


def test_a_tolerance_of_zero_goes_as_far_as_rounding():
    result = unproven(lbfw.Status.PRECISION, max_penalty=4.0, tol=0)
    assert abs(result.gap) < 1e-11
    assert norm(result.x, 1) <= 4.0


def test_warm_starts():
    first = lbfw.solve(A, B, max_penalty=4.0)
    x = first.x.copy()
    assert lbfw.solve(A, B, max_penalty=4.0, warm_start=first).nit == 0
    for start in (first, x, lbfw.solve(A, B), lbfw.solve(A, B, lam=1e9)):
        for tau in (3.9, 4.1):
            assert_proven(lbfw.solve(A, B, max_penalty=tau, warm_start=start), tau)
    np.testing.assert_array_equal(first.x, x)


@pytest.mark.parametrize("taus", [2.0, [1.0, 2.0, 5.0]])
@pytest.mark.parametrize("loss", ["squares", "l1"])
def test_many(taus, loss):
    data = np.c_[B, -2 * B, B[::-1]]
    batch = lbfw.solve_many(A, data, max_penalty=taus, loss=None if loss == "squares" else loss)
    for j, tau in enumerate(np.broadcast_to(taus, 3)):
        assert_proven(batch[j], tau, b=data[:, j], loss=loss)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("max_penalty and lam", {"max_penalty": 1, "lam": 0}),
        ("max_penalty and lam", {"max_penalty": 1, "lam": "auto"}),
        ("max_penalty and noise_norm", {"max_penalty": 1, "noise_norm": 1}),
        ("max_penalty must be at least 0", {"max_penalty": -1}),
        ("max_penalty must be at least 0", {"max_penalty": np.nan}),
    ],
)
def test_what_is_refused(words, options):
    with pytest.raises(ValueError, match=words):
        lbfw.solve(A, B, **options)
    with pytest.raises(ValueError, match=words):
        lbfw.solve_many(A, np.c_[B, B], **options)
