"""Split the data into a part to fit and an independent part that judges the fit.

Either some rows are held out, or all are perturbed as by Oliveira, Lei and Tibshirani, "Unbiased
risk estimation in the normal means problem via coupled bootstrap techniques" (2021): if z is
distributed as the noise in b, then b + α z and b − z / α have independent errors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

#: With fewer rows than this, none can be spared.
FEWEST_ROWS = 10

#: The share of the rows in a held-out set.
HELD_OUT_SHARE = 0.15

# Sets take turns until this many samples have been held out, or there are `_MOST_FOLDS`.
_ENOUGH_SAMPLES = 60
_MOST_FOLDS = 4

# A row with this many times the usual energy, as a spectrum's centre has, cannot be spared.
_DOMINANT_ENERGY = 100.0

# That goes for at most this share of the rows.
_MOST_DOMINANT_SHARE = 0.02


class Fold(NamedTuple):
    """A problem with part of the information that the whole has."""

    scaled: ScaledProblem
    x_scale: float  # from this problem's units to the whole's
    b_scale: float
    residual: Callable[[Array], Array]  # on the other part, of an x in the whole's units


def _fold(whole: ScaledProblem, part: ScaledProblem, residual: Callable[[Array], Array]) -> Fold:
    return Fold(
        scaled=part,
        x_scale=part.units.x / whole.units.x,
        b_scale=part.units.b / whole.units.b,
        residual=residual,
    )


def row_count(scaled: ScaledProblem) -> int:
    """Count the rows; one of several channels is one row."""
    return scaled.samples.size // scaled.problem.A.properties.channels


def _fold_count(samples_in_each: float) -> int:
    return min(math.ceil(_ENOUGH_SAMPLES / samples_in_each), _MOST_FOLDS)


def _residual(scaled: ScaledProblem, b: Array, x: Array) -> Array:
    return b - scaled.problem.A.matvec(x)


def _residual_on(scaled: ScaledProblem, held: Array) -> Callable[[Array], Array]:
    """Return the function x ↦ b − A x on these real numbers of b."""
    b = scaled.problem.b
    properties = scaled.problem.A.properties
    if properties.array is not None:
        rows = properties.array[held]
        return lambda x: b[held] - rows @ (properties.gain * x)
    return lambda x: _residual(scaled, b, x)[held]


def held_out(scaled: ScaledProblem) -> list[Fold]:
    """Return folds that each hold out other rows."""
    problem = scaled.problem
    rows = row_count(scaled)
    channels = scaled.samples.size // rows
    energies = (problem.rest.reshape(rows, -1) ** 2).sum(axis=1)
    usual = np.minimum(energies, energies.mean()).mean()
    dominant = max(_DOMINANT_ENERGY * usual, np.quantile(energies, 1 - _MOST_DOMINANT_SHARE))
    order = np.random.default_rng(0).permutation(np.flatnonzero(energies <= dominant))
    size = max(round(HELD_OUT_SHARE * rows), 2)
    folds = []
    for turn in range(_fold_count(size * channels)):
        keep = np.ones(rows, bool)
        keep[order[turn * size : (turn + 1) * size]] = False
        held = np.flatnonzero(~keep.repeat(problem.A.properties.m // rows))
        part = ScaledProblem(scaled.setup.on_rows(keep.repeat(channels)), scaled.samples)
        folds.append(_fold(scaled, part, _residual_on(scaled, held)))
    return folds


def perturbed(scaled: ScaledProblem, std: float) -> list[Fold]:
    """Return folds for rows that cannot predict one another, if each real number has this noise."""
    b = scaled.problem.b
    keep = scaled.setup.keep
    if keep is None:
        keep = np.ones(scaled.samples.size, bool)
    dtype = float if scaled.problem.A.properties.y_width == 1 else complex
    # The part to fit loses as much information as if rows were held out.
    alpha = math.sqrt(HELD_OUT_SHARE / (1 - HELD_OUT_SHARE))
    rng = np.random.default_rng(0)
    folds = []
    for _ in range(_fold_count(HELD_OUT_SHARE**2 * scaled.samples.size)):
        z = std * rng.standard_normal(b.size)
        data = np.zeros(keep.size, dtype)
        data[keep] = (b + alpha * z).view(dtype)
        part = ScaledProblem(scaled.setup, data * scaled.units.b)
        folds.append(_fold(scaled, part, partial(_residual, scaled, b - z / alpha)))
    return folds
