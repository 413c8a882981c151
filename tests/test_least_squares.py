"""Least squares that is too large for one SVD, with little or no penalty; and its deadline."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from asv_benchmarks.benchmarks import fits
from lbfw import _deadline
from lbfw._api.solve import run
from lbfw._linear.span import Span
from lbfw._methods.iteration import Iteration
from lbfw._methods.owlqn import OWLQN
from lbfw._monitor.monitor import Monitor
from lbfw._schedule import contenders
from lbfw._setup.scaled import ScaledProblem
from tests import judges

SHAPE = 1000, 250
BOUNDS = {"none": (-np.inf, np.inf), "x >= 0": (0, np.inf), "box": (0, 1)}


def in_double(A):
    return A.toarray() if scipy.sparse.issparse(A) else A.astype(float)


def least_residual(A, b, bounds):
    norms = norm(A, axis=0)
    if bounds[0] < 0:
        return norm(A / norms @ np.linalg.lstsq(A / norms, b)[0] - b)
    if bounds[1] == np.inf:
        return scipy.optimize.nnls(A / norms, b, maxiter=50 * len(norms))[1]
    return norm(scipy.optimize.lsq_linear(A / norms, b, (0, norms), "bvls").fun)


@pytest.mark.parametrize("bounds", BOUNDS)
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("name", sorted(set(fits.MATRICES) - {"sparse", "ill-conditioned"}))
def test_no_penalty_is_the_closest_fit(name, noise, bounds, rng):
    A, b, *_ = fits.regression(rng, name, noise, SHAPE)
    result = lbfw.solve(A, b, lam=0, bounds=BOUNDS[bounds])
    assert result.success
    rounding = (1e-6 if name == "float32" else 1e-12) * norm(b)
    A, b = in_double(A), in_double(b)
    assert norm(A @ result.x - b) <= least_residual(A, b, BOUNDS[bounds]) + rounding


@pytest.mark.parametrize("name", ["tall", "correlated", "sparse", "ill-conditioned"])
def test_a_non_negative_fit_has_its_proof(name, rng):
    A, b, *_ = fits.regression(rng, name, 0.1, SHAPE)
    result = lbfw.solve(A, b, lam=0, nonneg=True)
    judges.assert_closest_fit(A, b, result, 1e-10, nonneg=True)


def test_a_sparse_exact_fit_takes_few_products(rng):
    A = rng.standard_normal(SHAPE)
    x = 1.0 * (np.arange(SHAPE[1]) < 5)
    result = lbfw.solve(A, A @ x, lam=0, nonneg=True)
    assert_allclose(result.x, x, atol=1e-13)
    assert result.n_matvec + result.n_rmatvec < 100


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("nonneg", [False, True])
def test_of_many_equal_fits_it_takes_the_least_penalty(noise, nonneg, rng):
    A, b, *_ = fits.regression(rng, "dependent", noise, SHAPE)
    result = lbfw.solve(A, b, lam=0, nonneg=nonneg)
    rows = np.linalg.svd(A, full_matrices=False)[2][: np.linalg.matrix_rank(A)]
    assert np.abs(result.x).sum() <= 1.0002 * judges.highs(rows, rows @ result.x, nonneg=nonneg)


@pytest.mark.parametrize("least", [1e-3, 1e-6, 1e-10, 0])
def test_a_span_finds_a_weak_direction_across_its_panels(least, rng):
    columns = rng.standard_normal((450, 600)) * 10 ** rng.uniform(-3, 3, (450, 1))
    weak = rng.standard_normal(600)
    columns[400] = columns[3] / norm(columns[3]) - columns[200] / norm(columns[200])
    columns[400] += least * weak / norm(weak)
    span = Span(columns)
    assert span.independent == (least > 0)
    assert len(span.basis) == 449 + (least > 0)
    assert_allclose(span.basis @ span.basis.T, np.eye(len(span.basis)), atol=1e-13)
    assert (norm(span.outside(weak)) < 1e-4 * norm(weak)) == (least > 0)
    target = rng.standard_normal(600)
    assert_allclose(target - span.fit(target) @ columns, span.outside(target), atol=1e-4)


def by_owlqn(problem, solver=OWLQN.run, **options):
    scaled = ScaledProblem.of(problem.A, problem.b, None, "raise", **problem.options)
    return run(scaled, Monitor(), solver=solver, **options)


@pytest.mark.parametrize(("views", "most_steps"), [(16, 10_000), (48, 1800)])
def test_owlqn_proves_a_scan_in_a_box(views, most_steps, rng):
    result = by_owlqn(fits.scan(rng, 32, views), lam=1e-4)
    assert result.success
    assert result.nit < most_steps


def test_a_scan_that_no_x_fits_stays_with_owlqn(rng):
    result = by_owlqn(fits.scan(rng, 32, 32), contenders._first_order, lam=1e-4)
    assert result.success
    assert result.nit < 4000


def test_a_run_goes_on_while_its_objective_falls(rng, monkeypatch):
    """Its gap is too large to show that."""
    monkeypatch.setattr(Iteration, "trial_steps", 100)
    assert by_owlqn(fits.scan(rng, 32, 16), lam=1e-4).success


def test_a_small_lam_in_a_box_on_correlated_columns(rng):
    assert fits.regression(rng, "correlated", 0.1, SHAPE).proven(lam=1e-4, bounds=(0, 1)).nit < 500


def test_owlqn_leaves_single_precision_for_a_small_lam(rng):
    problem = fits.regression(rng, "tall", 0.1, SHAPE)._replace(options={"bounds": (0, 1)})
    result = by_owlqn(problem, lam=1e-4)
    assert result.success
    assert result.nit < 150


class TestDeadline:
    @pytest.fixture
    def cut_after(self, monkeypatch):
        """Make pieces tiny, and let the time run out at one of them, whatever the clock says."""

        def arrange(count):
            looks = iter(range(10**9))
            heeded = _deadline.must_stop

            def must_stop():
                deadline = getattr(_deadline._this_thread, "deadline", None)
                if next(looks) == count and deadline is not None:
                    deadline.clock.expire()
                return heeded()

            monkeypatch.setattr(_deadline, "PIECE", 3e7)
            monkeypatch.setattr(_deadline, "must_stop", must_stop)

        return arrange

    @pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
    @pytest.mark.parametrize("count", [0, 1, 3])
    @pytest.mark.parametrize("name", ["tall", "dependent", "ill-conditioned"])
    @pytest.mark.parametrize(
        "options",
        [
            {"lam": 0},
            {"lam": 0, "sample_weight": np.linspace(1, 2, SHAPE[0])},
            {"lam": 1.0, "weights": 1.0 * (np.arange(SHAPE[1]) > 220)},
            {"noise_norm": 1e9, "weights": 1.0 * (np.arange(SHAPE[1]) > 220)},
        ],
    )
    def test_a_factorisation_that_is_cut_short_proves_nothing(
        self, options, name, count, cut_after, rng
    ):
        A, b, *_ = fits.regression(rng, name, 0.1, SHAPE)
        cut_after(count)
        result = lbfw.solve(A, b, **options)
        assert result.status is lbfw.Status.MAX_TIME
        assert np.isfinite(result.x).all()

    @pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
    def test_the_next_column_does_not_inherit_it(self, cut_after, rng):
        A, b, *_ = fits.regression(rng, "tall", 0.1, SHAPE)
        cut_after(1)
        with ThreadPoolExecutor(1) as executor:  # and a callback, so that they go one by one
            batch = lbfw.solve_many(A, np.c_[b, b], lam=0, executor=executor, callback=print)
        assert batch.success.tolist() == [False, True]
        assert_allclose(batch.x[:, 1], np.linalg.lstsq(A, b)[0], atol=1e-10)


@pytest.mark.parametrize("bounds", [(0, 0.1), (-0.3, 0.7), (0.01, None)], ids=str)
def test_single_precision_is_proven_on_a_bound_that_it_cannot_hold(bounds, rng):
    A = rng.standard_normal((40, 20)).astype("f")
    b = (A[:, :3].sum(axis=1) - A[:, 3] + 0.3 * rng.standard_normal(40)).astype("f")
    low, high = bounds[0], bounds[1] or np.inf
    expected = scipy.optimize.lsq_linear(
        A.astype(float), b.astype(float), (low, high), method="bvls"
    ).x
    for result in (
        lbfw.solve(A, b, lam=0, bounds=bounds),
        lbfw.solve_many(A, np.c_[b, b], lam=0, bounds=bounds)[1],
    ):
        assert result.success
        assert low <= float(result.x.min()) <= float(result.x.max()) <= high
        assert_allclose(result.x, expected, atol=1e-5)
