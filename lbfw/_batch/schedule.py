"""Keep workers supplied with blocks of columns, a bounded number at a time."""

import queue
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

from lbfw._batch.backends import Backend
from lbfw._results.batch import BatchResult

#: This many columns go first, one to a block, so that a backend can learn what one costs.
PROBES = 2

# A block whose worker was lost is sent this many times in all.
_TRIES = 3

# Seconds of one wait for a block. Between waits Windows can deliver Ctrl-C, and a cluster that
# has grown gets more work.
_WAIT = 0.1


def completed(backend: Backend) -> Generator[tuple[range, BatchResult], None, None]:
    """Yield each block of columns with its results, as they come."""
    count = backend.source.count
    submitted = 0
    retries: list[tuple[range, int]] = []
    pending: dict[Future[Any], tuple[range, int]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    try:
        while submitted < count or retries or pending:
            backend.refresh()
            if (
                (submitted < count or retries)
                and len(pending) < backend.in_flight
                and finished.empty()
            ):
                size = 1 if submitted < PROBES else backend.job.block_size or backend.block_size
                if retries:
                    block, tries = retries.pop()
                else:
                    block = range(submitted, min(submitted + size, count))
                    tries = 1
                    submitted = block.stop
                try:
                    future = backend.submit(block)
                except (BrokenExecutor, CancelledError) as error:
                    outcome: BatchResult | Exception = error
                else:
                    pending[future] = block, tries
                    future.add_done_callback(finished.put)
                    continue
            else:
                try:
                    future = finished.get(timeout=_WAIT)
                except queue.Empty:
                    continue
                block, tries = pending.pop(future)
                try:
                    outcome = backend.receive(future)
                except Exception as error:
                    outcome = error
            if isinstance(outcome, BatchResult):
                yield block, outcome
            elif tries < _TRIES:
                backend.recover(outcome)
                retries.append((block, tries + 1))
            else:
                message = f"its worker failed: {type(outcome).__name__}: {outcome}"
                yield block, backend.job.failure(message, len(block))
    finally:
        for future in pending:
            future.cancel()
