"""Hand a job to the workers of a Dask cluster.

It travels as a worker plugin, which reaches each worker once, replacements included, and stays.
Scattered data would not: Dask drops spare copies of it, and cannot replace the last.
"""

import contextlib
import functools
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent import futures
from typing import Any

import cloudpickle
import distributed

from lbfw._batch.backends import WAIT, Backend
from lbfw._batch.job import BatchJob, Columns, Source
from lbfw._batch.worker import solve_block
from lbfw._compiled.blas import serial_blas
from lbfw._results.batch import BatchResult

# Seconds between counts of the cluster's threads, each of which is a call to the scheduler.
_RECOUNT = 0.5


def _plugins(name: str, owner: str, pickled: bytes) -> tuple[Any, Any]:
    """Return the scheduler's plugin and the workers'.

    No worker can start while a plugin fails to load. So these classes are local, which makes
    them travel by value and need no lbfw, and the job stays in bytes until a task asks for it.
    """

    class Holder(distributed.WorkerPlugin):
        def __init__(self, pickled: bytes) -> None:
            self._pickled = pickled
            self._job: Any = None

        def setup(self, worker: Any) -> None:
            self._lock = threading.Lock()

        def job(self) -> Any:
            with self._lock:
                if self._job is None:
                    self._job = pickle.loads(self._pickled)
                    self._pickled = b""
            return self._job

        def teardown(self, worker: Any) -> None:
            if self._job is not None:
                self._job.cancel()

    class Sweeper(distributed.SchedulerPlugin):
        """Removes both plugins if the client is killed."""

        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.loop.add_callback(scheduler.remove_plugin, name)
                if name in scheduler.worker_plugins:
                    scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, name)

    return Sweeper(), Holder(pickled)


def _load(name: str, dask_worker: Any) -> None:
    if name in dask_worker.plugins:  # one that is just starting gets it in a moment
        dask_worker.plugins[name].job()


def _solve(name: str, columns: Columns) -> BatchResult:
    holder: Any = distributed.get_worker().plugins[name]
    return solve_block(holder.job(), columns)


class Cluster(Backend):
    def __init__(self, client: Any, job: BatchJob, source: Source) -> None:
        super().__init__(client, job, source)
        if client.asynchronous:
            raise TypeError("executor must be a Dask Client without asynchronous=True")
        self._name = name = f"lbfw-{uuid.uuid4().hex}"
        self._next_count = 0.0
        sweeper, holder = _plugins(name, client.id, cloudpickle.dumps(job))
        try:
            self._exits.enter_context(serial_blas())  # workers may be threads of this process
            self._register(sweeper, client.unregister_scheduler_plugin)
            self._register(holder, client.unregister_worker_plugin)
            # What the workers cannot import raises here, and not in each column.
            for outcome in self._ask(client.run, _load, name, on_error="return").values():
                if isinstance(outcome, Exception) and not isinstance(outcome, OSError):
                    raise outcome
        except BaseException:
            self.close()
            raise
        self.refresh()

    def disconnection(self) -> Exception | None:
        if self._executor.status in ("closing", "closed"):
            return ConnectionError("the Dask client is closed")
        return None

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method that waits for the scheduler; raise an `OSError` if the client closes.

        Called from here, it would wait for ever on an event loop that stops meanwhile. Called
        on that loop, it returns something to await.
        """
        answer: futures.Future[Any] = futures.Future()

        async def relay() -> None:
            try:
                answer.set_result(await method(*arguments, **options))
            except Exception as error:
                answer.set_exception(self.disconnection() or error)

        if self.disconnection() is None:
            self._executor.loop.add_callback(relay)
        while not answer.done():
            if (error := self.disconnection()) is not None:
                raise error
            futures.wait([answer], WAIT)
        return answer.result()

    def _register(self, plugin: Any, unregister: Any) -> None:
        def remove() -> None:
            # It may never have arrived, and a worker that is lost must not cost the results.
            with contextlib.suppress(OSError, KeyError, ValueError):
                self._ask(unregister, self._name)

        self._exits.callback(remove)
        self._ask(self._executor.register_plugin, plugin, self._name)

    def refresh(self) -> None:
        if time.monotonic() >= self._next_count:
            with contextlib.suppress(OSError):
                threads = self._ask(self._executor.nthreads)
                self.workers = max(sum(threads.values()), 1)
            self._next_count = time.monotonic() + _RECOUNT

    def submit(self, block: range, columns: Columns) -> Any:
        # In a partial, the columns are opaque to Dask's search of arguments for task keys.
        task = functools.partial(_solve, self._name, columns)
        return self._executor.submit(task, pure=False)

    def receive(self, future: Any) -> BatchResult:
        return self._ask(future.result)

    def cancel(self, future: Any) -> None:
        with contextlib.suppress(OSError):
            self._ask(future.cancel)
