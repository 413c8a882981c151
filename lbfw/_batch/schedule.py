"""Keep workers supplied with blocks of columns, a bounded number at a time."""

import queue
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

from lbfw._batch.couriers import Courier
from lbfw._results.batch import BatchResult

#: This many columns go first, one to a block, so that a courier can learn what one costs.
PROBES = 2

# A block whose worker was lost is sent this many times in all.
_TRIES = 3

# Seconds of one wait for a block. Between waits Windows can deliver Ctrl-C, and a cluster that
# has grown gets more work.
_WAIT = 0.1


def completed(courier: Courier) -> Generator[tuple[range, BatchResult], None, None]:
    """Yield each block of columns with its results, as they come."""
    count, begun = courier.source.count, 0
    again: list[tuple[range, int]] = []
    flying: dict[Any, tuple[range, int]] = {}
    landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while begun < count or again or flying:
            courier.refresh()
            if (begun < count or again) and len(flying) < courier.in_flight and landed.empty():
                size = 1 if begun < PROBES else courier.block_size
                block, tries = again.pop() if again else (range(begun, min(begun + size, count)), 1)
                begun = max(begun, block.stop)
                try:
                    future = courier.submit(block)
                except (BrokenExecutor, CancelledError) as error:
                    outcome: BatchResult | Exception = error
                else:
                    flying[future] = block, tries
                    future.add_done_callback(landed.put)
                    continue
            else:
                try:
                    future = landed.get(timeout=_WAIT)
                except queue.Empty:
                    continue
                block, tries = flying.pop(future)
                try:
                    outcome = courier.receive(future)
                except Exception as error:
                    outcome = error
            if isinstance(outcome, BatchResult):
                yield block, outcome
            elif tries < _TRIES:
                courier.recover(outcome)
                again.append((block, tries + 1))
            else:
                message = f"its worker failed: {type(outcome).__name__}: {outcome}"
                yield block, courier.job.collect([message] * len(block))
    finally:
        for future in flying:
            future.cancel()
