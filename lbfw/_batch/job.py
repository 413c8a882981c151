"""What a worker does with a block of columns."""

import contextlib
import threading
from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._batch.together import block_size, go_together, solve_together
from lbfw._compiled.limits import cores
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._results.batch import BatchResult
from lbfw._results.result import Result
from lbfw._setup.layout import Layout
from lbfw._setup.samples import samples
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL, Setup
from lbfw._types import Array

_SETUP_OPTIONS = "weights", "nonneg", "bounds", "constraints", "real", "loss", "sample_weight"
_MONITOR_OPTIONS = "max_iter", "max_time", "stop", "callback"


class Columns(NamedTuple):
    data: Array  # a row for each
    options: dict[str, Any]  # those that differ from column to column, with an item for each


@dataclass
class Source:
    """The `count` columns, which are read a block at a time."""

    count: int
    read: Callable[[range], Columns]


def _take(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


class BatchJob:
    """What all columns share. It reaches each worker once, and its operator is measured once."""

    #: The columns in a block, if they are solved together.
    block_size: int | None = None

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
        self.dtype = dtype
        self.shape = layout.operator.shape
        self._running: dict[int, Monitor] = {}
        self._setups: dict[Any, Setup] = {}  # for each thread, since products have scratch space
        self._cancelled = False
        self.forms = self._try_zeros().forms

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_setups": {}, "_running": {}}

    def _try_zeros(self) -> Setup:
        """Run on b = 0, which is quick, and raises whatever all columns would.

        A loss may refuse such data, so it is only set up.
        """
        setup = Setup(self._layout, self.dtype, **self._shared)
        if setup.loss is None:
            self._setups[threading.get_ident(), cores()] = setup
        setup.loss = None
        monitor = Monitor(**self._limits)
        if not setup.box.is_cone or setup.model.constraints:  # which may keep x from zero
            monitor.halt = Ending.MAX_ITER
        b = np.zeros(self.shape[0], self.dtype)
        self._run(ScaledProblem(setup, b), monitor, **self._options)
        return setup

    def _setup(self) -> Setup:
        """Return this thread's set-up of the shared options."""
        key = threading.get_ident(), cores()
        if key not in self._setups:
            self._setups[key] = Setup(self._layout, self.dtype, **self._shared)
        return self._setups[key]

    def plan_blocks(self, count: int, by_column: Set[str]) -> None:
        """Have the columns of `solve` solved together, if the options allow it and it pays."""
        is_watched = any(self._limits.get(name) is not None for name in ("stop", "callback"))
        if is_watched or Monitor(**self._limits).halt or by_column & set(_SETUP_OPTIONS):
            return
        if go_together(self._setup(), count, self._options, by_column):
            self.block_size = block_size(count, self.shape)

    def _monitor(self) -> Monitor:
        """Return a new one for this thread, which `cancel` can reach."""
        monitor = self._running[threading.get_ident()] = Monitor(**self._limits)
        if self._cancelled:
            monitor.expire()
        return monitor

    def _solve_alone(self, b: Array, options: dict[str, Any]) -> Result:
        options = self._options | options
        own = _take(options, _SETUP_OPTIONS)
        monitor = self._monitor()
        sample_weight = (self._shared | own).get("sample_weight")
        b, keep = samples(b, self._nan_policy, self._layout, sample_weight)
        if own or keep is not None:
            setup = Setup(self._layout, b.dtype, keep, **self._shared | own)
        else:
            setup = self._setup()
        return self._run(ScaledProblem(setup, b), monitor, **options)

    def solve(self, columns: Columns) -> BatchResult:
        """Return the results; an error costs only the column that ran into it."""
        batch = self._unsolved(len(columns.data))
        has_starts = False
        if self.block_size and not self._cancelled:
            with contextlib.suppress(Exception):  # it will come again, for its own columns alone
                options = self._options | columns.options
                answers = solve_together(self._setup(), columns.data, options, self._monitor())
                batch._set_all(answers.attributes())
                has_starts = True
        for j in batch.failed.tolist():
            options = {name: values[j] for name, values in columns.options.items()}
            if has_starts and 0 < np.abs(batch.x[..., j]).max() < np.inf:
                options["warm_start"] = batch.x[..., j]
            batch._set_column(j, self._outcome(columns.data[j], options))
        return batch

    def _unsolved(self, count: int) -> BatchResult:
        return BatchResult(*(np.empty((*shape, count), dtype, "F") for shape, dtype in self.forms))

    def failure(self, message: str, count: int) -> BatchResult:
        """Return the results of so many columns that have all met this error."""
        batch = self._unsolved(count)
        for j in range(count):
            batch._set_column(j, message)
        return batch

    def _outcome(self, b: Array, options: dict[str, Any]) -> Result | str:
        try:
            return "cancelled" if self._cancelled else self._solve_alone(b, options)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def cancel(self) -> None:
        """End the work of this process's threads soon; Ctrl-C reaches only the main one."""
        self._cancelled = True
        for monitor in list(self._running.values()):
            monitor.expire()
