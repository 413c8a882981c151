"""L-BFGS: the product of a gradient with an inverse Hessian that the last few steps have taught.

Nocedal, "Updating quasi-Newton matrices with limited storage" (1980). A pair is a step s and the
change y that it made in the gradient. Single precision is enough for a direction, and halves the
memory traffic.
"""

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import TINY
from lbfw._types import SingleMatrix, SingleVector, Vector

# Rows are this much longer than they need be, so that they do not compete for the same cache sets.
_PADDING = 16


def single_rows(count: int, size: int) -> SingleMatrix:
    return np.empty((count, size + _PADDING), np.float32)


@compiled
def single_dot(size: int, a: SingleVector, b: SingleVector) -> float:
    wide_vectors()
    total = np.float32(0)
    for i in range(size):
        total += a[i] * b[i]
    return np.float64(total)


@compiled
def _add(size: int, out: SingleVector, alpha: float, a: SingleVector) -> None:
    wide_vectors()
    factor = np.float32(alpha)
    for i in range(size):
        out[i] += factor * a[i]


@struct
class Lbfgs(Struct):
    """Pair number k is in row ``k % memory``."""

    memory: int
    pairs: int  # so far
    gamma: float  # the inverse Hessian before any pair, as a multiple of I
    metric: SingleVector  # or of this diagonal, unless it is empty
    direction: SingleVector
    steps: SingleMatrix
    changes: SingleMatrix
    curvatures: Vector  # ⟨s, y⟩; a pair is skipped unless that is above zero
    alphas: Vector

    def __init__(self, memory: int, size: int, gamma: float) -> None:
        self.memory = memory
        self.gamma = gamma
        self.direction = np.empty(size, np.float32)
        self.steps = single_rows(memory, size)
        self.changes = single_rows(memory, size)
        self.curvatures = np.empty(memory)
        self.alphas = np.empty(memory)

    def set_metric(self, diagonal: Vector) -> None:
        """Take this shape for the inverse Hessian before any pair."""
        self.metric = (diagonal / (diagonal.mean() + TINY)).astype(np.float32)

    @compiled
    def precondition(self, size: int) -> None:
        """Multiply the direction by the inverse Hessian before any pair."""
        wide_vectors()
        gamma = np.float32(self.gamma)
        for i in range(size):
            self.direction[i] *= gamma
        for i in range(self.metric.size):
            self.direction[i] *= self.metric[i]

    @compiled
    def two_loop(self, size: int) -> None:
        """Multiply the first `size` entries of the direction by the inverse Hessian."""
        direction = self.direction
        oldest = larger(self.pairs - self.memory, 0)
        for k in range(self.pairs - 1, oldest - 1, -1):
            row = k % self.memory
            if self.curvatures[row] > 0:
                self.alphas[row] = (
                    single_dot(size, direction, self.steps[row]) / self.curvatures[row]
                )
                _add(size, direction, -self.alphas[row], self.changes[row])
        self.precondition(size)
        for k in range(oldest, self.pairs):
            row = k % self.memory
            if self.curvatures[row] > 0:
                beta = single_dot(size, direction, self.changes[row]) / self.curvatures[row]
                _add(size, direction, self.alphas[row] - beta, self.steps[row])
