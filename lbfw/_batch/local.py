"""Use this machine's cores, by forked processes where that is safe and by threads elsewhere.

Checking and certifying a column holds the GIL for a fifth of a millisecond, and passing it
between threads costs as much again, so threads gain little on quick columns. A fork inherits B,
A with its survey, and the compiled code, and hands x and y back through shared memory.
"""

import mmap
import multiprocessing
import signal
import statistics
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from lbfw._batch.couriers import Courier
from lbfw._batch.job import Job, Source
from lbfw._batch.schedule import PROBES
from lbfw._results.batch import BatchResult
from lbfw._types import Array

# With fewer columns than this, solving the first ones alone could waste much of the time.
_MANY = 16 * PROBES

# Work that would take fewer seconds than this is done sooner than workers start.
_WORTH_SHARING = 0.05

_inherited: "ThisMachine"


def _inherit(courier: "ThisMachine") -> None:
    global _inherited
    _inherited = courier
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all


def _solve_into_slot(block: range, slot: int) -> tuple[int, BatchResult]:
    part = _inherited.job.solve(_inherited.source.read(block))
    x, y = _inherited.view(slot, len(block))
    x[:], y[:], part.x, part.y = part.x, part.y, None, None
    return slot, part


def _can_fork() -> bool:
    """Whether no other thread can be at work, and holding a lock that the child would need."""
    here = threading.current_thread()
    return (
        sys.platform == "linux"
        and here is threading.main_thread()
        and all(thread.daemon or thread is here for thread in threading.enumerate())
        and not multiprocessing.current_process().daemon
    )


def _shared(shape: tuple[int, ...], dtype: Any) -> Array:
    return np.ndarray(shape, dtype, mmap.mmap(-1, int(np.prod(shape)) * dtype.itemsize))


class ThisMachine(Courier):
    """Solves the first columns itself, which also compiles, and then chooses how to go on."""

    def __init__(self, job: Job, source: Source) -> None:
        super().__init__(None, job, source)
        self._times: list[float] = []

    def view(self, slot: int, columns: int) -> tuple[Array, Array]:
        """Return the shared x and y of one block."""
        return self._x[slot, :columns].T, self._y[slot, :columns].T

    def submit(self, block: range) -> Any:
        if self._executor is None and self._should_share():
            self._start()
        if isinstance(self._executor, ProcessPoolExecutor):
            # Python warns of any fork with threads; `_can_fork` has looked at them.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                return self._executor.submit(_solve_into_slot, block, self._free.pop())
        if self._executor is not None:
            return super().submit(block)
        future: Future[BatchResult] = Future()
        start = time.perf_counter()
        future.set_result(self.job.solve(self.source.read(block)))
        self._times.append((time.perf_counter() - start) / len(block))
        return future

    def receive(self, future: Any) -> BatchResult:
        answer = future.result()
        if isinstance(answer, BatchResult):
            return answer
        slot, part = answer
        part.x, part.y = self.view(slot, len(part))
        self._free.append(slot)  # the part is stored before anything else is submitted
        return part

    def _should_share(self) -> bool:
        count = self.source.count
        if self.workers == 1 or count == 1 or (count >= _MANY and len(self._times) < PROBES):
            return False
        return count < _MANY or statistics.median(self._times) * count > _WORTH_SHARING

    def _start(self) -> None:
        if not (self._times and self.job.self_contained and _can_fork()):
            self._executor = ThreadPoolExecutor(self.workers, "lbfw")
            return
        (m, n), slots = self.job.shape, (self.in_flight, self.block_size)
        self._x, self._y = (
            _shared((*slots, n), self.job.x_dtype),
            _shared((*slots, m), self.job.y_dtype),
        )
        self._free = list(range(self.in_flight))
        context = multiprocessing.get_context("fork")
        self._executor = ProcessPoolExecutor(self.workers, context, _inherit, (self,))

    def recover(self, error: BaseException) -> None:
        if isinstance(self._executor, ProcessPoolExecutor):  # a process died; threads will not
            self._executor.shutdown()
            self._executor = ThreadPoolExecutor(self.workers, "lbfw")

    def close(self) -> None:
        super().close()
        for process in list((getattr(self._executor, "_processes", None) or {}).values()):
            process.kill()  # it may be in the middle of a block that nobody now wants
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)
