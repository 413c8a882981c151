"""A call's problem as the solver takes it, and the way back to the caller's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfw._results.result import Result
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array


class Statement:
    """That of a call with neither `intercept` nor `standardize`, which needs no way back."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        #: The caller's own.
        self.layout = scaled.setup.layout

    @property
    def own_p(self) -> Array | slice:
        """Which entries of a p of `scaled` the caller gets."""
        return slice(None)

    def written_out(self) -> "Statement":
        """Return one whose A suits every method."""
        return self

    def start(self, warm_start: Any) -> Any:
        """Return a caller's warm start as one for `scaled`."""
        return warm_start

    def shown_to(self, callback: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Return a callback for `scaled`, which passes on the caller's x."""
        return callback

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return the caller's x and intercepts, given a flat x of `scaled` in each row."""
        return x, np.zeros(len(x))

    def shift(self, x: Array) -> Any:
        """Return what centring has taken off A times a caller's x."""
        return 0.0

    def centre(self, y: Array) -> None:
        """Make a caller's y sum to zero, as an intercept asks, where nothing has seen to that."""

    def restored(self, result: Result) -> Result:
        return result
