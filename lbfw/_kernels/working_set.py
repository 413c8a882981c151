"""A growing set of chosen columns."""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner
from lbfw._compiled.system import wide_vectors
from lbfw._kernels.task import Task
from lbfw._kernels.vectors import pull
from lbfw._types import Address, Array

# Few scores pass, so a block of this many is tested with vector instructions before any one.
_BLOCK = 32


class Columns(NamedTuple):
    """The chosen columns, `chosen[:span[1]]`, and products that have one entry for each of them.

    A real dense matrix has them copied to a store: `copy` stores those from `span[0]` on, and
    `scan` is a rough Aᴴy over all columns. For other operators `copy` is zero, `scan` is exact,
    and `adjoint` has to compute every entry anyway, which it leaves in `whole`.
    """

    forward: Address
    adjoint: Address
    scan: Address
    copy: Address
    chosen: Array
    span: Array
    whole: Array


@inner
def extend(columns: Columns, count: int) -> None:
    """Take up the columns that have been written to `chosen`, up to `count`."""
    columns.span[0], columns.span[1] = columns.span[1], count
    if columns.copy and count > columns.span[0]:
        call(columns.copy, columns.whole, columns.whole)


@inner
def silence(scores: Array, index: Array, width: int) -> None:
    """Zero the scores of these groups, so that they are not chosen twice."""
    for j in index:
        scores[np.int64(j) * width] = scores[np.int64(j) * width + width - 1] = 0.0


@inner
def choose(task: Task, columns: Columns, scores: Array, bar: float, share: float, room: int) -> int:
    """Add the groups that pull harder than bar + share w; return the count, or −1 past `room`."""
    wide_vectors()
    width, nonneg, count = task.width, task.nonneg, columns.span[1]
    for start in range(0, task.weights.size, _BLOCK):
        weights, block = task.weights[start : start + _BLOCK], scores[start * width :]
        if width == 1 and weights.size == _BLOCK:
            passing = False
            for j in range(_BLOCK):
                passing |= abs(block[j]) > bar + share * weights[j]
            if not passing:
                continue
        for j in range(weights.size):
            if pull(block, j, width, nonneg) > bar + share * weights[j]:
                if count == room:
                    return -1
                columns.chosen[count] = start + j
                count += 1
    extend(columns, count)
    return count
