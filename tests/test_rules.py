"""The bundled stopping rules, and rules that users write."""

import re

import numpy as np
import pytest
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import variation
from asv_benchmarks.schedule import alone


def run(easy, stop, b=None, **options):
    seen = []
    data = easy[1] if b is None else b
    lbfw.linearized_bregman(easy[0], data, stop=stop, callback=seen.append, **options)
    return seen


def test_residual(easy):
    *_, before, last = run(easy, lbfw.stopping("residual", tol=1e-3))
    assert norm(last.residual) <= 1e-3 * norm(easy[1]) < norm(before.residual)


def test_discrepancy_is_not_fooled_by_an_offset(easy):
    *_, before, last = run(easy, lbfw.stopping("discrepancy", noise_std=0.1), b=np.full(40, 5.0))
    assert np.mean(last.residual**2) <= 0.1**2 < np.mean(before.residual**2)


def test_gap(easy):
    *_, before, last = run(easy, lbfw.stopping("gap", tol=0.2), kick=False)
    assert abs(last.gap) <= 0.2 < abs(before.gap)


@pytest.fixture(params=[32, 64], ids=["pdhg", "variation"])
def scan(request, rng):
    """Neither method's iterates have a gap of their own."""
    return variation.tomography(rng, request.param).but(tol=1e-4)


def test_the_history_has_estimates_and_ends_with_the_proven_gap(scan):
    seen = []
    result = scan.proven(callback=seen.append)
    history = result.history
    assert np.isfinite(history["gap"][5:]).all()
    assert result.history_estimated[5:].mean() > 0.9
    assert history["gap"][-1] == pytest.approx(result.gap)
    assert not result.history_estimated[-1]
    assert (seen[10].gap, seen[10].estimated) == (history["gap"][10], True)


@pytest.mark.parametrize("options", [{}, {"lam": 0.1}], ids=["exact", "lam"])
@pytest.mark.parametrize(
    "method", ["proximal_point", "pdhg", "active_set", "interior", "multipliers"]
)
def test_a_method_has_a_gap_for_most_of_its_steps(method, options, rng):
    A = rng.standard_normal((100, 300))
    result = alone(method, A, A[:, :20] @ rng.standard_normal(20), **options)
    assert np.isfinite(result.history["gap"]).mean() > 0.6


def test_a_gap_of_the_iterate_itself_is_no_estimate(easy):
    assert not alone("proximal_point", *easy[:2], lam=0.1).history_estimated.any()


def test_the_gap_rule_stops_near_its_tol_on_an_estimate(scan):
    with pytest.warns(lbfw.ConvergenceWarning, match="stopping rule"):
        result = scan.solve(stop=lbfw.stopping("gap", tol=1e-2))
    assert result.gap < 0.05
    assert result.nit <= 3 * scan.proven(tol=1e-2).nit


def test_the_gap_of_a_trial_fit_does_not_stop_the_final_one(scan):
    seen = []
    scan.solve(lam="auto", tol=1e-3, callback=seen.append)
    assert seen[0].gap > 1e-2


def test_the_bar_shows_a_gap(scan, capsys):
    result = scan.proven(progress=True)
    assert re.findall(r", gap ([^\]]+)", capsys.readouterr().err)[-1] == f"{result.gap:.1e}"


def test_stagnation_waits_for_x_to_move_first(easy):
    seen = run(easy, lbfw.stopping("stagnation", tol=1e-3, patience=4), kick=False)
    assert not seen[5].x.any()
    still = [0 < state.x_norm >= 1e3 * state.step_norm for state in seen[-5:]]
    assert still == [False, True, True, True, True]


def test_rules_combine(easy):
    loose, tight = (lbfw.stopping("residual", tol=tol) for tol in (1e-2, 1e-4))
    assert len(run(easy, loose | tight)) == len(run(easy, loose)) < len(run(easy, tight))
    assert len(run(easy, loose & tight)) == len(run(easy, tight))
    with pytest.raises(TypeError, match="combine stopping rules"):
        run(easy, loose or tight)


def count_to(x, residual, memory, progress, limit):
    memory[0] += 1
    return memory[0] == limit and progress.nit == limit


@pytest.mark.parametrize("test", [count_to, lbfw.kernel(count_to)])
def test_a_rule_has_a_fresh_memory_for_each_run(test, easy):
    rule = lbfw.StoppingRule(test, args=(7,), memory_size=1) | lbfw.stopping("residual")
    assert rule.compiled == (test is not count_to)
    assert len(run(easy, rule)) == len(run(easy, rule)) == 7
