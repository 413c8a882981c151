"""Batches, paths and tall matrices on the normal equations."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks import instruments, pixels
from asv_benchmarks.benchmarks.families import as_matrix, spikes
from asv_benchmarks.schedule import alone
from lbfw._methods.working_set import dense
from tests import block_sweep
from tests.block_sweep import together
from tests.judges import assert_closest_fit, assert_proven


@pytest.fixture
def noisy(rng):
    A = rng.standard_normal((30, 50))
    X = np.column_stack([spikes(rng, 50, 4) for _ in range(40)])
    return A, A @ X + 0.02 * rng.standard_normal((30, 40))


@pytest.fixture
def decays(rng):
    rows, B = instruments.decays(rng, 24)
    return lbfw.operator("dft", shape=512, inverse=True, rows=rows), B


def correlated(rng, m, n):
    A = scipy.signal.lfilter([1], [1, -0.95], rng.standard_normal((m, n)))
    return A, A @ spikes(rng, n, n // 5) + rng.standard_normal(m)


@pytest.mark.parametrize("seed", range(40))
def test_random_blocks_have_no_false_success(seed):
    outcomes = block_sweep.outcomes(seed)
    assert "ERROR" not in outcomes


@pytest.mark.parametrize("fit", [{"lam": 0.3}, {"noise_norm": 0.15}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
def test_a_block_reports_what_solve_does(fit, dtype, noisy):
    A, B = noisy
    B = (B * (1 + 1j) if np.dtype(dtype).kind == "c" else B).astype(dtype)
    A = A.astype(B.real.dtype)
    before = A.copy(), B.copy()
    batch = lbfw.solve_many(A, B, tol=1e-3, **fit)
    assert together(batch).all()
    assert_array_equal(A, before[0])
    assert_array_equal(B, before[1])
    for j in range(0, 40, 8):
        one = lbfw.solve(A, B[:, j], tol=1e-5, **fit)
        assert_proven(A, B[:, j], batch[j], 1e-3, **fit)
        assert batch[j].x.dtype == batch[j].y.dtype == one.x.dtype
        assert norm(batch[j].x - one.x) < 0.02 * norm(one.x)
        assert norm(batch[j].y - one.y) < 0.05 * norm(one.y)
        assert batch.lam[j] == pytest.approx(one.lam, rel=0.05)
        assert batch.residual_norm[j] == pytest.approx(norm(A @ batch[j].x - B[:, j]), rel=1e-4)
    assert_array_equal(pickle.loads(pickle.dumps(batch)).message, batch.message)


@pytest.mark.parametrize("family", [pixels.relaxometry, pixels.unmixing])
def test_non_negative_least_squares_is_scipys(family, rng):
    A, B, _ = family(rng, 100)
    batch = lbfw.solve_many(A, B, lam=0, nonneg=True)
    assert together(batch).all()
    for b, column in zip(B.T, batch, strict=True):
        assert_closest_fit(A, b, column, 1e-4, nonneg=True)
        assert column.residual_norm == pytest.approx(scipy.optimize.nnls(A, b)[1], rel=1e-8)
        assert column.lam == 0


def test_among_equally_close_fits_a_block_leaves_the_least_penalty(rng):
    A = np.array([[1.0, 0, 0.8], [0, 1, 0.8], [0, 0, 0]])
    B = np.array([[2.0], [1], [1]]) * rng.uniform(1, 2, 10)
    batch = lbfw.solve_many(A, B, lam=0, nonneg=True)
    assert_allclose(batch.x / B[1], np.tile([[1], [0], [1.25]], 10), atol=1e-3)


def test_data_that_can_be_fitted_exactly_get_the_exact_problems_answer(easy):
    A, b, x = easy
    batch = lbfw.solve_many(A, np.tile(b[:, None], 4), lam=0)
    assert_allclose(batch.x, np.tile(x[:, None], 4), atol=1e-3)


@pytest.mark.parametrize("fit", [{"lam": 1e3}, {"noise_norm": 1e3}, {"lam": 0, "nonneg": True}])
def test_answers_of_zero_stay_in_the_block(fit, noisy):
    A = np.abs(noisy[0])
    B = -np.abs(noisy[1])
    B[:, 3] = 0
    batch = lbfw.solve_many(A, B, **fit)
    assert together(batch).all()
    assert not batch.x.any()
    for j in (2, 3):
        one = lbfw.solve(A, B[:, j], **fit)
        assert_allclose(batch[j].y, one.y)
        assert one.message.startswith(batch.message[j])


def test_a_bad_or_extreme_column_costs_no_other_in_its_block(noisy):
    A, B = noisy
    lams = np.full(40, 0.3)
    B[2, 5] = np.nan
    lams[6:8] = -1, np.nan
    for j, scale in ((8, 1e200), (9, 1e-200)):
        B[:, j] *= scale
        lams[j] *= scale
    with pytest.warns(lbfw.ConvergenceWarning, match="without success: 5, 6, 7"):
        batch = lbfw.solve_many(A, B, lam=lams)
    assert np.flatnonzero(~together(batch)).tolist() == [5, 6, 7, 8, 9]
    assert np.isnan(batch.x[:, 5:8]).all()
    assert np.isnan(batch.residual_norm[5:8]).all()
    assert_allclose(batch.x[:, 8] / 1e200, lbfw.solve(A, B[:, 8] / 1e200, lam=0.3).x, atol=1e-3)


def test_limits_and_callbacks_hold_for_each_column(noisy):
    with pytest.warns(lbfw.ConvergenceWarning):
        limited = lbfw.solve_many(*noisy, lam=0.01, max_iter=2)
    assert limited.nit.max() == 2
    assert set(limited.status) == {lbfw.Status.MAX_ITER}
    seen = []
    watched = lbfw.solve_many(*noisy, lam=0.3, callback=seen.append)
    assert len(seen) == watched.nit.sum() > 0


def test_a_warm_start_of_the_wrong_shape_is_refused_at_once(noisy):
    with pytest.raises(ValueError, match="warm_start has shape"):
        lbfw.solve_many(*noisy, lam=0.3, warm_start=np.zeros((7, 40)))


def test_the_executor_changes_no_digit(rng):
    A, B, _ = pixels.patches(rng, 300)
    with ThreadPoolExecutor(3) as pool:
        shared = lbfw.solve_many(A, B, pool, lam=0.05)
    assert_array_equal(shared.x, lbfw.solve_many(A, B, lam=0.05).x)


@pytest.mark.parametrize("fit", [{"lam": 0.05}, {"lam": 0.004}, {"noise_norm": 0.5}])
def test_complex_spectra(fit, decays):
    A, B = decays
    batch = lbfw.solve_many(A, B, tol=1e-2, **fit)
    assert together(batch).all()
    assert batch.nit.max() < 400
    for j in range(0, 24, 6):
        assert_proven(as_matrix(A), B[:, j], batch[j], 1e-2, **fit)


@pytest.mark.parametrize("data", ["noisy", "decays"])
def test_each_column_chooses_the_lam_that_solve_would(data, request):
    A, B = request.getfixturevalue(data)
    B[:, 1] = 0
    batch = lbfw.solve_many(A, B, lam="auto", tol=1e-2)
    assert together(batch).mean() > 0.9
    ratios = [lbfw.solve(A, B[:, j], lam="auto", tol=1e-2).lam / batch.lam[j] for j in range(12)]
    assert np.median(np.abs(np.log(ratios))) < 0.1


def test_a_column_of_noise_is_remarked_on(noisy, rng):
    A = noisy[0]
    B = rng.standard_normal((30, 40))
    with pytest.warns(lbfw.ConvergenceWarning, match="b is noise"):
        batch = lbfw.solve_many(A, B, lam="auto")
    assert not batch.x[:, ["b is noise" in message for message in batch.message]].round(9).any()


@pytest.mark.parametrize("penalty", [None, "tv"])
def test_a_shared_lam_is_the_median_of_the_columns_with_a_signal(penalty, noisy):
    A = noisy[0]
    B = noisy[1][:, :9]
    if penalty:
        B = A @ np.cumsum(lbfw.solve_many(A, B, lam=0.3).x, axis=0) + 0.1 * np.cos(B * 1e3)
    own = lbfw.solve_many(A, B, lam="auto", penalty=penalty)
    shared = lbfw.solve_many(A, np.hstack([B, 0 * B]), lam="shared", penalty=penalty)
    assert_allclose(shared.lam, np.median(own.lam), rtol=1e-6)


def test_a_shared_lam_needs_a_column_that_can_choose(noisy):
    with pytest.raises(ValueError, match=r"lam='shared'.*must be finite"):
        lbfw.solve_many(noisy[0], np.nan * noisy[1], lam="shared")


def test_a_path_on_a_tall_matrix_ends_in_least_squares(rng):
    A, b = correlated(rng, 600, 40)
    lams = [*np.abs(b @ A).max() * np.geomspace(2, 1e-4, 20), 0]
    found = lbfw.path(A, b, lams, tol=1e-6)
    assert together(found).all()
    for j in range(20):
        assert_proven(A, b, found[j], 1e-6, lam=lams[j])
    assert_allclose(found.penalty, np.abs(found.x).sum(axis=0))
    assert_allclose(found.x[:, -1], np.linalg.lstsq(A, b)[0], atol=1e-9)


def test_a_path_goes_on_where_the_normal_equations_give_out(decays):
    A = decays[0]
    b = decays[1][:, 0]
    found = lbfw.path(A, b, lams=60)
    assert together(found)[0]
    assert not together(found)[-1]
    for j in range(0, 60, 7):
        assert_proven(as_matrix(A), b, found[j], 1e-4, lam=found.lam[j])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("form", ["lam", "noise_norm"])
@pytest.mark.parametrize(
    "options", [{"tol": 1e-4}, {"tol": 1e-9}, {"tol": 1e-4, "nonneg": True, "weights": 1.0}]
)
def test_a_tall_correlated_matrix_takes_a_few_rounds(order, form, options, rng):
    A, b = correlated(rng, 1500, 203)
    A = np.asarray(A * 10 ** rng.uniform(-1, 1, 203), order=order)
    if "weights" in options:
        options = options | {"weights": rng.uniform(1, 3, 203)}
    fit = {"lam": 1e-3 * np.abs(b @ A).max()}
    if form == "noise_norm":
        fit = {form: lbfw.solve(A, b, **fit, **options).residual_norm}
    result = alone("normal", A, b, **fit, **options)
    assert_proven(A, b, result, **fit, **options)
    assert result.nit <= 8


def test_a_tall_matrix_with_no_room_for_copies_takes_its_whole_normal_matrix(rng, monkeypatch):
    monkeypatch.setattr(dense, "_LARGE_MATRIX", 0)
    A, b = correlated(rng, 6000, 500)
    lam = 1e-4 * np.abs(b @ A).max()
    result = alone("normal", A, b, lam=lam)
    assert_proven(A, b, result, 1e-4, lam=lam)
    assert np.count_nonzero(result.x) > 0.45 * 500
