"""`denoise` against least squares on the true support, and against `solve`."""

import sys

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.signal
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks import paper_problems as paper
from asv_benchmarks.benchmarks.families import some_rows, spikes
from lbfw._kernels.least_squares import least_squares
from lbfw._monitor.monitor import Monitor
from tests import denoise_sweep
from tests.sweep import in_single


def errors_over_oracle(make, snr, count, rng):
    """Return the mean errors with the noise given and estimated, and the mean estimate."""
    figures = []
    for _ in range(count):
        A, x = make()[:2]
        b, std = paper.add_noise(A @ x, snr, rng)
        given = lbfw.denoise(A, b, std)
        estimated = lbfw.denoise(A, b)
        assert (given.status, given.noise_std) == (lbfw.Status.ESTIMATED, std)
        errors = (paper.relative_error(z, x) for z in (paper.oracle(A, b, x), given.x, estimated.x))
        figures.append([*errors, estimated.noise_std / std])
    oracle, given, estimated, level = np.mean(figures, axis=0)
    return given / oracle, estimated / oracle, level


@pytest.mark.parametrize("row", [paper.ROWS[i] for i in (0, 3, 6, 9)], ids=str)
def test_table_2(row, rng):
    given, estimated, level = errors_over_oracle(lambda: paper.planted(row, rng), row.snr, 10, rng)
    assert max(given, estimated) <= 1.25  # no estimate beats 1.1 to 1.15 in the long run
    assert level == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("snr", [118, 97, 49])
def test_noisy_dynamic_range(snr, rng):
    assert max(errors_over_oracle(lambda: paper.dynamic_range(rng), snr, 3, rng)[:2]) <= 1.4


def test_a_signal_near_the_recovery_limit_is_not_taken_for_noise(rng):
    A = lbfw.operator("dct", shape=2000, rows=some_rows(rng, 2000, 700))
    for _ in range(3):
        x = spikes(rng, 2000, 190)
        x += np.sign(x)
        estimate = lbfw.denoise(A, A @ x + 0.01 * rng.standard_normal(700))
        assert paper.relative_error(estimate.x, x) < 0.05


def test_blurred_spikes(rng):
    def make():
        x = np.zeros(600)
        x[np.arange(20, 600, 40) + rng.integers(-12, 12, 15)] = rng.choice([-2, -1, 1, 2], 15)
        return lbfw.operator("blur", shape=600, width=3, rows=np.arange(0, 600, 2)), x

    assert max(errors_over_oracle(make, 35, 4, rng)[:2]) <= 1.4


@pytest.mark.parametrize(("share", "snr"), paper.SINUSOIDS)
def test_sinusoids_in_huge_noise(share, snr, rng):
    ours = greedy = 0
    for _ in range(25):
        signal, frequencies = paper.sinusoids(rng)
        rows = some_rows(rng, 2000, round(2000 * share))
        A = lbfw.operator("dft", shape=2000, rows=rows, inverse=True)
        b = paper.add_noise(signal, snr, rng)[0][rows]
        ours += set(np.flatnonzero(lbfw.denoise(A, b, sparsity=4).x)) == frequencies
        greedy += paper.greedy_frequencies(A, b) == frequencies
    assert ours >= greedy - 1 >= 8


def test_a_chance_false_tone_does_not_make_the_signal_dense(rng):
    A = lbfw.operator("dft", shape=732, inverse=True)
    tone = np.sqrt(2) * np.cos(2 * np.pi * np.arange(732) / 12)
    for b in tone + 2 * rng.standard_normal((150, 732)):
        assert paper.relative_error(A @ lbfw.denoise(A, b).x, tone) < 0.7


@pytest.mark.parametrize("level", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("m", [400, 640, 1024])
def test_a_compressible_signal_fares_no_worse_than_with_solve(m, level, rng):
    ecg = pywt.data.ecg().astype(float)
    rows = some_rows(rng, 1024, m)
    A = lbfw.operator("dct", shape=1024, rows=rows, inverse=True)
    std = level * ecg.std()
    b = ecg[rows] + std * rng.standard_normal(m)
    x = scipy.fft.dct(ecg, norm="ortho")
    minimiser = lbfw.solve(A, b, noise_norm=std * np.sqrt(m)).x
    assert norm(lbfw.denoise(A, b, std).x - x) <= norm(minimiser - x)
    assert norm(lbfw.denoise(A, b).x - x) <= norm(minimiser - x)


@pytest.mark.parametrize("scale", [1e-12, 1e12j])
def test_any_scale_and_phase(scale, easy, rng):
    A, b, x = easy
    result = lbfw.denoise(A / abs(scale) ** 0.5, scale * (b + 1e-3 * rng.standard_normal(40)))
    assert_allclose(result.x / scale / abs(scale) ** 0.5, x, atol=1e-3)
    assert result.noise_std == pytest.approx(1e-3 * abs(scale), rel=0.3)


def test_extremes(easy, rows, rng):
    A, b, x = easy
    for std in (None, 0):
        assert_allclose(lbfw.denoise(A, b, std).x, x, atol=1e-10)
    assert not lbfw.denoise(A, 0 * b).x.any()
    assert not lbfw.denoise(A, b, noise_std=100).x.any()
    assert np.count_nonzero(lbfw.denoise(A, b, sparsity=2).x) == 2
    dct = lbfw.operator("dct", shape=256, rows=rows)
    assert not lbfw.denoise(dct, rng.standard_normal(102)).x.any()
    assert lbfw.denoise(dct, dct @ spikes(rng, 256, 4).astype("f")).x.dtype == np.float32


def exact_problem(kind, rng):
    """Return A, a sparse x that its products determine, and options."""
    A = rng.standard_normal((40, 100))
    x = spikes(rng, 100, 5)
    phases = np.exp(2j * np.pi * rng.random(100))
    blurred = np.zeros(100)
    blurred[np.arange(15, 100, 35) + rng.integers(-8, 8, 3)] = rng.uniform(1, 2, 3)
    return {
        "real": (A, x, {}),
        "complex": (A + 1j * rng.standard_normal(A.shape), x * phases, {}),
        "nonneg": (A, np.abs(x), {"nonneg": True}),
        "tall": (A.T, x[np.argsort(-np.abs(x))[:40]], {}),
        "partial dct": (lbfw.operator("dct", shape=100, rows=some_rows(rng, 100, 50)), x, {}),
        "whole dft": (lbfw.operator("dft", shape=100), x * phases, {}),
        "blur": (lbfw.operator("blur", shape=100, width=2), blurred, {}),
    }[kind]


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    "kind", ["real", "complex", "nonneg", "tall", "partial dct", "whole dft", "blur"]
)
def test_exact_data_gives_the_exact_support(kind, single):
    for seed in range(10):
        A, x, options = exact_problem(kind, np.random.default_rng(seed))
        if single:
            x = in_single(x)
            A = in_single(A) if isinstance(A, np.ndarray) else A
        for std in (None, 0):
            estimate = lbfw.denoise(A, A @ x, std, **options).x
            assert_array_equal(np.flatnonzero(estimate), np.flatnonzero(x), f"seed {seed}")
            assert_allclose(estimate, x, atol=1e-5 if single else 1e-10)


def test_clustered_entries_that_stand_clear_of_the_noise_are_not_filtered(rng):
    def make():
        x = np.zeros(1000)
        for first in range(100, 1000, 250):
            x[first : first + 12] = rng.standard_normal(12)
        return rng.standard_normal((300, 1000)), x

    assert max(errors_over_oracle(make, 35, 4, rng)[:2]) <= 1.4


def test_bad_arguments_and_the_time_limit(easy):
    A, b, _ = easy
    with pytest.raises(ValueError, match="noise_std must be"):
        lbfw.denoise(A, b, -1)
    with pytest.raises(ValueError, match="sparsity is 41"):
        lbfw.denoise(A, b, sparsity=41)
    with pytest.warns(lbfw.ConvergenceWarning, match="time limit"):
        assert lbfw.denoise(A, b, max_time=1e-6).status is lbfw.Status.MAX_TIME


@pytest.mark.parametrize(
    "name",
    [
        "steps",
        "blurred_haar",
        "sparse_masks",
        "scaled_columns",
        "measured inpainting",
        "measured fourier_lines",
        "measured point_sources",
        "measured oversampled_spectrum",
        "regression correlated",
        "whole photograph",
        "barely seen",
    ],
)
def test_no_worse_than_solve_with_the_true_noise(name):
    estimated, given, _, poor = denoise_sweep.judge(name, 1)
    assert max(estimated, given) <= 1.1
    assert not poor


@pytest.mark.parametrize("units", [1.0, 1e3])
def test_a_library_of_correlated_columns_in_mixed_units(units, rng):
    """Monomials of three signals that are far from zero and move together."""
    u = np.cumsum(rng.standard_normal((1000, 3)), axis=0) @ (np.eye(3) + 1) / 4 + [5, -10, 25]
    terms = np.c_[np.ones(1000), u]
    A = np.column_stack([terms[:, i] * terms[:, j] for i in range(4) for j in range(i, 4)])
    x = np.zeros(10)
    scales = units ** rng.uniform(-1, 1, 10)
    x[[1, 2, 6]] = 20, -2, -1
    result = lbfw.denoise(A * scales, A @ x + 0.5 * rng.standard_normal(1000))
    assert_allclose(result.x * scales, x, atol=0.05)
    assert result.noise_std == pytest.approx(0.5, rel=0.1)


def test_tones_and_rumble_in_a_padded_spectrum(rng):
    t = np.arange(3000)
    signal = (np.cos(rng.uniform(0, 2, 8) * t[:, None] + rng.uniform(0, 6, 8)) / range(1, 9)).sum(1)
    signal += scipy.signal.lfilter([0.08], [1, -0.98], rng.standard_normal(t.size))
    rows = some_rows(rng, 3000, 2400)
    synthesis = lbfw.operator("dft", shape=6000, inverse=True)
    A = synthesis[rows]
    b = signal[rows] + 0.02 * rng.standard_normal(2400)
    result = lbfw.denoise(A, b)
    minimiser = lbfw.solve(A, b, noise_norm=0.02 * 2400**0.5)
    ours, theirs = (norm((synthesis @ each.x)[:3000] - signal) for each in (result, minimiser))
    assert ours <= 1.1 * theirs
    assert result.n_matvec <= 3 * lbfw.solve(A, b, lam="auto").n_matvec


@pytest.mark.parametrize("name", ["blur", "blur_matrix"])
def test_close_columns_do_not_fit_the_noise_with_huge_entries(name):
    for seed in range(24):
        rng = np.random.default_rng(seed)
        case = denoise_sweep.CASES[name](rng)
        b = case.measure(rng, case.noise * 3.0 ** (seed % 3 - 1))[0]
        assert norm(lbfw.denoise(case.A, b).x) <= 2 * norm(case.x)


def test_more_spikes_than_can_be_exchanged_are_not_smeared(monkeypatch):
    monkeypatch.setattr("lbfw._denoising.gram._MOST_ROWS", 1)
    assert max(denoise_sweep.judge("measured point_sources", 1)[:2]) <= 1.2


def test_nonneg_and_real(rng):
    A = lbfw.operator("dft", shape=1000, rows=some_rows(rng, 500, 100))
    x = spikes(rng, 1000, 20)
    noise = 0.003 * rng.standard_normal(200).view(complex)
    for options, truth in (({"real": True}, x), ({"nonneg": True}, np.abs(x))):
        result = lbfw.denoise(A, A @ truth + noise, **options)
        assert result.x.dtype == float
        assert paper.relative_error(result.x, truth) < 0.04
        assert result.noise_std == pytest.approx(0.003 * 2**0.5, rel=0.2)
    assert result.x.min() == 0


def test_weights(easy, rng):
    A, b, x = easy
    b = b + 0.01 * rng.standard_normal(40)
    weights = np.r_[np.ones(100), 0]
    for offset in (0, 1e6):
        result = lbfw.denoise(np.c_[A, np.ones(40)], b + offset, weights=weights)
        assert_allclose(result.x, np.r_[x, offset], atol=0.01)
        assert result.x[-1] != 0
    twins = lbfw.denoise(np.c_[A, A], b, weights=np.repeat([1e3, 1], 100))
    assert_allclose(twins.x, np.r_[0 * x, x], atol=0.01)


def test_a_residual_far_beyond_the_noise_is_no_success(rng):
    A = rng.standard_normal((200, 20))
    with pytest.warns(lbfw.ConvergenceWarning, match="leave noise_std out"):
        result = lbfw.denoise(A, A[:, 3] + rng.standard_normal(200), noise_std=0.01)
    assert result.status is lbfw.Status.POOR_FIT
    assert result.x[3] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("count", "std"), [(1000, 0.01), (150, None)])
def test_a_signal_too_dense_to_recover_is_no_success(count, std, rng):
    A = rng.standard_normal((250, 1000))
    with pytest.warns(lbfw.ConvergenceWarning, match="not sparse enough"):
        assert not lbfw.denoise(A, A @ spikes(rng, 1000, count), std).success


def test_more_time_never_throws_a_good_fit_away(monkeypatch, rng):
    """The time runs out at one look at the clock after another, from the minimiser on."""
    case = denoise_sweep.CASES["ECG"](rng)
    b = case.measure(rng)[0]
    enough = 1.2 * norm(lbfw.solve(case.A, b, lam="auto").x - case.x)
    should_halt = Monitor.should_halt
    looks = 0
    last_look = None

    def counted(monitor):
        nonlocal looks
        if sys._getframe(1).f_code.co_name == "race":  # which is still seeking the minimiser
            return should_halt(monitor)
        looks += 1
        if looks == last_look:
            monitor.expire()
        return should_halt(monitor)

    monkeypatch.setattr(Monitor, "should_halt", counted)
    lbfw.denoise(case.A, b)
    assert looks >= 4
    for look in range(1, looks + 1):
        last_look = look
        looks = 0
        with pytest.warns(lbfw.ConvergenceWarning, match="time limit"):
            assert norm(lbfw.denoise(case.A, b).x - case.x) <= enough


@pytest.mark.parametrize("precision", [np.complex128, np.complex64])
@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize(("m", "n", "rank"), [(60, 20, 20), (20, 60, 20), (50, 40, 10)])
def test_least_squares_ends_at_rounding_with_the_shortest_x(m, n, rank, consistent, precision, rng):
    A = rng.standard_normal((m, 2 * rank)).view(complex) @ rng.standard_normal((rank, n))
    b = A @ rng.standard_normal(n) if consistent else rng.standard_normal(2 * m).view(complex)
    steps = []

    def forward(x):
        steps.append(x)
        return (A @ x).astype(precision)

    x, residual = least_squares(
        forward, lambda y: (A.conj().T @ y).astype(precision), b, np.zeros(n, complex)
    )
    tol = 1e3 * np.finfo(precision).eps
    assert norm(x - np.linalg.lstsq(A, b)[0]) <= tol * norm(x)
    assert norm(residual - (b - A @ x)) <= tol * norm(b)
    assert len(steps) <= 200


def test_least_squares_with_a_ridge_and_a_preconditioner(rng):
    A = rng.standard_normal((30, 50)) * np.geomspace(1e-3, 1e3, 50)
    b = rng.standard_normal(30)
    squares = (A * A).sum(axis=0)
    options = {"ridge": squares / 10, "preconditioner": 1 / squares}
    start = 1 / np.sqrt(squares)
    x, _ = least_squares(A.dot, A.T.dot, b, start, **options)
    assert_allclose(x, np.linalg.solve(A.T @ A + np.diag(squares / 10), A.T @ b), rtol=1e-8)
    x, _ = least_squares(A.dot, A.T.dot, b, start, converged=lambda *_: True)
    assert_array_equal(x, 1 / np.sqrt(squares))
