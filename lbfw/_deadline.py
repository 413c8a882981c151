"""Ctrl-C and `max_time`, for the long work that takes no steps: factorisations, and least squares.

Such work goes in short pieces, between which Python hears Ctrl-C. It lies far below the monitor,
so it finds the deadline here, where each thread has its own. Past that, it returns what it has.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from lbfw._types import Array

# Work goes on for this many nanoseconds past the deadline, so that most runs end with a gap.
_GRACE = 100_000_000

#: A piece has about this many multiplications, which take BLAS a tenth of a second.
PIECE = 2.5e9

_this_thread = threading.local()


class _Clock(Protocol):
    deadline: int  # on the monotonic clock

    def should_halt(self) -> bool: ...


class Deadline:
    """That of a monitor. Once it `has_cut` any work short, nothing that follows is a proof."""

    def __init__(self, clock: _Clock) -> None:
        self.clock = clock
        self.has_cut = False


@contextlib.contextmanager
def heeding(clock: _Clock) -> Iterator[Deadline]:
    """In this context, `must_stop` goes by this monitor."""
    before = getattr(_this_thread, "deadline", None)
    _this_thread.deadline = Deadline(clock)
    try:
        yield _this_thread.deadline
    finally:
        _this_thread.deadline = before


def must_stop() -> bool:
    """Whether the caller should cut its work short."""
    deadline = getattr(_this_thread, "deadline", None)
    if deadline is None or time.monotonic_ns() - _GRACE < deadline.clock.deadline:
        return False
    deadline.has_cut = True
    return deadline.clock.should_halt()


def pieces(count: int, multiplications: float, most: float = math.inf) -> Iterator[slice]:
    """Yield short runs of `count` items, of so many multiplications each, until time runs out."""
    length = int(min(PIECE / (multiplications + 1) + 1, most))
    for first in range(0, count, length):
        if length < count and must_stop():
            return
        yield slice(first, min(first + length, count))


def product(left: Array, right: Array) -> Array:
    """Return left @ right, with zeros for the rows that there was no time for."""
    out = np.zeros((len(left), right.shape[1]))
    for rows in pieces(len(left), right.size):
        np.matmul(left[rows], right, out=out[rows])
    return out
