"""Walk λ down on some folds, and find where their minimisers best predict what they did not see.

Ward, "Compressed sensing with cross validation" (2009). The error is the mean size of the
residuals, not of their squares: a few rows that nothing predicts, such as the centre of a
spectrum, would otherwise outvote all others.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.folds import HELD, Fold
from lbfw._estimation.noise import MEDIAN_SIZE
from lbfw._estimation.walk import Walk, briefly
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

#: Only the predictions matter, and they settle long before the gap does.
ROUGH_TOL = 1e-2

# λ falls by this factor, or by its square after a step that took `_STEEP` of the error away.
_FALL = 0.5
_STEEP = 0.3

# Errors count as equal if they differ by this share of how far the rows held out are behind the
# rows fitted. Where x can hold noise that predictions do not show, the largest such λ wins.
_SLACK = 0.01

# The walk ends after this many steps that gain nothing, of which a loss counts as two.
_PATIENCE = 2

# A residual is far beyond most at this many times their median.
_KNEE = 4.0

# It also ends once the rows fitted have this share of the error of the others: they are
# interpolated, and x has ceased to move.
_INTERPOLATED = 0.1

# Exact data ends it at this share of the first λ, or of the rounding in single precision.
_LOWEST, _LOWEST_SINGLE = 1e-9, 1e-5

# Noise begins to wake a group at a λ of this many deviations of its pull.
_WAKING = 2.0

# A column this many times weaker than the usual one is not waited for.
_SCATTER = 3.0

# The rows fitted are believed if x fits under this share of their noise,
_FEW = 0.15

# and they foresee the error on the others to within this share.
_AGREEMENT = 0.15

# However many entries x has, this share of the noise counts as left in the residual.
_LEAST_LEFT = 0.01

# The choice is among this many values of λ for each trial.
_FINE = 16

# The `_typical_size` of standard normal numbers.
_MEAN_SIZE = 0.77


class Trial(NamedTuple):
    """The minimisers of all folds at one λ. All but `lam` is in the units of the whole problem."""

    lam: float
    residual: Array  # on the parts held out
    error: float  # its typical size
    fitted: float  # the root mean square residual on the parts fitted
    freedom: float  # the share of their noise that is fitted; 1 if that is unknown

    @property
    def foreseen(self) -> float:
        """The error that generalised cross-validation expects, from the parts fitted alone."""
        return _MEAN_SIZE * self.fitted / max(1 - self.freedom, _LEAST_LEFT)


class Curve:
    """The `trials` so far, from that of the free fit on; and each fold's x at the `best` one.

    Folds that are `perturbed` come with the `variance` of the whole's noise in a real number.
    """

    def __init__(self, folds: list[Fold], first: float, variance: float | None = None) -> None:
        self.variance = variance
        self.folds, problems = folds, [fold.posed.problem for fold in folds]
        self._walks = [Walk(fold.posed, ROUGH_TOL, Point(), briefly) for fold in folds]
        self.starts = [
            np.zeros(each.survey.n) if each.free_fit is None else each.free_fit for each in problems
        ]
        self.best = self._trial(first, self.starts, [each.task.scale for each in problems])
        self.trials = [self.best]

    def _trial(self, lam: float, xs: list[Array], misfits: list[float]) -> Trial:
        residuals, square, used = [], 0.0, 0.0
        for fold, x, misfit in zip(self.folds, xs, misfits, strict=True):
            residuals.append(fold.residual(fold.lift(x)))
            square += (misfit * (fold.posed.units.b / fold.whole.units.b)) ** 2
            used += freedom(fold.posed.problem, x)
        residual, count = np.concatenate(residuals), len(xs) * self.folds[0].posed.problem.survey.m
        error = _typical_size(residual)
        return Trial(lam, residual, error, math.sqrt(square / count), used / count)

    def _score(self, trial: Trial) -> float:
        """Return the trial's error, with that of the rows fitted where they can be believed.

        A few entries fit too little noise for the rows held out to show, however many they are.
        """
        if self.variance is not None:  # Stein's unbiased estimate, which needs no other rows
            return math.sqrt(trial.fitted**2 + 2 * self.variance / (1 - HELD) * trial.freedom)
        best, groups = self.best, self.folds[0].whole.problem.groups
        countable = groups.count == groups.size and best.freedom < _FEW
        if countable and abs(best.foreseen - best.error) < _AGREEMENT * best.error:
            return HELD * trial.error + (1 - HELD) * trial.foreseen
        return trial.error

    def _slack(self, trial: Trial) -> float:
        behind = max(trial.error - _MEAN_SIZE * trial.fitted, 0.0)
        return _SLACK * behind if self.variance is None else 0.0

    def descend(self, monitor: Monitor) -> None:
        """Lower λ until nothing more can be gained."""
        whole, last, fall, idle = self.folds[0].whole, self.best, _FALL, 0
        lowest = last.lam * (_LOWEST_SINGLE if whole.problem.model.rounded else _LOWEST)
        waking = _waking_lam(whole.problem) * whole.units.lam
        while idle < _PATIENCE and last.lam > lowest and not monitor.halt:
            before, lam = last, last.lam * fall
            proofs = [walk.step(lam, monitor)[1] for walk in self._walks]
            xs = [proof.point.x for proof in proofs]
            self.trials.append(last := self._trial(lam, xs, [p.residual_norm for p in proofs]))
            gain = self._score(self.best) - self._score(last)
            if gain > 0:
                self.best, self.starts = last, xs
            steep = last.error < (1 - _STEEP) * before.error
            fall = _FALL**2 if steep else _FALL
            typical, slack = np.median(np.abs(last.residual)) / MEDIAN_SIZE, self._slack(last)
            if last.fitted < _INTERPOLATED * typical and not steep:
                break
            if gain > slack:
                idle = 0
            elif lam < waking * min(last.fitted, typical):  # or a weak column may yet have its turn
                idle += 1 + (gain < -slack)

    def lead_over(self, x: Array) -> float:
        """Return by how many standard errors the best trial is closer than x to held-out data."""
        residual = np.concatenate([fold.residual(x) for fold in self.folds])
        gains = residual**2 - self.best.residual**2
        return float(gains.mean() * math.sqrt(gains.size) / (gains.std() or math.inf))

    def choice(self) -> float:
        """Return the largest λ that is as good as the best."""
        lams = np.log([trial.lam for trial in self.trials])
        errors = np.array([self._score(trial) for trial in self.trials])
        if (best := int(errors.argmin())) == 0:
            return self.trials[0].lam
        fine = np.linspace(lams[0], lams[min(best + 1, lams.size - 1)], _FINE * lams.size)
        curve = np.interp(-fine, -lams, errors)
        if best + 1 < lams.size:  # the bottom lies between the trials, on a parabola in λ
            near, around = fine <= lams[best - 1], slice(best - 1, best + 2)
            parabola = np.polyfit(np.exp(lams[around] - lams[best]), errors[around], 2)
            curve[near] = np.polyval(parabola, np.exp(fine[near] - lams[best]))
        problem = self.folds[0].whole.problem
        hides_noise = amplifies(problem) or not problem.model.separable
        good = curve <= curve.min() + self._slack(self.trials[best]) * hides_noise
        return math.exp(fine[max(int(good.argmax()), 1)])


def amplifies(problem: Problem) -> bool:
    """Whether fitting b too closely magnifies its noise, as undoing a blur does."""
    return problem.survey.spectrum.uneven


def freedom(problem: Problem, x: Array) -> float:
    """Return about how many real numbers' worth of noise the minimiser x has fitted."""
    if not problem.model.separable:
        return problem.survey.m
    # A group fits all of the noise along itself, and about half of that across.
    return (np.count_nonzero(x) + np.count_nonzero(problem.groups.pulls(x))) / 2


def _typical_size(residual: Array) -> float:
    """Return the mean size of the entries, in which those far beyond most count by their logs."""
    sizes = np.abs(residual)
    knee = max(_KNEE * np.median(sizes), sizes.mean() / _KNEE)
    return float(knee * np.arcsinh(sizes / knee).mean()) if knee else 0.0


def _waking_lam(problem: Problem) -> float:
    """Return about the λ at which white noise of unit variance wakes the weakest groups."""
    model, groups, survey = problem.model, problem.groups, problem.survey
    if model.analysis is not None:
        return math.inf
    if model.separable and survey.matrix is not None:
        seen = (groups.weights > 0) & (model.group_norms > 0)
        pulls = (model.group_norms * np.sqrt(groups.sizes))[seen] / groups.weights[seen]
        usual = pulls.mean() if pulls.size else math.inf
        return _WAKING * float(min(usual, _SCATTER * pulls.min(initial=math.inf)))
    noise = np.random.default_rng(0).standard_normal(survey.m)
    return groups.dual_norm(model.rmatvec(noise)) / _WAKING  # the largest pull is about twice that
