"""Split the data into a part to fit and an independent part that judges the fit.

Either some rows are held out, or all are perturbed as by Oliveira, Lei and Tibshirani, "Unbiased
risk estimation in the normal means problem via coupled bootstrap techniques" (2021): if z is
distributed as the noise in b, then b + α z and b − z / α have independent errors.

Where degrees of freedom cannot be counted, they are how far A x follows α z, as in Ramani, Blu and
Unser, "Monte-Carlo SURE" (2008). Folds then come in pairs with opposite z, to cancel b's part.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lbfw._estimation.variogram import Noise
from lbfw._problem.problem import Problem
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

#: With fewer rows than this, none can be spared.
FEWEST_ROWS = 10

#: The share of the rows in a held-out set.
HELD_OUT_SHARE = 0.15

# With this α, the part to fit loses as much information as if rows were held out.
_ALPHA = math.sqrt(HELD_OUT_SHARE / (1 - HELD_OUT_SHARE))

#: Our draws must be independent of the data, which in a simulation often come from a small seed.
SEED = 0x6C62_6677_7A21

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
    degrees_of_freedom: Callable[[Array], float]  # of a minimiser, likewise


def can_count_freedom(problem: Problem) -> bool:
    """Whether a minimiser's degrees of freedom follow from which of its entries are active."""
    return problem.structure.groupwise is not None and not problem.structure.has_ridge


def degrees_of_freedom(problem: Problem, x: Array) -> float:
    """Return about how many real numbers' worth of noise the minimiser x has fitted."""
    g = problem.structure.groupwise
    if g is None or not can_count_freedom(problem):
        return problem.A.m
    if not g.is_norm:
        return int(np.count_nonzero(x * ~g.at_bound(x)))
    # An active group fits all of the noise along itself, and about half of that across.
    active_groups = np.count_nonzero(g.norms(x))
    return (np.count_nonzero(x) + active_groups) / 2


def _fold(whole: ScaledProblem, part: ScaledProblem, residual: Callable[[Array], Array]) -> Fold:
    return Fold(
        scaled=part,
        x_scale=part.units.x / whole.units.x,
        b_scale=part.data_term.residual_unit / whole.data_term.residual_unit,
        residual=residual,
        degrees_of_freedom=partial(degrees_of_freedom, part.problem),
    )


def row_count(scaled: ScaledProblem) -> int:
    """Count the rows; one of several channels is one row."""
    return scaled.samples.size // scaled.problem.A.properties.channels


def _fold_count(samples_in_each: float) -> int:
    return min(math.ceil(_ENOUGH_SAMPLES / samples_in_each), _MOST_FOLDS)


def _residual(scaled: ScaledProblem, b: Array, x: Array) -> Array:
    return b - scaled.problem.A.matvec(x)


def _residual_on(scaled: ScaledProblem, held: Array) -> Callable[[Array], Array]:
    """Return the function x ↦ b − A x, or another loss's deviances, on these real numbers of b."""
    b = scaled.problem.b
    properties = scaled.problem.A.properties
    if not scaled.data_term.is_plain:
        return lambda x: scaled.data_term.unweighed.deviances(_residual(scaled, b, x))[held]
    if properties.dense is not None:
        rows = properties.dense.rows(held)
        return lambda x: b[held] - rows @ (properties.gain * x)
    return lambda x: _residual(scaled, b, x)[held]


def can_spare(energies: Array) -> Array:
    """Return which rows may be held out, given the energy of each along the last axis."""
    usual = np.minimum(energies, energies.mean(-1, keepdims=True)).mean(-1, keepdims=True)
    among_most = np.quantile(energies, 1 - _MOST_DOMINANT_SHARE, axis=-1, keepdims=True)
    return energies <= np.maximum(_DOMINANT_ENERGY * usual, among_most)


def kept_rows(is_spare: Array, channels: int) -> Iterator[Array]:
    """Yield for each fold which rows it keeps."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(is_spare))
    size = max(round(HELD_OUT_SHARE * is_spare.size), 2)
    for turn in range(_fold_count(size * channels)):
        keep = np.ones(is_spare.size, bool)
        keep[order[turn * size : (turn + 1) * size]] = False
        yield keep


def held_out(scaled: ScaledProblem) -> list[Fold]:
    """Return folds that each hold out other rows."""
    problem = scaled.problem
    rows = row_count(scaled)
    channels = scaled.samples.size // rows
    energies = (problem.rest.reshape(rows, -1) ** 2).sum(axis=1)
    folds = []
    for keep in kept_rows(can_spare(energies), channels):
        held = np.flatnonzero(~keep.repeat(problem.A.properties.m // rows))
        part = ScaledProblem(scaled.setup.on_rows(keep.repeat(channels)), scaled.samples)
        folds.append(_fold(scaled, part, _residual_on(scaled, held)))
    return folds


def _perturbed_by(scaled: ScaledProblem, z: Array) -> Fold:
    b = scaled.problem.b
    keep = scaled.setup.keep
    if keep is None:
        keep = np.ones(scaled.samples.size, bool)
    data = np.zeros(keep.size, float if scaled.problem.A.properties.y_width == 1 else complex)
    data[keep] = (b + _ALPHA * z).view(data.dtype)
    part = ScaledProblem(scaled.setup, data * scaled.units.b)
    return _fold(scaled, part, partial(_residual, scaled, b - z / _ALPHA))


def perturbed(scaled: ScaledProblem, noise: Noise) -> list[Fold]:
    """Return folds that keep all rows. Unless freedom can be counted, A must be orthogonal."""
    problem = scaled.problem
    A = problem.A
    std = math.sqrt(noise.variance)
    rng = np.random.default_rng(SEED)
    folds = []
    for _ in range(_fold_count(HELD_OUT_SHARE**2 * scaled.samples.size)):
        white = rng.standard_normal(A.m)
        if can_count_freedom(problem):
            folds.append(_perturbed_by(scaled, std * white))
            continue
        shape = scaled.setup.layout.penalty.shape  # in which the noise was read; A's may be flat
        assert shape is not None
        entries = noise.sample(np.sign(white), shape)
        z = A.matvec(entries) / A.properties.spectrum.typical
        response = A.rmatvec(z) / (_ALPHA * noise.variance)
        for sign in (1, -1):
            fold = _perturbed_by(scaled, sign * z)
            folds.append(fold._replace(degrees_of_freedom=(sign * response).dot))
    return folds
