"""Estimate a signal in noise, starting from the ℓ1 minimiser that predicts best.

If a support stands clear of the noise, the estimate is least squares on it. If not, the signal
only decays, and the estimate is a mean of that fit, the minimiser and a Wiener filter, weighted by
how each predicts data that it has not seen.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.curve import ROUGH_TOL, Curve, amplifies, freedom
from lbfw._estimation.exchange import exchange
from lbfw._estimation.flaws import TOO_LARGE, exceeds, unexplained, unpredicted
from lbfw._estimation.folds import FEWEST_ROWS, HELD, Fold, row_count
from lbfw._estimation.gram import Gram
from lbfw._estimation.holdout import validate
from lbfw._estimation.linear import Linear, column_squares, square
from lbfw._estimation.mixing import mixture
from lbfw._estimation.noise import quiet_variance
from lbfw._estimation.prior import DECAYING, Prior, Sparse
from lbfw._estimation.pruning import prune
from lbfw._estimation.shrinkage import is_clustered, wiener
from lbfw._estimation.walk import briefly, first_lam
from lbfw._methods.runs import INFEASIBLE
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._schedule.search import search
from lbfw._setup.posed import Posed
from lbfw._types import Array

# With too few rows to choose λ, the start is the minimiser at this share of the first.
_BLIND_LAM = 1e-2

# A signal is sparse if under this share of its entries are marginal,
_SPARSE = 0.12

# not counting this many, which can be chance.
_CHANCE = 2

# The sparse fit's expected share of a mean, at these shares of marginal entries.
_TRUST = (_SPARSE, DECAYING, 1.0), (0.9, 0.5, 0.0)

# A lead on held-out rows is beyond chance at this many standard errors.
_BEYOND_CHANCE = 2.0

# Up to this many columns, entries are exchanged one by one whatever the columns are like.
_FEW_COLUMNS = 30

# The data barely see a change in x whose image has under this share of the usual energy.
_UNSEEN = 0.25

# Where A amplifies noise, x settles later than its predictions do, at about this gap.
_FINE_TOL = 1e-3

# Where the signal decays, about this share of what pruning leaves is noise.
_TRULY_NOISE = 0.6

# The Wiener filter's expected share of what the sparse fit does not take; and if x is clustered.
_FILTERED, _FILTERED_CLUSTERS = 0.4, 0.9


class Estimate(NamedTuple):
    x: Array  # interleaved
    variance: float  # of the noise in one real number
    flaw: str = ""  # what shows that x is poor


class _Estimator:
    """The stages of one estimate. Its variances are `Linear`'s."""

    def __init__(self, posed: Posed, monitor: Monitor, given: float | None, size: int | None):
        self._posed, self._monitor, self._size, problem = posed, monitor, size, posed.problem
        self._lam, self._curve = first_lam(posed), None
        if self._lam and row_count(posed) >= FEWEST_ROWS:
            self._curve = validate(posed, self._lam, monitor, given)
        self._model = model = Linear(problem, monitor, column_squares(problem.model, monitor))
        self._given = None if given is None else max(given * model.width, model.least_variance)
        self._amplifies = amplifies(problem)
        #: The variance that perturbed folds were made for. No row was held out if there is one.
        self._evident: float | None = None
        if self._curve is not None and self._curve.variance is not None:
            self._evident = self._curve.variance * model.width

    def _prior(self, model: Linear, x: Array, scale: float = 1.0) -> Prior:
        most = math.inf if self._evident is None else TOO_LARGE * self._evident
        return Prior(model, x, scale * (self._given or 0.0), scale * most, self._size)

    def _minimiser(self) -> Array:
        """Return the minimiser on all rows; at a halt, the best on any."""
        posed, curve, start = self._posed, self._curve, self._posed.problem.free_fit
        lam = _BLIND_LAM * self._lam
        if curve is not None:
            start = curve.folds[0].lift(curve.starts[0])
            lam = curve.choice() if self._amplifies else curve.best.lam
        proof = search(posed.fitted(lam=lam), self._monitor, ROUGH_TOL, Point(start), briefly)[0]
        return proof.point.x.view(self._model.dtype)

    def _closer(self, x: Array, variance: float, count: float) -> Array:
        """Return the minimiser x, or one that fits down to this noise if x clearly does not."""
        model, posed = self._model, self._posed
        if not exceeds(square(model.residual(x)) / model.m, variance, count):
            return x
        problem = posed.fitted(math.sqrt(variance * model.m) * posed.units.b)
        proof, ending = search(problem, self._monitor, ROUGH_TOL, Point(x.view(float)), briefly)
        reached = not exceeds(proof.residual_norm**2 / model.m, variance, math.inf)
        return proof.point.x.view(model.dtype) if reached and ending != INFEASIBLE else x

    def _sparse(self, x: Array) -> tuple[Sparse, bool]:
        """Return the best sparse fit, and whether it took account of columns that are alike."""
        model, prior = self._model, self._prior(self._model, x)
        fit, gram = prune(model, prior, x, is_clustered(model, x)), Gram(model)
        alike = gram.has_neighbours(x)
        if (alike or model.n <= _FEW_COLUMNS) and gram.is_affordable(fit.support.size):
            return exchange(gram, prior, fit, x), True
        return fit, not alike

    def _has_missed(self, fit: Sparse) -> bool:
        """Whether the fit leaves more than can be noise."""
        model, curve, k = self._model, self._curve, fit.support.size
        left, known = model.variance(fit.rss, k), self._given or self._evident
        if known is not None:
            return exceeds(left, known, (model.m - k) * model.width)
        # The fit has seen the rows held out, so if it is doubtful anyway, to lose at all is enough.
        bar = 0.0 if fit.marginal > DECAYING * k else _BEYOND_CHANCE
        return curve is not None and curve.lead_over(fit.x.view(float)) > bar

    def _trust(self, x: Array, fit: Sparse, exact: bool) -> float:
        """Return the share that the sparse fit deserves before held-out data is heard."""
        model, change = self._model, fit.x - x
        marginal = max(fit.marginal - _CHANCE, 0) / max(fit.support.size, 1)
        if self._has_missed(fit) or not exact:
            return 0.0
        if is_clustered(model, fit.x):  # as pictures and spectra are, which mostly only decay
            seen = square(model.matvec(change)) >= _UNSEEN * model.squares.mean() * square(change)
            if marginal > DECAYING or (marginal and not seen):
                return 0.0
        if marginal <= _SPARSE:
            return 1.0
        return float(np.interp(fit.marginal / (fit.support.size or 1), *_TRUST))

    def _white_variance(self, fit: Sparse) -> float:
        """Return the variance of what the fit leaves, as far as that is white."""
        model, left = self._model, self._model.variance(fit.rss, fit.support.size)
        power = np.abs(model.rmatvec(model.residual(fit.x))) ** 2 / model.squares
        if self._amplifies or not (mean := power.mean()):
            return left
        power[fit.support] = mean  # they are quiet only because they have been fitted
        return left * (quiet_variance(power, model.shape, mean) / mean or 1.0)

    def _filtered(self, model: Linear, x: Array, noise: float, clustered: bool) -> Array:
        """Return the Wiener filter of x; but it would smear spikes where no row could object."""
        return x if self._amplifies and not clustered else wiener(model, x, noise, clustered)

    def _on_fold(
        self, fold: Fold, start: Array, noise: float, clustered: bool, pruned: bool
    ) -> Array:
        """Return the held-out residuals of the minimiser, the Wiener filter and the pruned fit."""
        whole, problem = self._model, fold.posed.problem
        strength = (problem.survey.gain / whole.problem.survey.gain) ** 2
        squares = whole.squares * (strength * problem.survey.m / whole.b.size)
        model, x = Linear(problem, self._monitor, squares), start.view(whole.dtype)
        scale = (self._posed.units.b / fold.posed.units.b) ** 2
        scale /= 1.0 if self._evident is None else 1 - HELD
        found = [x, self._filtered(model, x, scale * noise, clustered)]
        found += [prune(model, self._prior(model, x, scale), x, clustered).x] if pruned else []
        return np.array([fold.residual(fold.lift(each.view(float))) for each in found])

    def _mixed(self, curve: Curve, x: Array, fit: Sparse, trust: float) -> Estimate:
        """Return the mean of the estimates that predicts best."""
        model, known = self._model, self._given or self._evident
        variance = known or self._white_variance(fit)
        noise = variance * (1.0 if self._given or self._amplifies else _TRULY_NOISE)
        x = x if self._amplifies else self._closer(x, noise, math.inf)
        clustered = is_clustered(model, x)
        if self._amplifies and not (clustered or trust):
            # The minimiser is all that is left. From a rough start it would keep its spikes spread.
            problem = self._posed.fitted(lam=curve.choice())
            fine = search(problem, self._monitor, _FINE_TOL, Point(), briefly)[0].point.x
            x = x if self._monitor.halt else fine.view(model.dtype)
        filtered = self._filtered(model, x, noise, clustered)
        if clustered and self._evident is not None and not self._monitor.halt:
            # Perturbed folds would favour whatever is smoothest if their noise is set too high.
            return Estimate(filtered, variance)
        held = np.hstack(
            [
                self._on_fold(*each, noise, clustered, trust > 0)
                for each in zip(curve.folds, curve.starts, strict=True)
            ]
        )
        lead = (1 - trust) * (_FILTERED_CLUSTERS if clustered else _FILTERED)
        shares, flaw = np.array([1 - trust - lead, lead, trust])[: len(held)], ""
        if self._monitor.halt:  # what has been cut short may be worse than where it began
            return Estimate(x, variance)
        shares = mixture(held, shares)
        if self._evident is None:
            # With no more rows than unknowns, what looks like noise may as well be signal.
            flaw = unpredicted(model, shares @ held, self._given or variance * (model.m > model.n))
        return Estimate(shares @ np.array([x, filtered, fit.x][: shares.size]), variance, flaw)

    def run(self) -> Estimate:
        """Return the estimate; if the time runs out, that of the last stage to have ended."""
        model, x = self._model, self._minimiser()
        if self._given:
            x = self._closer(x, self._given, model.b.size)
        fit, exact = self._sparse(x) if not self._monitor.halt else (None, False)
        if fit is None or self._monitor.halt:
            used = freedom(model.problem, x.view(float)) / model.width
            return Estimate(x, model.variance(square(model.residual(x)), used))
        found = Estimate(fit.x, model.variance(fit.rss, fit.support.size))
        if self._size:
            return found
        if self._curve and (trust := self._trust(x, fit, exact)) < 1:
            found = self._mixed(self._curve, x, fit, trust)
        if self._given and not found.flaw:
            return found._replace(flaw=unexplained(model, found.x, self._given))
        return found


def estimate(posed: Posed, monitor: Monitor, given: float | None, size: int | None) -> Estimate:
    """Return the estimate, with `size` entries if that is known; `given` is like `variance`."""
    x, variance, flaw = _Estimator(posed, monitor, given, size).run()
    return Estimate(x.view(float), variance / posed.problem.survey.x_width, flaw)
