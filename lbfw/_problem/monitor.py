"""The limits, rule, callback and progress bar of one run."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._compiled.calls import TEST, Call
from lbfw._compiled.jit import after_compiling
from lbfw._operators.wiring import COMPLEX, NO_WORK, REAL
from lbfw._problem import watch as kernels
from lbfw._problem.problem import Problem
from lbfw._problem.units import Units
from lbfw._rules import PROGRESS, StoppingRule
from lbfw._types import Array

_NEVER = np.iinfo(np.int64).max

HISTORY = np.dtype(
    [("nit", np.int64), ("residual_norm", np.float64), ("gap", np.float64), ("kicked", bool)]
)


def _as_rule(callback: Callable[[Any], Any]) -> StoppingRule:
    def test(x: Array, residual: Array, memory: Array, progress: Any) -> bool:
        fields = dict(zip(PROGRESS.names or (), progress.item(), strict=True))
        answer = callback(SimpleNamespace(x=x, residual=residual, **fields))
        return answer is True or answer is np.True_

    return StoppingRule(test, name="callback")


class Monitor:
    """Holds `watch`, the record that compiled loops report to. Use it in a `with` block."""

    def __init__(
        self,
        max_iter: Any = None,
        max_time: Any = None,
        stop: Any = None,
        callback: Any = None,
        progress: Any = False,
    ) -> None:
        if stop is not None and not isinstance(stop, StoppingRule):
            raise TypeError(f"stop must be a rule such as lbfw.stopping('residual'), got {stop!r}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, got {callback!r}")
        self._stop, self._callback = stop, callback
        self._progress = _checks.flag(progress, "progress")
        self._bar: Any = None
        self.limited = max_iter is not None
        self._record = np.zeros((), kernels.WATCH)
        self.watch: Any = self._record[()]
        limit = min(_checks.integer(max_iter, "max_iter"), _NEVER) if self.limited else _NEVER
        self.watch["max_iter"], self.watch["stride"] = limit, 1
        self.watch["deadline"] = _NEVER
        self.watch["next_poll"] = time.monotonic_ns() + kernels.POLL_NS
        self._seconds, self._exits = math.inf, contextlib.ExitStack()
        if max_time is not None:
            self._seconds = _checks.number(max_time, "max_time", finite=False)
            self.watch["halt"] = kernels.RUNNING if self._seconds else kernels.MAX_TIME
        if limit == 0:
            self.watch["halt"] = kernels.MAX_ITER

    def attach(self, problem: Problem, units: Units) -> "Monitor":
        """Prepare to show `problem`'s iterates; use the result in a `with` statement."""
        survey, rule = problem.survey, self._stop
        if self._callback is not None:
            called = _as_rule(self._callback)
            rule = called if rule is None else rule | called
        if rule is not None:
            progress = np.zeros((), PROGRESS)
            progress["b_norm"] = problem.b_norm * units.b
            m, n = survey.operator.shape
            dtypes = {1: REAL, 2: COMPLEX}
            bound = rule._bind((dtypes[survey.x_width], n), (dtypes[survey.y_width], m), progress)
            args = self._record, progress, units.x, units.b, bound
            vectors, shown = ((REAL, survey.n), (REAL, survey.m)), np.zeros(survey.n + survey.m)
            self._vectors = vectors
            self._observer = Call(kernels.observe, *vectors, shown, args, form=TEST)
            self.watch["observer"] = self._observer.address
        if self._progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="lbfw")
            shown_in = self._bar, self.watch, problem.b_norm or 1.0
            self._poll = Call(_refresh, (REAL, 0), (REAL, 0), NO_WORK, shown_in, form=TEST)
            self.watch["poll"] = self._poll.address
        return self

    def __enter__(self) -> "Monitor":
        if self._seconds * 1e9 < _NEVER / 2:
            self.watch["deadline"] = time.monotonic_ns() + int(self._seconds * 1e9)
            # A first run would otherwise spend its time compiling, and return nothing for it.
            self._exits.enter_context(after_compiling(self._postpone))
        return self

    def _postpone(self, nanoseconds: int) -> None:
        self.watch["deadline"] += nanoseconds

    def __exit__(self, *exception: object) -> None:
        self._exits.close()
        if self._bar is not None:
            self._poll(NO_WORK, NO_WORK)
            self._bar.close()

    @property
    def nit(self) -> int:
        return int(self.watch["nit"])

    @property
    def halt(self) -> int:
        """Why the run must end, as a constant of `kernels`; zero while it may go on."""
        return int(self.watch["halt"])

    @contextlib.contextmanager
    def showing(self, lift: Callable[[Array], Array] | None) -> Iterator[None]:
        """In this context, a rule or a callback sees `lift` of each x, or with None, nothing."""
        if not (before := self.watch["observer"]):
            yield
            return

        def show(x: Array, residual: Array, work: Array) -> bool:
            assert lift is not None
            return self._observer(lift(x), residual)

        lifted = Call(show, *self._vectors, NO_WORK, form=TEST)
        self.watch["observer"] = 0 if lift is None else lifted.address
        try:
            yield
        finally:
            self.watch["observer"] = before

    def tick(self, x: Array, residual: Array, misfit: float, gap: float) -> bool:
        """Count a step taken in Python; return whether to halt."""
        return kernels.tick_from_python(self.watch, x, residual, misfit, gap)

    def pause(self) -> bool:
        """Between steps taken in Python, look at the clock; return whether to halt."""
        return kernels.out_of_time(self.watch, NO_WORK)

    def expire(self) -> None:
        """From any thread, let the time run out."""
        self._seconds = 0.0  # in case the run has yet to begin
        self.watch["deadline"] = 0

    def history(self, b_unit: float) -> Array:
        """Return the history so far, in the caller's units."""
        rows = self.watch["history"][: self.watch["rows"]]
        history = np.empty(len(rows), HISTORY)
        history["nit"], history["residual_norm"] = rows[:, 0], rows[:, 1] * b_unit
        history["gap"], history["kicked"] = rows[:, 2], rows[:, 3]
        return history


def _refresh(x: Array, residual: Array, work: Array, bar: Any, watch: Any, b_norm: float) -> None:
    if watch["rows"]:
        _, residual_norm, gap, _ = watch["history"][watch["rows"] - 1]
        bar.set_postfix_str(f"residual {residual_norm / b_norm:.1e}, gap {gap:.1e}", refresh=False)
    bar.update(int(watch["nit"]) - bar.n)
