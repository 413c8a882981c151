"""Choose λ when the noise is unknown: by held-out rows, or else by Stein's estimate of the error.

The second is for an A whose rows are orthogonal in effect, so that fitting some says nothing of the
others. `curve` has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.curve import Curve
from lbfw._estimation.folds import FEWEST_ROWS, held_out, perturbed, row_count
from lbfw._estimation.noise import noise_variance
from lbfw._estimation.walk import first_lam
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._setup.scaled import ScaledProblem

# Predictions with under this share of the energy that is fitted show rows that share nothing.
_UNRELATED_ENERGY_SHARE = 1e-3

_ADVICE = "pass noise_norm, or a number as lam"


class Choice(NamedTuple):
    lam: float  # in the caller's units, as is `start`
    start: Point
    remark: str = ""  # anything that the caller should be warned of


def _is_orthogonal(problem: Problem) -> bool:
    properties = problem.A.properties
    return properties.m == properties.n and properties.spectrum.orthogonal


def _are_unrelated(curve: Curve) -> bool:
    """Whether fitting some rows has left the predictions for the others where they were."""
    first = curve.trials[0]
    last = curve.trials[-1]
    predicted = np.mean((last.residual - first.residual) ** 2)
    fitted = (first.training_error - last.training_error) ** 2
    return bool(predicted < _UNRELATED_ENERGY_SHARE * fitted)


def _direct_variance(problem: Problem) -> float:
    """Return the noise variance of data in which each entry of x can be seen on its own."""
    properties = problem.A.properties
    if not _is_orthogonal(problem):
        return noise_variance(problem.rest, (properties.m,))
    entries = problem.A.rmatvec(problem.rest) / properties.spectrum.typical
    return noise_variance(entries, properties.operator.input_shape)


def validate(
    scaled: ScaledProblem, first: float, monitor: Monitor, variance: float | None = None
) -> Curve:
    """Walk λ down from `first` on folds that suit A.

    Where rows cannot be spared, the folds need the variance of the noise in a real number. That is
    estimated unless given.
    """
    problem = scaled.problem
    if problem.model.separable is None or not _is_orthogonal(problem):
        curve = Curve(scaled, held_out(scaled), first)
        curve.descend(monitor)
        if monitor.halt or not _are_unrelated(curve):
            return curve
    if problem.model.separable is None:
        raise ValueError(
            "lam='auto' needs rows that predict one another, and here each sees a part of x that "
            f"no other does; {_ADVICE}"
        )
    if variance is None:
        variance = _direct_variance(problem)
    curve = Curve(scaled, perturbed(scaled, math.sqrt(variance)), first, variance)
    curve.descend(monitor)
    return curve


def choose(scaled: ScaledProblem, monitor: Monitor) -> Choice:
    """Return the λ that predicts best, and a start for solving with it on all rows."""
    rows = row_count(scaled)
    if rows < FEWEST_ROWS:
        raise ValueError(
            f"lam='auto' holds out some rows, so it needs at least {FEWEST_ROWS}, and b has "
            f"{rows}; {_ADVICE}"
        )
    first = first_lam(scaled)
    if first == 0:
        return Choice(lam=scaled.units.lam, start=Point())
    curve = validate(scaled, first, monitor)
    lam = curve.choice()
    remark = ""
    if lam == first and not monitor.halt:
        remark = (
            "no λ predicts held-out data better than an x whose penalty is zero, so b is noise, or "
            "x is not sparse enough for so few rows"
        )
    return Choice(lam=lam, start=scaled.units.export(Point(curve.best_x)), remark=remark)
