"""Every way that a run can end, and what its result then says."""

import re

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from asv_benchmarks.benchmarks import fits
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix, some_rows, spikes
from lbfw import Status
from tests.judges import assert_proven


def unproven(status, *args, match=None, **options):
    with pytest.warns(lbfw.ConvergenceWarning, match=match):
        result = lbfw.solve(*args, **options)
    assert (result.success, result.status) == (False, status)
    assert np.isfinite(result.x).all()
    assert np.isfinite(result.y).all()
    return result


@pytest.fixture(params=["gaussian", "too_dense", "compressible", "blur"])
def problem(request, rng):
    """Between them, these reach every method."""
    A, x = FAMILIES[request.param](rng, 1000)
    return A, A @ x


def test_zero_is_the_answer_at_once(easy):
    A, b, _ = easy
    for result in (lbfw.solve(A, 0 * b, tol=0), lbfw.solve(A, b, noise_norm=norm(b) * (1 + 1e-15))):
        assert (result.success, result.nit, result.gap) == (True, 0, 0)
        assert not result.x.any()


@pytest.mark.parametrize("limit", [0, 1, 20])
def test_max_iter(problem, limit):
    A, b = problem
    result = unproven(Status.MAX_ITER, A, b, max_iter=limit, match="max_iter")
    assert result.nit == len(result.history) == limit
    assert result.residual_norm == pytest.approx(norm(A @ result.x - b))
    assert result.residual_norm <= norm(b) * (1 + 1e-15)


def test_an_unproven_run_says_which_tol_it_did_prove(rng):
    b = rng.standard_normal((64, 64))
    options = {"penalty": "tv", "lam": 0.5}
    result = unproven(Status.MAX_ITER, None, b, max_iter=5, **options)
    looser = float(re.search(r"only within tol=(\S+)", result.message)[1])
    assert result.gap <= looser <= 1.2 * result.gap
    again = lbfw.solve(None, b, tol=looser, warm_start=result, **options)
    assert (again.success, again.nit) == (True, 0)


def test_a_gap_under_tol_is_never_the_reason(rng):
    """Beside a sample that no column sees, the gap has no digits."""
    A = np.vstack([rng.standard_normal((30, 10)), np.zeros(10)])
    b = np.append(rng.standard_normal(30), 1e6)
    result = unproven(Status.PRECISION, A, b, lam=2.0, match="rounding could hide a gap of")
    assert abs(result.gap) < 1e-4
    assert f"gap {result.gap:.1e}" not in result.message


def test_a_finish_that_is_cut_off_does_not_lose_the_progress_before_it(rng):
    problem = fits.scan(rng, 32, 16).but(lam=1e-4)
    whole = problem.proven()
    early = unproven(Status.MAX_ITER, *problem[:2], max_iter=whole.nit - 20, **problem.options)
    assert early.residual_norm < 1.001 * whole.residual_norm


def test_a_huge_max_iter_costs_nothing(easy):
    assert lbfw.solve(*easy[:2], max_iter=10**9).success
    assert lbfw.solve(*easy[:2], max_iter=1e30, max_time=np.inf).success


@pytest.mark.parametrize("seconds", [0, 1e-6])
def test_max_time(problem, seconds):
    assert unproven(Status.MAX_TIME, *problem, max_time=seconds).nit <= 1


def test_tol_zero_stays_at_the_solution(problem):
    A, b = problem
    result = unproven(Status.PRECISION, A, b, tol=0)
    assert result.residual_norm < 1e-12 * norm(b)
    assert abs(result.gap) < 1e-9


def test_a_rule_returns_the_iterate_that_met_it(problem):
    A, b = problem
    result = unproven(Status.STOPPED, A, b, stop=lbfw.stopping("residual", tol=0.01))
    assert 1e-4 < norm(A @ result.x - b) / norm(b) <= 0.01


def test_a_callback_sees_every_iterate_in_the_callers_units(problem):
    A, b = problem
    seen = []
    result = lbfw.solve(1e9 * A, 1e-5 * b, callback=seen.append)
    assert [state.nit for state in seen] == list(range(1, result.nit + 1))
    for state in seen[:: len(seen) // 5]:
        assert_allclose(state.residual, 1e-5 * b - 1e9 * (A @ state.x), atol=1e-10 * norm(b))
        assert state.residual_norm == pytest.approx(norm(state.residual))
    assert seen[1].step_norm == pytest.approx(norm(seen[1].x - seen[0].x))
    assert unproven(Status.STOPPED, A, b, callback=lambda state: state.nit == 3).nit == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: (rng.standard_normal((30, 10)), {}),
        lambda rng: (np.zeros((5, 9)), {}),
        lambda rng: (FAMILIES["rank_deficient"](rng, 100)[0], {}),
        lambda rng: (rng.random((20, 60)), {"nonneg": True}),
        lambda rng: (scipy.sparse.random_array((6000, 2000), density=0.005, rng=rng), {}),
        lambda rng: (lbfw.operator("dct", shape=8000, rows=rng.integers(8000, size=4000)), {}),
        lambda rng: (
            lbfw.operator("dct", shape=8000)[some_rows(rng, 8000, 6000)],
            {"nonneg": True},
        ),
    ],
)
def test_an_inconsistent_system_suggests_noise_norm(make, rng):
    A, options = make(rng)
    b = rng.standard_normal(A.shape[0])
    result = unproven(Status.INFEASIBLE, A, b, match="noise_norm", **options)
    assert result.nit < 1000
    assert lbfw.solve(A, b, noise_norm=1.01 * result.residual_norm, **options).success


def test_a_singular_but_consistent_system_is_not_called_inconsistent(rng):
    A = np.exp(-np.outer(np.linspace(0, 3, 40), np.linspace(0, 5, 100)))
    with pytest.warns(lbfw.ConvergenceWarning, match="out of reach"):
        statuses = {lbfw.solve(A, A @ spikes(rng, 100, 10), tol=1e-8).status for _ in range(20)}
    assert statuses <= {Status.PROVEN, Status.PRECISION}


def test_an_inconsistency_within_the_tolerance_is_forgiven(rng):
    A = rng.standard_normal((30, 10))
    b = A @ spikes(rng, 10, 8) + 1e-5 * rng.standard_normal(30)
    assert_proven(A, b, lbfw.solve(A, b), 1e-4)


def test_a_long_history_is_thinned_evenly(rng):
    A, x = FAMILIES["blur"](rng, 100)
    with pytest.warns(lbfw.ConvergenceWarning):
        result = lbfw.linearized_bregman(as_matrix(A), A @ x, kick=False, mu=1e4, max_iter=5001)
    assert result.history["nit"].tolist() == [*range(8, 5001, 8), 5001]
    assert result.history["residual_norm"][-1] == pytest.approx(result.residual_norm)


@pytest.mark.parametrize("method", [lbfw.solve, lbfw.denoise, lbfw.linearized_bregman])
def test_a_progress_bar(method, easy, capsys):
    result = method(*easy[:2], progress=True)
    assert f"lbfw: {result.nit}it" in capsys.readouterr().err
