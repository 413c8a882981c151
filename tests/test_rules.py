"""The bundled stopping rules, and rules that users write."""

import numpy as np
import pytest
from numpy.linalg import norm

import lbfw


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
