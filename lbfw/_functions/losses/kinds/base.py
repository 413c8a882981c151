"""What each kind of loss must give."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lbfw._functions.losses.agreement import LossFunctions, Range
from lbfw._functions.losses.base import Misfit
from lbfw._types import Array

#: ``limits(b, *parameters)`` returns the least and the greatest value for each sample.
Limits = Callable[..., tuple[ArrayLike, ArrayLike]]


class Given(NamedTuple):
    """What a plugin's functions get: b and the parameters, flat and in the caller's units."""

    arrays: tuple[Array, ...]
    name: str  # of the loss, for messages

    def limits(self, function: Limits | None, role: str) -> Range:
        """Return the two ends that a function gives for each sample; by default, infinities."""
        ends: Any = (-math.inf, math.inf) if function is None else function(*self.arrays)
        shape = self.arrays[0].shape
        try:
            low, high = (np.array(np.broadcast_to(end, shape), float) for end in ends)
        except (TypeError, ValueError):
            raise TypeError(
                f"{role} of {self.name} must return two numbers, or arrays with one for each "
                f"sample, got {ends!r}"
            ) from None
        is_ordered = (low <= high) & (low < math.inf) & (high > -math.inf)
        if not is_ordered.all():
            i = is_ordered.argmin()
            raise ValueError(
                f"{role} of {self.name} must return its lower end first, got {low[i]} and {high[i]}"
            )
        return low, high


class Data(NamedTuple):
    """The samples of one problem, in internal units."""

    b: Array
    unit: float  # the caller's b is this multiple of it
    width: int  # the real numbers in a sample
    weights: Array | None  # one for each sample, unless the caller gave none

    def sample_weights(self) -> Array:
        return np.ones(self.b.size // self.width) if self.weights is None else self.weights


class Forms(NamedTuple):
    """A loss on given data, which waits for one number in internal units."""

    #: Takes λ, and returns the loss over that.
    cost: Callable[[float], Misfit]
    #: Takes a radius, and returns the constraint; at zero, that the loss be the least it can.
    constraint: Callable[[float], Misfit]


class LossKind:
    """The part of a `Loss` that says what function it is. The defaults promise nothing."""

    #: Whether it is only a cost, so that a constraint has no meaning but at a radius of zero.
    needs_lam = True

    #: Whether b may be complex, and whether A x may.
    takes_complex_b = False
    takes_complex_residual = False

    #: Whether it may rule some residuals out.
    has_domain = False

    #: Whether its `functions` include the slope of each sample's cost.
    has_slope = False

    #: Whether it was given as a function of the residual's size.
    is_even = False

    @property
    def compiled(self) -> bool:
        """Whether it runs without calling Python."""
        return True

    def functions(self, given: Given) -> LossFunctions | None:
        """Return the value, prox and conjugate of each sample, if a plugin gave it as those."""
        return None

    def bind(self, data: Data, given: Given) -> Forms:
        raise NotImplementedError
