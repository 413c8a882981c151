"""Make an estimate of what message passing finds, unless the data speak against it."""

from typing import NamedTuple

import numpy as np

from lbfw._denoising.gram import GramColumns
from lbfw._denoising.linear import Estimate, LinearModel, squared_norm
from lbfw._denoising.mixture import Posterior
from lbfw._denoising.passing import Passing
from lbfw._denoising.prior import CHANCE_ENTRIES, COMPRESSIBLE_SHARE, SPARSE_SHARE, Prior
from lbfw._denoising.pruning import prune
from lbfw._denoising.shrinkage import is_clustered
from lbfw._estimation.noise import exceeds
from lbfw._estimation.redundancy import CLOSE_FIT
from lbfw._types import Array

# On fewer rows, the errors of a step are too far from Gaussian.
_FEWEST_ROWS = 32

# A run is reviewed after each so many steps.
_REVIEW_STEPS = 20

# Once b is fitted closely, it is tried as exact each time that the variance falls by this factor.
_CLOSER = 100.0

# An entry is marginal if it is under this many of its own deviations.
_MARGINAL_DEVIATIONS = 7.0

# A sparse signal keeps the entries that are more likely nonzero than not. Of any other the doubtful
# ones hold much, so it keeps those with this probability.
_LEAST_PROBABILITY = 0.1

# A prior that is learnt from noise alone finds a few entries, but none with this probability.
_SURE = 0.99

# A compressible signal's deviations are too small once it has fitted this share of the noise.
_TRUSTED_FREEDOM = 0.6

# Short columns spoil x if its relative variance is this many times that of what b sees of it,
_SPOILING = 4.0

# and more than this.
_HARMLESS_VARIANCE = 1e-3

# An estimate predicts well if it misses under this share of the energy of b, and of x.
_CLEAR_SHARE = 0.25


class Finding(NamedTuple):
    estimate: Estimate
    #: If it needs a second opinion, about what each row's residual would be were it not fitted.
    left_out: Array | None = None
    #: Whether it has many doubtful entries, and leaves much unexplained.
    may_be_poor: bool = False


def _marginal_share(posterior: Posterior) -> float:
    likely = posterior.probability > 0.5
    marginal = likely & (np.abs(posterior.mean) ** 2 < _MARGINAL_DEVIATIONS**2 * posterior.variance)
    return (int(marginal.sum()) - CHANCE_ENTRIES) / max(int(likely.sum()), 1)


def _relative_variance(posterior: Posterior, squared_units: Array | float) -> float:
    """Return the squared relative error that the posterior expects, with x in these units."""
    squares = np.abs(posterior.mean) ** 2 * (posterior.probability > 0.5)
    variance = np.sum(posterior.variance * squared_units)
    return float(variance / (variance + np.sum(squares * squared_units)))


def _is_spoilt_by_short_columns(model: LinearModel, posterior: Posterior) -> bool:
    """Whether x is mostly noise that they magnify. The prior knows nothing of x's own units."""
    as_seen = _relative_variance(posterior, model.squared_norms)
    return _relative_variance(posterior, 1.0) > max(_SPOILING * as_seen, _HARMLESS_VARIANCE)


def _refitted(model: LinearModel, posterior: Posterior, sparsity: int) -> Estimate:
    """Return least squares on so many of the likeliest entries."""
    strengths = np.abs(posterior.mean) ** 2 * model.squared_norms
    strengths[model.unpenalised] = np.inf
    x, residual = model.refit(posterior.mean, np.argpartition(-strengths, sparsity - 1)[:sparsity])
    return Estimate(x=x, variance=model.variance(squared_norm(residual), sparsity))


def _with_faint_entries(
    model: LinearModel, posterior: Posterior, excess: float, variance: float
) -> Estimate:
    """Return the Wiener filter for an x whose faint entries add this `excess` to the noise."""
    faint = excess * model.m / model.n / model.squared_norms
    ridge = variance / (np.abs(posterior.mean) ** 2 + posterior.variance + faint)
    return Estimate(x=model.refit(posterior.mean, np.arange(model.n), ridge)[0], variance=variance)


def _is_unsuited(model: LinearModel, passing: Passing, posterior: Posterior) -> bool:
    """Whether neighbours say much about an entry, in x or in A. The method ignores both."""
    if _marginal_share(posterior) > COMPRESSIBLE_SHARE and is_clustered(model, posterior.mean):
        return True
    return not passing.has_unrelated_columns()


def _if_exact(model: LinearModel, posterior: Posterior) -> Estimate | None:
    """Return least squares on the likely entries, if that leaves only rounding."""
    support = np.flatnonzero(posterior.probability > 0.5)
    x, residual = model.refit(posterior.mean, support)
    variance = model.variance(squared_norm(residual), support.size)
    if variance > model.rounding_variance or support.size >= model.m:
        return None
    x = prune(model, Prior(model, x), x, clustered=False).x
    probability = 1.0 * (x != 0)
    std = probability * np.sqrt(variance / model.partial_norms(probability.sum()))
    return Estimate(x=x, variance=variance, std=std, probability=probability)


def _estimate(
    model: LinearModel, passing: Passing, posterior: Posterior, is_sparse: bool
) -> Estimate | None:
    """Return the posterior mean of the likely entries, unless the noise given calls for more."""
    if model.sparsity is not None:
        return _refitted(model, posterior, model.sparsity)
    noise = passing.variances.noise
    given = model.given
    spare_numbers = (model.m - passing.freedom) * model.width
    if given is not None and exceeds(noise, given, spare_numbers):
        if is_sparse or given <= CLOSE_FIT * model.signal_variance:
            return None
        return _with_faint_entries(model, posterior, noise - given, given)
    is_kept = posterior.probability > (0.5 if is_sparse else _LEAST_PROBABILITY)
    x = np.where(is_kept, posterior.mean, 0)
    if not is_sparse and passing.freedom > _TRUSTED_FREEDOM * model.m:
        return Estimate(x=x, variance=noise)
    std = np.full(model.n, np.inf)
    probability = np.full(model.n, posterior.probability[model.seen].mean())
    std[model.seen] = np.sqrt(posterior.variance[model.seen])
    probability[model.seen] = posterior.probability[model.seen]
    return Estimate(x=x, variance=noise, std=std, probability=probability)


def _finding(model: LinearModel, passing: Passing) -> Finding | None:
    posterior = passing.posterior
    if posterior.probability[~model.unpenalised].max() < _SURE:
        return None
    if _is_spoilt_by_short_columns(model, posterior) or _is_unsuited(model, passing, posterior):
        return None
    is_sparse = _marginal_share(posterior) <= SPARSE_SHARE
    if not (found := _estimate(model, passing, posterior, is_sparse)):
        return None
    left_out = model.residual(posterior.mean) / max(1 - passing.freedom / model.m, CLOSE_FIT)
    unpredicted = squared_norm(left_out) / (model.m * model.signal_variance)
    predicts = max(unpredicted, _relative_variance(posterior, model.squared_norms)) < _CLEAR_SHARE
    if not predicts and model.given is None and model.m < model.n:  # the noise may be signal
        found = found._replace(std=None, probability=None)
    is_clear = is_sparse and predicts and not is_clustered(model, posterior.mean)
    return Finding(found, None if is_clear else left_out, may_be_poor=not (is_sparse or predicts))


def _is_worth_trying(model: LinearModel, start: Array) -> bool:
    """With a row for each unknown, there are none to save. Like columns then settle it at once."""
    if model.m < _FEWEST_ROWS or model.unpenalised[model.seen].all():
        return False
    if model.m < model.n:
        return True
    alone = model.rmatvec(model.residual(start)) / model.squared_norms
    return not GramColumns(model).is_coherent(alone)


def by_passing(model: LinearModel, start: Array) -> Finding | None:
    """Return what is found, if the method suits. At a halt that is the best so far."""
    if not _is_worth_trying(model, start):
        return None
    passing = Passing(model, start)
    close_fit = CLOSE_FIT * model.signal_variance
    for count in passing.run():
        if passing.unexplained < close_fit:
            close_fit = passing.unexplained / _CLOSER
            exact = _if_exact(model, passing.posterior)
            if exact and model.sparsity in (None, np.count_nonzero(exact.x)):
                return Finding(exact)
        if count % _REVIEW_STEPS == 0 and _is_unsuited(model, passing, passing.posterior):
            return None
    if not model.monitor.halt:
        return _finding(model, passing) if passing.has_settled else None
    x = passing.posterior.mean
    fits = squared_norm(model.residual(x)) < model.m * model.signal_variance
    return Finding(Estimate(x if fits else start, passing.variances.noise))
