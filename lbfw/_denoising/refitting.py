"""Estimate a signal in noise, starting from the ℓ1 minimiser that predicts best.

Belloni and Chernozhukov, "Least squares after model selection in high-dimensional sparse models"
(2013). The estimate is

    t (least squares on the significant entries) + (1 − t) (a shrinkage estimate).

If nearly all of the support stands clear of the noise, t = 1. If not, the signal is compressible,
and t is the share that does; it is 0 if the fit leaves more than noise. The shrinkage estimate is a
Wiener filter where large entries lie together, and else the minimiser itself.
"""

import math

from lbfw._denoising.exchange import exchange
from lbfw._denoising.flaws import check_fit, check_prediction
from lbfw._denoising.gram import GramColumns
from lbfw._denoising.linear import Estimate, LinearModel, squared_norm
from lbfw._denoising.prior import CHANCE_ENTRIES, COMPRESSIBLE_SHARE, SPARSE_SHARE, Prior, SparseFit
from lbfw._denoising.pruning import prune
from lbfw._denoising.shrinkage import is_clustered, wiener
from lbfw._estimation.extent import first_lam
from lbfw._estimation.folds import FEWEST_ROWS, degrees_of_freedom, row_count
from lbfw._estimation.holdout import validate
from lbfw._estimation.noise import exceeds
from lbfw._estimation.rough import ROUGH_TOL, briefly
from lbfw._estimation.validation import Validation
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point
from lbfw._schedule.search import search
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# With too few rows to choose λ, the start is the minimiser at this share of the first.
_DEFAULT_LAM_SHARE = 1e-2

# The minimiser is solved to this tolerance. Under a blur, a rougher one leaves close spikes so
# smeared that the refit misplaces more of them.
_START_TOL = 1e-3

# A lead on held-out rows counts from this many standard errors.
_LEAD_ERRORS = 2.0

# A change in x is near A's null space if its image has under this share of the usual energy.
_NULL_SPACE_SHARE = 0.25


class Refitting:
    """The stages of one estimate.

    Attributes
    ----------
    known_variance : float or None
        That of the noise, if it is given or can be read off the data.
    is_coherent : bool
        Whether the run has found the columns that matter to be alike.
    """

    is_coherent = False

    def __init__(self, scaled: ScaledProblem, model: LinearModel) -> None:
        self._scaled = scaled
        self._model = model
        self._monitor = monitor = model.monitor
        self._first_lam = first_lam(scaled, monitor)
        variance = None if model.given is None else model.given / model.width
        self._curve: Validation | None = None
        if self._first_lam and row_count(scaled) >= FEWEST_ROWS:
            self._curve = validate(scaled, self._first_lam, monitor, variance)
        # Where no row could be held out, a variance has been read off the data.
        if variance is None and self._curve is not None:
            variance = self._curve.noise_variance
        self.known_variance = model.per_entry(variance)

    @property
    def held_out(self) -> Array | None:
        """The best minimiser's residual on rows that it has not seen, if any could be spared."""
        curve = self._curve
        return None if curve is None or curve.noise_variance is not None else curve.best.residual

    def sees_clusters(self) -> bool:
        """Whether that minimiser's large entries lie together."""
        model = self._model
        return self._curve is not None and is_clustered(model, self._curve.best_x.view(model.dtype))

    def _minimiser(self) -> Array:
        """Return the minimiser on all rows; at a halt, the best on any."""
        if self._curve is None:
            lam = _DEFAULT_LAM_SHARE * self._first_lam
            start = self._scaled.problem.free_fit
        else:
            lam = self._curve.choice()
            start = self._curve.best_x
        problem = self._scaled.fitted(lam=lam)
        proof, _ = search(problem, self._monitor, _START_TOL, Point(start), briefly)
        return proof.x.view(self._model.dtype)

    def _fitted_to_noise(self, x: Array, variance: float) -> Array:
        """Return the minimiser x, or one that fits down to this noise if x clearly does not."""
        model = self._model
        if not exceeds(squared_norm(model.residual(x)) / model.m, variance, model.b.size):
            return x
        noise_norm = math.sqrt(variance * model.m) * self._scaled.units.b
        problem = self._scaled.fitted(noise_norm)
        proof, ending = search(problem, self._monitor, ROUGH_TOL, Point(x.view(float)), briefly)
        if ending is Ending.INFEASIBLE or exceeds(
            proof.residual_norm**2 / model.m, variance, math.inf
        ):
            return x
        return proof.x.view(model.dtype)

    def _sparse_fit(self, minimiser: Array) -> tuple[SparseFit, bool]:
        """Return the best sparse fit, and whether it allows for any correlation of the columns."""
        model = self._model
        prior = Prior(model, minimiser)
        fit = prune(model, prior, minimiser, is_clustered(model, minimiser))
        gram = GramColumns(model)
        self.is_coherent = gram.is_coherent(minimiser)
        if self.is_coherent and gram.is_affordable(fit.support.size):
            return exchange(gram, prior, fit), True
        return fit, not self.is_coherent

    def _underfits(self, curve: Validation, fit: SparseFit) -> bool:
        """Whether the fit leaves more than can be noise."""
        if self.known_variance is None:
            # The fit has seen the rows held out, so if it is doubtful anyway, any lead counts.
            is_doubtful = fit.marginal > COMPRESSIBLE_SHARE * fit.support.size
            return curve.lead_over(fit.x.view(float)) > (0.0 if is_doubtful else _LEAD_ERRORS)
        model = self._model
        k = fit.support.size
        count = (model.m - k) * model.width
        return exceeds(model.variance(fit.rss, k), self.known_variance, count)

    def _is_near_null_space(self, change: Array) -> bool:
        model = self._model
        usual = model.squared_norms.mean() * squared_norm(change)
        return bool(squared_norm(model.matvec(change)) < _NULL_SPACE_SHARE * usual)

    def _sparse_share(self, curve: Validation, minimiser: Array, fit: SparseFit) -> float:
        """Return t, the sparse fit's share of the estimate."""
        if self._underfits(curve, fit):
            return 0.0
        if fit.marginal <= CHANCE_ENTRIES:
            return 1.0
        marginal_share = (fit.marginal - CHANCE_ENTRIES) / fit.support.size
        # Pictures and spectra are clustered and seldom sparse, though a blur may hide that.
        if is_clustered(self._model, fit.x) and (
            marginal_share > COMPRESSIBLE_SHARE or self._is_near_null_space(fit.x - minimiser)
        ):
            return 0.0
        if marginal_share <= SPARSE_SHARE:
            return 1.0
        return 1 - fit.marginal / fit.support.size

    def _blend(self, minimiser: Array, fit: SparseFit, share: float) -> Estimate:
        """Return the estimate of a compressible signal, of which the sparse fit has this share."""
        model = self._model
        variance = self.known_variance
        if variance is None:
            variance = model.variance(fit.rss, fit.support.size)
        shrunk = minimiser
        if is_clustered(model, minimiser):
            shrunk = wiener(model, minimiser, variance)
        if self._monitor.halt:  # what has been cut short may be worse than where it began
            return Estimate(x=minimiser, variance=variance)
        flaw = ""
        if self.held_out is not None:
            flaw = check_prediction(model, self.held_out, variance)
        return Estimate(x=share * fit.x + (1 - share) * shrunk, variance=variance, flaw=flaw)

    def _cut_short(self, minimiser: Array) -> Estimate:
        model = self._model
        fitted = degrees_of_freedom(self._scaled.problem, minimiser.view(float)) / model.width
        rss = squared_norm(model.residual(minimiser))
        return Estimate(x=minimiser, variance=model.variance(rss, fitted))

    def run(self) -> Estimate:
        """Return the estimate; if the time runs out, that of the last stage to have ended."""
        model = self._model
        minimiser = self._minimiser()
        if model.given is not None:
            minimiser = self._fitted_to_noise(minimiser, model.given)
        if self._monitor.halt:
            return self._cut_short(minimiser)
        fit, reliable = self._sparse_fit(minimiser)
        if self._monitor.halt:
            return self._cut_short(minimiser)
        found = Estimate(x=fit.x, variance=model.variance(fit.rss, fit.support.size))
        if model.sparsity is not None:
            return found
        exact = found.variance <= model.rounding_variance
        if self._curve is not None and not exact:
            share = self._sparse_share(self._curve, minimiser, fit) if reliable else 0.0
            if share < 1:
                found = self._blend(minimiser, fit, share)
        flaw = found.flaw or check_fit(self._scaled.problem, model, found, fit.x)
        return found._replace(flaw=flaw)
