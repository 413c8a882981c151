"""Hand a job to an executor's workers once each, and then only blocks of columns."""

import functools
import os
import pickle
import sys
import tempfile
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from numba import cloudpickle  # by value, so that a notebook's own operator can travel

from lbfw._batch.job import Column, Job, Source
from lbfw._compiled.system import cores
from lbfw._results.batch import BatchResult

# Blocks for each worker: in all, so that they finish together, and in flight, so that none waits.
_BLOCKS, _IN_FLIGHT = 16, 4

# A block's results stay within this many bytes and columns.
_BLOCK_BYTES, _BLOCK_COLUMNS = 2 << 20, 64


class Courier:
    """For threads, which share the job itself."""

    def __init__(self, executor: Any, job: Job, source: Source) -> None:
        self._executor, self.job, self.source = executor, job, source
        self.workers = getattr(executor, "_max_workers", None) or cores()

    @property
    def in_flight(self) -> int:
        """The most blocks that may be under way."""
        return _IN_FLIGHT * self.workers

    @property
    def block_size(self) -> int:
        fitting = _BLOCK_BYTES // (sum(self.job.shape) * self.job.y_dtype.itemsize)
        return max(min(self.source.count // (_BLOCKS * self.workers), fitting, _BLOCK_COLUMNS), 1)

    def submit(self, block: range) -> Any:
        """Start on these columns, and return a future to `receive`."""
        return self._executor.submit(self.job.solve, self.source.read(block))

    def receive(self, future: Any) -> BatchResult:
        return future.result()

    def recover(self, error: BaseException) -> None:
        """Prepare to submit a block again after this error."""

    def close(self) -> None:
        self.job.cancel()


@functools.lru_cache(maxsize=2)
def _load(parcel: str | bytes) -> Job:
    return pickle.loads(parcel if isinstance(parcel, bytes) else Path(parcel).read_bytes())


def _solve_from(parcel: str | bytes, columns: list[Column]) -> BatchResult:
    return _load(parcel).solve(columns)


class _Processes(Courier):
    """An executor cannot address its workers, so each reads the job from a private file."""

    def __init__(self, executor: Executor, job: Job, source: Source) -> None:
        super().__init__(executor, job, source)
        self._folder = tempfile.TemporaryDirectory(prefix="lbfw-")
        self._file = Path(self._folder.name, os.urandom(8).hex())
        self._file.write_bytes(cloudpickle.dumps(job))
        self._parcel: str | bytes = str(self._file)

    def submit(self, block: range) -> Any:
        return self._executor.submit(_solve_from, self._parcel, self.source.read(block))

    def recover(self, error: BaseException) -> None:
        if isinstance(error, OSError):  # a worker on another machine: send the job with each block
            self._parcel = self._file.read_bytes()

    def close(self) -> None:
        self._folder.cleanup()


def courier_for(executor: Any, job: Job, source: Source) -> Courier:
    """Return the courier that suits what the user passed."""
    distributed = sys.modules.get("distributed")  # if it was never imported, this is no Client
    if distributed is not None and isinstance(executor, distributed.Client):
        from lbfw._batch.cluster import Cluster

        return Cluster(executor, job, source)
    if isinstance(executor, ThreadPoolExecutor):
        return Courier(executor, job, source)
    if isinstance(executor, Executor):
        return _Processes(executor, job, source)
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask Client, got {executor!r}"
    )
