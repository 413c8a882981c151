"""The state of one value of λ."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import assign
from lbfw._types import Array, Vector

# Two lanes point at most this many times as far as they are apart.
_LONGEST_REACH = 20.0


class Anchor(NamedTuple):
    """Exact products at an x. y is about the loss's slope at a λ of 1."""

    x: Array
    residual: Array
    y: Array
    v: Array  # Aᵀy


@struct
class Lane(Struct):
    """It has vectors once it is anchored, or follows another."""

    lam: float
    aim: float  # for the error of its `Face`
    error: float
    rounds: int  # with those of any lanes before it that have no place
    anchored: int  # those that it had when it was last anchored, or began
    is_due: bool  # whether it is expected to have met its aim
    has_stepped: bool  # whether x is from a round that has yet to be counted
    is_stuck: bool  # whether its last model could not be solved
    multiple: float  # of a shared Hessian, that stands for its own

    x: Vector
    v: Vector  # Aᵀy where that has been measured, and else a guess

    # Of the last x that was accepted.
    last_x: Vector
    residual: Vector
    y: Vector
    cost: float

    # The anchor's, from which v is measured.
    known_y: Vector
    known_v: Vector

    def __init__(self, lam: float, aim: float, place: int | None = None) -> None:
        """Its place among the caller's values is None if it only shortens the way to one."""
        self.lam = lam
        self.aim = aim
        self.error = math.inf
        self.multiple = 1.0
        self.place = place
        self.tries = 0  # proofs that have failed although no column was missing

    def anchor(self, anchor: Anchor, cost: float) -> None:
        """Start again from there."""
        self.x, self.last_x, self.v = anchor.x.copy(), anchor.x.copy(), anchor.v.copy()
        self.residual, self.y = anchor.residual.copy(), anchor.y.copy()
        self.known_y, self.known_v = anchor.y, anchor.v
        self.cost = cost
        self.is_due = False
        self.anchored = self.rounds

    def release(self) -> None:
        """Free the vectors."""
        self.x = self.last_x = self.v = self.known_v = np.empty(0)
        self.residual = self.y = self.known_y = np.empty(0)

    def follow(self, last: "Lane", earlier: "Lane", lowers: Array, uppers: Array) -> None:
        """Start where two lanes point. Between changes of its support, x is about linear in λ."""
        self.x, self.last_x, self.v = np.empty((3, last.x.size))
        self.residual, self.y = last.residual.copy(), last.y.copy()
        self.known_y, self.known_v = last.known_y, last.known_v
        self.cost = last.cost
        self.multiple = last.multiple
        self.anchored = self.rounds = last.rounds if last.place is None else 0
        _extrapolate(self, last, earlier, lowers, uppers)


@compiled
def _extrapolate(lane: Lane, last: Lane, earlier: Lane, lowers: Vector, uppers: Vector) -> None:
    wide_vectors()
    apart = last.lam - earlier.lam
    reach = smaller((lane.lam - last.lam) / apart, _LONGEST_REACH) if apart < 0 else 0.0
    assign(lane.last_x, 1.0, last.x)
    for j in range(lane.v.size):
        lane.v[j] = last.v[j] + reach * (last.v[j] - earlier.v[j])
    for j in range(lane.x.size):
        x = last.x[j] + reach * (last.x[j] - earlier.x[j])
        lane.x[j] = larger(smaller(x if x * last.x[j] > 0 else 0.0, uppers[j]), lowers[j])
