"""The route of a regression, in the caller's units."""

import math
from collections.abc import Iterator

import numpy as np

from lbfw._monitor.monitor import Monitor
from lbfw._problem.units import safe_unit
from lbfw._schedule.lanes import Found
from lbfw._schedule.regression import Regression, suits_regression
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array


class Route:
    """That of a problem which `suits` it, for about `count` values of λ."""

    def __init__(
        self, scaled: ScaledProblem, monitor: Monitor, count: int, most_rounds: int | None = None
    ) -> None:
        """Each λ may take so many rounds, and the monitor counts those of all."""
        self._scaled = scaled
        self._lam_unit = scaled.data_term.lam_unit
        loss = scaled.data_term.cost(self._lam_unit)
        with np.errstate(all="ignore"):  # what is not finite fails its proof
            self._regression = Regression(
                scaled.model, loss, monitor, most_rounds or monitor.max_iter, count
            )

    @staticmethod
    def suits(scaled: ScaledProblem) -> bool:
        """A loss with a domain may have its minimiser on the edge, where Newton's method sticks."""
        loss = scaled.setup.loss
        if loss is not None and (loss._loss_kind.has_domain or not loss._loss_kind.has_slope):
            return False
        units = scaled.units
        are_safe = bool(safe_unit(np.array([units.x, units.y, units.b]), units.single).all())
        return are_safe and units.widths.x == 1 and suits_regression(scaled.model)

    @property
    def first_lam(self) -> float:
        """The least λ at which a norm in the penalty holds x at its best free value; or zero."""
        with np.errstate(all="ignore"):
            lam = self._regression.first_lam * self._lam_unit
        return lam if lam < math.inf else 0.0

    def answers(
        self, lams: Array, tol: float, start: Array | None, y: Array | None
    ) -> Iterator[Found]:
        """Do as `Regression.answers` does. Only the values of λ are in the caller's units."""
        lams = lams / self._lam_unit
        lams[~safe_unit(lams, single=True)] = math.nan
        answers = self._regression.answers(lams, tol, start, y)
        while found := np.errstate(all="ignore")(next)(answers, None):
            yield found
