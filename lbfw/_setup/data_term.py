"""A caller's loss and sample weights on given data, which become a function once λ is known."""

import math
from functools import cached_property
from typing import Any

from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.kinds.base import Data, Given
from lbfw._functions.losses.kinds.squares import SquaresKind
from lbfw._functions.losses.loss import Loss
from lbfw._linear.properties import power_of_two
from lbfw._plugins import registry
from lbfw._problem.units import Units
from lbfw._types import Array

# Beyond this factor of the problem's own scale, the square of λ leaves the range of a float.
_EXTREME_LAM = 1e140

_SQUARES = SquaresKind()


def as_loss(value: Any) -> Loss | None:
    """Check the caller's argument. None stands for squares."""
    if value is None or isinstance(value, Loss):
        return value
    if isinstance(value, str):
        return registry.loss(value)
    raise TypeError(f"loss must be a name or come from lbfw.loss, got {value!r}")


def require_lam(loss: Loss | None, has_lam: bool, has_noise_norm: bool) -> None:
    """Refuse a loss that is only a cost, unless there is a λ to weigh it against."""
    if loss is not None and loss._loss_kind.needs_lam and not has_lam:
        form = "noise_norm" if has_noise_norm else "an exact fit"
        raise ValueError(
            f"{form} has no meaning with {loss!r}, which needs lam: a number, or 'auto'"
        )


def require_budget_alone(has_lam: bool, has_noise_norm: bool) -> None:
    """Refuse either of these beside `max_penalty`."""
    if has_lam or has_noise_norm:
        raise ValueError(
            f"max_penalty and {'lam' if has_lam else 'noise_norm'} are two ways to say how closely "
            "to fit b; pass only one"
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
    penalty_unit : float
        The same for the penalty that λ multiplies.
    """

    def __init__(
        self, loss: Loss | None, weights: Array | None, samples: Array, b: Array, units: Units
    ) -> None:
        self.is_plain = loss is None and weights is None
        self.has_loss = loss is not None
        self.residual_unit = units.b
        self.lam_unit = units.lam
        self.penalty_unit = units.b * units.y
        if weights is not None:
            root = power_of_two(math.sqrt(weights.mean())) / 2
            weights = weights / root**2
            self.residual_unit *= root
            self.lam_unit *= root**2
        data = Data(b, units.b, units.widths.y, weights)
        if loss is None:
            self._forms = _SQUARES.bind(data, Given((samples,), "squares"))
        else:
            self._forms = loss._loss_kind.bind(data, loss._given(samples))

    def constraint(self, noise_norm: float) -> Misfit:
        """Return the constraint on the residual; at zero, that the loss be the least it can."""
        return self._forms.constraint(noise_norm / self.residual_unit)

    @cached_property
    def unweighed(self) -> Misfit:
        """The loss at an internal λ of 1."""
        return self.cost(self.lam_unit)

    def cost(self, lam: float) -> Misfit:
        """Return the loss over λ."""
        if lam / self.lam_unit < 1 / _EXTREME_LAM:
            raise ValueError(f"lam={lam:g} is as good as zero for this A and b; pass lam=0")
        return self._forms.cost(min(lam / self.lam_unit, _EXTREME_LAM))
