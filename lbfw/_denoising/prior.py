"""The ℓ0 penalty that comes from a prior under which most entries are zero.

George and Foster, "Calibration and empirical Bayes variable selection" (2000). With about k of n
entries nonzero, the most probable support S minimises ‖A x − b‖² / σ² + Σ_S penaltyⱼ, where

    penaltyⱼ = (2 / width) (log((n − k) / k) + log(wⱼ / median w) + a constant) + (|xⱼ| / scaleⱼ)².

An entry's significance is what it takes off the first term: the square of its t statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._denoising.linear import LinearModel
from lbfw._types import Array

# The constant above: the log odds that estimating an entry's value costs. At one entry in twenty,
# the threshold for a real one is 3.7 standard errors.
_LOG_OCCAM_FACTOR = 4.0

# An entry is marginal if its significance is under this many times its penalty.
_MARGINAL_SIGNIFICANCE = 4.0

#: A signal is sparse up to the first share of marginal entries, and compressible from the second,
SPARSE_SHARE = 0.12
COMPRESSIBLE_SHARE = 0.35

#: not counting this many, which can be chance.
CHANCE_ENTRIES = 2


class SparseFit(NamedTuple):
    """An estimate that is built on least squares on a support."""

    x: Array
    support: Array
    rss: float  # the residual sum of squares of the least squares fit
    marginal: int  # how many entries of the support are barely significant


class Prior:
    """What is believed before a refit. The `guess` at x sets the scale of the entries."""

    def __init__(self, model: LinearModel, guess: Array) -> None:
        self._model = model
        penalised = ~model.unpenalised
        self._log_weights = np.zeros(model.n)
        if penalised.any():
            weights = model.weights[penalised]
            self._log_weights[penalised] = np.log(weights / np.median(weights))
        # Without these, close columns would fit the noise with huge entries of opposite sign.
        self._inverse_scales = np.zeros(model.n)
        if largest := np.abs(model.weights * guess).max():
            self._inverse_scales = model.weights / (2 * largest)

    def variance(self, rss: float, k: float) -> float:
        """Return the noise variance by which to judge a fit with k entries."""
        return max(self._model.variance(rss, k), self._model.given or 0.0)

    def penalties(self, k: float, values: Array, entries: Array | slice = slice(None)) -> Array:
        """Return the ℓ0 penalties of these values of the `entries`, if about k are nonzero."""
        model = self._model
        log_odds = math.log(max(model.n - k, 1) / max(k, 1))
        typical = max(log_odds + _LOG_OCCAM_FACTOR, 1.0) * 2 / model.width
        for_weight = self._log_weights[entries] * 2 / model.width
        for_size = np.minimum(np.abs(values * self._inverse_scales[entries]) ** 2, 2 * typical)
        penalties = np.maximum(typical + for_weight + for_size, typical / 4)
        return np.where(model.unpenalised[entries], 0.0, penalties)


def count_marginal(significance: Array, penalties: Array) -> int:
    """Count the entries whose significance is not much above their penalty."""
    return int(np.count_nonzero(significance < _MARGINAL_SIGNIFICANCE * penalties))
