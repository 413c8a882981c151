"""What happens between iterations: the count, the history, the limits and the user's rule."""

import math
from typing import Any

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry, inner, loop
from lbfw._compiled.system import check_signals, monotonic_ns
from lbfw._types import Address, Array

RUNNING, STOPPED, MAX_ITER, MAX_TIME = range(4)

# A longer run keeps every second, fourth, ... iteration, so the history never grows.
HISTORY_ROWS = 1024

# Seldom enough that taking the GIL costs nothing, often enough for Ctrl-C to feel immediate.
POLL_NS = 100_000_000

WATCH = np.dtype(
    [
        ("nit", np.int64),
        ("max_iter", np.int64),
        ("deadline", np.int64),
        ("next_poll", np.int64),
        ("halt", np.int64),
        ("observer", np.int64),  # run on x and the residual after each iteration, unless zero
        ("poll", np.int64),  # run at each poll, unless zero
        ("gap", np.float64),
        ("rows", np.int64),
        ("stride", np.int64),
        ("history", np.float64, (HISTORY_ROWS, 4)),  # nit, residual norm, gap, kicked
    ]
)


@loop
def out_of_time(watch: Any, x: Array) -> bool:
    """Look at the clock, and now and then at Ctrl-C."""
    now = monotonic_ns()
    if now >= watch.next_poll:
        watch.next_poll = now + POLL_NS
        check_signals()
        if watch.poll:
            call(watch.poll, x, x)
    if now >= watch.deadline and watch.halt == RUNNING:
        watch.halt = MAX_TIME
    return watch.halt != RUNNING


@inner
def tick(watch: Any, x: Array, residual: Array, norm: float, gap: float, kicked: bool) -> bool:
    """Count one iteration, and return whether to halt. x is read only if there is an observer."""
    history = watch.history
    if watch.nit % watch.stride == 0:
        if watch.rows == HISTORY_ROWS:
            watch.rows //= 2
            watch.stride *= 2
            for row in range(watch.rows):
                any_kick = history[2 * row, 3] + history[2 * row + 1, 3]
                for column in range(3):
                    history[row, column] = history[2 * row + 1, column]
                history[row, 3] = any_kick
        watch.rows += 1
    elif history[watch.rows - 1, 3]:
        kicked = True
    watch.nit += 1
    watch.gap = gap
    row = watch.rows - 1
    history[row, 0], history[row, 1], history[row, 2] = watch.nit, norm, gap
    history[row, 3] = kicked
    if watch.observer and call(watch.observer, x, residual):
        watch.halt = STOPPED
    elif watch.nit >= watch.max_iter:
        watch.halt = MAX_ITER
    return out_of_time(watch, x)


@loop
def tick_from_python(watch: Any, x: Array, residual: Array, norm: float, gap: float) -> bool:
    return tick(watch, x, residual, norm, gap, False)


@entry
def observe(
    x: Array,
    residual: Array,
    shown: Array,
    watch: Any,
    progress: Any,
    x_unit: float,
    b_unit: float,
    rule: Address,
) -> bool:
    """Show a rule the iterate in the caller's units. `shown` keeps the last x and residual."""
    size = moved = misfit = 0.0
    for j in range(x.size):
        moved += (x[j] - shown[j] / x_unit) * (x[j] - shown[j] / x_unit)
        size += x[j] * x[j]
        shown[j] = x[j] * x_unit
    shown_residual = shown[x.size :]
    for i in range(residual.size):
        misfit += residual[i] * residual[i]
        shown_residual[i] = residual[i] * b_unit
    progress.nit, progress.gap = watch.nit, watch.gap
    progress.x_norm, progress.step_norm = math.sqrt(size) * x_unit, math.sqrt(moved) * x_unit
    progress.residual_norm = math.sqrt(misfit) * b_unit
    return call(rule, shown, shown_residual)
