"""What a worker does with a block of columns."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.system import one_core
from lbfw._operators.base import Operator
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result
from lbfw._types import Array

_PROBLEM_OPTIONS = "noise_norm", "weights", "nonneg", "real"
_MONITOR_OPTIONS = "max_iter", "max_time", "stop", "callback"


class Column(NamedTuple):
    b: Array
    options: dict[str, Any]  # those that differ from column to column


@dataclass
class Source:
    """The `count` columns, which are read a block at a time."""

    count: int
    read: Callable[[range], list[Column]]


class Job:
    """What all columns share. It reaches each worker once, and its operator is surveyed once."""

    def __init__(
        self, operator: Operator, run: Callable[..., Result], options: dict[str, Any], dtype: Any
    ) -> None:
        self._operator, self._run, self._options = operator, run, options
        self.shape = operator.shape
        # A run on b = 0 takes no time, raises whatever all columns would, and shows the dtypes.
        problem, monitor, rest = self._prepare(Column(np.zeros(operator.shape[0], dtype), {}))
        trial = run(problem, monitor, **rest)
        self.x_dtype, self.y_dtype = trial.x.dtype, trial.y.dtype
        self._running: dict[int, Monitor] = {}
        self._cancelled = False

    def _prepare(self, column: Column) -> tuple[Problem, Monitor, dict[str, Any]]:
        """Check a column and its options; return the arguments of `run`."""
        options = self._options | column.options

        def take(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: options.pop(name) for name in names if name in options}

        monitor = Monitor(**take(_MONITOR_OPTIONS))
        return Problem(self._operator, column.b, **take(_PROBLEM_OPTIONS)), monitor, options

    @property
    def self_contained(self) -> bool:
        """Whether it runs none of the user's Python code, which may expect this very process."""
        rule, callback = self._options.get("stop"), self._options.get("callback")
        return self._operator.compiled and callback is None and (rule is None or rule.compiled)

    def solve(self, columns: list[Column]) -> BatchResult:
        """Return the results; an error costs only the column that ran into it."""
        with one_core():
            return self.collect([self._solve_one(column) for column in columns])

    def collect(self, outcomes: Sequence[Result | str]) -> BatchResult:
        """Gather results and error messages."""
        (m, n), k = self.shape, len(outcomes)
        x, y = np.empty((n, k), self.x_dtype, "F"), np.empty((m, k), self.y_dtype, "F")
        batch = BatchResult(x, y)
        for j, outcome in enumerate(outcomes):
            batch._set_column(j, outcome)
        return batch

    def _solve_one(self, column: Column) -> Result | str:
        try:
            problem, monitor, options = self._prepare(column)
            self._running[threading.get_ident()] = monitor
            return "cancelled" if self._cancelled else self._run(problem, monitor, **options)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        finally:
            self._running.pop(threading.get_ident(), None)

    def cancel(self) -> None:
        """End the work of this process's threads soon; Ctrl-C reaches only the main one."""
        self._cancelled = True
        for monitor in list(self._running.values()):
            monitor.expire()
