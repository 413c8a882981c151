"""``lam="auto"`` against the best λ in hindsight, with every option, and where it cannot work."""

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks import measured
from asv_benchmarks.benchmarks.families import spikes


def over_hindsight(A, b, x, **options):
    """Return the error of the λ chosen over the least of any λ."""
    chosen = lbfw.solve(A, b, lam="auto", **options)
    assert chosen.status is lbfw.Status.PROVEN
    found = lbfw.path(A, b, chosen.lam * np.geomspace(8, 1 / 4, 11), tol=1e-2, **options)
    errors = [norm((each - x).ravel()) for each in (chosen.x, *np.moveaxis(found.x, -1, 0))]
    return errors[0] / min(errors)


@pytest.fixture
def noisy(rng):
    A = rng.standard_normal((120, 300))
    x = spikes(rng, 300, 12)
    return A, A @ x + 0.3 * rng.standard_normal(120), x


@pytest.mark.parametrize(
    "name", ["partial_dct", "oversampled_spectrum", "inpainting", "fourier_lines", "sparse_matrix"]
)
def test_near_the_best_in_hindsight(name, rng):
    case = measured.OPERATORS[name](rng, 4096)
    assert over_hindsight(case.A, case.measure(rng)[0], case.x) <= 1.15


def test_non_negative_deblurring(rng):
    A = lbfw.operator("blur", shape=3000, width=2.0)
    x = np.abs(spikes(rng, 3000, 120))
    assert over_hindsight(A, A @ x + 0.01 * rng.standard_normal(3000), x, nonneg=True) <= 1.15


@pytest.mark.parametrize("name", ["denoising", "inpainting"])
def test_total_variation(name, rng):
    case = measured.PICTURES[name](rng, 2304)
    assert over_hindsight(case.A, case.measure(rng)[0], case.x, penalty="tv") <= 1.15


def test_joint_sparsity(rng):
    A = rng.standard_normal((80, 200))
    x = spikes(rng, 200, 8)[:, None] * rng.normal(size=(200, 3))
    assert over_hindsight(A, A @ x + 0.2 * rng.normal(size=(80, 3)), x, penalty="joint") <= 1.15


@pytest.mark.parametrize("kind", ["identity", "dct", "diagonal"])
def test_rows_that_cannot_predict_one_another(kind, rng):
    A = {
        "identity": lbfw.operator("identity", shape=2000),
        "dct": lbfw.operator("dct", shape=2000),
        "diagonal": scipy.sparse.diags_array(rng.uniform(1, 1.5, 2000)).tocsc(),
    }[kind]
    x = spikes(rng, 2000, 100)
    assert over_hindsight(A, A @ x + 0.05 * rng.standard_normal(2000), x) <= 1.15


def test_it_repeats_and_is_the_minimiser_at_the_lam_reported(noisy):
    A, b, _ = noisy
    first, second = (lbfw.solve(A, b, lam="auto", tol=1e-8) for _ in range(2))
    assert_array_equal(first.x, second.x)
    assert_allclose(first.x, lbfw.solve(A, b, lam=first.lam, tol=1e-8).x, atol=1e-5)


def test_units_and_a_free_offset_change_nothing(noisy):
    A, b, x = noisy
    lam = lbfw.solve(A, b, lam="auto").lam
    assert lbfw.solve(1e-9 * A, 1e30 * b, lam="auto").lam == pytest.approx(1e21 * lam, rel=0.1)
    both = np.c_[A, np.ones(120)]
    weights = np.r_[np.ones(300), 0]
    offset = lbfw.solve(both, b + 1e5, lam="auto", weights=weights)
    assert norm(offset.x[:-1] - x) < 0.2 * norm(x)


def test_gaps_and_batches(noisy, rng):
    A, b, _ = noisy
    B = np.c_[b, b + rng.standard_normal(120)]
    B[5, 1] = np.nan
    batch = lbfw.solve_many(A, B, lam="auto", nan_policy="omit")
    for j, keep in enumerate(np.isfinite(B.T)):
        assert batch.lam[j] == pytest.approx(lbfw.solve(A[keep], B[keep, j], lam="auto").lam, 0.05)
    assert batch.lam[1] > 1.5 * batch.lam[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_data(dtype, noisy):
    A, _, x = noisy
    assert_allclose(lbfw.solve(A.astype(dtype), (A @ x).astype(dtype), lam="auto").x, x, atol=1e-3)
    assert not lbfw.solve(A, np.zeros(120), lam="auto").x.any()


def test_limits_cover_the_choice_and_callbacks_see_only_the_answer(noisy):
    A, b, _ = noisy
    with pytest.warns(lbfw.ConvergenceWarning):
        cut = lbfw.solve(A, b, lam="auto", max_iter=40)
    assert (cut.status, cut.nit) == (lbfw.Status.MAX_ITER, 40)
    assert cut.residual_norm < norm(b)
    shapes = set()
    lbfw.solve(A, b, lam="auto", callback=lambda state: shapes.add(state.residual.shape))
    assert shapes == {(120,)}


def test_a_zero_is_never_silent(rng):
    A = rng.standard_normal((400, 20))
    b = rng.standard_normal(400)
    b -= 0.9 * A @ np.linalg.lstsq(A, b)[0]
    with pytest.warns(lbfw.ConvergenceWarning, match="no lam predicts"):
        result = lbfw.solve(A, b, lam="auto")
    assert not result.x.any()
    assert repr(result).isascii()


def test_too_few_rows(noisy):
    A, b, _ = noisy
    with pytest.raises(ValueError, match="at least 10, and b has 9"):
        lbfw.solve(A[:9], b[:9], lam="auto")
