"""Keep workers supplied with blocks of columns, a bounded number at a time."""

import itertools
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


def completed(courier: Courier) -> Generator[tuple[range, BatchResult], None, None]:
    """Yield each block of columns with its results, as they come."""
    count = courier.source.count
    edges = [*range(min(PROBES, count)), *range(PROBES, count, courier.block_size), count]
    waiting = [(range(*ends), 1) for ends in itertools.pairwise(edges)][::-1]
    flying: dict[Any, tuple[range, int]] = {}
    landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while waiting or flying:
            if waiting and len(flying) < courier.in_flight and landed.empty():
                block, tries = waiting.pop()
                try:
                    future = courier.submit(block)
                except (BrokenExecutor, CancelledError) as error:
                    outcome: BatchResult | Exception = error
                else:
                    flying[future] = block, tries
                    future.add_done_callback(landed.put)
                    continue
            else:
                future = landed.get()
                block, tries = flying.pop(future)
                try:
                    outcome = courier.receive(future)
                except Exception as error:
                    outcome = error
            if isinstance(outcome, BatchResult):
                yield block, outcome
            elif tries < _TRIES:
                courier.recover(outcome)
                waiting.append((block, tries + 1))
            else:
                message = f"its worker failed: {type(outcome).__name__}: {outcome}"
                yield block, courier.job.collect([message] * len(block))
    finally:
        for future in flying:
            future.cancel()
