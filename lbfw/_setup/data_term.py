"""A caller's loss and sample weights on given data, which become a function once λ is known."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lbfw._functions.losses import binding
from lbfw._functions.losses.ball import Ball, Equality
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.intervals import Intervals
from lbfw._functions.losses.loss import Loss
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._functions.losses.squares import Squares
from lbfw._linear.properties import power_of_two
from lbfw._plugins import registry
from lbfw._problem.units import Units
from lbfw._types import Array

# Beyond this factor of the problem's own scale, the square of λ leaves the range of a float.
_EXTREME_LAM = 1e140


def as_loss(value: Any) -> Loss | None:
    """Check the caller's argument. None stands for squares."""
    if value is None or isinstance(value, Loss):
        return value
    if isinstance(value, str):
        return registry.loss(value)
    raise TypeError(f"loss must be a name or come from lbfw.loss, got {value!r}")


def require_lam(loss: Loss | None, has_lam: bool, has_noise_norm: bool) -> None:
    """Refuse a loss that is only a cost, unless there is a λ to weigh it against."""
    if loss is not None and loss._intervals is None and not has_lam:
        form = "noise_norm" if has_noise_norm else "an exact fit"
        raise ValueError(
            f"{form} has no meaning with {loss!r}, which needs lam: a number, or 'auto'"
        )


class DataTerm:
    """The loss of these samples, which are `b` in internal units.

    Attributes
    ----------
    is_plain : bool
        Whether it is squares with no weights.
    residual_unit : float
        The caller's √(Σ s r²) is this multiple of ours.
    lam_unit : float
        The same for λ.
    """

    def __init__(
        self, loss: Loss | None, weights: Array | None, samples: Array, b: Array, units: Units
    ) -> None:
        self._b = b
        self._b_unit = units.b
        self.is_plain = loss is None and weights is None
        self.has_loss = loss is not None
        self.residual_unit = units.b
        self.lam_unit = units.lam
        if self.is_plain:
            return
        self._weights = np.ones(samples.size)
        if weights is not None:
            root = power_of_two(math.sqrt(weights.mean())) / 2
            self._weights = weights / root**2
            self.residual_unit *= root
            self.lam_unit *= root**2
        self._functions = None
        self._ends = np.zeros(b.size), np.zeros(b.size)  # of the residuals that cost nothing
        if loss is None:
            return
        data = binding.checked_data(loss, samples)
        if loss._intervals is None:
            self._functions = binding.functions_of(loss, data)
        else:
            low, high = binding.limits(loss._intervals, data, f"intervals of {loss!r}")
            real = slice(None, None, units.widths.y)
            self._ends[0][real] = b[real] - high / units.b
            self._ends[1][real] = b[real] - low / units.b

    def _intervals(self, radius: float, lam: float) -> Intervals:
        weights = self._weights.repeat(self._b.size // self._weights.size)
        return Intervals(self._b, *self._ends, weights, radius, lam)

    def constraint(self, noise_norm: float) -> Misfit:
        """Return the constraint on the residual; at zero, that the loss be the least it can."""
        radius = noise_norm / self.residual_unit
        if not (self.has_loss or radius):
            return Equality(self._b)
        if self.is_plain:
            return Ball(self._b, radius)
        if self._functions is None:
            return self._intervals(radius, 0.0)
        return Equality(self._b - self.unweighed.least_residual())

    @cached_property
    def unweighed(self) -> Misfit:
        """The loss at an internal λ of 1."""
        return self.cost(self.lam_unit)

    def cost(self, lam: float) -> Misfit:
        """Return the loss over λ."""
        if lam / self.lam_unit < 1 / _EXTREME_LAM:
            raise ValueError(f"lam={lam:g} is as good as zero for this A and b; pass lam=0")
        lam = min(lam / self.lam_unit, _EXTREME_LAM)
        if self.is_plain:
            return Squares(self._b, lam)
        if self._functions is None:
            return self._intervals(0.0, lam)
        with np.errstate(over="ignore"):
            factors = self._weights / (lam * self._b_unit) / self._b_unit
        if not 0 < factors.min() <= factors.max() < math.inf:
            raise ValueError(
                f"b reaches about {self._b_unit:.0e}, where this loss is beyond float64; rescale "
                "b, or if that is a fill value, make it NaN and pass nan_policy='omit'"
            )
        return PluginLoss(self._b, self._functions, self._b_unit, factors)
