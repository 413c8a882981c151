"""What a regulariser must give, whether as g(x) or as h(D x).

It is convex and nowhere negative. Its conjugate is finite on a convex set. Scaling brings a v into
that set, but for a part that must vanish: the *dual residual*.

A subclass gives `value` and `prox`. It also gives `conjugate`, or else says that it `is_norm` and
gives `relaxed_dual_norm`. The other defaults are sound for any such function, if not the fastest.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._functions.losses.base import LowerBound, Misfit
from lbfw._functions.pieces import Piece
from lbfw._kernels.vectors import TINY, assign, combine, dot, norm, update
from lbfw._types import Array, Vector

# A step of zero in the prox of a conjugate is taken as this, whose reciprocal can be squared.
_LEAST_STEP = 1e-100


class Response(NamedTuple):
    """How ⟨prox(z + t u), u⟩ has changed since t = 0, and its derivative in t."""

    change: float
    derivative: float


@struct
class Regulariser(Struct):
    """A function of `size` real numbers. It has work space, so it serves one thread."""

    size: int
    lower: float  # 0 or −∞
    is_norm: bool  # whether it is a norm or zero on x ≥ lower, so that its conjugate is 0 or ∞
    far: float  # the dual ignores a bound beyond this, since rounding times it would drown the gap
    work: Vector
    spare: Vector

    #: Whether an x other than zero may cost nothing, so that there can be a dual residual.
    has_free = True

    #: Whether every x that is allowed costs nothing.
    is_indicator = False

    #: Whether every x is allowed and costs nothing.
    is_zero = False

    #: Whether each entry of the prox depends on that entry alone.
    is_entrywise = False

    #: Whether it gives its `pieces`.
    has_pieces = False

    def __init__(self, size: int, lower: float = -math.inf) -> None:
        self.size = size
        self.lower = lower
        self.far = math.inf
        self.work = np.empty(size)  # which takes no memory until it is used
        self.spare = np.empty(size)

    @compiled
    def value(self, x: Vector) -> float:
        """Return the value at an x within the bound."""
        raise NotImplementedError

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        """Fill `out` with the x that minimises ½‖x − z‖² + step g(x); return g(x)."""
        raise NotImplementedError

    @compiled
    def allow(self, error: float) -> None:
        """Let a prox that iterates miss its minimum, over its step, by this much from now on."""

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        """Return the dual norm. A `level` above zero adds the dual residual, measured from it.

        An iteration that expects a dual norm of `level` then sees both in its gap. Zero says that
        no scaling is needed, or that `conjugate` is infinite where one would be.
        """
        if self.is_norm:
            raise NotImplementedError
        return 0.0

    @compiled
    def dual_norm_at(self, x: Vector, v: Vector, lam: float) -> float:
        """Return the dual norm of what v leaves for a norm in lam g to balance near x."""
        return self.relaxed_dual_norm(v, 0.0)

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        """Return g*(multiple v), given that this is finite but for the dual residual."""
        if not self.is_norm:
            raise NotImplementedError
        return 0.0

    @compiled
    def lower_bound(
        self, loss: Misfit, x: Vector, y: Vector, v: Vector, dual_norm: float, lam: float
    ) -> LowerBound:
        """Return about the best −f*(−t y) − g*(t v) for t ≤ 1 / `dual_norm`.

        x and y / lam should be near the optimum.
        """
        if self.is_norm:
            return loss.lower_bound(y, dual_norm)
        return self._bound_by_conjugate(loss, x, y, v, dual_norm, lam)

    @compiled
    def _bound_by_conjugate(
        self, loss: Misfit, x: Vector, y: Vector, v: Vector, dual_norm: float, lam: float
    ) -> LowerBound:
        """Try y as it is, and y scaled as for a norm, which a wide box or a slight ridge needs."""
        best = LowerBound(0.0, 0.0)
        divisor = larger(dual_norm, lam)
        as_norm = self.dual_norm_at(x, v, lam)
        for _ in range(2):
            bound = loss.bound_at(y, 1 / divisor)
            value = bound.value - self.conjugate(v, bound.multiple)
            if value > best.value:
                best = LowerBound(value, bound.multiple)
            if not as_norm > divisor:
                break
            divisor = as_norm
        return best

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        """Replace p by the prox of step g* at p, here by Moreau's identity."""
        step = 1.0 if self.is_norm else larger(step, _LEAST_STEP)
        assign(self.spare, 1 / step, p)
        self.prox(self.work, self.spare, 1 / step)
        update(p, 1.0, -step, self.work)

    @compiled
    def prox_response(self, z: Vector, x: Vector, step: float, u: Vector, t: float) -> Response:
        """Follow the prox from x = prox(z) to prox(z + t u). The derivative here is a secant."""
        moved = self.work[: self.size]
        combine(self.spare[: self.size], 1.0, z, t, u)
        self.prox(moved, self.spare[: self.size], step)
        update(moved, 1.0, -1.0, x)
        change = dot(moved, u)
        return Response(change, change / t)

    @compiled
    def kick(self, x: Vector, v: Vector, u: Vector, threshold: float) -> float:
        """Return the steps of v += u after which the shrink of v gains an entry, or at least 1."""
        if dot(x, x) > 0:
            return 1.0
        return (threshold - self.relaxed_dual_norm(v, 0.0)) / self.relaxed_dual_norm(u, 0.0)

    def in_units(self, x_unit: float, single: bool) -> "Regulariser":
        """Return g(x_unit x) / x_unit, for a y that may be rounded to `single` precision."""
        if not self.is_norm:
            raise NotImplementedError
        return self

    def dual_norm(self, v: Vector) -> float:
        """Return the least t for which v / t, less its dual residual, has a finite conjugate."""
        return self.relaxed_dual_norm(v, 0.0)

    def dual_residual(self, v: Vector) -> Array:
        """Return the part of v that must vanish, since no scaling removes it."""
        return np.zeros(self.size)

    def neglected(self, x: Vector) -> float:
        """Return a bound on what `value` leaves out."""
        return 0.0

    @property
    def least_value(self) -> float:
        """The least value within the bounds, which is above zero only if they exclude x = 0."""
        return 0.0

    def pull(self, x: Vector, v: Vector) -> Array:
        """At an x of the least value, return the part of v that no slope balances, bounds aside.

        That leaves out the entries at a corner, which `dual_norm_at` judges.
        """
        if self.is_norm:
            return self.on_free(v)
        moved = np.empty(self.size)  # x is a minimiser only if a prox step leaves it there
        step = (norm(x) or 1.0) / (norm(v) + TINY)
        self.prox(moved, x + step * v, step)
        return (moved - x) / step

    def pieces(self) -> list[Piece]:
        """Return the function as a sum of those, but for any bound that is `far`."""
        raise NotImplementedError

    def _sizes_in_bounds(self, weights: Array | float) -> list[Piece]:
        """Return the pieces of Σ w |x| within the bounds. A bound at zero shares that corner."""
        entries = np.arange(self.size)
        lower, upper = (np.full(self.size, end, float) for end in self.bounds)
        least = np.where(lower == 0, -math.inf, -weights)
        most = np.where(upper == 0, math.inf, weights)
        is_fixed = lower == upper  # then one piece stands for both
        of_lower = Piece(entries, lower, most=np.where(is_fixed, math.inf, 0.0))
        upper[is_fixed] = 0
        return [
            Piece(entries, least=least, most=most).where(least < most),
            of_lower.where((lower != 0) & (lower > -self.far)),
            Piece(entries, upper, least=0.0).where((upper != 0) & (upper < self.far)),
        ]

    def confirm(self, x: Vector, v: Vector) -> None:
        """Raise ValueError if the function contradicts itself where a proof relies on it."""

    def on_free(self, v: Array) -> Array:
        """Return a copy of v with zeros for the entries that g charges for."""
        return np.zeros(self.size)

    @property
    def bounds(self) -> tuple[Array | float, Array | float]:
        return self.lower, math.inf

    @property
    def bounded(self) -> bool:
        return self.lower > -math.inf

    def project(self, x: Array) -> Array:
        """Return, as a new array, the nearest x within the bounds."""
        if not self.bounded:
            return x.copy()
        lower, upper = self.bounds
        inside = np.maximum(x, lower)
        return np.minimum(inside, upper, out=inside)

    def contains(self, x: Array) -> bool:
        lower, upper = self.bounds
        return not self.bounded or bool((x >= lower).all() and (x <= upper).all())

    def at_bound(self, x: Array, distance: Array | float = 0.0, v: Array | None = None) -> Array:
        """Return which entries are at a bound, or within this distance of it.

        Given v, a bound counts only if v does not point away from it.
        """
        lower, upper = self.bounds
        at_lower = x - lower <= distance
        at_upper = upper - x <= distance
        return at_lower | at_upper if v is None else at_lower & (v <= 0) | at_upper & (v >= 0)
