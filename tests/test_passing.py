"""What message passing adds to `denoise`: fewer rows, deviations, and a way out where it fails."""

import pickle
from itertools import combinations_with_replacement

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import lbfw
from asv_benchmarks.benchmarks import recovery
from asv_benchmarks.benchmarks.families import some_rows, spikes
from asv_benchmarks.benchmarks.measured import Case, correlated_columns
from asv_benchmarks.benchmarks.paper_problems import oracle, relative_error
from asv_benchmarks.transition import donoho_tanner
from lbfw._denoising import mixture

N = 2048
COUNT = 200


def partial(name, rng, m):
    return lbfw.operator(name, shape=N, rows=some_rows(rng, N, m))


def problem(kind, rng, m):
    """Return an A that has m real rows for each real unknown's N, an x, and options."""
    x = recovery.signal(rng, N, COUNT, "normal")
    turned = recovery.signal(rng, N, COUNT, "normal", is_complex=True)
    gaussian = rng.standard_normal((m, N))
    units = 10 ** rng.uniform(-3, 3, N)
    weights = np.where(np.arange(N) == 5, 0.0, 1.0)
    return {
        "gaussian": lambda: (gaussian, x, {}),
        "dct": lambda: (partial("dct", rng, m), x, {}),
        "dft": lambda: (partial("dft", rng, m), turned, {}),
        "real x": lambda: (
            lbfw.operator("dft", shape=N, rows=some_rows(rng, N // 2, m // 2)),
            x,
            {"real": True},
        ),
        "nonneg": lambda: (gaussian, np.abs(x), {"nonneg": True}),
        "hadamard": lambda: (scipy.linalg.hadamard(N)[some_rows(rng, N, m)], x, {}),
        "zeros and ones": lambda: (1.0 * (gaussian > 0), x, {}),
        "own units": lambda: (gaussian * units, x / units, {}),
        "offset": lambda: (gaussian, x + 1e4 * (1 - weights), {"weights": weights}),
        "held": lambda: (
            np.c_[gaussian, gaussian],
            np.r_[x, 0 * x],
            {"weights": np.repeat([1, np.inf], N)},
        ),
    }[kind]()


KINDS = ["gaussian", "dct", "dft", "real x", "nonneg", "hadamard"]
KINDS += ["zeros and ones", "own units", "offset", "held"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_recovers_from_three_quarters_of_the_rows_that_l1_needs(kind, rng):
    m = 2 * round(0.75 / 2 * N * donoho_tanner(COUNT / N, is_complex=kind == "dft"))
    A, x, options = problem(kind, rng, m)
    result = lbfw.denoise(A, A @ x, **options)
    assert result.success
    assert_array_equal(result.probability, x != 0)
    assert_allclose(result.x, x, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_deviations_and_probabilities_are_calibrated(kind, rng):
    A, x, options = problem(kind, rng, 800)
    b = A @ x
    level = 0.05 * np.std(b - A @ (1e4 * (np.arange(x.size) == 5)) * (kind == "offset"))
    b = b + level * rng.standard_normal(b.view(float).size).view(b.dtype)
    result = lbfw.denoise(A, b, **options)
    kept = result.x != 0
    assert 0.9 <= np.mean(np.abs(result.x - x)[kept] <= 2 * result.std[kept]) <= 0.995
    assert np.mean(x[result.probability > 0.9] != 0) > 0.97
    assert result.probability.sum() == pytest.approx(COUNT, rel=0.15)


@pytest.mark.parametrize("nonneg", [False, True])
def test_the_posterior_is_that_of_quadrature_under_the_true_prior(nonneg, rng):
    """A tenth of the entries are uniform up to 6 deviations."""
    size = 200_000
    least = 0 if nonneg else -6
    x = rng.uniform(least, 6, size) * (rng.random(size) < 0.1)
    seen = x + rng.standard_normal(size)
    seen[:5] = -1, 1, 2.5, 3.5, 4.5
    prior = mixture.Mixture(1, nonneg, np.ones(size))
    for _ in range(10):
        found = prior.posterior(seen, 1.0, credit=None)

    def moment(r, power):
        integral = integrate.quad(lambda t: t**power * stats.norm.pdf(r - t), least, 6)[0]
        return 0.1 * integral / (6 - least)

    for j, r in enumerate(seen[:5]):
        likelihood = moment(r, 0) + 0.9 * stats.norm.pdf(r)
        probability, mean, square = (moment(r, power) / likelihood for power in range(3))
        assert found.probability[j] == pytest.approx(probability, abs=0.03)
        assert found.mean[j] == pytest.approx(mean, abs=0.15)
        assert found.variance[j] == pytest.approx(square - mean**2, abs=0.15)


def test_with_noise_near_the_limit_it_is_near_least_squares_on_the_true_support(rng):
    A = partial("dct", rng, 560)
    x = spikes(rng, N, COUNT)
    b = Case(A, x, 0.03).measure(rng)[0]
    assert norm(lbfw.denoise(A, b).x - x) <= 1.5 * norm(oracle(A, b, x) - x)
    assert norm(lbfw.denoise(A, b, sparsity=COUNT).x - x) <= 1.6 * norm(oracle(A, b, x) - x)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_deviations_are_in_the_callers_units(scale, rng):
    A = rng.standard_normal((100, 200))
    b = A @ spikes(rng, 200, 10) + 0.05 * rng.standard_normal(100)
    plain = lbfw.denoise(A, b)
    scaled = lbfw.denoise(A / scale**0.5, b * scale)
    assert_allclose(scaled.std / scale**1.5, plain.std, rtol=1e-6)
    assert_allclose(scaled.probability, plain.probability, rtol=1e-6)
    single = lbfw.denoise(A.astype("f"), b.astype("f"))
    assert single.std.dtype == single.probability.dtype == np.float32


def test_a_column_of_zeros_leaves_its_entry_unknown(easy, rng):
    A, b, _ = easy
    b = b + 0.01 * rng.standard_normal(40)
    result = lbfw.denoise(np.c_[A, 0 * A[:, :2]], b, weights=np.r_[np.ones(101), np.inf])
    assert result.std[-2:].tolist() == [np.inf, 0]
    assert result.probability[-1] == 0 < result.probability[-2] < 0.2


def test_a_batch_and_a_pickle_keep_them(easy, rng):
    A, b, _ = easy
    B = b[:, None] + 0.01 * rng.standard_normal((40, 3))
    batch = pickle.loads(pickle.dumps(lbfw.solve_many(A, B, method="denoise")))
    alone = pickle.loads(pickle.dumps(lbfw.denoise(A, B[:, 2])))
    assert alone.std.all()
    assert_array_equal(batch[2].std, alone.std)
    assert_array_equal(batch[-1].probability, alone.probability)


@pytest.mark.parametrize("kind", ["blur", "correlated", "hidden scales"])
def test_where_it_does_not_suit_there_is_an_estimate_without_deviations(kind, rng):
    x = np.zeros(600)
    x[np.arange(20, 600, 40) + rng.integers(-12, 12, 15)] = rng.choice([-2, -1, 1, 2], 15)
    scales = lbfw.operator("multiply", shape=600, values=10 ** rng.uniform(-0.5, 0.5, 600))
    A = {
        "blur": lbfw.operator("blur", shape=600, width=3),
        "correlated": correlated_columns(rng, (200, 600), 0.9),
        "hidden scales": lbfw.operator("dct", shape=600, rows=some_rows(rng, 600, 300)) @ scales,
    }[kind]
    result = lbfw.denoise(A, Case(A, x, 0.01).measure(rng)[0])
    assert (result.success, result.std, result.probability) == (True, None, None)
    assert relative_error(result.x, x) < 0.05


@pytest.mark.parametrize("shape", [(200, 100), (100, 100), (60, 200), (30, 60)], ids=str)
def test_no_run_that_diverges_or_sticks_is_kept(shape):
    """Small matrices make it do both. Least squares on the true support shows what is possible."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal(shape)
        x = spikes(rng, shape[1], shape[1] if shape[0] > shape[1] else shape[0] // 12)
        b = Case(A, x, 0.01).measure(rng)[0]
        assert relative_error(lbfw.denoise(A, b).x, x) < 0.04, f"seed {seed}"


@pytest.mark.parametrize("level", [0, 1e-3, 0.3])
def test_many_equal_spikes_in_an_orthogonal_basis_are_not_taken_for_noise(level, rng):
    A = lbfw.operator("dct", shape=512)
    x = recovery.signal(rng, 512, 200, "signs")
    result = lbfw.denoise(A, Case(A, x, level).measure(rng)[0])
    assert relative_error(result.x, x) <= 1.1 * level + 1e-9


def test_a_signal_beyond_the_limit_has_no_deviations(rng):
    for m in (250, 350):
        A = partial("dct", rng, m)
        with pytest.warns(lbfw.ConvergenceWarning, match="not sparse enough"):
            assert lbfw.denoise(A, A @ recovery.signal(rng, N, COUNT, "normal")).std is None


def lorenz(degree):
    """Return the terms, their values along a path, and its velocities by finite differences."""

    def flow(s, t):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    states = integrate.odeint(flow, [-8, 8, 27], np.arange(0, 10, 0.002), rtol=1e-10, atol=1e-10)
    terms = [c for d in range(degree + 1) for c in combinations_with_replacement(range(3), d)]
    library = np.stack([states[:, list(term)].prod(axis=1) for term in terms], axis=1)
    return terms, library, np.gradient(states, 0.002, axis=0, edge_order=2)


@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("noise", [0, 0.5])
def test_it_finds_lorenzs_equations_in_any_order_of_rows(degree, noise, rng):
    terms, library, velocities = lorenz(degree)
    velocities += noise * rng.standard_normal(velocities.shape)
    order = rng.permutation(len(library))
    equations = [
        {(0,): -10, (1,): 10},
        {(0,): 28, (1,): -1, (0, 2): -1},
        {(2,): -8 / 3, (0, 1): 1},
    ]
    for equation, b in zip(equations, velocities.T, strict=True):
        result = lbfw.denoise(library[order], b[order])
        found = {terms[j]: result.x[j] for j in np.flatnonzero(result.x)}
        assert found == pytest.approx(equation, rel=0.02)
        assert result.success
        assert ("no white noise" in result.message) == (noise == 0)


def test_a_small_true_term_stays_beside_a_huge_one_or_an_offset(rng):
    _, library, _ = lorenz(2)
    x = np.zeros(10)
    x[[0, 1, 5]] = 1e6, 1e3, 0.01
    found = lbfw.denoise(library, library @ x + 1e-3 * rng.standard_normal(5000)).x
    assert_allclose(found, x, rtol=1e-3)
    x[1] = 0
    unmodelled = 0.01 * np.sin(library[:, 3])
    assert lbfw.denoise(library, library @ x + unmodelled).x[5] == pytest.approx(0.01, rel=0.05)
