"""What an entry must explain to be believed: a prior under which most entries are zero."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.linear import Linear
from lbfw._types import Array

# For real and complex entries, the log odds that estimating an entry's size costs. At one entry in
# twenty, the real threshold is 3.7 deviations.
_SIZE_COST = {1: 4.0, 2: 5.0}

# An entry far beyond all of the ℓ1 minimiser's needs up to this many times the usual evidence. On
# a column that is barely seen, noise alone would make such entries.
_MOST_SURPRISE = 2.0

#: A possibility with less probability than this is left out of an average, so that x keeps zeros.
UNLIKELY = 0.08

# An entry is marginal if it gains under this many times its price: twice the threshold.
_MARGINAL = 4.0

#: With this share of marginal entries, a signal decays rather than being sparse.
DECAYING = 0.35


class Prior:
    """Prices, in noise variances, given the ℓ1 minimiser `start`.

    Attributes
    ----------
    least, most : float
        Bounds on the noise variance, from what is known of it.
    size : int or None
        The number of nonzeros, if that is known.
    """

    def __init__(
        self, model: Linear, start: Array, least: float, most: float, size: int | None
    ) -> None:
        self._model, self.least, self.most, self.size = model, least, most, size
        weights = np.where(model.free, 1.0, model.weights)
        typical = np.median(weights[~model.free]) if not model.free.all() else 1.0
        self._bias = np.log(weights / typical) * 2 / model.width  # the odds fall as 1 / weight
        self._reach = 2 * np.abs(weights * start)[~model.free].max(initial=0.0) / weights

    def variance(self, rss: float, k: float) -> float:
        """Return the noise variance by which to judge the entries of such a fit."""
        bounded = min(max(self._model.variance(rss, k), self.least), self.most)
        return max(bounded, self._model.least_variance)

    def price(self, k: float) -> float:
        """What a typical entry must gain, if about k are nonzero."""
        model = self._model
        odds = math.log(max(model.n - k, 1) / max(k, 1))
        return max(odds + _SIZE_COST[model.width], 1.0) * 2 / model.width

    def prices(self, k: float, values: Array, at: Array | slice = slice(None)) -> Array:
        """The same for these values of the entries `at`. A free entry costs nothing."""
        price, reach = self.price(k), self._reach[at]
        sizes = np.minimum(np.abs(values), math.sqrt(_MOST_SURPRISE * price) * reach)
        surprise = (sizes / np.where(reach > 0, reach, 1.0)) ** 2
        return np.maximum(price + self._bias[at] + surprise, price / 4) * ~self._model.free[at]


class Sparse(NamedTuple):
    """An estimate that is built on least squares on a support."""

    x: Array
    support: Array
    rss: float  # the residual sum of squares of the least squares fit
    marginal: int  # how many entries of the support barely stand out


def count_marginal(evidence: Array, prices: Array) -> int:
    """Count the entries that gain, in noise variances, not much more than their prices."""
    return int(np.count_nonzero(evidence < _MARGINAL * prices))
