"""Rows of the Gram matrix AᴴA, each made by two products when it is first asked for."""

import numpy as np

from lbfw._estimation.linear import Linear, square
from lbfw._types import Array

# The most rows that a support may need, and the most numbers in them.
_MOST_ROWS, _MOST_NUMBERS = 500, 10_000_000

# An entry under this share of its row's largest is rounding. A blur's rows are then short.
_NEGLIGIBLE = 1e-14

# Columns with a cosine above this are neighbours: noise can put a spike on the wrong one.
_NEIGHBOURLY = 0.5

# Whether there are any is judged from this many columns.
_SAMPLE = 4

#: This many of a column's closest neighbours are remembered.
NEIGHBOURS = 6


class Gram:
    def __init__(self, model: Linear) -> None:
        self.model, stored = model, model.problem.survey.matrix is not None
        self._squares = model.squares.copy() if stored else np.full(model.n, np.nan)
        self._rows: dict[int, tuple[Array, Array]] = {}  # the places and values of the nonzeros
        self._neighbours: dict[int, Array] = {}
        self._spread = np.zeros(model.n, model.dtype)

    def _column(self, j: int) -> Array:
        return self.model.problem.model.columns(np.array([j * self.model.width]))[0]

    def _row(self, j: int) -> tuple[Array, Array]:
        if j not in self._rows:
            row = self.model.rmatvec(self._column(j))
            sizes = np.abs(row) / np.sqrt(self.model.squares)
            places = np.flatnonzero(sizes > _NEGLIGIBLE * np.sqrt(row[j].real))
            self._rows[j], self._squares[j] = (places, row[places]), row[j].real
        return self._rows[j]

    def block(self, columns: Array, entries: Array) -> Array:
        """Return these entries of Aᴴ aⱼ, in a row for each j of `columns`."""
        block = np.empty((columns.size, entries.size), self.model.dtype)
        for out, j in zip(block, columns.tolist(), strict=True):
            places, values = self._row(j)
            self._spread[places] = values
            out[:] = self._spread[entries]
            self._spread[places] = 0
        return block

    def squares(self, entries: Array) -> Array:
        """Return ‖aⱼ‖² exactly."""
        for j in entries[np.isnan(self._squares[entries])].tolist():
            # Once time is up, zero keeps a column from being chosen.
            self._squares[j] = 0.0 if self.model.monitor.pause() else square(self._column(j))
        return self._squares[entries]

    def neighbours(self, j: int) -> Array:
        """Return the other columns that are most like column j."""
        if j not in self._neighbours:
            (places, values), squares = self._row(j), self.model.squares
            cosines = np.abs(values) / np.sqrt(squares[places] * squares[j]) * (places != j)
            near = np.flatnonzero(cosines > _NEIGHBOURLY)
            self._neighbours[j] = places[near[np.argsort(-cosines[near])[:NEIGHBOURS]]]
        return self._neighbours[j]

    def has_neighbours(self, x: Array) -> bool:
        """Whether the columns that matter to x have close neighbours, as a blur's do."""
        sizes = np.abs(x) ** 2 * self.model.squares * ~self.model.free
        chosen = np.argsort(-sizes)[: min(_SAMPLE, np.count_nonzero(sizes))]
        return any(self.neighbours(j).size for j in chosen.tolist())

    def is_affordable(self, k: int) -> bool:
        """Whether a support of k entries can have its rows, going by those made so far."""
        model, lengths = self.model, [places.size for places, _ in self._rows.values()]
        linear = model.width <= model.problem.survey.y_width  # over the numbers that x is made of
        return linear and k <= _MOST_ROWS and k * sum(lengths) <= _MOST_NUMBERS * len(lengths) + 1
