"""What a regulariser must give, whether as g(x) or as h(D x).

Its conjugate is finite on a convex set. Scaling brings a v into that set, but for a part that must
vanish: the *dual residual*. Most are a norm or zero, on the x whose entries are at least `lower`,
and then the conjugate is zero on that set.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._functions.losses.base import LowerBound, Misfit
from lbfw._kernels.vectors import combine, dot, update
from lbfw._types import Array, Vector


class Response(NamedTuple):
    """How ⟨prox(z + t u), u⟩ has changed since t = 0, and its derivative in t."""

    change: float
    derivative: float


@struct
class Regulariser(Struct):
    """A function of `size` real numbers. It has work space, so it serves one thread."""

    size: int
    lower: float  # 0 or −∞
    work: Vector
    spare: Vector

    #: Whether some direction costs nothing, so that there can be a dual residual.
    has_free = False

    #: Whether every x that is allowed costs nothing.
    is_indicator = False

    #: Whether every x is allowed and costs nothing.
    is_zero = False

    #: Whether it is a norm or zero on a cone, as the default methods assume.
    is_norm = True

    #: Whether each entry of the prox depends on that entry alone.
    is_entrywise = False

    @compiled
    def value(self, x: Vector) -> float:
        """Return the value at an x within the bound."""
        raise NotImplementedError

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        """Fill `out` with the x that minimises ½‖x − z‖² + step g(x); return g(x)."""
        raise NotImplementedError

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        """Return the dual norm. A `level` above zero adds the dual residual, measured from it.

        An iteration that expects a dual norm of `level` then sees both in its gap.
        """
        raise NotImplementedError

    @compiled
    def dual_norm_at(self, x: Vector, v: Vector, lam: float) -> float:
        """Return the dual norm of what v leaves for a norm in lam g to balance near x."""
        return self.relaxed_dual_norm(v, 0.0)

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        """Return g*(multiple v), given that this is finite but for the dual residual."""
        return 0.0

    @compiled
    def lower_bound(
        self, loss: Misfit, x: Vector, y: Vector, v: Vector, dual_norm: float, lam: float
    ) -> LowerBound:
        """Return about the best −f*(−t y) − g*(t v) for t ≤ 1 / `dual_norm`.

        x and y / lam should be near the optimum.
        """
        return loss.lower_bound(y, dual_norm)

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        """Replace p by the prox of step g* at p, here by Moreau's identity."""
        self.prox(self.work, p, 1.0)
        update(p, 1.0, -1.0, self.work)

    @compiled
    def prox_response(self, z: Vector, x: Vector, step: float, u: Vector, t: float) -> Response:
        """Follow the prox from x = prox(z) to prox(z + t u). The derivative here is a secant."""
        combine(self.spare, 1.0, z, t, u)
        self.prox(self.work, self.spare, step)
        update(self.work, 1.0, -1.0, x)
        change = dot(self.work, u)
        return Response(change, change / t)

    @compiled
    def kick(self, x: Vector, v: Vector, u: Vector, threshold: float) -> float:
        """Return the steps of v += u after which the shrink of v gains an entry, or at least 1."""
        if dot(x, x) > 0:
            return 1.0
        return (threshold - self.relaxed_dual_norm(v, 0.0)) / self.relaxed_dual_norm(u, 0.0)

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
        return self.on_free(v)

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

    def at_bound(self, x: Array, share: float = 0.0, v: Array | None = None) -> Array:
        """Return which entries are at a bound, or within this share of the largest of it.

        Given v, a bound counts only if v does not point away from it.
        """
        lower, upper = self.bounds
        distance = share * np.abs(x).max()
        at_lower = x - lower <= distance
        at_upper = upper - x <= distance
        return at_lower | at_upper if v is None else at_lower & (v <= 0) | at_upper & (v >= 0)
