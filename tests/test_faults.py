"""Inputs that are easy to get wrong: free columns, mixed units, too little noise, gaps in b."""

import itertools
import re
import warnings

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks import measured
from asv_benchmarks.benchmarks.families import FAMILIES, some_rows, spikes
from lbfw import Status
from tests import sweep
from tests.judges import assert_proven

op = lbfw.operator

FITS = [{}, {"noise_norm": 0.5}, {"lam": 0.5}]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, pylops.MatrixMult])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("fit", FITS, ids=str)
def test_free_columns_change_nothing_by_their_scale_or_offset(fit, nonneg, form, rng):
    X = rng.standard_normal((60, 200))
    trend = np.vander(np.linspace(0, 1, 60), 2)
    signal = X[:, :3] @ [3, 2, 1]
    weights = np.r_[0, 0, np.ones(200)]
    results = []
    for scale, offset in [(1, 5), (1e-9, 101325), (1e9, 1e9)]:
        A = np.c_[scale * trend, X]
        b = signal + trend @ [offset, offset]
        results.append(lbfw.solve(form(A), b, weights=weights, nonneg=nonneg, **fit))
        assert_allclose(scale * results[-1].x[:2], offset, atol=0.2)
        assert_allclose(results[-1].x[2:], results[0].x[2:], atol=2e-3)
    assert_allclose(results[0].x[2:5], [3, 2, 1], atol=0.1 if fit else 1e-3)
    most = 2.5 if nonneg and not fit else 1.5  # under a bound, the offset stays in b
    assert max(result.nit for result in results) <= most * results[0].nit


def test_a_free_column_that_would_be_negative_stays_at_zero(rng):
    X = rng.random((60, 100))
    A = np.c_[np.ones(60), X]
    b = X[:, :3].sum(axis=1) - 0.3
    result = lbfw.solve(A, b, weights=np.arange(101) > 0, nonneg=True, lam=1e-3, tol=1e-7)
    lasso = scipy.optimize.nnls(X, b - np.linalg.lstsq(X.T, np.full(100, 1e-3))[0])[0]
    assert result.x[0] == 0
    assert norm(A @ result.x - b) == pytest.approx(norm(X @ lasso - b), rel=1e-2)


def test_free_columns_that_span_all_the_others():
    b = np.array([1, 2, 3]) * (1 + 1j)
    result = lbfw.solve(np.ones((3, 20)), b, lam=0.1, weights=np.arange(20) % 3)
    assert result.x[::3].sum() == pytest.approx(b.mean())


def test_more_free_columns_than_are_worth_storing(rng):
    A = op("dct", shape=8192, rows=some_rows(rng, 8192, 4000), inverse=True)
    x = spikes(rng, 8192, 100)
    free = np.arange(8192) < 300
    x[free] = 1e6 * rng.standard_normal(300)
    assert_allclose(lbfw.solve(A, A @ x, weights=~free).x, x, atol=2e-3)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_an_operators_free_column_is_judged_by_its_own_norm(size, rng, rows):
    dct = op("dct", shape=256, rows=rows)
    A = lbfw.hstack([dct, size * rng.random((rows.size, 1))])
    b = dct @ spikes(rng, 256, 8) + 0.01 * rng.standard_normal(rows.size) + 3
    weights = np.r_[np.ones(256), 0]
    result = lbfw.solve(A, b, lam=0.02, weights=weights)
    assert_proven(A @ np.eye(257), b, result, 1e-4, weights=weights, lam=0.02)


def test_a_callback_sees_the_free_entries(rng):
    A = np.c_[np.ones(40), rng.standard_normal((40, 100))]
    seen = []
    lbfw.solve(A, 7 + A[:, 5], weights=np.arange(101) > 0, lam=0.1, callback=seen.append)
    assert_allclose(seen[-1].residual, 7 + A[:, 5] - A @ seen[-1].x, atol=1e-5)
    assert seen[-1].x[0] == pytest.approx(7, abs=0.1)


@pytest.fixture
def frame(rng):
    """Emitters seen by a camera over a background of 50 photons: A, their image, and b."""
    A = 4 * op("blur", shape=(256, 256), width=2.0, step=2)
    image = A @ (3000.0 * (rng.random(256**2) < 8e-4))
    return A, image, rng.poisson(image + 50).astype(float)


def test_a_free_background_costs_few_products(frame):
    A, _, b = frame
    both = lbfw.hstack([A, np.ones((b.size, 1))])
    weights = np.r_[np.ones(A.shape[1]), 0]
    result = lbfw.solve(both, b, noise_norm=b.sum() ** 0.5, nonneg=True, weights=weights, tol=1e-2)
    assert result.x[-1] == pytest.approx(50, abs=1)
    assert result.n_matvec < 500


@pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
@pytest.mark.parametrize("degree", [3, 5, 7, 9])
def test_columns_many_decades_apart(degree, rng):
    for _ in range(5):
        u, v = (rng.uniform(-1, 1, (500, 2)) * [1e-2, 1e2]).T
        powers = [
            (i, j) for i, j in itertools.product(range(degree + 1), repeat=2) if i + j <= degree
        ]
        A = np.column_stack([u**i * v**j for i, j in powers])
        result = lbfw.solve(A, 2 * u - 0.01 * u * v)
        assert norm(result.x, 1) == pytest.approx(2.01, rel=1e-6)
        assert result.status is (Status.PROVEN if degree < 7 else Status.PRECISION)


def test_a_few_columns_of_an_operator_in_other_units(rng):
    basis = op("dct", shape=4096, rows=some_rows(rng, 4096, 2000), inverse=True)
    A = lbfw.hstack([basis, 1e5 * rng.standard_normal((2000, 3))])
    x = np.r_[spikes(rng, 4096, 60), 1e-6, 0, -1e-6]
    result = lbfw.solve(A, A @ x + 0.005 * rng.standard_normal(2000), lam=0.01)
    assert_allclose(result.x[-3:], x[-3:], atol=1e-8)
    assert result.nit < 250


def advised_noise(result):
    return float(re.search(r"noise_norm=(\S+)", result.message)[1])


def test_a_noise_guessed_too_low_gives_the_closest_fit(frame):
    A, image, b = frame
    true = norm(b - 50 - image)
    options = {"nonneg": True, "tol": 1e-2}
    with pytest.warns(lbfw.ConvergenceWarning, match="closest fit"):
        result = lbfw.solve(A, b - 50, noise_norm=0.7 * true, **options)
    assert result.status is Status.INFEASIBLE
    assert result.residual_norm < true
    assert f"{result.residual_norm:.4g}" in result.message
    assert lbfw.solve(A, b - 50, noise_norm=advised_noise(result), **options).success


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("phase", [1, 1j])
def test_the_closest_fit_is_the_least_squares_one(nonneg, phase, rng):
    A = rng.standard_normal((300, 100))
    b = rng.standard_normal(300)
    phase = 1 if nonneg else phase
    with pytest.warns(lbfw.ConvergenceWarning, match="closest fit"):
        result = lbfw.solve(A, phase * b, noise_norm=1.0, nonneg=nonneg)
    least = scipy.optimize.nnls(A, b)[1] if nonneg else np.linalg.lstsq(A, b)[1][0] ** 0.5
    assert result.residual_norm == pytest.approx(least, rel=1e-4)
    assert lbfw.solve(A, phase * b, noise_norm=advised_noise(result), nonneg=nonneg).success


def test_a_start_that_is_the_closest_fit_already():
    with pytest.warns(lbfw.ConvergenceWarning, match="residual of 3"):
        lbfw.solve(np.eye(3, 2), [1, 2, 3], noise_norm=1e-14, warm_start=[1, 2])


def test_a_slowly_falling_residual_is_no_stall(rng):
    t = np.arange(8192)
    sound = sum(np.cos(0.11 * k * t + 3 * k * np.sin(t / 225) + k * k) / k for k in range(1, 9))
    sound = sound * np.exp(-8 * t / t.size) + 1e-3 * rng.standard_normal(t.size)
    keep = np.flatnonzero(rng.random(t.size) < 0.5)
    assert lbfw.solve(op("dct", shape=2 * t.size, inverse=True, rows=keep), sound[keep]).success


@pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
@pytest.mark.parametrize("name", ["deblurring", "deconvolution", "oversampled_spectrum"])
def test_a_tighter_tol_gives_no_worse_an_answer(name, rng):
    case = measured.OPERATORS[name](rng, 1024)
    b, noise = case.measure(rng)
    for tol, tighter in itertools.pairwise([1e-2, 1e-4, 1e-7, 1e-11, 0]):
        result = lbfw.solve(case.A, b, noise_norm=noise, tol=tighter)
        assert max(abs(result.gap), (result.residual_norm - noise) / norm(b)) <= tol


def test_a_real_fft_from_pylops(rng):
    signal = np.sin(2 * np.pi * 11 * np.arange(256) / 256 + 0.3)
    rows = rng.permutation(256)[:60]
    F = pylops.signalprocessing.FFT(256, real=True)
    for fit in ({}, {"lam": 1e-4}):
        x = lbfw.solve(pylops.Restriction(256, rows) @ F.H, signal[rows], **fit).x
        assert_allclose(F.H @ x, signal, atol=1e-2)


@pytest.mark.parametrize("real", [False, True])
def test_a_pylops_operator_with_a_real_unknown(real, rng):
    C = rng.standard_normal((25, 200)).view(complex)
    Op = pylops.MatrixMult(C, dtype=complex).toreal(forw=False, adj=True)
    assert_allclose(lbfw.solve(Op, C[:, 7], real=real).x, np.arange(100) == 7, atol=1e-3)


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, pylops.MatrixMult]
)
@pytest.mark.parametrize("masked", [False, True])
def test_missing_samples_are_omitted(masked, form, easy):
    A, b, x = easy
    missing = np.arange(40) % 13 == 3
    gappy = np.ma.array(b + 9 * missing, mask=missing) if masked else np.where(missing, np.nan, b)
    result = lbfw.solve(form(A), gappy, nan_policy="omit", tol=1e-8)
    assert_allclose(result.x, x, atol=1e-6)
    assert_array_equal(result.y == 0, missing)
    assert lbfw.solve(form(A), gappy, nan_policy="omit", warm_start=result).nit == 0
    assert_allclose(lbfw.denoise(form(A), gappy, nan_policy="omit").x, x, atol=1e-3)


def test_each_column_of_a_batch_omits_its_own(easy):
    A, b, x = easy
    B = np.ma.array(np.outer(b, [1, 2, 3, 4]), mask=np.eye(40, 4) * [0, 1, 0, 0])
    B[7, 2] = np.nan
    B[:, 3] = np.nan
    with pytest.warns(lbfw.ConvergenceWarning, match="no sample left"):
        batch = lbfw.solve_many(A, B, nan_policy="omit")
    assert_allclose(batch.x[:, :3], np.outer(x, [1, 2, 3]), atol=2e-3)
    assert batch.failed.tolist() == [3]
    with pytest.warns(lbfw.ConvergenceWarning, match="nan_policy"):
        assert lbfw.solve_many(A, B).failed.tolist() == [1, 2, 3]


def complaint(call):
    """Return the message of the error or the warning that a call gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", lbfw.ConvergenceWarning)
        with pytest.raises((ValueError, TypeError, lbfw.ConvergenceWarning)) as caught:
            call()
    return str(caught.value)


def advice(A, b, rng):
    """Yield a call that fails, words of its advice, and the call that follows them."""
    solve = lbfw.solve
    many = lbfw.solve_many
    dct = op("dct", shape=100)
    gappy = np.ma.masked_array(b, np.arange(40) == 3)
    B = np.c_[b, b]
    keep = ~np.ma.masked_invalid(gappy).mask
    mask = np.arange(100) % 2
    tall = A[:, :10]
    noisy = A[:, 0] + 0.01 * rng.standard_normal(40)
    single = A.astype("f"), b.astype("f")
    blur, x = FAMILIES["blur"](rng, 200)
    decay = np.exp(-np.outer(np.linspace(0, 3, 40), np.linspace(0, 5, 100)))
    decayed = decay @ np.abs(spikes(rng, 100, 3)) + 1e-4 * rng.standard_normal(40)
    bregman = lbfw.linearized_bregman
    frames = rng.random((3, 100))
    unconjugated = lbfw.as_operator(A, orthonormal_rows=True)
    yield lambda: solve(A, gappy), "nan_policy='omit'", lambda: solve(A, gappy, nan_policy="omit")
    yield lambda: bregman(A, gappy), "A[keep] and b[keep]", lambda: bregman(A[keep], gappy[keep])
    yield lambda: solve(A, B), "call solve_many", lambda: many(A, B)
    yield lambda: solve(A, B), "penalty='joint'", lambda: solve(A, B, penalty="joint")
    yield lambda: many(A, b), "call solve", lambda: solve(A, b)
    yield (
        lambda: many(dct, frames),
        "np.moveaxis(B, 0, -1)",
        lambda: many(dct, np.moveaxis(frames, 0, -1)),
    )
    yield (
        lambda: many(A, B, noise_std=0.01),
        "method='denoise'",
        lambda: many(A, B, method="denoise", noise_std=0.01),
    )
    yield lambda: solve(A, b, lam=1, noise_norm=1), "only one", lambda: solve(A, b, lam=1)
    yield lambda: solve(A, b, lam=1e-200), "pass lam=0", lambda: solve(A, b, lam=0)
    yield (
        lambda: solve(A[:4], b[:4], lam="auto"),
        "a number as lam",
        lambda: solve(A[:4], b[:4], lam=0.1),
    )
    yield lambda: solve(tall, noisy), "lam='auto'", lambda: solve(tall, noisy, lam="auto")
    yield lambda: solve(*single, tol=1e-12), "raise tol", lambda: solve(*single, tol=1e-4)
    yield (
        lambda: solve(decay, decayed),
        "noise_norm",
        lambda: solve(decay, decayed, noise_norm=1e-3),
    )
    yield (
        lambda: solve(blur, blur @ x, max_iter=2),
        "raise max_iter",
        lambda: solve(blur, blur @ x, max_iter=9999),
    )
    yield lambda: solve(A, b, max_time=0), "raise max_time", lambda: solve(A, b, max_time=99)
    yield (
        lambda: solve(unconjugated, b),
        "drop orthonormal_rows",
        lambda: solve(lbfw.as_operator(A), b),
    )
    yield (
        lambda: solve(A, b, stop="residual"),
        "lbfw.stopping('residual')",
        lambda: solve(A, b, stop=lbfw.stopping("residual", tol=0)),
    )
    yield lambda: bregman(A, b, delta=1.0), "leave it out", lambda: bregman(A, b)
    yield lambda: bregman(A, b, penalty="tv"), "call solve", lambda: solve(A, b, penalty="tv")
    yield lambda: dct[mask], "astype(bool)", lambda: solve(dct[mask.astype(bool)], mask[:50])
    yield lambda: solve(dct * dct, mask), "use @", lambda: solve(dct @ dct, mask)
    yield (
        lambda: solve(A, b, penalty="joint"),
        "a column for each",
        lambda: solve(A, b[:, None], penalty="joint"),
    )
    yield lambda: solve(A, b, penalty="total"), "tv", lambda: solve(A, b, penalty="tv")


def test_each_message_gives_advice_that_works(easy, rng):
    for failing, words, following in advice(*easy[:2], rng):
        assert words in complaint(failing)
        assert np.all(following().success), words


def test_a_stalled_fit_that_drops_weak_columns_gives_way_to_the_finish():
    assert sweep.judge(3820).endswith("confirmed by Clarabel")
