"""Choose the backend for an executor."""

import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from lbfw._batch.backends import Backend, Processes, Threads
from lbfw._batch.job import BatchJob, Source
from lbfw._batch.local import ThisMachine


def backend_for(executor: Any, job: BatchJob, source: Source) -> Backend:
    """Return the backend that suits what the user passed."""
    if executor is None:
        return ThisMachine(job, source)
    distributed = sys.modules.get("distributed")  # if it was never imported, this is no Client
    if distributed is not None and isinstance(executor, distributed.Client):
        from lbfw._remote.cluster import Cluster

        return Cluster(executor, job, source)
    if isinstance(executor, ThreadPoolExecutor):
        return Threads(executor, job, source)
    if isinstance(executor, Executor):
        return Processes(executor, job, source)
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask Client, got {executor!r}"
    )
