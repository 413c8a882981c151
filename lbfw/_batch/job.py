"""What a worker does with a block of columns."""

import contextlib
import threading
from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._compiled.limits import cores
from lbfw._estimation.columns import chooser
from lbfw._estimation.holdout import NO_SIGNAL
from lbfw._problem.ending import Ending
from lbfw._problem.monitor import Monitor
from lbfw._results.batch import BatchResult
from lbfw._results.result import BUT, Result
from lbfw._setup.block import Answers, solve_block, suits_blocks
from lbfw._setup.layout import Layout
from lbfw._setup.samples import samples
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL, Setup
from lbfw._types import Array

_SETUP_OPTIONS = "weights", "nonneg", "bounds", "real", "loss", "sample_weight"
_MONITOR_OPTIONS = "max_iter", "max_time", "stop", "callback"

# Columns that are solved together come in about this many blocks, whatever the executor, so that
# their rounding does not depend on it.
_BLOCKS = 16

# Such a block has at least so many columns, to repay its handling; but no more than fit in so many
# bytes, unless that is fewer than make a product quick.
_LEAST_COLUMNS = 64
_MOST_BYTES = 2 << 20
_FEWEST_FOR_BLAS = 16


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


def _numbers(values: Any, count: int) -> Array:
    """Return an option for each column, with NaN for all but a number that is at least zero."""
    array = np.ma.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        return np.full(count, np.nan)
    numbers = np.broadcast_to(np.ma.filled(array.astype(float), np.nan), count)
    return np.where(numbers >= 0, numbers, np.nan)


class Job:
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
        if not setup.box.is_cone:  # which may keep x from zero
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
        given = {name for name, value in self._options.items() if value is not None} | by_column
        is_watched = any(self._limits.get(name) is not None for name in ("stop", "callback"))
        if len(given & {"lam", "noise_norm"}) != 1 or by_column & set(_SETUP_OPTIONS):
            return
        if is_watched or Monitor(**self._limits).halt or self._shared.get("loss") is not None:
            return
        is_exact = self._options.get("noise_norm") == 0
        if not is_exact and suits_blocks(self._setup(), count):
            fitting = max(_MOST_BYTES // (8 * sum(self.shape)), _FEWEST_FOR_BLAS)
            self.block_size = min(max(count // _BLOCKS, _LEAST_COLUMNS), fitting)

    def _solve_alone(self, b: Array, options: dict[str, Any]) -> Result:
        options = self._options | options
        own = _take(options, _SETUP_OPTIONS)
        monitor = Monitor(**self._limits)
        b, keep = samples(b, self._nan_policy)
        if own or keep is not None:
            setup = Setup(self._layout, b.dtype, keep, **self._shared | own)
        else:
            setup = self._setup()
        self._running[threading.get_ident()] = monitor
        if self._cancelled:
            monitor.expire()
        return self._run(ScaledProblem(setup, b), monitor, **options)

    def _solve_together(self, columns: Columns) -> Answers:
        options = self._options | columns.options
        count = len(columns.data)
        lams = noise_norms = np.zeros(count)
        has_signal = np.ones(count, bool)
        if isinstance(options.get("lam"), str):
            lams, has_signal = chooser(self._setup()).choose(columns.data)
        elif options.get("lam") is not None:
            lams = _numbers(options["lam"], count)
        else:
            noise_norms = _numbers(options["noise_norm"], count)
            noise_norms[noise_norms == 0] = np.nan  # exact data has methods of its own
        monitor = Monitor(**self._limits)
        tol = self._shared["tol"]
        answers = solve_block(self._setup(), columns.data, lams, noise_norms, tol, monitor)
        answers.message[~has_signal] += BUT + NO_SIGNAL
        return answers

    def solve(self, columns: Columns) -> BatchResult:
        """Return the results; an error costs only the column that ran into it."""
        batch = self._unsolved(len(columns.data))
        has_starts = False
        if self.block_size and not self._cancelled:
            with contextlib.suppress(Exception):  # it will come again, for its own columns alone
                batch._set_all(self._solve_together(columns)._asdict())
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
