"""Show each iterate to the caller's stopping rule and callback, in the caller's units."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from lbfw._compiled.calls import TEST, Call, call
from lbfw._compiled.jit import entry
from lbfw._compiled.structs import Struct, struct
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._problem.problem import Problem
from lbfw._problem.units import Units
from lbfw._rules import PROGRESS, StoppingRule
from lbfw._types import Address, Array


@struct
class Progress(Struct):
    """What a rule is told of an iterate, beyond what its vectors show."""

    nit: int
    gap: float
    estimated: bool  # whether that is only an estimate


def _as_rule(callback: Callable[[Any], Any]) -> StoppingRule:
    def test(x: Array, residual: Array, memory: Array, progress: Any) -> bool:
        fields = dict(zip(PROGRESS.names or (), progress.item(), strict=True))
        answer = callback(SimpleNamespace(x=x, residual=residual, **fields))
        return answer is True or answer is np.True_

    return StoppingRule(test, name="callback")


def rule_of(stop: Any, callback: Any) -> StoppingRule | None:
    """Check the caller's two arguments, and return them as one rule."""
    if stop is not None and not isinstance(stop, StoppingRule):
        raise TypeError(f"stop must be a rule such as lbfw.stopping('residual'), got {stop!r}")
    if callback is None:
        return stop
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}")
    return _as_rule(callback) if stop is None else stop | _as_rule(callback)


@entry
def _show(
    x: Array,
    residual: Array,
    shown: Array,
    progress: Progress,
    record: Any,
    x_units: Array,
    b_unit: float,
    rule: Address,
) -> bool:
    """`shown` keeps the last x and residual, and `record` is of dtype `PROGRESS`.

    x has one unit, or one for each entry. Squares are summed in the first.
    """
    x_unit = x_units[0]
    x_square = step_square = residual_square = 0.0
    for j in range(x.size):
        entry = x[j] * (x_units[j] / x_unit) if x_units.size > 1 else x[j]
        step = entry - shown[j] / x_unit
        step_square += step * step
        x_square += entry * entry
        shown[j] = entry * x_unit
    shown_residual = shown[x.size :]
    for i in range(residual.size):
        residual_square += residual[i] * residual[i]
        shown_residual[i] = residual[i] * b_unit
    record.nit = progress.nit
    record.gap = progress.gap
    record.estimated = progress.estimated
    record.x_norm = math.sqrt(x_square) * x_unit
    record.step_norm = math.sqrt(step_square) * x_unit
    record.residual_norm = math.sqrt(residual_square) * b_unit
    return call(rule, shown, shown_residual)


def observer_of(rule: StoppingRule, progress: Progress, problem: Problem, units: Units) -> Call:
    """Return a call on x and its residual that tells whether to stop. It must not outlive
    `progress`.
    """
    A = problem.A
    record = np.zeros((), PROGRESS)
    record["b_norm"] = problem.b_norm * units.b
    m, n = A.properties.operator.shape
    dtypes = {1: REAL, 2: COMPLEX}
    bound = rule._bind((dtypes[units.widths.x], n), (dtypes[units.widths.y], m), record)
    args = progress.reference(Progress), record, np.atleast_1d(units.of_x), units.b, bound
    return Call(_show, (REAL, A.n), (REAL, A.m), np.zeros(A.n + A.m), args, form=TEST)
