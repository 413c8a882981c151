"""Vector approximate message passing, which learns the noise and the prior as it goes.

Rangan, Schniter and Fletcher, "Vector approximate message passing" (2019); Vila and Schniter,
"Expectation-maximization Gaussian-mixture approximate message passing" (2013). A step is

    r, τ = x seen through a `filtering` of b − A x, and the variance of its errors
    x̂ = the posterior mean under the `mixture`,     α = its mean variance / τ
    x ← (x̂ − α r) / (1 − α),                        v = τ α / (1 − α)

The last line takes out what x̂ owes to r's errors, so that those of the next r are independent of x.
What v does not explain of the residual counts as noise. All this holds if A's columns are about as
unrelated as random ones; on others the steps may diverge, or settle on a wrong x.
"""

import math
from collections.abc import Iterator

import numpy as np

from lbfw._denoising.filtering import Channel, Variances
from lbfw._denoising.linear import LinearModel, squared_norm
from lbfw._denoising.mixture import Mixture, Posterior
from lbfw._estimation.noise import SIGNIFICANT_ERRORS
from lbfw._types import Array

# The new x and √v have this share in the next.
_DAMPING = 0.85

# At this α, x is not sparse at all.
_LARGEST_SLOPE = 0.95

# Where A is square, this share of b is noise at first. The start is lower for other shapes, in
# which too much noise can hide x for good, as too little can here.
_FIRST_NOISE = 0.9

# The filter may cost τ this share of its last fall, and always this much.
_SLACK_SHARE = 0.3
_LEAST_SLACK = 5e-3

# τ is at rest once it has stayed within this share for so many steps, or for a fifth of all.
_REST = 2e-3
_RESTING_STEPS = 3

# The prior grows wary once τ is at rest, or down to this share of the first. Before that, it
# could miss the first faint entries, and so all others.
_FOUND_SHARE = 0.25

# x̂ is at rest once its squared change is under this share of its variance.
_LEAST_CHANGE = 1e-2

# A run ends after so many steps without a lower τ, or once τ has risen by this factor.
_PATIENCE = 20
_DIVERGENCE = 10.0

# The residual may have this many times the variance that the noise and τ account for.
_RESIDUAL_RATIO = 2.0

_MOST_STEPS = 1000

# The columns of so many of the strongest entries are tested. Seen through the filter, each must
# have a norm within this factor of 1, and under this cosine with any other, chance aside.
_TESTED_COLUMNS = 4
_NORM_FACTOR = 1.5
_LARGEST_COSINE = 0.5


class Passing:
    """The state of the iteration. Inside, x is that of the `Channel`.

    Attributes
    ----------
    variances : Variances
        Those of x's errors and of the noise.
    seen_variance : float
        τ
    has_settled : bool
        Whether the run has come to rest on an x̂ that fits b as closely as those say.
    """

    def __init__(self, model: LinearModel, start: Array) -> None:
        self._model = model
        self._least_noise = model.given or model.rounding_variance
        self._channel = Channel(model)
        self._mixture = Mixture(model.width, model.nonneg, model.weights[model.seen])
        self._x = start[model.seen] * self._channel.norms
        self._posterior = Posterior(self._x.copy(), *np.zeros((2, self._x.size)))
        squareness = min(model.m / self._x.size, self._x.size / model.m)
        noise = _FIRST_NOISE * squareness**2 * model.signal_variance
        self.variances = Variances((model.signal_variance - noise) / self._channel.gain, noise)
        self.seen_variance = math.inf
        self.has_settled = False
        self._is_lost = False  # whether a step has shown that the assumptions fail
        self._change = math.inf  # of x̂ in the last step, squared, over its variance
        self._slack = _SLACK_SHARE

    def _step(self, credit: float | None = None) -> None:
        model = self._model
        channel = self._channel
        residual = model.b - channel.matvec(self._x)
        p = channel.filter(self.variances, max(self._slack, _LEAST_SLACK))
        correction, energy = channel.apply(p, residual)
        if not 0 < energy < math.inf:  # an eigenvalue lies beyond the nodes, where p is negative
            self._is_lost = True
            return
        seen = self._x + correction
        error, noise = channel.split(p, energy, self._least_noise)
        tau = channel.seen_variance(p.values, Variances(error, noise))
        residual_norm = math.sqrt(squared_norm(residual))
        model.monitor.tick(self._x.view(float), residual, residual_norm, math.inf, False)

        posterior = self._mixture.posterior(seen, tau, credit)
        alpha = min(float(posterior.variance.mean()) / tau, _LARGEST_SLOPE)
        self._is_lost = alpha == _LARGEST_SLOPE
        self._x += _DAMPING * ((posterior.mean - alpha * seen) / (1 - alpha) - self._x)
        deviation = math.sqrt(tau * alpha / (1 - alpha))
        deviation = _DAMPING * deviation + (1 - _DAMPING) * math.sqrt(error)
        self.variances = Variances(deviation**2, noise)

        change = squared_norm(posterior.mean - self._posterior.mean)
        self._change = change / (tau * max(alpha * seen.size, 1))
        self._slack = _SLACK_SHARE * (1 - tau / self.seen_variance)
        self.seen_variance = tau
        self._posterior = posterior

    @property
    def posterior(self) -> Posterior:
        """In the terms of the model, with zeros for the entries that b does not see."""
        norms = self._channel.norms
        mean, variance, probability = self._posterior
        fields = mean / norms, variance / norms**2, probability
        return Posterior(*map(self._channel.in_full, fields))

    @property
    def freedom(self) -> float:
        """How many rows' worth of the noise x̂ has fitted."""
        return float(self._posterior.variance.sum()) / self.seen_variance

    @property
    def unexplained(self) -> float:
        """The variance that the noise and τ account for in an entry of b."""
        return self.variances.noise + self.seen_variance * self._channel.gain

    def _explains_its_residual(self) -> bool:
        model = self._model
        rss = squared_norm(model.residual(self.posterior.mean))
        return rss <= _RESIDUAL_RATIO * self.unexplained * model.m

    def has_unrelated_columns(self) -> bool:
        """Whether the columns that matter most are as the method assumes."""
        channel = self._channel
        p = channel.filter(self.variances, _LEAST_SLACK)
        largest = max(_LARGEST_COSINE, SIGNIFICANT_ERRORS / math.sqrt(self._model.m))
        sizes = np.abs(self._posterior.mean) * ~self._model.unpenalised[self._model.seen]
        for j in np.argsort(-sizes)[:_TESTED_COLUMNS].tolist():
            column = channel.matvec(np.eye(1, sizes.size, j, self._model.dtype)[0])
            response = np.abs(channel.apply(p, column)[0])
            own = response[j]
            response[j] = 0
            if not 1 / _NORM_FACTOR < own < _NORM_FACTOR or response.max() > largest * own:
                return False
        return True

    def run(self) -> Iterator[int]:
        """Take steps until they change nothing or go wrong. After each, yield their count."""
        self._step()
        first = lowest = resting = self.seen_variance
        fell_at = moved_at = 0
        credit = None
        for count in range(2, _MOST_STEPS):
            has_diverged = self._is_lost or self.seen_variance > _DIVERGENCE * lowest
            if has_diverged or self._model.monitor.halt:
                return
            self._step(credit)
            yield count
            tau = self.seen_variance
            if tau < (1 - _REST) * lowest:
                lowest, fell_at = tau, count
            if abs(tau / resting - 1) > _REST:
                resting, moved_at = tau, count
            is_over = count - fell_at > max(_PATIENCE, count // 5)
            is_resting = is_over or count - moved_at >= max(_RESTING_STEPS, count // 5)
            was_wary = credit is not None
            if was_wary or is_resting or tau < _FOUND_SHARE * first:
                credit = tau / first
            if is_resting and not was_wary:
                fell_at = moved_at = count
            elif is_over or (is_resting and self._change < _LEAST_CHANGE):
                self.has_settled = self._change < _LEAST_CHANGE and self._explains_its_residual()
                return
