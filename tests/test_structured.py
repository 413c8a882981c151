"""The second-order finish on problems with sparse Newton systems, and the algebra under it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import lbfw
from asv_benchmarks.benchmarks import structured
from asv_benchmarks.benchmarks.families import as_matrix
from asv_benchmarks.schedule import alone
from asv_benchmarks.structured import by_clarabel, excess
from lbfw._linear.entries import sparse_form
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._linear.saddle import Eliminated, Pivoted
from lbfw._linear.triplets import Triplets
from tests.convex import logistic

op = lbfw.operator


def least_l1(M, c):
    """Return the least ‖M x − c‖₁, by HiGHS."""
    m, n = M.shape
    both = sp.hstack([sp.csr_array(M), sp.eye_array(m), -sp.eye_array(m)])
    limits = [(None, None)] * n + [(0, None)] * (2 * m)
    return linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=both, b_eq=c, bounds=limits).fun


@pytest.mark.parametrize("index", range(60))
def test_a_drawn_problem_is_proven_and_no_worse_than_clarabels_answer(index):
    name, problem, statement = structured.draw(np.random.default_rng(7), index, largest=600)
    result = problem.proven()
    _, theirs = by_clarabel(statement)
    if theirs is not None and statement.loss != "noise_norm":  # which Clarabel may miss
        assert excess(statement, result.x, theirs) <= 1e-4, name
    if statement.lam:
        finished = alone("sparse_interior", problem.A, problem.b, **problem.options)
        assert finished.success, name
        assert finished.nit <= 45, name
        assert abs(excess(statement, finished.x, result.x)) <= 2e-4, name


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_robust_trend_takes_few_steps(order, rng):
    b = structured.curve(rng, 1000) + 0.2 * rng.standard_normal(1000)
    b += 8 * (rng.random(1000) < 0.05)
    result = lbfw.solve(None, b, lam=10, loss="l1", penalty=lbfw.penalty("tv", order=order))
    M = sp.vstack([sp.eye_array(1000), 10 * structured.differences(1000, order)])
    c = np.r_[b, np.zeros(1000 - order)]
    assert np.abs(M @ result.x - c).sum() == pytest.approx(least_l1(M, c), rel=1e-4)
    assert result.nit <= 40


def test_a_median_line_through_unix_times(rng):
    share = np.linspace(0, 1, 288)
    b = 10 + 5 * share + 0.2 * rng.standard_normal(288) + 20 * (share > 0.9)
    A = np.c_[1.7e9 + 86_100 * share, np.ones(288)]
    result = lbfw.solve(A, b, lam=0, loss="l1")
    assert np.abs(A @ result.x - b).sum() == pytest.approx(least_l1(np.c_[share, A[:, 1]], b))
    assert result.nit <= 40


def test_peaks_on_a_baseline_written_with_operators(rng):
    n = 800
    K = op("blur", shape=n, width=3.0)
    base = 3 * np.exp(-np.linspace(0, 2, n))
    b = K @ structured.spikes(rng, n) + base + 0.03 * rng.standard_normal(n)
    D = sp.hstack([sp.csr_array((n - 2, n)), structured.differences(n, 2)])
    is_peak = np.arange(2 * n) < n
    result = lbfw.solve(
        lbfw.hstack([K, op("identity", shape=n)]),
        b,
        lam=1,
        penalty=0.02 * lbfw.penalty("l1") + 100 * lbfw.penalty("analysis", operator=D),
        weights=1.0 * is_peak,
        bounds=(np.where(is_peak, 0, -np.inf), None),
    )
    assert np.std(result.x[n:] - base) < 0.02
    assert np.count_nonzero(result.x[:n]) < n / 4


@pytest.mark.parametrize("method", ["interior", "sparse_interior"])
@pytest.mark.parametrize("lam", [1e-3, 1.0])
def test_a_plugins_loss_whose_slopes_never_reach_their_limits(method, lam, rng):
    A = rng.standard_normal((60, 30))
    labels = np.sign(A[:, :10].sum(axis=1))
    result = alone(method, A, labels, loss=logistic(), lam=lam, penalty=lbfw.penalty("tv"))
    assert result.success
    assert result.nit <= 40


@pytest.mark.parametrize("method", ["interior", "sparse_interior"])
def test_a_noise_norm_that_the_bounds_forbid_is_infeasible(method):
    b = np.linspace(1, 5, 80)
    result = alone(method, None, b, noise_norm=1.0, bounds=(0, 2), penalty=lbfw.penalty("tv"))
    assert result.status is lbfw.Status.INFEASIBLE


OPERATORS = {
    "blur": lambda rng: op("blur", shape=300, width=2.0),
    "circular": lambda rng: op("convolve", shape=301, kernel=rng.random(90), boundary="periodic"),
    "picture": lambda rng: op("convolve", shape=(20, 17), kernel=rng.standard_normal((3, 3))),
    "beside the identity": lambda rng: lbfw.hstack(
        [op("blur", shape=170, width=2.0), op("identity", shape=170)]
    ),
    "by rows": lambda rng: lbfw.as_operator(sp.random_array((200, 150), density=0.03, rng=rng)).H,
    "dense": lambda rng: lbfw.as_operator(np.tril(rng.random((9, 7)))),
}


def dense(matrix):
    return sp.coo_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape).toarray()


@pytest.mark.parametrize("name", OPERATORS)
def test_the_entries_of_an_operator_are_found(name, rng):
    A = OPERATORS[name](rng)
    found = sparse_form(LinearMap(Properties.of(A, 1, 1)))
    assert_allclose(dense(found), as_matrix(A), atol=1e-12)
    assert found.values.size == np.count_nonzero(np.abs(as_matrix(A)) > 1e-12)


def test_a_transform_has_no_sparse_form():
    assert sparse_form(LinearMap(Properties.of(op("dct", shape=2000), 1, 1))) is None


def test_triplets_act_as_the_array_does(rng):
    array = rng.random((9, 6)) * (rng.random((9, 6)) < 0.4)
    matrix = Triplets.of(sp.csc_array(array))
    rows = np.array([3, 3, 8, 0])
    assert_allclose(
        dense(Triplets.stacked([matrix[rows] * 2, matrix**2])), [*2 * array[rows], *array**2]
    )
    assert_allclose(matrix.T @ np.arange(9.0), np.arange(9.0) @ array)


@pytest.mark.parametrize("kind", [Pivoted, Eliminated])
@pytest.mark.parametrize("has_dense_row", [False, True])
def test_a_saddle_point_system_is_solved(kind, has_dense_row, rng):
    K = sp.vstack(
        [sp.random_array((90, 100), density=0.03, rng=rng), structured.differences(100, 2)]
    )
    K = np.vstack([K.toarray(), np.ones((int(has_dense_row), 100))])
    matrix = Triplets.of(sp.csc_array(K))
    a = rng.random(100) * (rng.random(100) < 0.5)
    c = 10 ** rng.uniform(-3, 3, len(K))
    right = rng.standard_normal(100 + len(K))
    solve = kind(matrix).factorised(matrix.values, a, c)
    expected = np.linalg.solve(np.block([[np.diag(a), K.T], [K, -np.diag(c)]]), right)
    assert_allclose(np.concatenate(solve(right[:100], right[100:])), expected, atol=1e-8)


def test_a_frame_with_cuts_that_annuls_nothing_gives_exact_zeros(rng):
    A, D = rng.standard_normal((15, 20)), rng.standard_normal((40, 20))
    options = {"penalty": lbfw.penalty("analysis", operator=D), "weights": np.arange(40) % 10}
    result = alone("interior", A, rng.standard_normal(15), lam=100.0, **options)
    assert result.success
    assert not result.x.any()
