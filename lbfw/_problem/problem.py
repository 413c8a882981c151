"""The problem as the methods see it: real, double precision, and of a size near 1."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._problem.fit import Fit
from lbfw._problem.free import fit_free
from lbfw._problem.model import Model
from lbfw._problem.task import Task
from lbfw._types import Array

# What is left of b after a fit is known to this many of b's own roundings.
_ROUNDINGS = 20


class Point(NamedTuple):
    """An answer, with None for any vector that is unknown. Under J(D x), Aᴴy = Dᴴp."""

    x: Any = None
    y: Any = None
    p: Any = None


def _as_it_is(point: Point) -> Point:
    return point


class Problem:
    """A model, its data and their fit.

    Attributes
    ----------
    free_fit : ndarray or None
        The x that fits b best among those that cost nothing, unless that is only x = 0.
    rest : ndarray
        The part of b that it leaves. Tolerances are relative to its norm, `task.scale`.
    as_returned : callable
        Gives a point whatever rounding it will suffer on its way to the caller.
    """

    def __init__(
        self,
        model: Model,
        b: Array,
        b_norm: float,
        fit: Fit,
        as_returned: Callable[[Point], Point] = _as_it_is,
    ) -> None:
        self.model, self.survey, self.groups = model, model.survey, model.groups
        self.b_norm, self.as_returned = b_norm, as_returned
        self.free_fit: Any = fit_free(model, b)
        self.rest, scale = b, b_norm
        if self.free_fit is not None:
            self.rest = b - model.matvec(self.free_fit)
            scale = float(np.linalg.norm(self.rest))
        self.task = Task(
            model.fast[0].address, model.fast[1].address, b, scale, fit, model.groups.norm
        )
        #: A residual this small is the rounding of a b that is much larger than its rest.
        self.fuzz = (
            _ROUNDINGS * (SINGLE_EPSILON / 8 if model.rounded else EPSILON) * (b_norm - scale)
        )

    def changed(self, **fields: object) -> "Problem":
        """Return the same problem with other fields of its `Task`."""
        other = copy.copy(self)
        other.task = self.task._replace(**fields)  # type: ignore[arg-type]
        return other

    def misfit(self, x: Array) -> float:
        """Return ‖A x − b‖."""
        return float(np.linalg.norm(self.model.matvec(x) - self.task.b))

    def relative(self, excess: float) -> float:
        """Return the least `tol` that allows a residual this far beyond the fit."""
        if not excess:
            return 0.0
        beyond = max(excess - self.fuzz, 0.0)
        of_rest = beyond / self.task.scale if self.task.scale else math.inf if beyond else 0.0
        return max(of_rest, excess / (self.b_norm or 1.0))
