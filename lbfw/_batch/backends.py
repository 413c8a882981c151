"""Hand a job to an executor's workers once each, and then only blocks of columns."""

import contextlib
from concurrent.futures import Executor, Future
from typing import Any

from lbfw._batch.job import BatchJob, Columns, Source
from lbfw._batch.job_file import FileReference, JobFile, solve_from
from lbfw._batch.worker import solve_block
from lbfw._compiled.blas import serial_blas
from lbfw._compiled.limits import cores
from lbfw._results.batch import BatchResult

# Blocks for each worker: in all, so that they finish together, and in flight, so that none waits.
_BLOCKS = 16
_IN_FLIGHT = 4

# A block's results stay within this many bytes and columns.
_BLOCK_BYTES = 2 << 20
_BLOCK_COLUMNS = 64

#: Seconds of one wait for the workers. Between waits Windows can deliver Ctrl-C, a cluster that has
#: grown gets more work, and a client that has closed is noticed.
WAIT = 0.1


class Backend:
    """What `completed` needs of a way to reach workers. These ones share the job itself."""

    def __init__(self, executor: Any, job: BatchJob, source: Source) -> None:
        self._executor = executor
        self.job = job
        self.source = source
        self.workers = getattr(executor, "_max_workers", None) or cores()
        self._exits = contextlib.ExitStack()

    @property
    def in_flight(self) -> int:
        """The most blocks that may be under way."""
        return _IN_FLIGHT * self.workers

    @property
    def block_size(self) -> int:
        return self._bounded(self.source.count // (_BLOCKS * self.workers))

    def _bounded(self, columns: int) -> int:
        fitting = _BLOCK_BYTES // (sum(self.job.shape) * self.job.dtype.itemsize)
        return max(min(columns, fitting, _BLOCK_COLUMNS), 1)

    def refresh(self) -> None:
        """Count the workers again, if they come and go."""

    def disconnection(self) -> Exception | None:
        """Return the reason, if no future will finish any more."""
        return None

    def submit(self, block: range, columns: Columns) -> Future[Any]:
        """Start on the block's columns, and return a future to `receive`."""
        return self._executor.submit(solve_block, self.job, columns)

    def receive(self, future: Future[Any]) -> BatchResult:
        return future.result()

    def cancel(self, future: Future[Any]) -> None:
        future.cancel()

    def recover(self, error: BaseException) -> None:
        """Prepare to submit a block again after this error."""

    def close(self) -> None:
        with self._exits:
            self.job.cancel()


class Threads(Backend):
    def __init__(self, executor: Executor, job: BatchJob, source: Source) -> None:
        super().__init__(executor, job, source)
        self._exits.enter_context(serial_blas())  # or each block would lift the others' limit


class Processes(Backend):
    def __init__(self, executor: Executor, job: BatchJob, source: Source) -> None:
        super().__init__(executor, job, source)
        self._file = self._exits.enter_context(contextlib.closing(JobFile(job)))
        self._sent: FileReference | bytes = self._file.reference

    def submit(self, block: range, columns: Columns) -> Future[Any]:
        return self._executor.submit(solve_from, self._sent, columns)

    def recover(self, error: BaseException) -> None:
        if isinstance(error, OSError):  # a worker on another machine: send the job with each block
            self._sent = self._file.contents()
