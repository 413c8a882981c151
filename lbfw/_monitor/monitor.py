"""What happens between iterations: the count, the history, the limits and the caller's rule."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import TEST, Call
from lbfw._compiled.jit import after_compiling
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import check_signals, monotonic_ns
from lbfw._monitor.ending import Ending
from lbfw._monitor.observer import Progress, observer_of, rule_of
from lbfw._operators.wiring import NO_WORK, REAL
from lbfw._problem.problem import Problem
from lbfw._problem.units import Units
from lbfw._progress import progress_bar
from lbfw._types import Array, Matrix, Vector

HISTORY = np.dtype(
    [
        ("nit", np.int64),
        ("residual_norm", np.float64),
        ("gap", np.float64),
        ("kicked", bool),
    ]
)
_NIT, _RESIDUAL_NORM, _GAP, _ESTIMATED, _KICKED = range(5)

# A longer run keeps every second, fourth, ... iteration, so the history never grows.
_HISTORY_ROWS = 1024

# Seldom enough that taking the GIL costs nothing, often enough for Ctrl-C to feel immediate.
_POLL_NANOSECONDS = 100_000_000

_NEVER = np.iinfo(np.int64).max


@struct
class Monitor(Progress):
    """The limits of one run, to which its methods report. Use it in a `with` block."""

    halt: Ending  # why the run must end, once it must
    max_iter: int
    deadline: int  # on the monotonic clock, as is the next
    next_poll: int
    records: Matrix  # with the fields of `HISTORY`, and a mark on estimates
    rows: int
    stride: int  # iterations to a row
    observed: bool  # whether anyone looks at x
    observer: Call
    has_bar: bool
    refresh_bar: Call

    def __init__(
        self,
        max_iter: Any = None,
        max_time: Any = None,
        stop: Any = None,
        callback: Any = None,
        progress: Any = False,
    ) -> None:
        self._began = time.perf_counter()
        self._rule = rule_of(stop, callback)
        self._wants_bar = _checks.flag(progress, "progress")
        self._exits = contextlib.ExitStack()
        self.limited = max_iter is not None
        self.max_iter = _NEVER
        if self.limited:
            self.max_iter = min(_checks.integer(max_iter, "max_iter"), _NEVER)
        self._seconds = math.inf
        if max_time is not None:
            self._seconds = _checks.number(max_time, "max_time", finite=False)
        if self.max_iter == 0:
            self.halt = Ending.MAX_ITER
        elif self._seconds == 0:
            self.halt = Ending.MAX_TIME
        self.deadline = _NEVER
        self.next_poll = time.monotonic_ns() + _POLL_NANOSECONDS
        self.records = np.empty((_HISTORY_ROWS, _KICKED + 1))
        self.stride = 1
        self.gap = math.inf

    @compiled
    def tick(self, x: Vector, residual: Vector, norm: float, gap: float, kicked: bool) -> bool:
        """Count one iteration, and return whether to halt. x is read only if it is `observed`.

        An iterate without a gap of its own passes infinity. The latest one then is its estimate.
        """
        records = self.records
        if self.nit % self.stride == 0:
            if self.rows == _HISTORY_ROWS:
                self._thin()
            self.rows += 1
        elif records[self.rows - 1, _KICKED]:
            kicked = True
        self.nit += 1
        self.estimated = gap == math.inf and self.gap < math.inf
        if not self.estimated:
            self.gap = gap
        row = self.rows - 1
        records[row, _NIT] = self.nit
        records[row, _RESIDUAL_NORM] = norm
        records[row, _GAP] = self.gap
        records[row, _ESTIMATED] = self.estimated
        records[row, _KICKED] = kicked
        if self.observed and self.observer(x, residual):
            self.halt = Ending.STOPPED
        elif self.nit >= self.max_iter:
            self.halt = Ending.MAX_ITER
        return self.should_halt()

    def expect(self, gap: float) -> None:
        """Learn an estimate of the gap, for the iterates that follow. Infinity withdraws it."""
        self.gap = gap
        self.estimated = gap < math.inf

    def confirm(self, gap: float) -> None:
        """Learn the gap that the certificate found. It replaces the last iterate's estimate."""
        self.gap = gap
        self.estimated = False
        last = self.records[self.rows - 1]
        if self.rows and (last[_ESTIMATED] or last[_GAP] == math.inf):
            last[_GAP] = gap
            last[_ESTIMATED] = False

    @compiled
    def _thin(self) -> None:
        """Keep every second row of the history, with the kicks of both."""
        records = self.records
        self.rows //= 2
        self.stride *= 2
        for row in range(self.rows):
            kicks = records[2 * row, _KICKED] + records[2 * row + 1, _KICKED]
            for column in range(_KICKED):
                records[row, column] = records[2 * row + 1, column]
            records[row, _KICKED] = kicks

    @compiled
    def should_halt(self) -> bool:
        """Look at the clock, and now and then at Ctrl-C."""
        now = monotonic_ns()
        if now >= self.next_poll:
            self.next_poll = now + _POLL_NANOSECONDS
            self._poll()
        if now >= self.deadline and self.halt == Ending.RUNNING:
            self.halt = Ending.MAX_TIME
        return self.halt != Ending.RUNNING

    @compiled
    def _poll(self) -> None:
        check_signals()
        if self.has_bar:
            self.refresh_bar(self.records[0], self.records[0])  # it reads neither

    def attach(self, problem: Problem, units: Units) -> "Monitor":
        """Prepare to show `problem`'s iterates; use the result in a `with` statement."""
        if self._rule is not None:
            self.observer = observer_of(self._rule, self, problem, units)
            self.observed = True
            self._vectors = (REAL, problem.A.n), (REAL, problem.A.m)
        if self._wants_bar:
            self._show_bar(problem)
        return self

    def _show_bar(self, problem: Problem) -> None:
        bar = self._exits.enter_context(progress_bar())

        def refresh(*unused: Array) -> None:
            if self.rows:
                residual = self.records[self.rows - 1, _RESIDUAL_NORM] / problem.scale
                gap = f"{'estimated ' * self.estimated}gap {self.gap:.1e}"
                bar.set_postfix_str(f"residual {residual:.1e}, {gap}", refresh=False)
            bar.update(self.nit - bar.n)

        self._exits.callback(refresh)
        self.refresh_bar = Call(refresh, (REAL, 0), (REAL, 0), NO_WORK, form=TEST)
        self.has_bar = True

    def __enter__(self) -> "Monitor":
        if self._seconds * 1e9 < _NEVER / 2:
            # A run that goes on with another statement of its problem keeps its deadline.
            self.deadline = min(self.deadline, time.monotonic_ns() + int(self._seconds * 1e9))
            # A first run would otherwise spend its time compiling, and return nothing for it.
            self._exits.enter_context(after_compiling(self._postpone))
        return self

    @property
    def seconds_spent(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic_ns(), 0) / 1e9

    def _postpone(self, nanoseconds: int) -> None:
        self.deadline += nanoseconds

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    @contextlib.contextmanager
    def showing(
        self, lift: Callable[[Array], Array] | None, problem: Problem | None = None
    ) -> Iterator[None]:
        """In this context, a rule or a callback sees `lift` of each x, or with None, nothing.

        Given a problem, it sees the residual in that.
        """
        if not self.observed:
            yield
            return
        observer = self.observer

        def show(x: Array, residual: Array, work: Array) -> bool:
            assert lift is not None
            x = lift(x)
            return observer(x, residual if problem is None else problem.residual(x))

        self.observer = Call(show, *self._vectors, NO_WORK, form=TEST)
        self.observed = lift is not None
        try:
            yield
        finally:
            self.observer = observer
            self.observed = True

    def expire(self) -> None:
        """From any thread, let the time run out."""
        self._seconds = 0.0  # in case the run has yet to begin
        self.deadline = 0

    def history(self, b_unit: float) -> Array:
        """Return the history so far, in the caller's units."""
        records = self.records[: self.rows]
        history = np.empty(self.rows, HISTORY)
        history["nit"] = records[:, _NIT]
        history["residual_norm"] = records[:, _RESIDUAL_NORM] * b_unit
        history["gap"] = records[:, _GAP]
        history["kicked"] = records[:, _KICKED]
        return history

    def estimated_rows(self) -> Array:
        """Return for each row of the history whether its gap is only an estimate."""
        return self.records[: self.rows, _ESTIMATED] != 0
