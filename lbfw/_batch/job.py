"""What a worker does with a block of columns."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._compiled.limits import cores
from lbfw._problem.ending import Ending
from lbfw._problem.monitor import Monitor
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result
from lbfw._setup.layout import Layout
from lbfw._setup.samples import samples
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL, Setup
from lbfw._types import Array

_SETUP_OPTIONS = "weights", "nonneg", "bounds", "real", "loss", "sample_weight"
_MONITOR_OPTIONS = "max_iter", "max_time", "stop", "callback"


class Column(NamedTuple):
    b: Array
    options: dict[str, Any]  # those that differ from column to column


@dataclass
class Source:
    """The `count` columns, which are read a block at a time."""

    count: int
    read: Callable[[range], list[Column]]


def _take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


class Job:
    """What all columns share. It reaches each worker once, and its operator is measured once."""

    def __init__(
        self, layout: Layout, run: Callable[..., Result], options: dict[str, Any], dtype: Any
    ) -> None:
        self._layout = layout
        self._run = run
        self._options = dict(options)
        self._nan_policy = self._options.pop("nan_policy", "raise")
        self._limits = _take(self._options, _MONITOR_OPTIONS)
        self._shared = _take(self._options, _SETUP_OPTIONS)
        self._shared["tol"] = _checks.tolerance(options.get("tol", TOL))
        self.shape = layout.operator.shape
        self._running: dict[int, Monitor] = {}
        self._setups: dict[Any, Setup] = {}  # for each thread, since products have scratch space
        self._cancelled = False
        trial = self._trial(np.zeros(self.shape[0], dtype))
        self.forms = [(v.shape, v.dtype) for v in (trial.x, trial.y, trial.p) if v is not None]
        self.y_dtype = trial.y.dtype

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_setups": {}, "_running": {}}

    def _trial(self, b: Array) -> Result:
        """Run on b = 0, which is quick, raises whatever all columns would, and shows the dtypes.

        A loss may refuse such data, so it is only set up.
        """
        setup = Setup(self._layout, b.dtype, **self._shared)
        if setup.loss is None:
            self._setups[threading.get_ident(), cores()] = setup
        setup.loss = None
        monitor = Monitor(**self._limits)
        if not setup.box.is_cone:  # which may keep x from zero
            monitor.halt = Ending.MAX_ITER
        return self._run(ScaledProblem(setup, b), monitor, **self._options)

    def _solve(self, column: Column) -> Result:
        options = self._options | column.options
        own = _take(options, _SETUP_OPTIONS)
        thread = threading.get_ident()
        monitor = Monitor(**self._limits)
        b, keep = samples(column.b, self._nan_policy)
        key = None if own or keep is not None else (thread, cores())
        if (setup := self._setups.get(key)) is None:
            setup = Setup(self._layout, b.dtype, keep, **self._shared | own)
            if key is not None:
                self._setups[key] = setup
        self._running[thread] = monitor
        if self._cancelled:
            monitor.expire()
        return self._run(ScaledProblem(setup, b), monitor, **options)

    def solve(self, columns: list[Column]) -> BatchResult:
        """Return the results; an error costs only the column that ran into it."""
        return self.collect([self._outcome(column) for column in columns])

    def collect(self, outcomes: Sequence[Result | str]) -> BatchResult:
        """Gather results and error messages."""
        k = len(outcomes)
        batch = BatchResult(*(np.empty((*shape, k), dtype, "F") for shape, dtype in self.forms))
        for j, outcome in enumerate(outcomes):
            batch._set_column(j, outcome)
        return batch

    def _outcome(self, column: Column) -> Result | str:
        try:
            return "cancelled" if self._cancelled else self._solve(column)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def cancel(self) -> None:
        """End the work of this process's threads soon; Ctrl-C reaches only the main one."""
        self._cancelled = True
        for monitor in list(self._running.values()):
            monitor.expire()
