"""A convex function as a sum of maxima over simple sets, which is how a Newton method takes it.

A piece of the function of z is the most that

    ⟨u, z[entries] − centres⟩ − Σ curvatures u² / 2 − ψ(u)

reaches for least ≤ u ≤ most, with each run of u within its radius. So w |z| has |u| ≤ w, the bound
z ≥ a has u ≤ 0 and a centre of a, and ρ z² / 2 has a curvature of 1 / ρ.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lbfw._types import Array

#: Given u, returns ψ′ and ψ″ at each entry.
Bend = Callable[[Array], tuple[Array, Array]]


class Piece(NamedTuple):
    """Each field has a number for each of the `entries`, or one for all."""

    entries: Array
    centres: Array | float = 0.0
    curvatures: Array | float = 0.0
    least: Array | float = -math.inf
    most: Array | float = math.inf
    radii: Array | float = math.inf
    begins_run: Array | bool = True

    def where(self, is_kept: Array) -> "Piece":
        """Return the piece on some of its entries, which must make whole runs."""
        return Piece._make(each[is_kept] if isinstance(each, np.ndarray) else each for each in self)


class Rows(NamedTuple):
    """Pieces one after another, with a number for each entry in every field."""

    entries: Array
    centres: Array
    curvatures: Array
    least: Array
    most: Array
    radii: Array
    begins_run: Array


def joined(pieces: Sequence[Piece | Rows]) -> Rows:
    size = sum(piece.entries.size for piece in pieces)
    whole = Rows._make([np.empty(size, np.intp), *np.empty((5, size)), np.empty(size, bool)])
    start = 0
    for piece in pieces:
        part = slice(start, start + piece.entries.size)
        for field, values in zip(whole, piece, strict=True):
            field[part] = values
        start = part.stop
    return whole
