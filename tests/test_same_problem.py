"""The same problem, written another way, gets the same answer."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from lbfw._remote import operator as remote
from lbfw.estimators import Lasso

L1, RIDGE, TV = map(lbfw.penalty, ("l1", "ridge", "tv"))
HUBER = lbfw.loss("huber", delta=0.5)
EPSILON = np.finfo(float).eps

may_be_unproven = pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")


@pytest.fixture
def line(rng):
    """Four features and a column of ones, with noisy data."""
    A = np.c_[rng.standard_normal((50, 4)), np.ones(50)]
    return A, A @ [1.5, -2, 0.5, 0, 1] + 0.2 * rng.standard_normal(50)


def unseen_by(A, rng):
    return np.linalg.qr(np.c_[A, rng.standard_normal(len(A))])[0][:, -1]


def median_fit(A, b):
    """Minimise the sum of the sizes of the residuals, by HiGHS on the dual."""
    dual = scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1))
    return -dual.eqlin.marginals


def by_solve(A, b, **options):
    return lbfw.solve(A, b, lam=0, **options).x


def by_batch(A, b, **options):
    return lbfw.solve_many(A, np.tile(b[:, None], 20), lam=0, **options).x[:, 7]


def by_path(A, b, **options):
    """At a first λ of 1, a loss of 10¹² would leave that column on the edge of a proof."""
    return lbfw.path(A, b, [10.0, 0.0], **options).x[:, 1]


class TestNoPenalty:
    @pytest.mark.parametrize("route", [by_solve, by_batch, by_path])
    @pytest.mark.parametrize("bounds", [None, (-1, np.inf)])
    @pytest.mark.parametrize(("offset", "unseen"), [(1e5, 0), (0, 1e6), (1e8, 1e6)])
    def test_least_squares(self, route, bounds, offset, unseen, line, rng):
        A, b = line
        best = scipy.optimize.lsq_linear(A, b, bounds or (-np.inf, np.inf), "bvls").x
        x = route(A, b + offset + unseen * unseen_by(A, rng), bounds=bounds)
        assert_allclose(x - offset * (np.arange(5) == 4), best, atol=1e-5)

    @pytest.mark.parametrize(("offset", "outlier"), [(1e6, 50), (0, 1e9), (1e5, 1e7), (0, 1e30)])
    def test_median_regression(self, offset, outlier, line):
        A, b = line
        b[3] = 50
        best = median_fit(A, b)
        b[3] = outlier
        x = by_solve(A, b + offset, loss="l1")
        assert_allclose(x - offset * (np.arange(5) == 4), best, atol=1e-6)

    def test_a_fill_value_whose_square_overflows_is_named(self, line):
        A, b = line
        b[3] = 1e300
        with pytest.raises(ValueError, match="fill value"):
            by_solve(A, b, loss=HUBER)

    @pytest.mark.parametrize(("loss", "degree"), [(None, 2), ("l1", 1)])
    def test_rows_with_their_weights(self, loss, degree, line, rng):
        A, b = line
        best = median_fit(A, b) if loss else np.linalg.lstsq(A, b)[0]
        scales = 10 ** rng.uniform(-4, 4, 50)
        x = by_solve(scales[:, None] * A, scales * b, loss=loss, sample_weight=scales**-degree)
        assert_allclose(x, best, atol=1e-6)

    @pytest.mark.parametrize("rows", [3, 50])
    def test_data_that_fit_exactly_are_fitted_to_rounding(self, rows, line):
        A = line[0][:rows]
        b = A @ [1e7, 2, 0, 0, 0]
        assert norm(A @ by_solve(A, b) - b) < 1e-5

    @pytest.mark.parametrize("penalty", ["l1", "tv"])
    def test_a_large_problem_with_many_exact_fits(self, penalty, rng):
        A = lbfw.operator("dct", shape=(40, 40), rows=rng.random((40, 40)) < 0.5)
        b = rng.standard_normal(A.shape[0])
        result = lbfw.solve(A, b, lam=0, penalty=penalty, tol=1e-3)
        assert norm(A @ result.x - b) < 1e-13 * norm(b)

    def test_faint_counts_beside_bright_ones(self):
        A = np.kron(np.eye(2), np.ones((4, 1)))
        x = by_solve(A, [3e8, 3e8, 3e8, 3e8, 1, 0, 4, 3], loss="poisson", nonneg=True)
        assert_allclose(x, [3e8, 2], rtol=1e-5)

    def test_single_precision_data_with_little_noise(self, line):
        A = np.float32(line[0])
        b = A @ np.float32([1, 2, 3, 4, 5]) + np.float32(1e-5 * line[1] ** 2)
        result = lbfw.solve(A, b, lam=0)
        assert result.x.dtype == np.float32
        assert_allclose(result.x, np.linalg.lstsq(np.float64(A), np.float64(b))[0], rtol=3e-7)

    @may_be_unproven
    @pytest.mark.parametrize("count", [1, 300])
    def test_entries_that_are_pushed_against_their_bound_excuse_no_other(self, count):
        b = np.r_[np.full(count, -1e7), 3.0]
        options = {"bounds": (0, 9), "warm_start": np.zeros(b.size), "max_iter": 0}
        result = lbfw.solve(None, b, lam=0, **options)
        assert not result.success or result.x[-1] == pytest.approx(3)


class TestZeroPenalty:
    @may_be_unproven
    @pytest.mark.parametrize("loss", ["l1", HUBER], ids=["l1", "huber"])
    @pytest.mark.parametrize("outlier", [1e6, 1e9, 1e20])
    def test_an_outlier_does_not_zero_a_fit(self, loss, outlier, line):
        A, b = line
        options = {"lam": 2.0, "loss": loss, "weights": [1, 1, 1, 1, 0]}
        b[3] = 30
        near = lbfw.solve(A, b, tol=1e-8, **options)
        b[3] = outlier
        assert_allclose(lbfw.solve(A, b, **options).x, near.x, atol=1e-2)

    @may_be_unproven
    def test_a_hot_pixel_does_not_flatten_a_picture(self):
        picture = np.kron([[0.0, 1.0], [2.0, 0.0]], np.ones((8, 8)))
        b = picture.copy()
        b[3, 4] = 1e8
        x = lbfw.solve(None, b, lam=0.8, loss="l1", penalty="tv", max_iter=2000).x
        assert np.median(np.abs(x - picture.ravel())) < 1e-3
        assert np.ptp(x) == pytest.approx(2, abs=0.01)

    def test_a_flat_answer_under_the_l1_loss_is_the_median(self, rng):
        b = rng.standard_cauchy((71, 71))
        result = lbfw.solve(None, b, lam=200.0, loss="l1", penalty="tv")
        assert_allclose(result.x, np.median(b), atol=1e-9)

    @may_be_unproven
    @pytest.mark.parametrize("size", [1e4, 1e8])
    def test_what_no_column_sees_does_not_zero_a_ridge(self, size, line, rng):
        A, b = line
        x = lbfw.solve(A, b + size * unseen_by(A, rng), lam=3.0, penalty=RIDGE).x
        assert_allclose(x, np.linalg.solve(A.T @ A + 3 * np.eye(5), A.T @ b), atol=0.02)

    @may_be_unproven
    @pytest.mark.parametrize("loss", ["l1", HUBER, None], ids=str)
    def test_a_start_with_the_wrong_level_is_not_proven(self, loss, rng):
        b = rng.standard_normal(31)
        b[[0, 1]] = 1e9, -1e9
        options = {"penalty": TV, "warm_start": np.full(31, 5.0), "max_iter": 0}
        result = lbfw.solve(None, b, lam=1e15, loss=loss, **options)
        assert not result.success or abs(result.x[0]) < 1

    def test_groups_beside_a_ridge_are_proven_to_be_zero(self, rng):
        A = lbfw.operator("dct", shape=20_000, rows=rng.random(20_000) < 0.5)
        penalty = RIDGE + lbfw.penalty("group", groups=np.arange(20_000) // 4)
        assert not lbfw.solve(A, rng.standard_normal(A.shape[0]), lam=9.0, penalty=penalty).x.any()

    def test_a_weight_on_an_entry_that_its_bound_holds_loosens_nothing(self, line):
        A, b = line
        bounds = [-9, -9, -9, 1, -9], 9
        light, heavy = (
            lbfw.solve(A, b, lam=5.0, bounds=bounds, weights=[1, 1, 1, weight, 1]).x
            for weight in (1, 1e7)
        )
        assert_allclose(heavy, light, atol=1e-2)


class TestConstraints:
    def test_an_offset_under_a_sum_of_terms_in_a_box(self, rng):
        A = rng.standard_normal((22, 30))
        x = np.repeat([1.0, -1.0, 2.0], 10)
        penalty = TV + lbfw.penalty("tv", order=2) / 8
        result = lbfw.solve(A, A @ (x + 3e6), penalty=penalty, bounds=(-1e8, 1e8))
        assert_allclose(result.x - 3e6, x, atol=1e-2)

    @pytest.mark.parametrize("heavy", [1, 20, 38])
    def test_rows_in_other_units(self, heavy, easy):
        A, b, x = easy
        scales = np.where(np.arange(40) < heavy, 1e7, 1.0)
        assert_allclose(lbfw.solve(scales[:, None] * A, scales * b).x, x, atol=1e-3)

    @may_be_unproven
    def test_what_no_column_sees_does_not_excuse_zero(self, line, rng):
        A, b = line
        b += 1e4 * unseen_by(np.c_[A, b], rng)
        assert not lbfw.solve(A, b, noise_norm=np.hypot(1e4, 2), max_iter=0).success

    @may_be_unproven
    @pytest.mark.parametrize("fit", [{}, {"noise_norm": 1e3}, {"lam": 1.0}, {"lam": 0}], ids=str)
    @pytest.mark.parametrize("penalty", [L1, TV, RIDGE], ids=str)
    def test_x_is_within_its_bounds_before_any_step(self, fit, penalty, line):
        x = lbfw.solve(*line, bounds=(2, 3), penalty=penalty, max_iter=0, **fit).x
        assert 2 <= x.min() <= x.max() <= 3


class TestWeights:
    @pytest.mark.parametrize("weight", [1e9, 1 / EPSILON, 1e300, np.inf])
    @pytest.mark.parametrize("penalty", [L1, L1 + RIDGE, RIDGE], ids=str)
    def test_most_are_huge(self, weight, penalty, line):
        A, b = line
        alone = lbfw.solve(A[:, :2], b, lam=20.0, penalty=penalty, tol=1e-8)
        x = lbfw.solve(A, b, lam=20.0, penalty=penalty, weights=[1, 1, *[weight] * 3]).x
        assert_allclose(x, [*alone.x, 0, 0, 0], atol=0.01)

    @pytest.mark.parametrize("unit", [1e-16, 1e-30, 1e20])
    def test_their_unit_does_not_matter(self, unit, line):
        weights = np.array([1, 1, *[1 / EPSILON] * 3])
        plain = lbfw.solve(*line, lam=20.0, weights=weights)
        assert_allclose(lbfw.solve(*line, lam=20 / unit, weights=unit * weights).x, plain.x, 1e-3)

    @pytest.mark.parametrize("lam", [1e-17, 1e-22])
    def test_a_huge_one_counts_in_full_at_a_tiny_lam(self, lam, line):
        A, b = line
        weights = np.array([1, 1, 1e18, 1e18, 1e18])
        expected = lbfw.solve(A, b, lam=1e18 * lam, weights=[0, 0, 1, 1, 1], tol=1e-8).x
        batch = lbfw.solve_many(A, np.tile(b[:, None], 20), lam=lam, weights=weights)
        assert_allclose(batch.x[:, 0], expected, atol=5e-3)

    def test_a_huge_one_gives_way_to_exact_data(self, easy):
        A, b, x = easy
        weights = np.full(100, 1e30)
        weights[np.flatnonzero(x)[:2]] = 1
        assert_allclose(lbfw.solve(A, b, weights=weights).x, x, atol=1e-3)

    @pytest.mark.parametrize(
        "form",
        [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator, da.from_array],
    )
    @pytest.mark.parametrize("fit", [{"lam": 0}, {"lam": 0.1}, {"noise_norm": 15.0}], ids=str)
    def test_infinity_holds_an_entry_at_zero(self, form, fit, line, monkeypatch):
        monkeypatch.setattr(remote, "_SMALL_BYTES", 0)
        A, b = line
        x = lbfw.solve(form(A), b, weights=[1, np.inf, 1, 1, 1], warm_start=np.ones(5), **fit).x
        assert x[1] == 0
        assert_allclose(np.delete(x, 1), lbfw.solve(np.delete(A, 1, 1), b, **fit).x, atol=0.02)

    def test_infinity_holds_a_group_and_a_row(self, line):
        A, b = line
        groups = lbfw.penalty("group", groups=[0, 1, 1, 2, 2])
        x = lbfw.solve(A, b, lam=1.0, penalty=groups, weights=[1, np.inf, 1]).x
        assert_array_equal(x == 0, [0, 1, 1, 0, 0])
        X = lbfw.solve(A, np.c_[b, b], lam=0.1, penalty="joint", weights=[np.inf, 1, 1, 1, 1]).x
        assert_array_equal(X.any(axis=1), [0, 1, 1, 1, 1])

    def test_data_that_need_a_held_entry_are_infeasible(self):
        with pytest.warns(lbfw.ConvergenceWarning, match="no x fits"):
            assert_allclose(lbfw.solve(None, [1.0, 2.0], weights=[1, np.inf]).x, [1, 0])

    def test_infinity_without_a_meaning_is_refused(self):
        with pytest.raises(ValueError, match="bounds exclude zero"):
            lbfw.solve(None, [1.0, 2.0], lam=1, weights=[1, np.inf], bounds=(1, 3))
        for penalty in (TV, L1 + TV):
            with pytest.raises(ValueError, match="weights must be finite with <Penalty tv"):
                lbfw.solve(None, [1.0, 2.0], lam=1, weights=np.array([np.inf, 1]), penalty=penalty)


def objective(model, X, y):
    residual = y - np.float64(X) @ model.coef_ - model.intercept_
    return np.mean(residual**2) / 2 + model.alpha * norm(np.float64(model.coef_), 1)


class TestEstimator:
    @pytest.mark.parametrize(("level", "dtype"), [(0, np.float32), (3e6, np.float64)])
    def test_it_rounds_only_what_stays_proven(self, level, dtype, line):
        X = np.float32(line[0][:, :4] + [level, 0, 0, 0])
        single, double = (Lasso(0.01).fit(each, line[1]) for each in (X, np.float64(X)))
        assert single.coef_.dtype == single.intercept_.dtype == dtype
        least = objective(double, X, line[1])
        assert objective(single, X, line[1]) == pytest.approx(least, rel=1e-4)

    @may_be_unproven
    @pytest.mark.parametrize("store", [np.float64, np.float32, scipy.sparse.csc_array])
    @pytest.mark.parametrize("alpha", [0, 0.02, 5])
    @pytest.mark.parametrize("max_iter", [0, 1, 2, None])
    def test_the_dual_gap_bounds_what_is_left(self, store, alpha, max_iter, line):
        X = np.float64(np.float32(line[0][:, :4]))
        y = line[1]
        model = Lasso(alpha, penalty=L1, positive=True, max_iter=max_iter).fit(store(X), y)
        least = objective(Lasso(alpha, positive=True, tol=1e-10).fit(X, y), X, y)
        assert model.dual_gap_ >= objective(model, X, y) - least - 1e-14
        assert max_iter is not None or model.dual_gap_ <= 1e-4 * least

    @pytest.mark.parametrize("unit", [1e9, 1e16, 1e19])
    def test_a_feature_in_a_tiny_unit_costs_no_other(self, unit, line, rng):
        X = np.c_[line[0][:, :4], rng.random(50)]
        free = lbfw.solve(np.c_[X, np.ones(50)], line[1], lam=5.0, weights=[1, 1, 1, 1, 0, 0]).x
        units = np.array([1, 1, 1, 1, unit])
        assert_allclose(Lasso(0.1).fit(X * units, line[1]).coef_ * units, free[:5], atol=1e-3)
