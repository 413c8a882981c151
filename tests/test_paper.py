"""`linearized_bregman` against the paper's algorithms, written out again in NumPy."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from asv_benchmarks.benchmarks.paper_problems import ROWS, dynamic_range, planted, relative_error
from tests.judges import assert_proven


def algorithm_1(A, b, mu, delta, steps):
    x = v = np.zeros(A.shape[1], b.dtype)
    for _ in range(steps):
        v = v + A.conj().T @ (b - A @ x)
        x = delta * np.sign(v) * np.maximum(np.abs(v) - mu, 0)
    return x


def iterate(A, b, steps, **options):
    return lbfw.linearized_bregman(A, b, callback=lambda state: state.nit == steps, **options)


@pytest.mark.parametrize("phase", [1, np.exp(2j)])
def test_algorithm_1_step_by_step(phase, easy):
    A, b, _ = easy
    result = iterate(A, phase * b, 60, mu=300, delta=0.005, kick=False)
    assert result.x.any()
    assert_allclose(result.x, algorithm_1(A, phase * b, 300, 0.005, 60), atol=1e-12)


@pytest.mark.parametrize("phase", [1, np.exp(2j)])
def test_a_kick_lands_where_algorithm_1_first_moves(phase, easy):
    A, b, _ = easy
    first_move = int(3000 // np.abs(b @ A).max()) + 1
    result = iterate(A, phase * b, 2, mu=3000, delta=0.005)
    assert first_move > 50
    assert result.history["kicked"].tolist() == [False, True]
    assert np.count_nonzero(result.x) == 1
    assert_allclose(result.x, algorithm_1(A, phase * b, 3000, 0.005, first_move), atol=1e-12)


@pytest.mark.parametrize("row", [ROWS[i] for i in (0, 1, 6, 9, 10)], ids=str)
def test_table_1(row, rng):
    """On the Gaussian rows with 2% spikes μ = 1 is too small; docs/paper.md has their figures."""
    results = []
    errors = []
    for _ in range(10):
        A, x, _ = planted(row, rng, orthonormal=True)
        results.append(lbfw.linearized_bregman(A, A @ x, mu=1, delta=1.9))
        errors.append(relative_error(results[-1].x, x))
    assert np.mean([result.nit for result in results]) <= 1.3 * row.iterations
    assert np.median(errors) < 3 * row.error


def test_ten_decades_of_dynamic_range(rng):
    A, x = dynamic_range(rng)
    stop = lbfw.stopping("residual", tol=1e-11)
    result = lbfw.linearized_bregman(A, A @ x, mu=1e10, delta=1.9, stop=stop)
    assert result.nit < 300
    assert relative_error(result.x, x) < 1e-10


def test_a_small_residual_is_not_passed_off_as_the_minimiser(easy):
    A, b, x = easy
    result = lbfw.linearized_bregman(A, b, mu=1, delta=0.005)
    assert result.residual_norm <= 1e-5 * norm(b)
    assert relative_error(result.x, x) > 0.1
    assert (result.success, result.status) == (False, lbfw.Status.STOPPED)
    assert "no proof" in result.message


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_the_defaults_find_and_prove_the_minimiser(scale, easy):
    A, b, x = easy
    result = lbfw.linearized_bregman(scale * A, b)
    assert_proven(scale * A, b, result, 1e-4)
    assert_allclose(scale * result.x, x, atol=1e-4)


def test_a_step_that_would_diverge_is_refused(easy, rows):
    A, b, _ = easy
    limit = 2 / norm(A, 2) ** 2
    assert lbfw.linearized_bregman(A, b, delta=0.99 * limit).success
    with pytest.raises(ValueError, match="diverge"):
        lbfw.linearized_bregman(A, b, delta=1.01 * limit)
    with pytest.raises(ValueError, match=r"diverge: it must be below 2 / \|A\|\^2 = 2;"):
        lbfw.linearized_bregman(lbfw.operator("dct", shape=256, rows=rows), rows, delta=2)


def test_nothing_to_do(easy):
    result = lbfw.linearized_bregman(easy[0], np.zeros(40))
    assert (result.success, result.nit) == (True, 0)
