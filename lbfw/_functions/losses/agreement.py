"""A plugin's loss on given data, and the test that its functions describe one convex function.

If u = prox(r, t), then q = (r − u) / t is a slope at u. So value(u) + conjugate(q) = q u, while
value(w) + conjugate(q) ≥ q w for every w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._functions.regularisers.agreement import TOLERANCE
from lbfw._kernels.vectors import EPSILON
from lbfw._types import Array

#: The least and the greatest value for each sample.
Range = tuple[Array, Array]

# A slope that is found by subtraction is trusted to this many roundings of the residuals.
_ROUNDINGS = 16


@dataclass
class LossFunctions:
    """The plugin's functions, bound to its data for one thread."""

    name: str
    value_call: Call
    prox_call: Call
    conjugate_call: Call
    slope_call: Call | None
    steps: Array  # which the prox reads
    domain: Range
    slopes: Range
    data: Array

    def _apply(self, call: Call, vector: Array) -> Array:
        out = np.empty(vector.size)
        call(vector, out)
        return out

    def value(self, r: Array) -> Array:
        return self._apply(self.value_call, r.clip(*self.domain))

    def prox(self, r: Array, steps: Array | float) -> Array:
        self.steps[:] = steps
        return self._apply(self.prox_call, r)

    def conjugate(self, q: Array) -> Array:
        return self._apply(self.conjugate_call, q.clip(*self.slopes))

    def slope(self, r: Array) -> Array:
        assert self.slope_call is not None
        return self._apply(self.slope_call, r.clip(*self.domain))

    @cached_property
    def minima(self) -> Array:
        """The least value of each sample's loss."""
        minima = -self.conjugate(np.zeros(self.steps.size))
        if not np.isfinite(minima).all():
            raise ValueError(f"{self.name} must have a least value, so a finite conjugate at zero")
        return minima

    @cached_property
    def typical_value(self) -> float:
        """The mean size of the loss at a residual of zero, which shows how its formulas round."""
        values = np.abs(self.value(np.zeros(self.steps.size)))
        return float(values[np.isfinite(values)].sum() / values.size)

    @cached_property
    def has_domain(self) -> bool:
        return bool(np.isfinite(self.domain).any())


def _allowance(loss: LossFunctions, sizes: Array, slope: Array, *values: Array) -> Array:
    """Return what value + conjugate − slope × residual may be off by, at residuals of this size."""
    allowed = TOLERANCE * (sum(map(np.abs, values)) + np.abs(slope) * (sizes + np.abs(loss.data)))
    allowed += _ROUNDINGS * EPSILON * loss.typical_value
    return allowed + allowed[np.isfinite(allowed)].sum() / allowed.size  # only the sum matters


def conjugate_faults(loss: LossFunctions, r: Array, steps: Array | float) -> Iterator[str]:
    """Yield, in words, how the conjugate contradicts the value at the prox of r."""
    u = loss.prox(r, steps)
    slope = (r - u) / steps
    value = loss.value(u)
    conjugate = loss.conjugate(slope)
    sizes = np.abs(r) + np.abs(u)
    allowed = _allowance(loss, sizes, slope, value, conjugate)
    allowed += _ROUNDINGS * EPSILON * (sizes + np.abs(loss.data)) ** 2 / steps
    for i in np.flatnonzero(~(np.abs(value + conjugate - slope * u) <= allowed))[:1]:
        yield (
            f"prox takes r = {r[i]:.9g} to u = {u[i]:.9g}, so that the slope there is q = "
            f"{slope[i]:.9g}; but value(u) + conjugate(q) is {value[i] + conjugate[i]:.9g}, and "
            f"must be q u = {slope[i] * u[i]:.9g}"
        )


def understatements(loss: LossFunctions, q: Array, r: Array, steps: Array | float) -> Iterator[str]:
    """Yield how the conjugate at q is too low, as a prox step from r toward that slope shows."""
    q = q.clip(*loss.slopes)
    u = loss.prox(r + steps * q, steps)
    value = loss.value(u)
    conjugate = loss.conjugate(q)
    allowed = _allowance(loss, np.abs(u), q, value, conjugate)
    for i in np.flatnonzero(q * u - value - allowed > conjugate)[:1]:
        yield (
            f"conjugate({q[i]:.9g}) is {conjugate[i]:.9g}, but at r = {u[i]:.9g}, q r - value(r) "
            f"is {q[i] * u[i] - value[i]:.9g}"
        )


def require_agreement_at(loss: LossFunctions, residuals: Array, slopes: Array) -> None:
    """Have the prox confirm the conjugate where a proof takes it, since a low one would cheat."""
    if not (slopes.any() and residuals.any()):
        return
    step = np.abs(residuals).mean() / np.abs(slopes).mean()
    for fault in understatements(loss, slopes, residuals, step):
        raise ValueError(
            f"the value, prox and conjugate of {loss.name} disagree: {fault}. "
            "lbfw.testing.check_loss tests them in full"
        )
