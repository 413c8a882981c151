"""Choose λ by how well the minimiser on some rows predicts the others.

Ward, "Compressed sensing with cross validation" (2009). λ walks down until the error on the rows
held out rises. Where those are few, several sets take turns.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.walk import Walk, first_lam
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._setup.posed import Posed
from lbfw._setup.samples import rows_of
from lbfw._types import Array

# The share of the rows in a held-out set.
_HELD = 0.15

# Sets take turns until this many rows have been held out, or there are `_MOST_SETS`.
_ENOUGH_ROWS = 120
_MOST_SETS = 5

_FEWEST_ROWS = 10

# A row this many times stronger than the average, as a spectrum's centre is, cannot be spared.
_DOMINANT = 25.0

# That goes for at most this share of the rows.
_MOST_DOMINANT = 0.02

# λ falls by this factor, or by its square after a step that took `_STEEP` of the error away.
_FALL = 0.5
_STEEP = 0.5

# A change in the error counts if it is this many standard errors, and at least `_SLIGHT` of it.
_SIGNIFICANT = 1.0
_SLIGHT = 1e-3

# The walk ends after this many steps that gain nothing, or at this share of the first λ.
_PATIENCE = 2
_LOWEST = 1e-9

# While nothing predicts better than the free fit alone, it goes on down to this share.
_LOWEST_IN_VAIN = 0.02

# Only the predictions matter, and they settle long before the gap does.
_ROUGH_TOL = 1e-2

# Predictions with under this share of the energy that is fitted show rows that share nothing.
_UNRELATED = 1e-3


class Choice(NamedTuple):
    lam: float  # in the caller's units, as is `start`
    start: Point
    error: float  # the mean square error on the rows held out, as a share of the free fit's
    remark: str = ""  # anything that the caller should be warned of


class _Fold:
    """One held-out set, and the walk on the other rows."""

    def __init__(self, posed: Posed, held: Array) -> None:
        setup, b = posed.setup, posed.samples
        self.posed = Posed(setup.on_rows(~held), b)
        self._operator, self._b = rows_of(setup.model.survey.operator, held), b[held]
        self._walk, self.point = Walk(self.posed, _ROUGH_TOL, Point()), Point()
        problem = self.posed.problem
        self.fitted = 0.0  # the mean square of what the penalised part explains on the other rows
        self.baseline = self._residual(
            np.zeros(problem.survey.n) if problem.free_fit is None else problem.free_fit
        )

    def _residual(self, x: Array) -> Array:
        units = self.posed.units
        return (self._b - self._operator.matvec(units.export(Point(x)).x)) / units.b

    def residual(self, lam: float, monitor: Monitor) -> Array:
        """Solve at this λ; return the residual on the rows held out, in the fold's own units."""
        problem, proof, _ = self._walk.step(lam, monitor)
        self.point = self.posed.units.export(proof.point)
        self.fitted = (problem.task.scale - proof.residual_norm) ** 2 / self.posed.samples.size
        return self._residual(proof.point.x)


def _held_out_sets(posed: Posed) -> list[Array]:
    """Return masks of the samples. A row of several channels stays whole."""
    repeats = posed.problem.survey.operator._repeats
    channels = repeats[1] if repeats else 1
    rows = posed.samples.size // channels
    if rows < _FEWEST_ROWS:
        raise ValueError(
            f"lam='auto' holds out some rows, so it needs at least {_FEWEST_ROWS}, and b has "
            f"{rows}; pass noise_norm, or a number as lam"
        )
    energies = (posed.problem.rest.reshape(rows, -1) ** 2).sum(axis=1)
    bar = max(
        _DOMINANT * np.mean(np.minimum(energies, energies.mean())),
        np.quantile(energies, 1 - _MOST_DOMINANT),
    )
    order = np.random.default_rng(0).permutation(np.flatnonzero(energies <= bar))
    size = max(round(_HELD * order.size), 2)
    count = min(math.ceil(_ENOUGH_ROWS / (size * channels)), _MOST_SETS, order.size // size)
    masks = np.zeros((count, rows), bool)
    masks[np.arange(count)[:, None], order[: count * size].reshape(count, size)] = True
    return list(masks.repeat(channels, axis=1))


def _is_worse(errors: Array, than: Array) -> bool:
    """Whether these squared errors, row by row, are clearly the larger."""
    differences = errors - than
    doubt = _SIGNIFICANT * differences.std() / math.sqrt(differences.size)
    return bool(differences.mean() > max(doubt, _SLIGHT * than.mean()))


def _bottom(lams: list[float], errors: list[Array]) -> float:
    """Return the λ at the bottom of a parabola through the least error and its neighbours."""
    means = [each.mean() for each in errors]
    best = int(np.argmin(means))
    if not 0 < best < len(lams) - 1:
        return lams[best]
    logs = np.log(lams[best - 1 : best + 2])
    bend, slope, _ = np.polyfit(logs - logs[1], means[best - 1 : best + 2], 2)
    return lams[best] * math.exp(-slope / (2 * bend)) if bend > 0 else lams[best]


def _by_risk(posed: Posed) -> Choice:
    """Choose λ where no row predicts another, if A is orthogonal and the penalty is ℓ1.

    The minimiser is then a shrink of Aᴴb. The noise is read off its median size, and λ minimises
    Stein's unbiased estimate of the error: Donoho and Johnstone (1995).
    """
    problem, groups, survey = posed.problem, posed.problem.groups, posed.problem.survey
    if not (problem.model.separable and survey.m == survey.n and survey.spectrum.orthogonal):
        raise ValueError(
            "lam='auto' needs rows that predict one another, and here each sees a part of x that "
            "no other does; pass noise_norm, or a number as lam"
        )
    v, sizes, weights = problem.model.rmatvec(problem.rest), groups.sizes, groups.weights
    std = np.median(np.abs(v)) / 0.6745  # the median size of a standard normal number
    pulls, top = groups.pulls(v), groups.dual_norm(v)

    def risk(lam: float) -> float:
        awake, shrink = pulls > lam * weights, np.minimum(lam * weights, pulls)
        freedom = (sizes - (sizes - 1) * shrink / np.maximum(pulls, 1e-300)) @ awake
        return float(shrink @ shrink + 2 * std**2 * freedom)

    lam = min(np.geomspace(top, max(0.3 * std / weights.max(), _LOWEST * top), 60), key=risk)
    remark = "no entry of Aᴴb stands out of the noise" * bool(lam >= top)
    return Choice(float(lam) * posed.units.lam, Point(), math.nan, remark)


def choose(posed: Posed, monitor: Monitor) -> Choice:
    """Return the λ that predicts best, and a start for solving with it on all rows."""
    if not (first := first_lam(posed)):
        return Choice(posed.units.lam, Point(), 0.0)
    folds, unit = [_Fold(posed, held) for held in _held_out_sets(posed)], posed.units.b
    baseline = np.concatenate([fold.baseline * (fold.posed.units.b / unit) for fold in folds])
    lams, errors, starts = [first], [np.abs(baseline) ** 2], [Point()]
    fall, idle, predicted = _FALL if posed.problem.model.analysis is None else 1.0, 0, 0.0
    lams[0] *= 1 if fall < 1 else 1 / _FALL
    while not monitor.halt and lams[-1] > _LOWEST * first:
        lams.append(lams[-1] * min(fall, _FALL))
        residual = np.concatenate(
            [fold.residual(lams[-1], monitor) * (fold.posed.units.b / unit) for fold in folds]
        )
        best, predicted = min(errors, key=np.mean), np.mean(np.abs(residual - baseline) ** 2)
        errors.append(np.abs(residual) ** 2)
        starts = [
            each if lam <= 8 * lams[-1] or e is best else Point()
            for each, lam, e in zip(starts, lams, errors, strict=False)
        ]
        starts.append(folds[0].point)
        fall = _FALL**2 if errors[-1].mean() < (1 - _STEEP) * errors[-2].mean() else _FALL
        idle = 0 if _is_worse(best, errors[-1]) else idle + 1 + _is_worse(errors[-1], best)
        learned = _is_worse(errors[0], min(errors, key=np.mean))
        if idle >= _PATIENCE and (learned or lams[-1] < _LOWEST_IN_VAIN * first):
            break

    fitted = np.mean([fold.fitted * (fold.posed.units.b / unit) ** 2 for fold in folds])
    if predicted < _UNRELATED * fitted and not monitor.halt:
        return _by_risk(posed)
    lam, least = _bottom(lams, errors), min(each.mean() for each in errors)
    remark = "no λ predicts the rows held out better than a penalty of zero" * (
        lam >= first and not monitor.halt
    )
    nearest = int(np.abs(np.log(np.divide(lams, lam))).argmin())
    return Choice(
        lam,
        starts[nearest]._replace(y=None, p=None),
        float(least / (errors[0].mean() or 1.0)),
        remark,
    )
