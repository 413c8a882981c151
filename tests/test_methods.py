"""The penalised form, and the scheduler that shares out the time."""

import ast
import graphlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import measured
from asv_benchmarks.benchmarks.families import as_matrix, some_rows, spikes
from asv_benchmarks.benchmarks.measured import blurred_moon, dense_answers
from asv_benchmarks.schedule import alone
from lbfw._methods.protocol import Candidate
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._schedule import contenders, race
from lbfw._schedule.contenders import Contender
from tests.judges import assert_proven


def assert_penalised(matrix, b, result, lam, tol, nonneg=False):
    """Recompute the penalised form's gap, over the penalty alone."""
    x = result.x
    y = result.y
    v = matrix.conj().T @ y
    y = y / max((v.real if nonneg else np.abs(v)).max(), 1)
    objective = norm(matrix @ x - b) ** 2 / 2 + lam * norm(x, 1)
    bound = lam * np.vdot(b, y).real - lam**2 * norm(y) ** 2 / 2
    assert result.success
    assert objective - bound <= tol * lam * norm(x, 1)
    assert (objective - bound) / (lam * norm(x, 1)) == pytest.approx(result.gap, abs=1e-9)


@pytest.mark.parametrize("name", [*measured.OPERATORS, *measured.MATRICES])
def test_the_two_forms_have_one_minimiser(name, rng):
    case = (measured.OPERATORS | measured.MATRICES)[name](rng, 256)
    b, noise = case.measure(rng)
    options = {"nonneg": case.nonneg, "tol": 1e-8}
    ball = lbfw.solve(case.A, b, noise_norm=noise, **options)
    penalised = lbfw.solve(case.A, b, lam=ball.lam, **options)
    assert_penalised(as_matrix(case.A), b, penalised, ball.lam, 1e-8, case.nonneg)
    assert penalised.lam == ball.lam
    assert penalised.residual_norm == pytest.approx(noise, rel=1e-3)


def test_lam_against_scikit_learn(rng):
    from sklearn.linear_model import Lasso

    A = rng.standard_normal((50, 120))
    b = rng.standard_normal(50)
    theirs = Lasso(2.0 / 50, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, b).coef_
    np.testing.assert_allclose(lbfw.solve(A, b, lam=2.0, tol=1e-10).x, theirs, atol=1e-6)


def test_the_ends_of_lam(easy):
    A, b, x = easy
    largest = np.abs(b @ A).max()
    assert lbfw.solve(A, b).lam == 0
    assert lbfw.solve(A, b, noise_norm=2 * norm(b)).lam == pytest.approx(largest)
    np.testing.assert_allclose(lbfw.solve(A, b, lam=0).x, x, atol=1e-3)
    for lam in (largest, 2 * largest, 1e300):
        assert not lbfw.solve(A, b, lam=lam).x.any()
    assert np.count_nonzero(lbfw.solve(A, b, lam=0.999 * largest).x) == 1


def test_a_large_residual_does_not_loosen_the_proof(rng):
    A = rng.standard_normal((400, 20))
    outside = np.linalg.qr(np.c_[A, rng.standard_normal(400)])[0][:, -1]
    b = A[:, :5].sum(axis=1)
    near = lbfw.solve(A, b, lam=40.0)
    far = lbfw.solve(A, b + 1e4 * outside, lam=40.0)
    assert norm(far.x - near.x) < 1e-2 * norm(near.x)


def test_a_lam_for_each_column(easy):
    A, b, _ = easy
    batch = lbfw.solve_many(A, np.c_[b, b], lam=[0.1, 5.0])
    assert batch.lam.tolist() == [0.1, 5.0]
    assert_penalised(A, b, batch[1], 5.0, 1e-4)


@pytest.mark.parametrize("needs", [(1e3, 1e9), (1e9, 1e3), (5e5, 4e5)])
@pytest.mark.parametrize("foresight", [0, 0.5, 1])
def test_the_race_starves_neither_contender(needs, foresight, monkeypatch):
    def contender(need):
        def method(job, start):
            spent = 0.0
            while spent < need:
                work = max(spent / 20, 1.0)
                spent += work
                yield Candidate(start, work, ready=spent >= need, settled=spent > need / 2)
            return Ending.STALLED

        return Contender(method, lambda problem, known: foresight * need)

    job = SimpleNamespace(problem=None, monitor=Monitor())
    monkeypatch.setattr(race, "openings", lambda problem: ())
    monkeypatch.setattr(race, "contenders", lambda problem: [contender(need) for need in needs])
    total = 0.0
    for candidate in race.race(job, Point()):
        total += candidate.work
        if candidate.ready:
            break
    assert min(needs) <= total <= 2.2 * min(needs)


def test_imports_have_no_cycle():
    root = Path(lbfw.__file__).parent
    graph = {}
    for file in root.rglob("*.py"):
        name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
        graph[name] = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                graph[name].add(node.module)
                graph[name].update(f"{node.module}.{alias.name}" for alias in node.names)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_no_column_of_a_blurred_wavelet_basis_is_taken_for_far_weaker_than_it_is(rng):
    A, b, lam = blurred_moon(rng)
    penalised = lbfw.solve(A, b, lam=lam)
    constrained = lbfw.solve(A, b, noise_norm=penalised.residual_norm)
    assert max(penalised.nit, constrained.nit) < 150


@pytest.mark.parametrize(("family", "most"), [("deblurring", 3000), ("oversampled_spectrum", 600)])
def test_faint_noise_gets_the_first_order_method_that_suits_it(family, most, rng):
    case = measured.OPERATORS[family](rng, 4096)
    b, noise_norm = case.measure(rng, 1e-3)
    assert lbfw.solve(case.A, b, noise_norm=noise_norm).nit < most


def test_a_subsampled_blur_with_faint_noise_goes_on_to_a_dual_method(rng, monkeypatch):
    monkeypatch.setattr(contenders, "_FINISHES", ())  # as if it were too large for them
    A = lbfw.operator("blur", shape=4096, width=2.0, rows=some_rows(rng, 4096, 800))
    b, noise_norm = measured.Case(A, spikes(rng, 4096, 80), 1e-3).measure(rng)
    result = lbfw.solve(A, b, noise_norm=noise_norm)
    assert result.success
    assert result.nit < min(5000, alone("owlqn", A, b, noise_norm=noise_norm).nit / 1.25)


def test_the_working_set_of_a_large_sparse_matrix_grows_in_few_steps(rng):
    case = measured.sparse_matrix(rng, 100_000)
    b = case.measure(rng)[0]
    lam = 0.3 * np.abs(case.A.T @ b).max()
    result = lbfw.solve(case.A, b, lam=lam)
    assert_penalised(case.A, b, result, lam, 1e-4)
    assert result.nit < 14


def test_the_interior_point_method_soon_leaves_a_working_set_that_is_too_small(rng):
    case = dense_answers(rng, "correlated", 1000)[1]
    b = case.A @ case.x
    result = alone("interior", case.A, b)
    assert_proven(case.A, b, result, 1e-4)
    assert result.nit < 35


def test_the_interior_point_method_leaves_scipys_threads_asleep(rng, monkeypatch):
    threads = []

    def watched(function):
        def call(*arguments, **options):
            pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            threads.append(max((pool["num_threads"] for pool in pools), default=1))
            return function(*arguments, **options)

        return call

    lapack = scipy.linalg.lapack
    for module, name in (scipy.linalg.blas, "dsyrk"), (lapack, "dpotrf"), (lapack, "dtpqrt"):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    case = dense_answers(rng, "blur_matrix", 200)[1]
    assert alone("interior", case.A, case.A @ case.x, tol=1e-6).success
    assert set(threads) == {1}


def test_a_failed_singular_value_decomposition_is_done_another_way(easy, monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError

    A, b, _ = easy
    weights = np.arange(100) > 2
    expected = lbfw.solve(A, b, lam=0.1, weights=weights).x
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert norm(lbfw.solve(A, b, lam=0.1, weights=weights).x - expected) < 1e-6
