"""Learn a prior from entries that are seen through Gaussian noise, and give their posteriors.

Stephens, "False discovery rates: a new deal" (2017). An entry is zero with the probability π₀, and
with πₖ it is uniform up to a size cₖ: on an interval, on its positive half under x ≥ 0, or on a
disc if it is complex. Such mixtures come close to any law whose density falls with the size. With
Lₖ the likelihood under each, expectation maximisation repeats

    πₖ ← the mean over the entries of  πₖ Lₖ(r) / Σ π L(r).

Sizes are in units of the noise's deviation. So the likelihoods are one table for all problems, and
all that the entries add to the work is a histogram.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from lbfw._types import Array

# The cₖ. Under the first, a nonzero could not be told from more noise.
_LIMITS = np.geomspace(3.0, 300.0, 18)

# The table has sizes this far apart, up to one that needs no shrinking and is surely no zero.
_SPACING = 0.05
_LARGEST = 16.0

# Noise stays within this many deviations.
_REACH = 7.0

# An entry of this size is plainly no zero.
_PLAIN = 4.0

# The share of nonzeros at first.
_FIRST_DENSITY = 0.1

# Each lesson takes so many rounds, and begins by giving every πₖ this share of their mean, since
# no round revives a zero.
_ROUNDS = 15
_REVIVAL = 0.01


class Posterior(NamedTuple):
    mean: Array
    variance: Array
    probability: Array  # that the entry is nonzero


class _Table(NamedTuple):
    """A row for zero and one for each cₖ; a column for each size r that is seen."""

    sizes: Array
    likelihoods: Array
    first_moments: Array  # of x along r, times the likelihood
    second_moments: Array
    censored: Array  # the likelihoods, where the last columns stand for all larger sizes


@functools.cache
def _table(width: int, nonneg: bool) -> _Table:
    from scipy.special import i0e, i1e

    seen = np.arange(-_REACH * nonneg, _LARGEST + 1.5 * _SPACING, _SPACING)
    edges = np.arange(0, _LARGEST + _REACH, _SPACING)
    true = np.append(0, edges[1:] - _SPACING / 2)[:, None]
    likelihoods = np.exp(-width / 2 * (seen - true) ** 2)
    agreement = width * seen * true
    cosines = np.ones(1)  # the mean one between x and r, given the size of each
    if width == 2:
        likelihoods *= i0e(agreement)
        cosines = i1e(agreement) / i0e(agreement)
    elif not nonneg:
        likelihoods *= (1 + np.exp(-2 * agreement)) / 2
        cosines = np.tanh(agreement)

    def shares_under(sizes: Array) -> Array:
        uniform = np.minimum(sizes / _LIMITS[:, None], 1) ** width
        return np.vstack([np.ones(sizes.size), uniform])

    masses = np.diff(shares_under(edges), axis=1, prepend=0)
    mixed = masses @ likelihoods
    censored = mixed.copy()
    censored[:, -2:] = 1 - shares_under(np.array([_LARGEST]))
    return _Table(
        sizes=seen,
        likelihoods=mixed,
        first_moments=masses @ (likelihoods * true * cosines),
        second_moments=masses @ (likelihoods * true**2),
        censored=censored,
    )


class _Places:
    """Where each of some sizes lies between two of a table's."""

    def __init__(self, sizes: Array, table: _Table) -> None:
        self._count = table.sizes.size
        places = np.clip((sizes - table.sizes[0]) / _SPACING, 0, self._count - 2)
        self._cells = places.astype(np.intp)
        self._fractions = places - self._cells

    def histogram(self, among: Array | slice) -> Array:
        cells = self._cells[among]
        to_next = np.bincount(cells, self._fractions[among], self._count)
        return np.bincount(cells, None, self._count) - to_next + np.roll(to_next, 1)

    def look_up(self, values: Array) -> Array:
        return values.take(self._cells) + self._fractions * np.diff(values).take(self._cells)


class Mixture:
    """A prior that goes on learning. An entry's odds of being zero go as its weight."""

    def __init__(self, width: int, nonneg: bool, weights: Array) -> None:
        self._width = width
        self._nonneg = nonneg
        self._table = _table(width, nonneg)
        self._penalised = slice(None) if weights.all() else weights > 0
        self._weights = weights * np.mean(1 / weights[self._penalised])
        self._shares = np.full(1 + _LIMITS.size, _FIRST_DENSITY / _LIMITS.size)  # π
        self._shares[0] = 1 - _FIRST_DENSITY

    def _learn(self, histogram: Array, credit: float | None) -> None:
        likelihoods = self._table.censored
        shares = self._shares
        shares[1:] += _REVIVAL * shares[1:].mean()
        plain = histogram[self._table.sizes > _PLAIN].sum()
        for _ in range(_ROUNDS):
            counts = shares * (likelihoods @ (histogram / (shares @ likelihoods)))
            if credit is not None:
                counts[0] += counts[0] / (1 + max(plain, credit * counts[1:].sum()))
            shares = counts / counts.sum()
        self._shares = shares

    def posterior(self, seen: Array, variance: float, credit: float | None) -> Posterior:
        """Learn from entries that have noise of this variance, and return what they are.

        With a `credit`, the prior is wary of faint entries that may be chance. It counts extra
        zeros, the more the fewer nonzeros it knows of: the plain ones, or that share of all.
        """
        table = self._table
        deviation = math.sqrt(variance)
        places = _Places((seen if self._nonneg else np.abs(seen)) / deviation, table)
        self._learn(places.histogram(self._penalised), credit)

        # Until the odds come in, all is for an entry that is known to be nonzero.
        density = self._shares[1:].sum()
        shares = self._shares[1:] / density
        likelihoods = shares @ table.likelihoods[1:]
        means = shares @ table.first_moments[1:] / likelihoods
        variances = shares @ table.second_moments[1:] / likelihoods - means**2
        if self._nonneg:
            least = deviation * table.sizes[0]
            mean = np.maximum(seen, least) + deviation * places.look_up(means - table.sizes)
        else:
            factors = means[1:-2] / table.sizes[1:-2]
            mean = seen * places.look_up(np.concatenate([factors[:1], factors, [1, 1]]))
        odds_of_zero = self._shares[0] * table.likelihoods[0] / (density * likelihoods)
        probability = 1 / (1 + self._weights * places.look_up(odds_of_zero))
        spread = variance * places.look_up(variances) + (1 - probability) * np.abs(mean) ** 2
        return Posterior(probability * mean, probability * spread, probability)
