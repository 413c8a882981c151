"""Trend filtering, and what is returned where a proof is out of reach."""

import re

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

import lbfw
from asv_benchmarks.schedule import alone
from tests.convex import Convex, Part
from tests.variation_sweep import gradient, on_a_line

SECOND = lbfw.penalty("tv", order=2)


def second_differences(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))


def objective(x, b, lam):
    return np.nansum((x - b) ** 2) / 2 + lam * norm(np.diff(x.astype(float), 2), 1)


def best_line(b):
    time = np.arange(b.size)
    is_known = ~np.isnan(b)
    return np.polyval(np.polyfit(time[is_known], b[is_known], 1), time)


@pytest.fixture
def record(rng):
    """A trend on an offset, with seasons, noise and gaps."""
    time = np.arange(2300)
    b = 315 + 1e-5 * time**2 + 3 * np.sin(time / 8.3) + 0.4 * rng.standard_normal(time.size)
    return np.where((rng.random(time.size) < 0.02) | (abs(time - 310) < 9), np.nan, b)


@pytest.mark.parametrize("seed", range(60))
def test_any_options_are_proven_in_double_precision(seed):
    case = on_a_line(seed)
    case = case._replace(b=case.b.astype(float))
    case.assert_proven(case.solve())


@pytest.mark.parametrize("store", [scipy.sparse.csr_array, scipy.sparse.dia_array.toarray])
def test_a_banded_matrix_gives_the_optimum_of_clarabel(rng, store):
    b = 7 + np.cumsum(0.012 * rng.standard_normal(1000))
    penalty = lbfw.penalty("analysis", operator=store(second_differences(1000)))
    result = alone("sparse_interior", None, b, lam=50.0, penalty=penalty)
    assert result.success
    assert result.nit <= 30
    assert objective(result.x, b, 50.0) == pytest.approx(0.95036293, rel=1e-4)


@pytest.mark.parametrize("lam", [1e-6, 1.0, 1e3, 1e5, 1e7, 1e12, 1e20])
def test_a_record_with_gaps_at_any_lam(record, lam):
    result = lbfw.solve(None, record, penalty=SECOND, lam=lam, nan_policy="omit")
    is_known = ~np.isnan(record)
    A = scipy.sparse.eye_array(record.size, format="csr")[is_known]
    part = Part("norms", 1.0, None, gradient(record.shape, [0], [1.0], order=2)[0])
    Convex(A, record[is_known], [part], {"lam": lam}).assert_proven(result, 1e-4, is_known)
    assert result.nit <= 40


@pytest.mark.parametrize("lam", [1e6, 1e7])
def test_a_cut_under_a_large_lam_gives_the_best_two_parabolas(rng, lam):
    time = np.arange(1500.0)
    b = np.abs(time - 700) / 1000 + 0.1 * rng.standard_normal(time.size)
    weights = np.ones(time.size)
    weights[699] = 0
    result = lbfw.solve(None, b, penalty=lbfw.penalty("tv", order=3), lam=lam, weights=weights)
    assert result.success
    after_cut = (time - 700).clip(0) * (time - 701)
    curves = np.column_stack([time**0, time, time**2, after_cut])
    assert result.x == pytest.approx(curves @ np.linalg.lstsq(curves, b)[0], abs=1e-8)


def test_a_long_line_with_few_corners(rng):
    time = np.linspace(0, 1, 100_000)
    b = 300 + np.abs(time - 0.3) + 0.3 * rng.standard_normal(time.size)
    result = lbfw.solve(None, b, penalty=SECOND, lam=1e7)
    assert result.success
    assert np.abs(result.x - 300 - np.abs(time - 0.3)).max() < 0.1


def test_gaps_are_filled_exactly_and_a_path_starts_straight(record):
    options = {"penalty": SECOND, "nan_policy": "omit"}
    filled = lbfw.solve(None, record, **options)
    assert filled.success
    assert np.nanmax(np.abs(filled.x - record)) < 1e-3
    path = lbfw.path(None, record, lams=5, **options)
    assert path.success.all()
    np.testing.assert_allclose(path.x[:, 0], best_line(record), atol=1e-6)


def test_each_line_of_a_table_by_itself(rng):
    b = np.cumsum(rng.standard_normal((300, 20)), axis=0)
    together = lbfw.solve(None, b, penalty=lbfw.penalty("tv", order=2, axes=0), lam=30.0, tol=1e-7)
    single = lbfw.solve(None, b[:, 7], penalty=SECOND, lam=30.0, tol=1e-7)
    np.testing.assert_allclose(together.x.reshape(b.shape)[:, 7], single.x, atol=1e-2)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, aslinearoperator])
def test_an_unproven_answer_is_no_worse_than_the_best_line(rng, wrap):
    b = np.sin(np.arange(3000) / 200) + 1e-3 * np.arange(3000) + rng.standard_normal(3000)
    penalty = lbfw.penalty("analysis", operator=wrap(second_differences(b.size)))
    with pytest.warns(lbfw.ConvergenceWarning, match="max_iter"):
        result = lbfw.solve(None, b, penalty=penalty, lam=3e4, max_iter=1)
    assert objective(result.x, b, 3e4) <= objective(best_line(b), b, 3e4) * (1 + 1e-9)


def test_the_advice_in_single_precision_works(record):
    single = record.astype(np.float32)
    options = {"penalty": SECOND, "lam": 10.0, "nan_policy": "omit"}
    with pytest.warns(lbfw.ConvergenceWarning, match="pass b as float64"):
        result = lbfw.solve(None, single, **options)
    advised = float(re.search(r"raise tol to ([^,]+)", result.message)[1])
    assert lbfw.solve(None, single, tol=advised, **options).success
    assert lbfw.solve(None, single.astype(float), **options).success
