"""Every penalty with every way to call the solver, judged from outside."""

import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from numpy.linalg import norm

import lbfw
from tests import norms, penalty_sweep, processes, sweep
from tests.judges import Reference, Terms, assert_agrees, assert_proven, conic, differences

M = 20
N = 36
TOL = 1e-4
LABELS = np.random.default_rng(0).permutation(N) % 11
FRAME = lbfw.vstack([lbfw.operator(name, shape=N) for name in ("dct", "identity")])

PENALTIES = {
    "group": (lbfw.penalty("group", groups=LABELS), Terms(LABELS)),
    "joint": (lbfw.penalty("joint"), Terms(np.arange(3 * N) // 3)),
    "tv": (lbfw.penalty("tv", shape=(6, 6)), Terms(np.arange(2 * N) // 2, differences((6, 6)))),
    "analysis": (lbfw.penalty("analysis", operator=FRAME), Terms(None, FRAME @ np.eye(N))),
    "python": (norms.peak(N), Terms(largest=True)),
    "compiled": (norms.blocks(N), Terms(np.arange(N) // 3)),
}


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    penalty: lbfw.Penalty
    terms: Terms

    def solve(self, **options):
        return lbfw.solve(self.A, self.b, penalty=self.penalty, **options)

    def judge(self, result, rows=slice(None), **options):
        matrix = np.kron(self.A, np.eye(self.b.size // M))[rows]
        result = dataclasses.replace(result, y=result.y.ravel()[rows])
        assert_proven(matrix, self.b.ravel()[rows], result, TOL, terms=self.terms, **options)


def make(name):
    rng = np.random.default_rng(0)
    b = rng.standard_normal((M, 3) if name == "joint" else M)
    return Case(rng.standard_normal((M, N)), b, *PENALTIES[name])


@pytest.fixture(params=PENALTIES)
def case(request):
    return make(request.param)


@pytest.mark.parametrize("first", range(0, 180, 45))
def test_a_slice_of_the_penalty_sweep(first):
    outcomes = [penalty_sweep.judge(seed) for seed in range(first, first + 45)]
    assert sum("proven" not in each for each in outcomes) <= 1


def test_a_lower_reference_is_excused_only_by_missing_the_constraints(easy):
    A, b, x = easy
    result = lbfw.solve(A, b)
    assert "missing" in assert_agrees(Reference(0.9 * norm(x, 1), 0.9 * x), A, b, result, TOL)
    with pytest.raises(AssertionError):  # here the same point is feasible, so the proof is false
        assert_agrees(Reference(0.9 * norm(x, 1), 0.9 * x), A, b, result, TOL, norm(b))


def test_a_slice_of_the_sweep_of_measured_data():
    outcomes = [sweep.verdict(sweep.draw_measured(seed, large=0)) for seed in range(60)]
    assert [each for each in outcomes if "proven" not in each] == []


@pytest.mark.parametrize("fit", [{}, {"noise_norm": 1.0}, {"lam": 0.5}], ids=str)
def test_inputs_are_untouched_and_a_proven_start_needs_no_step(case, fit):
    case.A.flags.writeable = case.b.flags.writeable = False
    result = case.solve(**fit)
    case.judge(result, **fit)
    again = case.solve(warm_start=pickle.loads(pickle.dumps(result)), **fit)
    assert again.success
    assert again.nit == 0


def test_a_rule_and_a_callback_see_the_run_and_can_end_it(case):
    seen = []

    def watch(state):
        seen.append(norm(case.b.ravel() - (case.A @ state.x.reshape(N, -1)).ravel()))
        assert seen[-1] == pytest.approx(norm(state.residual), rel=1e-6, abs=1e-9)
        return len(seen) == 3

    with pytest.warns(lbfw.ConvergenceWarning):
        assert case.solve(callback=watch).nit == 3
    with pytest.warns(lbfw.ConvergenceWarning):
        stopped = case.solve(stop=lbfw.stopping("residual", tol=0.1))
    assert stopped.status is lbfw.Status.STOPPED
    assert stopped.residual_norm <= 0.1 * norm(case.b)


def test_missing_samples_are_left_out(case):
    case.b.flat[[1, 7]] = np.nan
    with pytest.raises(ValueError, match="nan_policy"):
        case.solve()
    case.judge(case.solve(nan_policy="omit", lam=0.5), np.isfinite(case.b).ravel(), lam=0.5)


def test_a_used_penalty_pickles(case):
    first = case.solve(lam=0.5)
    revived = case._replace(penalty=pickle.loads(pickle.dumps(case.penalty)))
    np.testing.assert_allclose(revived.solve(lam=0.5).x, first.x, atol=1e-12)


@pytest.fixture(scope="module", params=["default", "threads", "processes"])
def executor(request):
    if request.param == "default":
        yield None
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool


def test_a_batch_gives_each_problem_its_proof(case, executor):
    B = np.stack([case.b, case.b[::-1], 3 * case.b**2], axis=-1)
    batch = lbfw.solve_many(case.A, B, executor, penalty=case.penalty, lam=[0.5, 1.0, 2.0])
    for j, lam in enumerate([0.5, 1.0, 2.0]):
        case._replace(b=B[..., j]).judge(batch[j], lam=lam)


@pytest.mark.parametrize("name", ["group", "joint", "compiled"])
def test_linearized_bregman_takes_a_penalty_that_has_a_shrink(name):
    case = make(name)
    x = np.zeros((N, *case.b.shape[1:]))
    x.flat[case.terms.labels == 2] = np.linspace(1, 2, (case.terms.labels == 2).sum())
    case = case._replace(b=case.A @ x)
    result = lbfw.linearized_bregman(case.A, case.b, penalty=case.penalty)
    case.judge(result)
    np.testing.assert_allclose(result.x, x, atol=1e-3)


@pytest.mark.parametrize("fit", [{"lam": 3.0}, {"lam": 1e9}, {"noise_norm": 6.0}], ids=str)
@pytest.mark.parametrize("nonneg", [False, True])
def test_denoising_a_line_is_exact(rng, fit, nonneg):
    b = np.repeat([2.0, -0.2, 3.0, 1.0], 10) + rng.standard_normal(40)
    options = fit | {"nonneg": nonneg, "weights": rng.uniform(0.5, 2, 40)}
    result = lbfw.solve(None, b, penalty="tv", tol=1e-9, **options)
    terms = Terms(None, differences((40,)))
    assert_proven(np.eye(40), b, result, 1e-9, terms=terms, **options)
    assert result.nit == 0


def test_a_long_line_with_long_flat_pieces_is_proven(rng):
    x = np.repeat(rng.standard_normal(50), 2000)
    result = lbfw.solve(None, x + rng.standard_normal(x.size), penalty="tv", lam=1000, max_iter=10)
    assert result.success


def test_a_flat_answer_in_an_unknown_null_space_is_the_best_line(rng):
    t = np.arange(30.0)
    W = np.diff(np.eye(30), 2, axis=0)
    b = t + rng.standard_normal(30)
    result = lbfw.solve(None, b, penalty=lbfw.penalty("analysis", operator=W), lam=1e4)
    np.testing.assert_allclose(result.x, np.polyval(np.polyfit(t, b, 1), t), atol=1e-9)


def test_weights_may_be_given_for_groups_or_for_entries(rng):
    case = make("group")
    weights = rng.uniform(0.5, 2, 11)
    optimum = conic(case.A, case.b, weights=weights, terms=case.terms)
    for given in (weights, weights[LABELS]):
        value = case.terms.value(case.solve(weights=given).x, weights)
        assert value == pytest.approx(optimum, rel=10 * TOL)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("group", {"weights": np.arange(N)}, "weights differ within a group"),
        ("group", {"weights": np.ones(5)}, "one for each group of <Penalty group"),
        ("tv", {"weights": -np.ones(N)}, "must not be negative"),
        ("tv", {"lam": 1.0, "noise_norm": 1.0}, "lam and noise_norm"),
    ],
)
def test_a_meaningless_option_is_refused_by_name(name, options, message):
    with pytest.raises(ValueError, match=message):
        make(name).solve(**options)


@pytest.mark.parametrize(
    ("call", "penalty", "message"),
    [
        (lbfw.linearized_bregman, "tv", "Penalty tv.* has no shrink"),
        (lbfw.linearized_bregman, PENALTIES["analysis"][0], "Penalty analysis.* has no shrink"),
        (lbfw.solve, "joint", "a column for each channel"),
        (lbfw.solve, "group", "groups"),
        (lbfw.solve, "total variation", "Available: .*tv"),
        (lbfw.solve, lbfw.penalty("tv", shape=(5, 5)), "is for 25 entries, but x has 36"),
        (lbfw.solve, norms.total, "penalty must be a name"),
    ],
)
def test_a_penalty_that_does_not_fit_is_refused_by_name(call, penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((M, N)), np.ones(M), penalty=penalty)


def test_columns_of_b_under_another_penalty_get_advice():
    with pytest.raises(ValueError, match="solve_many"):
        make("joint")._replace(penalty="tv").solve()


def overlooks_an_entry(v, work):
    return np.abs(np.delete(v, 100)).max()


def soften(z, out, work, threshold):
    out[:] = z - np.clip(z, -threshold, threshold)


def test_a_dual_norm_that_is_wrong_in_one_entry_of_many_gives_no_proof():
    penalty = lbfw.Penalty(norms.total, soften, overlooks_an_entry, shape=500)
    b = np.where(np.arange(500) == 100, 5.0, 0.1)
    zero = lbfw.solve(None, b, lam=10.0)  # under the false dual norm this is proven for λ = 1 too
    with pytest.raises(ValueError, match="disagree"):
        lbfw.solve(None, b, penalty=penalty, lam=1.0, warm_start=zero)


LOADED = """
import sys, numpy as np, lbfw
from lbfw._compiled.routines import ROUTINES
from numba.extending import is_jitted

A = lbfw.operator("dct", shape=256, rows=np.arange(0, 256, 3))
b = A @ (np.arange(256) % 50 == 7)
assert lbfw.solve(A, b).success and lbfw.solve(A, b, lam=0.01).success
modules = [m for name, m in sys.modules.items() if "pdhg" in name or "differences" in name]
names = [module.__name__ for module in modules]
functions = [f for module in modules for f in vars(module).values() if is_jitted(f)]
functions = [f for f in functions + [each.dispatcher for each in ROUTINES] if f.__module__ in names]
print(len(functions) > 4, [f.__name__ for f in functions if f.signatures])
"""


def test_a_user_who_asks_for_no_penalty_compiles_none():
    assert processes.python(LOADED) == "True []"
