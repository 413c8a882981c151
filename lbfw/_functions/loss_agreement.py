"""A plugin's loss on given data, and the test that its functions describe one convex function.

If u = prox(r, t), then q = (r − u) / t is a slope at u. So value(u) + conjugate(q) = q u, while
value(w) + conjugate(q) ≥ q w for every w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._functions.agreement import TOLERANCE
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
    def has_domain(self) -> bool:
        return bool(np.isfinite(self.domain).any())


def conjugate_faults(loss: LossFunctions, r: Array, steps: Array | float) -> Iterator[str]:
    """Yield, in words, how the conjugate contradicts the value at the prox of r."""
    u = loss.prox(r, steps)
    slope = (r - u) / steps
    value = loss.value(u)
    conjugate = loss.conjugate(slope)
    sizes = np.abs(r) + np.abs(u) + np.abs(loss.data)
    allowed = TOLERANCE * (np.abs(value) + np.abs(conjugate) + np.abs(slope) * sizes)
    allowed += allowed.mean()  # since only the sum matters
    allowed += _ROUNDINGS * EPSILON * sizes * sizes / steps
    wrong = ~(np.abs(value + conjugate - slope * u) <= allowed)
    for i in np.flatnonzero(wrong)[:1]:
        yield (
            f"prox takes r = {r[i]:.9g} to u = {u[i]:.9g}, so that the slope there is q = "
            f"{slope[i]:.9g}; but value(u) + conjugate(q) is {value[i] + conjugate[i]:.9g}, and "
            f"must be q u = {slope[i] * u[i]:.9g}"
        )


def require_agreement_at(loss: LossFunctions, residuals: Array, slopes: Array) -> None:
    """Have the prox confirm the conjugate where a proof takes it, since a low one would cheat."""
    if not (slopes.any() and residuals.any()):
        return
    step = np.abs(residuals).mean() / np.abs(slopes).mean()
    for fault in conjugate_faults(loss, residuals + step * slopes, step):
        raise ValueError(
            f"the value, prox and conjugate of {loss.name} disagree: {fault}. "
            "lbfw.testing.check_loss tests them in full"
        )
