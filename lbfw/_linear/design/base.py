"""A regression's matrix, which is centred and scaled without a copy:

    A = [(X − 1 meansᵀ) diag(factors), 1].

X is real and stored, and the column of ones is optional. Vectors come many at a time, as the rows
of a matrix, so that they share each pass over X.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lbfw._kernels import moments
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

#: Under this share of the columns, picking them out is quicker than a product with all.
FEW_SHARE = 1 / 8


class Moments(NamedTuple):
    """Of each column of X. One that is constant has a deviation of exactly zero."""

    means: Array
    deviations: Array


class Design:
    """By default it is X itself. A subclass says how that is stored."""

    def __init__(self, X: Any) -> None:
        self.X = X
        self.means = np.zeros(X.shape[1])
        self.factors = np.ones(X.shape[1])
        self.ones = 0.0  # the value in the last column, or zero if there is none
        self._unweighted: Moments | None = None

    def but(self, **changes: Any) -> Self:
        """Return it with other attributes."""
        other = copy.copy(self)
        for derived in ("norms", "cancellation"):
            vars(other).pop(derived, None)
        if "X" in changes:
            other._unweighted = None
            vars(other).pop("counts", None)
        vars(other).update(changes)
        return other

    def times(self, gain: float) -> Self:
        return self.but(factors=gain * self.factors, ones=gain * self.ones)

    @property
    def has_ones(self) -> bool:
        return self.ones != 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + self.has_ones

    @property
    def nbytes(self) -> int:
        raise NotImplementedError

    @property
    def counts(self) -> Array:
        """How many numbers of each column of X are stored."""
        raise NotImplementedError

    @property
    def _slab_height(self) -> int:
        """The rows that are copied at a time."""
        raise NotImplementedError

    def _slabs(self) -> Iterator[slice]:
        m, height = self.shape[0], self._slab_height
        return (slice(top, min(top + height, m)) for top in range(0, m, height))

    def _sums(self, weights: Array, pivot_row: int) -> tuple[Array, Array]:
        """Return the pivots, and the sums of `lbfw._kernels.moments` over all rows."""
        raise NotImplementedError

    def _times(self, x: Array) -> Array:
        """Return the products with X − 1 meansᵀ."""
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _gram(self, roots: Array | None, beside: Array, dtype: Any) -> Array:
        """Return BᵀB, for B = [X − 1 meansᵀ, beside] with its rows times these roots."""
        raise NotImplementedError

    def written_out(self) -> tuple[Any, Array]:
        """Return A as a matrix of its own, and the means that have been taken off in that."""
        raise NotImplementedError

    @np.errstate(all="ignore")  # the caller refuses what is not finite
    def moments(self, weights: Array | None = None) -> Moments:
        """Return them under these weights of the rows. Variances divide by the sum of those."""
        if weights is None:
            self._unweighted = self._unweighted or self.moments(np.ones(self.shape[0]))
            return self._unweighted
        pivots, sums = self._sums(weights, int(weights.argmax()))
        shifts, squares = sums[moments.FIRST :] / weights.sum()
        return Moments(pivots + shifts, np.sqrt(np.maximum(squares - shifts**2, 0)))

    @cached_property
    def norms(self) -> Array:
        """Those of the columns of A."""
        means, deviations = self.moments()
        sizes = np.hypot(deviations, means - self.means) * self.factors
        return math.sqrt(self.shape[0]) * np.append(sizes, [self.ones] * self.has_ones)

    @cached_property
    def cancellation(self) -> float:
        """The most times that centring shortens a column, and so the digits that it may cost."""
        if not self.means.any():
            return 1.0
        shifts = math.sqrt(self.shape[0]) * np.abs(self.means * self.factors)
        norms = self.norms[: shifts.size]
        return 1 + float(np.max(shifts / np.where(norms > 0, norms, math.inf)))

    @property
    def rounding(self) -> float:
        """The relative error of a product."""
        return EPSILON * self.cancellation

    @property
    def gram_rounding(self) -> float:
        """A bound on the error of an entry of `gram`, over the product of the two norms."""
        return self.shape[0] * EPSILON * self.cancellation**2

    def on_columns(self, entries: Array) -> Self:
        """Return a copy of these columns of A, which rise."""
        own = entries[entries < self.factors.size]
        parts = {"X": self.X[:, own], "means": self.means[own], "factors": self.factors[own]}
        other = self.but(ones=self.ones * (own.size < entries.size), **parts)
        if self._unweighted is not None:
            other._unweighted = Moments(*(each[own] for each in self._unweighted))
        return other

    def matvecs(self, x: Array) -> Array:
        images = self._times(x[:, : self.factors.size] * self.factors)
        if self.has_ones:
            images += self.ones * x[:, -1:]
        return images

    def image_slabs(self, x: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Yield `matvecs` in parts that stay in the cache: some of the x, and a run of A's rows."""
        # On a path, the first few use only a few columns.
        few = np.count_nonzero(np.logical_or.accumulate(x != 0).mean(axis=1) < FEW_SHARE)
        for rows in self._slabs():
            slab = copy.copy(self)
            slab.X = self.X[rows]
            slab.cancellation = self.cancellation
            for some in slice(few), slice(few, None):
                yield some, rows, slab.matvecs(x[some])

    def in_single(self) -> Self:
        """Return one whose products may be rounded to single precision, if that is quicker."""
        return self

    def rmatvecs(self, y: Array) -> Array:
        v = np.empty((len(y), self.shape[1]))
        np.multiply(self._adjoint(y), self.factors, out=v[:, : self.factors.size])
        if self.has_ones:
            v[:, -1] = self.ones * y.sum(axis=1)
        return v

    def gram(self, weights: Array | None, b: Array | None = None, dtype: Any = float) -> Array:
        """Return Aᵀ diag(weights) A, where A may have b as one more column."""
        m = self.shape[0]
        more = [np.full(m, self.ones)] * self.has_ones + ([] if b is None else [b])
        roots = None if weights is None else np.sqrt(weights)
        gram = self._gram(roots, np.reshape(more, (-1, m)).T, dtype)
        factors = np.append(self.factors, np.ones(len(more)))
        gram *= factors
        gram *= factors[:, None]
        return gram
