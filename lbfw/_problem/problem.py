"""The problem as the methods see it: real, in double precision, and of a size near 1.

minimise f(A x) + g(x) + Σ h(D x)
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from lbfw._functions.losses.base import Euclidean, Misfit
from lbfw._kernels.vectors import EPSILON, TINY, norm
from lbfw._problem.free import fit_free
from lbfw._problem.model import Model
from lbfw._types import Array

#: An x of no penalty explains b if it leaves no more than this share: b's own rounding.
EXPLAINED = 20 * EPSILON


class Point(NamedTuple):
    """An answer, with None for any vector that is unknown. `p` has the duals of all terms.

    Nobody changes a read-only vector, so it needs no copy. Such a p may have single precision.
    """

    x: Array | None = None
    y: Array | None = None
    p: Array | None = None

    def in_double(self) -> "Point":
        return self if self.p is None else self._replace(p=np.asarray(self.p, float))


def is_frozen(vector: Array) -> bool:
    return not vector.flags.writeable


def frozen(point: Point) -> Point:
    """Make the vectors read-only."""
    for vector in point:
        if vector is not None:
            vector.flags.writeable = False
    return point


def _as_it_is(point: Point) -> Point:
    return point


class Problem:
    """A model with its loss.

    Attributes
    ----------
    offset : ndarray or None
        `free_fit`, or just one entry of it if all are equal.
    scale : float
        The norm of `rest`, to which residuals are relative.
    explained : bool
        Whether that is only the rounding of b. Then `scale` is the norm of b, or 1 for b = 0.
    is_strict : bool
        Whether b must be fitted as closely as rounding allows, as at λ = 0.
    as_returned : callable
        Gives a point whatever rounding it will suffer on its way to the caller.
    """

    def __init__(
        self,
        model: Model,
        loss: Misfit,
        free_fit: Array | None = None,
        as_returned: Callable[[Point], Point] = _as_it_is,
    ) -> None:
        self.model = model
        self.A = model.A
        self.g = model.g
        self.loss = loss
        self.structure = model.structure.with_loss(loss)
        self.b = loss.b
        self.b_norm = norm(self.b)
        self.as_returned = as_returned
        self.is_strict = False
        self.offset = free_fit
        self._rest: Array | None = self.b
        self.scale = self.b_norm
        if free_fit is not None:
            self._rest = self.residual(free_fit)
            self.scale = norm(self._rest)
        if (
            free_fit is not None and model.structure.grid_term is not None
        ):  # a volume has no memory to spare
            self.offset = free_fit[:1].copy() if free_fit.min() == free_fit.max() else free_fit
            self._rest = None
        self.explained = self.scale <= EXPLAINED * self.b_norm
        if self.explained:
            self.scale = self.b_norm if self.b_norm else 1.0

    @property
    def free_fit(self) -> Array | None:
        """The x that fits b best among those that cost nothing, unless none but x = 0 is known."""
        if self.offset is None or self.offset.size == self.A.n:
            return self.offset
        return self.offset.repeat(self.A.n)

    @property
    def rest(self) -> Array:
        """The part of b that `free_fit` leaves."""
        if self._rest is None:
            return self.residual(self.start_x(Point(self.free_fit)))
        return self._rest

    def _copy(self) -> "Problem":
        other = object.__new__(Problem)  # `copy.copy` would be a fiftieth of each solve on a path
        vars(other).update(vars(self))
        return other

    def with_loss(self, loss: Misfit) -> "Problem":
        """Return the problem of another loss, whose data leave the same `rest`."""
        other = self._copy()
        other.loss = loss
        other.structure = self.structure.with_loss(loss)
        other.b = loss.b
        return other

    def on(self, model: Model, loss: Misfit, rounds: bool = False) -> "Problem":
        """Return a problem that is as strict. If it `rounds`, its answers go to the same caller."""
        as_returned = self.as_returned if rounds else _as_it_is
        other = Problem(model, loss, fit_free(model, loss.b), as_returned)
        other.is_strict = self.is_strict
        return other

    def to_rounding(self) -> "Problem":
        """Return the problem whose constraint must be met whatever the tolerance."""
        other = self._copy()
        other.is_strict = True
        return other

    def unrounded(self) -> "Problem":
        """Return the problem of a caller who gets the answer as it is."""
        other = self._copy()
        other.as_returned = _as_it_is
        return other

    @property
    def euclidean(self) -> Euclidean:
        """The loss, for a method that supports no other kind."""
        assert self.structure.is_euclidean
        return cast(Euclidean, self.loss)

    @property
    def baseline(self) -> Point:
        """The x that costs nothing and fits b best, with the direction that its y would have."""
        is_residual = self.loss.is_constraint or self.structure.is_euclidean
        return Point(self.free_fit, self.rest if is_residual else self.loss.gradient(self.rest))

    def residual(self, x: Array) -> Array:
        """Return b − A x."""
        image = self.A.matvec(x)
        return np.subtract(self.b, image, out=image)

    def residual_norm(self, x: Array) -> float:
        return norm(self.residual(x))

    @property
    def shortfall(self) -> float:
        """How far `free_fit` is from meeting the loss's constraint; zero if only by rounding."""
        if self.explained:
            return 0.0
        loss = self.loss
        is_ball = loss.is_constraint and self.structure.is_euclidean  # which spares finding `rest`
        violation = self.scale - loss.radius if is_ball else loss.violation(self.rest)
        return violation if violation > EXPLAINED * loss.length(self.b) else 0.0

    def relative(self, violation: float) -> float:
        """Return a violation of the loss's constraint as a share of that of `free_fit`."""
        shortfall = self.shortfall if violation and self.loss.is_constraint else 0.0
        return violation / (shortfall or self.scale)

    def backprojection(self) -> Array:
        """Return the multiple of Aᴴb that fits b best: an x of about the right size."""
        v = self.A.rmatvec(self.rest)
        return v * (norm(v) / (norm(self.A.matvec(v)) + TINY)) ** 2

    def start_x(self, start: Point) -> Array:
        """Return a private copy of the start's x, or zeros."""
        return np.zeros(self.A.n) if start.x is None else start.x.copy()
