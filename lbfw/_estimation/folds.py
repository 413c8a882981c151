"""Split the data into a part to fit and an independent part that judges the fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lbfw._operators.stored import Dense
from lbfw._setup.posed import Posed
from lbfw._types import Array

#: With fewer rows than this, none can be spared.
FEWEST_ROWS = 10

#: The share of the rows in a held-out set.
HELD = 0.15

# Sets take turns until this many samples have been held out, or there are `_MOST_FOLDS`.
_ENOUGH = 60
_MOST_FOLDS = 4

# A row with this many times the usual energy, as a spectrum's centre has, cannot be spared.
_DOMINANT = 100.0

# That goes for at most this share of the rows.
_MOST_DOMINANT = 0.02

# Noise of this many times the data's own is added to the part to fit. It then loses as much
# information as if `HELD` of the rows were held out.
_ADDED = math.sqrt(HELD / (1 - HELD))


class Fold(NamedTuple):
    """A problem with part of the information that the `whole` has."""

    whole: Posed
    posed: Posed
    residual: Callable[[Array], Array]  # on the other part, of an x in the whole's units

    def lift(self, x: Array) -> Array:
        """Return an x of this fold in the units of the whole."""
        return x * (self.posed.units.x / self.whole.units.x)


def row_count(posed: Posed) -> int:
    """Count the rows; one of several channels is one row."""
    repeats = posed.problem.survey.operator._repeats
    return posed.samples.size // (repeats[1] if repeats else 1)


def _count(size: float) -> int:
    return min(math.ceil(_ENOUGH / size), _MOST_FOLDS)


def _residual_on(posed: Posed, held: Array) -> Callable[[Array], Array]:
    """Return the function x ↦ b − A x on these real numbers of b."""
    model, b = posed.problem.model, posed.problem.task.b[held]
    survey, matrix = model.survey, model.survey.matrix
    if isinstance(matrix, Dense) and (survey.m, survey.n) == matrix.shape:
        stored = matrix._stored
        rows = stored.take(held, 1).T if matrix._by_columns else stored[held]
        return lambda x: b - rows @ (survey.gain * x)
    return lambda x: b - model.matvec(x)[held]


def held_out(posed: Posed) -> list[Fold]:
    """Return folds that each hold out other rows."""
    rows, problem = row_count(posed), posed.problem
    channels, size = posed.samples.size // rows, max(round(HELD * rows), 2)
    energies = (problem.rest.reshape(rows, -1) ** 2).sum(axis=1)
    usual = np.minimum(energies, energies.mean()).mean()
    bar = max(_DOMINANT * usual, np.quantile(energies, 1 - _MOST_DOMINANT))
    order, folds = np.random.default_rng(0).permutation(np.flatnonzero(energies <= bar)), []
    for turn in range(_count(size * channels)):
        keep = np.ones(rows, bool)
        keep[order[turn * size : (turn + 1) * size]] = False
        held = np.flatnonzero(~keep.repeat(problem.survey.m // rows))
        part = Posed(posed.setup.on_rows(keep.repeat(channels)), posed.samples)
        folds.append(Fold(posed, part, _residual_on(posed, held)))
    return folds


def perturbed(posed: Posed, std: float) -> list[Fold]:
    """Return folds for rows that cannot predict one another, if each real number has this noise.

    For more noise z of that size, b + α z and b − z / α have independent errors.
    """
    problem, rng, folds = posed.problem, np.random.default_rng(0), []
    keep, dtype = posed.setup.keep, float if problem.survey.y_width == 1 else complex
    for _ in range(_count(HELD * HELD * posed.samples.size)):
        z = std * rng.standard_normal(problem.survey.m)

        def residual(x: Array, other: Array = problem.task.b - z / _ADDED) -> Array:
            return other - problem.model.matvec(x)

        data = np.zeros(posed.samples.size if keep is None else keep.size, dtype)
        data[... if keep is None else keep] = (problem.task.b + _ADDED * z).view(dtype)
        folds.append(Fold(posed, Posed(posed.setup, data * posed.units.b), residual))
    return folds
