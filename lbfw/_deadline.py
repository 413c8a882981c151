"""`max_time`, for the long work that takes no steps: factorisations, and the loops of a proof.

Such work goes in short pieces, between which Python hears Ctrl-C. It lies far below the monitor,
so it finds the deadline here, where each thread has its own.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Protocol

# Work goes on for this many nanoseconds past the deadline, so that most runs end with a gap.
_GRACE = 200_000_000

# A piece of a product of matrices has about this many multiplications: a tenth of a second.
_PIECE = 2e9

_this_thread = threading.local()


class _Timed(Protocol):
    deadline: int  # on the monotonic clock


class OverdueError(Exception):
    """The time ran out in work that is of no use unless it is finished."""


@contextlib.contextmanager
def heeding(timed: _Timed | None) -> Iterator[None]:
    """In this context, long work ends at this deadline; or with None, at none."""
    before = getattr(_this_thread, "timed", None)
    _this_thread.timed = timed
    try:
        yield
    finally:
        _this_thread.timed = before


def is_overdue() -> bool:
    timed = getattr(_this_thread, "timed", None)
    return timed is not None and time.monotonic_ns() - _GRACE > timed.deadline


def pieces(count: int, multiplications: float, most: float = math.inf) -> Iterator[slice]:
    """Cut `count` items, of so many multiplications each, into short runs of at `most` so many.

    Between two, raise `OverdueError` if the time has run out.
    """
    length = int(min(_PIECE / (multiplications + 1) + 1, most))
    for first in range(0, count, length):
        if first and is_overdue():
            raise OverdueError
        yield slice(first, min(first + length, count))
