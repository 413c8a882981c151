"""The validation curve: lower λ on some folds, and see where they best predict what they left out.

Ward, "Compressed sensing with cross validation" (2009). The error is the mean size of the held-out
residuals, not of their squares: a few rows that nothing predicts, such as the centre of a spectrum,
would otherwise outvote all others. With s the root mean square residual on the rows fitted, and d
the degrees of freedom for each row, two more estimates of the error need no other rows:

    s / (1 − d)        generalised cross-validation (Golub, Heath and Wahba, 1979)
    √(s² + 2 σ² d)     Stein's unbiased estimate, where the noise variance σ² is known
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lbfw._estimation.folds import HELD_OUT_SHARE
from lbfw._estimation.noise import NORMAL_MEDIAN_SIZE
from lbfw._kernels.vectors import TINY
from lbfw._problem.model import Model, per_model
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# λ is halved, or quartered after a step that left under this share of the error.
_STEEP_ERROR_RATIO = 0.7

# Errors are tied if they differ by this share of the optimism: the held-out error less the fitted.
_TIE_SHARE = 0.01

# The walk ends after this many steps that gain nothing, of which a loss counts as two.
_PATIENCE = 2

# It also ends once the rows fitted have this share of the error of the others: they are
# interpolated, and x has ceased to move.
_INTERPOLATION_RATIO = 0.1

# Exact data ends it at this share of the first λ, in double and in single precision.
_LEAST_LAM_SHARE = 1e-9
_LEAST_LAM_SHARE_SINGLE = 1e-5

# Generalised cross-validation is believed up to this many degrees of freedom for each row,
_MOST_GCV_FREEDOM = 0.15

# and if it is within this share of the held-out error.
_GCV_AGREEMENT = 0.15

# The choice is among this many values of λ for each trial.
_GRID_POINTS = 16

# A residual is an outlier at this many times the median size.
_OUTLIER_RATIO = 4.0

# The robust size of standard normal numbers.
_NORMAL_ROBUST_SIZE = 0.77


class Trial(NamedTuple):
    """The minimisers of all folds at one λ. All but `lam` is in the units of the whole problem."""

    lam: float
    residual: Array  # on the parts held out
    median_size: float  # of its entries
    error: float  # its robust size
    training_error: float  # the root mean square residual on the parts fitted
    degrees_of_freedom: float  # for each row fitted; 1 if that is unknown


def trials_of(
    lams: list[float], residuals: Array, training_errors: list[float], freedoms: list[float]
) -> list[Trial]:
    """Return a trial for each row of held-out residuals, and each item of the others."""
    sizes = np.abs(residuals)
    middle = sizes.shape[1] // 2
    medians = np.partition(sizes, middle)[:, middle]
    errors = _robust_sizes(sizes, medians)
    fields = lams, residuals, medians.tolist(), errors.tolist(), training_errors, freedoms
    return [Trial(*each) for each in zip(*fields, strict=True)]


class Curve:
    """The trials of one problem: which λ to try next, and which to choose. It solves nothing.

    Attributes
    ----------
    trials : list of Trial
        From the `first`, whose penalty is zero, downward.
    best : Trial
    noise_variance : float or None
        That of a real number of the whole, if the folds are `perturbed`.
    """

    def __init__(
        self, whole: ScaledProblem, first: Trial, noise_variance: float | None = None
    ) -> None:
        self._whole = whole
        self.noise_variance = noise_variance
        self.best = self._last = first
        self.trials = [first]
        self._gain = 0.0  # of the last trial on the best before

    def _score(self, trial: Trial) -> float:
        """Return the best estimate of the trial's error."""
        if self.noise_variance is not None:
            variance = self.noise_variance / (1 - HELD_OUT_SHARE)  # with the perturbation
            optimism = 2 * variance * max(trial.degrees_of_freedom, 0.0)
            return math.sqrt(trial.training_error**2 + optimism)
        if not self._trusts_gcv():
            return trial.error
        # A few entries fit too little noise for the rows held out to show, so all rows vote.
        return HELD_OUT_SHARE * trial.error + (1 - HELD_OUT_SHARE) * self._gcv(trial)

    def _noise_from_training(self, trial: Trial) -> float:
        """Return s / (1 − d)."""
        unfitted = max(1 - trial.degrees_of_freedom, 1 / self._whole.problem.A.properties.m)
        return trial.training_error / unfitted

    def _gcv(self, trial: Trial) -> float:
        return _NORMAL_ROBUST_SIZE * self._noise_from_training(trial)

    def _trusts_gcv(self) -> bool:
        g = self._whole.problem.structure.group_norm
        best = self.best
        if g is None or not self._whole.data_term.is_plain:
            return False
        if g.length != 1 or best.degrees_of_freedom >= _MOST_GCV_FREEDOM:
            return False
        return abs(self._gcv(best) - best.error) < _GCV_AGREEMENT * best.error

    def _tie_margin(self, trial: Trial) -> float:
        if self.noise_variance is not None:
            return 0.0
        optimism = trial.error - _NORMAL_ROBUST_SIZE * trial.training_error
        return _TIE_SHARE * max(optimism, 0.0)

    def add(self, trial: Trial) -> None:
        bisect.insort(self.trials, trial, key=lambda each: -each.lam)
        self._last = trial
        self._gain = self._score(self.best) - self._score(trial)
        if self._gain > 0:
            self.best = trial

    def descent(self, start: float) -> Iterator[float]:
        """Yield ever lower λ until nothing more can be gained. `add` the trial of each."""
        model = self._whole.problem.model
        lam = start
        least_share = _LEAST_LAM_SHARE_SINGLE if model.rounded else _LEAST_LAM_SHARE
        noise_lam = math.inf
        if not self._whole.data_term.has_loss:
            noise_lam = _noise_lam(model) * self._whole.data_term.lam_unit
        steep = False
        idle_steps = 0
        while idle_steps < _PATIENCE and lam > least_share * start:
            previous = self._last
            lam /= 4 if steep else 2
            yield lam
            trial = self._last
            steep = trial.error < _STEEP_ERROR_RATIO * previous.error
            deviation = trial.median_size / NORMAL_MEDIAN_SIZE
            if trial.training_error < _INTERPOLATION_RATIO * deviation and not steep:
                break
            margin = self._tie_margin(trial)
            if self._gain > margin:
                idle_steps = 0
            elif lam < noise_lam * min(self._noise_from_training(trial), deviation):
                # Above that λ, a weak column of the signal may have yet to enter.
                idle_steps += 2 if self._gain < -margin else 1

    def ascent(self) -> Iterator[float]:
        """After a descent, yield λ above its start, while the best is near."""
        while True:
            lam = 2 * self.trials[1].lam
            if lam >= self.trials[0].lam or lam > 2**_PATIENCE * self.best.lam:
                return
            yield lam

    def choice(self) -> float:
        """Return the largest λ that is as good as the best."""
        log_lams = np.log([trial.lam for trial in self.trials])
        errors = np.array([self._score(trial) for trial in self.trials])
        best = int(errors.argmin())
        if best == 0:
            return self.trials[0].lam
        last = min(best + 1, errors.size - 1)
        grid = np.linspace(log_lams[0], log_lams[last], _GRID_POINTS * errors.size)
        curve = np.interp(-grid, -log_lams, errors)
        problem = self._whole.problem
        by_stein = self.noise_variance is not None
        if last > best:  # the least error lies between the trials, on a parabola
            # The error of shrinking what is seen directly saturates, so that one is in log λ.
            abscissa = np.positive if by_stein else np.exp
            around = slice(best - 1, best + 2)
            parabola = np.polyfit(abscissa(log_lams[around] - log_lams[best]), errors[around], 2)
            near = grid <= log_lams[best - 1]
            curve[near] = np.polyval(parabola, abscissa(grid[near] - log_lams[best]))
        acceptable = curve.min()
        if problem.A.properties.spectrum.uneven or problem.structure.group_norm is None:
            # Here x can hold noise that predictions do not show, so ties go to the larger λ.
            acceptable += self._tie_margin(self.trials[best])
        first_acceptable = int(np.argmax(curve <= acceptable))
        lam = math.exp(grid[max(first_acceptable, 1)])
        # There λ grows about as the variance, which is smaller without the perturbation.
        return (1 - HELD_OUT_SHARE) * lam if by_stein else lam


def _robust_sizes(sizes: Array, medians: Array) -> Array:
    """Return for each row a mean of the sizes in which outliers count by their logarithms."""
    scales = np.maximum(_OUTLIER_RATIO * medians, sizes.mean(axis=1) / _OUTLIER_RATIO)
    return scales * np.arcsinh(sizes / (scales[:, None] + TINY)).mean(axis=1)


@per_model
def _noise_lam(model: Model) -> float:
    """Return about the internal λ at which white noise of variance 1 makes a few groups active."""
    if model.terms:
        return math.inf
    noise = np.random.default_rng(0).standard_normal(model.A.m)
    dual_norm = model.g.dual_norm_at(np.zeros(model.A.n), model.A.rmatvec(noise), 0.0)
    return dual_norm / 2 if dual_norm else math.inf
