"""`solve` on the paper's problems and on hard ones, judged from outside."""

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.sparse
import skimage.data
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import lbfw
from asv_benchmarks.benchmarks.families import FAMILIES, as_matrix, some_rows, spikes
from asv_benchmarks.benchmarks.paper_problems import ROWS, dynamic_range, planted, relative_error
from tests import sweep
from tests.judges import assert_proven, conic, highs


def scipy_dct(shape, rows, inverse=False):
    there = scipy.fft.idctn if inverse else scipy.fft.dctn
    back = scipy.fft.dctn if inverse else scipy.fft.idctn

    def adjoint(y):
        whole = np.zeros(shape)
        whole.flat[rows] = y
        return back(whole, norm="ortho").ravel()

    def forward(x):
        return there(x.reshape(shape), norm="ortho").ravel()[rows]

    return LinearOperator((len(rows), np.prod(shape)), forward, adjoint, dtype=float)


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_table_1(row, rng):
    A, x, rows = planted(row, rng)
    reference = A if rows is None else scipy_dct(row.n, rows)
    b = reference @ x
    result = lbfw.solve(A, b, tol=1e-5)
    assert_proven(reference, b, result, 1e-5)
    assert relative_error(result.x, x) < 3e-5
    ceiling = min(2 * row.iterations, 600 if rows is None else 100)
    assert result.n_matvec + result.n_rmatvec <= ceiling


@pytest.mark.parametrize("name", FAMILIES)
def test_hard_families_match_highs(name, rng):
    A, x = FAMILIES[name](rng, 400)
    matrix = as_matrix(A)
    b = matrix @ x
    result = lbfw.solve(A, b, tol=1e-6)
    assert_proven(matrix, b, result, 1e-6)
    assert norm(result.x, 1) == pytest.approx(highs(matrix, b, **sweep.TIGHT), rel=1e-5)


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_a_slice_of_the_sweep(first):
    unproven = [o for o in map(sweep.judge, range(first, first + 50)) if "proven" not in o]
    assert set(unproven) <= {"perturbed, infeasible", "feasible, precision"}
    assert unproven.count("feasible, precision") <= 1  # single precision data under a blur


@pytest.mark.parametrize("seed", [350, 399, 488, 505, 1110, 2732, 1489, 2899, 5889])
def test_sweep_cases_with_free_columns_or_a_negative_guess(seed):
    assert "proven" in sweep.judge(seed)


def test_a_weak_column_does_not_hide_behind_a_small_residual(rng):
    A = rng.standard_normal((60, 200))
    A[:, 0] *= 1e-6
    b = A[:, :3].sum(axis=1)
    A[:, 3:] *= 1e-6  # nothing can stand in for column 0 more cheaply
    result = lbfw.solve(A, b)
    assert norm(result.x, 1) == pytest.approx(3, rel=1e-3)


def test_the_sparsest_solution_is_not_taken_for_the_l1_minimiser(easy):
    A, b, x = easy
    A = np.column_stack([A, 2 * (b - A[:, 0]) / norm(x, 1)])  # cheaper, with help from column 0
    result = lbfw.solve(A, b, tol=1e-8)
    assert norm(result.x, 1) == pytest.approx(highs(A, b), rel=1e-7)


def test_ten_decades_of_dynamic_range(rng):
    A, x = dynamic_range(rng)
    result = lbfw.solve(A, A @ x, tol=1e-11)
    assert result.success
    assert relative_error(result.x, x) < 1e-10


def test_the_ecg(rng):
    ecg = pywt.data.ecg()
    rows = some_rows(rng, 1024, 400)
    A = lbfw.operator("dct", shape=1024, rows=rows, inverse=True)
    result = lbfw.solve(A, ecg[rows], tol=1e-6)
    assert_proven(scipy_dct(1024, rows, inverse=True), ecg[rows], result, 1e-6)


@pytest.mark.parametrize("foreign", [False, True])
def test_a_photograph(foreign, rng):
    image = skimage.data.camera()[::4, ::4]
    rows = some_rows(rng, 128**2, 6554)
    A = lbfw.operator("dct", shape=image.shape, rows=rows, inverse=True)
    reference = scipy_dct(image.shape, rows, inverse=True)
    result = lbfw.solve(reference if foreign else A, image.ravel()[rows])
    assert_proven(reference, image.ravel()[rows], result, 1e-4)
    assert result.nit < 600


def test_a_complex_dictionary_of_tones_and_steps():
    n = 128
    A = np.hstack([scipy.fft.fft(np.eye(n), norm="ortho"), np.tri(n) / np.arange(n, 0, -1) ** 0.5])
    t = np.arange(n) / n
    b = 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)
    assert_proven(A, b, lbfw.solve(A, b, tol=1e-6), 1e-6)


@pytest.mark.parametrize("free", [0, 12])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("kind", ["sparse", "dft", "blur"])
def test_large_problems_with_noise_and_weights(kind, nonneg, free, rng):
    """Too large for the active set to lead, so these rest on the first-order methods."""
    n = 2304
    A = {
        "sparse": lambda: scipy.sparse.random_array((900, n), density=0.02, rng=rng).tocsr(),
        "dft": lambda: lbfw.operator("dft", shape=n, rows=some_rows(rng, n, 700)),
        "blur": lambda: lbfw.operator("blur", shape=(48, 48), width=1.2),
    }[kind]()
    matrix = as_matrix(A)
    weights = rng.uniform(0.5, 2, n)
    weights[:free] = 0
    clean = matrix @ np.abs(spikes(rng, n, 60))
    noise = 0.05 * clean.std() * rng.standard_normal(clean.size)
    options = {"noise_norm": norm(noise), "weights": weights, "nonneg": nonneg}
    assert_proven(matrix, clean + noise, lbfw.solve(A, clean + noise, **options), 1e-4, **options)


@pytest.mark.parametrize("real", [False, True])
def test_noise_norm_gives_the_conic_optimum(real, rng):
    A = lbfw.operator("dft", shape=64, rows=some_rows(rng, 64, 24)) @ lbfw.operator("dct", shape=64)
    b = A @ spikes(rng, 64, 5) + 0.02 * rng.standard_normal(24)
    result = lbfw.solve(A, b, noise_norm=0.12, real=real, tol=1e-7)
    assert result.x.dtype == (float if real else complex)
    assert result.residual_norm == pytest.approx(0.12, rel=1e-6)
    assert norm(result.x, 1) == pytest.approx(conic(as_matrix(A), b, 0.12, real=real), rel=1e-6)


def test_free_columns_that_explain_b_cost_nothing(easy):
    A, b, x = easy
    result = lbfw.solve(A, b, weights=x == 0)
    assert result.success
    assert_allclose(result.x, x, atol=1e-4)
    assert not result.x[x == 0].any()


def test_free_columns_that_take_over_from_a_costly_one():
    rng = np.random.default_rng(72)
    A = rng.standard_normal((5, 160))
    b = rng.standard_normal(5)
    result = lbfw.solve(A, b, weights=np.arange(160) >= 6, noise_norm=0.44 * norm(b))
    assert result.success
    assert not result.x[6:].any()


def test_warm_starts(easy, rng):
    A, b, x = easy
    first = lbfw.solve(A, b)
    again = lbfw.solve(A, b, warm_start=first)
    assert (again.success, again.nit) == (True, 0)
    assert lbfw.solve(A, b, warm_start=x).nit < first.nit
    weights = rng.uniform(0.01, 10, 100)
    other = b + rng.standard_normal(40)
    for data, options in ((other, {}), (b, {"weights": weights})):
        result = lbfw.solve(A, data, tol=1e-7, warm_start=first, **options)
        value = options.get("weights", np.ones(100)) @ np.abs(result.x)
        assert value == pytest.approx(highs(A, data, **options), rel=1e-6)
    assert lbfw.solve(A[:30], b[:30], warm_start=first).success


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e9, 1e100])
def test_a_warm_start_of_another_scale_does_no_harm(scale, rng):
    A, x = FAMILIES["compressible"](rng, 3000)
    first = lbfw.solve(A, A @ x)
    result = lbfw.solve(A, scale * (A @ x), weights=scale, warm_start=first)
    assert norm(result.x, 1) == pytest.approx(scale * norm(first.x, 1), rel=3e-4)
    assert result.nit < 3 * first.nit


def test_runs_repeat_exactly(rng):
    A, x = FAMILIES["compressible"](rng, 800)
    first, second = (lbfw.solve(A, A @ x, tol=1e-6) for _ in range(2))
    assert_array_equal(first.x, second.x)
    assert (first.nit, first.n_matvec) == (second.nit, second.n_matvec)


@pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
@pytest.mark.parametrize("m", [1, 2, 3, 5])
@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_tiny_degenerate_problems(m, n, rng):
    """Entries from {-1, 0, 1} give ties, zero rows and zero columns, and often no solution."""
    for _ in range(25):
        A = rng.integers(-1, 2, (m, n))
        b = rng.integers(-1, 2, m)
        options = {"weights": rng.integers(3, size=n), "nonneg": bool(rng.integers(2))}
        result = lbfw.solve(A, b, tol=1e-9, **options)
        optimum = highs(A, b, **options)
        if np.isinf(optimum):
            assert result.status is lbfw.Status.INFEASIBLE
        else:
            assert_proven(A, b, result, 1e-9, **options)
            assert options["weights"] @ np.abs(result.x) == pytest.approx(optimum, abs=1e-8)
        for other in (lbfw.denoise(A, b), lbfw.linearized_bregman(A, b, max_iter=200)):
            assert np.isfinite(other.x).all()
