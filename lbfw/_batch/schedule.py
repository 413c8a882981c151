"""Keep workers supplied with blocks of columns, a bounded number at a time."""

import queue
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

from lbfw._batch.backends import WAIT, Backend
from lbfw._results.batch import BatchResult

#: This many columns go first, one to a block, so that a backend can learn what one costs.
PROBES = 2

# A block whose worker was lost is sent this many times in all.
_TRIES = 3

_Outcome = tuple[range, BatchResult]


class _Attempt(NamedTuple):
    block: range
    tries: int = 1  # with this one


class _Schedule:
    """Each column is fresh, or in a block that is pending, due for a retry or given out as done."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._fresh = range(backend.source.count)
        self._retries: list[_Attempt] = []
        self._pending: dict[Future[Any], _Attempt] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._refusal: Exception | None = None  # why the executor takes no more work

    def outcomes(self) -> Iterator[_Outcome]:
        while self._pending or self._has_more_to_send():
            self._backend.refresh()
            has_room = len(self._pending) < self._backend.in_flight
            if self._has_more_to_send() and has_room and self._finished.empty():
                self._send(self._next_attempt())
            else:
                yield from self._receive()
        while self._refusal is not None and (self._fresh or self._retries):
            yield self._failure(self._next_attempt().block, self._refusal)

    def cancel(self) -> None:
        for future in self._pending:
            self._backend.cancel(future)

    def _has_more_to_send(self) -> bool:
        return self._refusal is None and bool(self._fresh or self._retries)

    def _next_attempt(self) -> _Attempt:
        if self._retries:
            return self._retries.pop()
        size = self._backend.job.block_size or self._backend.block_size
        if self._fresh.start < PROBES:
            size = 1
        block = self._fresh[:size]
        self._fresh = self._fresh[size:]
        return _Attempt(block)

    def _send(self, attempt: _Attempt) -> None:
        try:
            columns = self._backend.source.read(attempt.block)
        except Exception as error:
            if self._backend.disconnection() is None:  # or else B may have gone with the workers
                raise
            return self._stop_sending(attempt, error)
        try:
            future = self._backend.submit(attempt.block, columns)
        except Exception as error:
            return self._stop_sending(attempt, error)
        self._pending[future] = attempt
        future.add_done_callback(self._finished.put)

    def _stop_sending(self, attempt: _Attempt, error: Exception) -> None:
        """Note a refusal. An executor that was shut down from the start is the caller's mistake."""
        self._refusal = self._backend.disconnection() or error
        is_first = attempt == _Attempt(range(1))
        if is_first and not isinstance(error, BrokenExecutor):
            raise self._refusal
        self._retries.append(attempt)

    def _receive(self) -> Iterator[_Outcome]:
        """Wait briefly for a block, and yield it unless it is to be sent again."""
        try:
            future = self._finished.get(timeout=WAIT)
        except queue.Empty:
            if (error := self._backend.disconnection()) is not None:  # so none will ever finish
                self._refusal = error
                self._retries += self._pending.values()
                self._pending.clear()
            return
        block, tries = self._pending.pop(future)
        try:
            part = self._backend.receive(future)
        except Exception as error:
            if tries == _TRIES:
                yield self._failure(block, error)
            else:
                self._backend.recover(error)
                self._retries.append(_Attempt(block, tries + 1))
        else:
            yield block, part

    def _failure(self, block: range, error: Exception) -> _Outcome:
        message = f"its worker failed: {type(error).__name__}: {error}"
        return block, self._backend.job.failure(message, len(block))


def completed(backend: Backend) -> Generator[_Outcome, None, None]:
    """Yield each block of columns with its results, as they come.

    If the executor ends midway, the columns that it has not finished come as failures.
    """
    schedule = _Schedule(backend)
    try:
        yield from schedule.outcomes()
    finally:
        schedule.cancel()
