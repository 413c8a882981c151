"""Hand a job to the workers of a Dask cluster.

It travels as a worker plugin, which reaches each worker once, replacements included, and stays.
Scattered data would not: Dask drops spare copies of it, and cannot replace the last.
"""

import contextlib
import functools
import uuid
from typing import Any

import distributed

from lbfw._batch.couriers import Courier
from lbfw._batch.job import Column, Job, Source
from lbfw._results.batch import BatchResult


class _Holder(distributed.WorkerPlugin):
    def __init__(self, job: Job) -> None:
        self.job = job

    def teardown(self, worker: Any) -> None:
        self.job.cancel()


def _solve(name: str, columns: list[Column]) -> BatchResult:
    holder: Any = distributed.get_worker().plugins[name]
    return holder.job.solve(columns)


class Cluster(Courier):
    def __init__(self, client: Any, job: Job, source: Source) -> None:
        super().__init__(client, job, source)
        self.workers = max(sum(client.nthreads().values()), 1)
        self._name = f"lbfw-{uuid.uuid4().hex}"
        client.register_plugin(_Holder(job), self._name)

    def submit(self, block: range) -> Any:
        # In a partial, the columns are opaque to Dask's search of arguments for task keys.
        task = functools.partial(_solve, self._name, self.source.read(block))
        return self._executor.submit(task, pure=False)

    def close(self) -> None:
        # A worker that is lost just now must not cost the results, which are all in.
        with contextlib.suppress(OSError):
            self._executor.unregister_worker_plugin(self._name)
