"""Use this machine's cores: by threads, or by a plain loop while that is faster.

Nothing is forked. A fork can hang on a lock that another thread holds, BLAS's for one, and its
workers can outlive their parent.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from lbfw._batch.backends import Backend
from lbfw._batch.job import BatchJob, Columns, Source
from lbfw._batch.schedule import PROBES
from lbfw._batch.worker import solve_block
from lbfw._compiled.blas import serial_blas
from lbfw._results.batch import BatchResult

# With fewer columns than this, solving the first ones alone could waste much of the time.
_MANY = 16 * PROBES

# Columns with this many entries in x and b together take milliseconds, with no need to time one.
_LONG = 1 << 14

# Seconds of a first column that need no second to confirm them, though it also measures A.
_SLOW = 0.1

# Work that would take fewer seconds than this is done sooner than threads repay their start.
_WORTH_SHARING = 0.01

# Seconds of the loop that show its pace well enough.
_SAMPLE = 0.001

# Seconds of a block that make the cost of handing it out, a tenth of a millisecond, negligible.
_BLOCK = 0.004

# Threads that keep this many cores busy are not queueing for the GIL; if they seem slower than
# the loop, they have met harder columns.
_BUSY_CORES = 1.5

# After threads lose, the loop runs for this many times as long as they did, and more each time.
_PAUSE_FACTOR = 8


class Cost(NamedTuple):
    """What some blocks took, each in its own thread."""

    blocks: int = 0
    columns: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0

    def plus(self, other: "Cost") -> "Cost":
        return Cost._make(a + b for a, b in zip(self, other, strict=True))


class Pace:
    """Chooses between threads and the loop, from what blocks have cost in each.

    Threads lose when columns mostly hold the GIL, as with a callback or a SciPy operator.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self.sharing = self.proven = False
        self._alone = Cost()
        self._shared = Cost()
        self._pause = _SAMPLE
        self._losses = 0

    @property
    def column_seconds(self) -> float:
        """What a column takes in the loop; infinite until one has been timed."""
        return self._alone.seconds / self._alone.columns if self._alone.columns else math.inf

    def ran_alone(self, cost: Cost, columns_left: int) -> None:
        self._alone = self._alone.plus(cost)
        self._pause -= cost.seconds
        worthwhile = self._workers > 1 and self.column_seconds * columns_left > _WORTH_SHARING
        if worthwhile and self._pause <= 0:
            self.sharing = True
            self._shared = Cost()

    def ran_shared(self, cost: Cost) -> None:
        shared = self._shared = self._shared.plus(cost)
        if not self.sharing or shared.blocks < self._workers:
            return
        elapsed = shared.seconds / self._workers
        faster = elapsed < self.column_seconds * shared.columns
        self.sharing = self.proven = faster or shared.cpu_seconds > _BUSY_CORES * elapsed
        if not self.sharing:
            self._losses += 1
            self._pause = _PAUSE_FACTOR * self._losses * elapsed


def _timed(
    solve: Callable[[BatchJob, Columns], BatchResult], job: BatchJob, columns: Columns
) -> tuple[BatchResult, Cost]:
    start = time.perf_counter()
    cpu_start = time.thread_time()
    part = solve(job, columns)
    seconds = time.perf_counter() - start
    cpu_seconds = time.thread_time() - cpu_start
    return part, Cost(1, len(columns.data), seconds, cpu_seconds)


class ThisMachine(Backend):
    """Solves the first columns itself, which also compiles, and then goes by `Pace`."""

    def __init__(self, job: BatchJob, source: Source) -> None:
        super().__init__(None, job, source)
        self.workers = min(self.workers, source.count)
        self._pace = Pace(self.workers)
        self._pace.sharing = self.workers > 1 and source.count < _MANY and sum(job.shape) >= _LONG
        if job.block_size:  # or the digits of its products would depend on the pace
            self._exits.enter_context(serial_blas())

    @property
    def in_flight(self) -> int:
        """A trial of threads is kept short, in case they lose."""
        return super().in_flight if self._pace.proven else self.workers

    @property
    def block_size(self) -> int:
        if self._pace.sharing and not self._pace.proven:
            return super().block_size
        return max(super().block_size, self._bounded(int(_BLOCK / self._pace.column_seconds)))

    def submit(self, block: range, columns: Columns) -> Future[Any]:
        count = self.source.count
        if self._pace.sharing:
            try:
                return self._share(columns)
            except RuntimeError:  # no thread can start
                self.workers = 1
                self._pace = Pace(self.workers)
        part, cost = _timed(type(self.job).solve, self.job, columns)
        if block.start > 0 or (count < _MANY and cost.seconds > _SLOW):
            self._pace.ran_alone(cost, count - block.stop)
        future: Future[Any] = Future()
        future.set_result((part, None))
        return future

    def _share(self, columns: Columns) -> Future[tuple[BatchResult, Cost]]:
        if self._executor is None:
            self._exits.enter_context(serial_blas())
            self._executor = ThreadPoolExecutor(self.workers, "lbfw")
            self._exits.callback(self._executor.shutdown, cancel_futures=True)
        return self._executor.submit(_timed, solve_block, self.job, columns)

    def receive(self, future: Future[Any]) -> BatchResult:
        part, cost = future.result()
        if cost is not None:
            self._pace.ran_shared(cost)
        return part
