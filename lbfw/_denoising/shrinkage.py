"""An estimate for a signal whose large entries lie together, as in most spectra and pictures.

Mıhçak, Kozintsev, Ramchandran and Moulin, "Low-complexity image denoising based on statistical
modeling of wavelet coefficients" (1999). Each entry is taken to be Gaussian, with variance 2 sⱼ²,
where sⱼ is the local mean of the ℓ1 minimiser's sizes. The posterior mean (Wiener filter) minimises

    ‖A x − b‖² + σ² Σ |xⱼ|² / (2 sⱼ²),

and keeps the many entries near the noise that thresholding would lose.
"""

import math

import numpy as np

from lbfw._denoising.linear import LinearModel
from lbfw._estimation.noise import SIGNIFICANT_ERRORS, local_mean
from lbfw._types import Array

# Under a blur, ℓ1 spreads one spike over adjacent entries, so sizes are compared this far apart.
_BLUR_LAG = 3

# A local mean is over about this many entries.
_WINDOW = 7

# Every sⱼ is raised by this share of the median nonzero size.
_LEAST_SCALE = 0.2


def is_clustered(model: LinearModel, x: Array) -> bool:
    """Whether the sizes of nearby entries are significantly correlated."""
    lag = _BLUR_LAG if model.ill_conditioned else 1
    roots = np.sqrt(np.abs(x) * ~model.unpenalised).reshape(model.shape)
    roots -= roots.mean()
    lagged = np.zeros_like(roots)
    for axis, length in enumerate(model.shape):
        if length > 2 * lag:
            lagged += np.roll(roots, lag, axis) + np.roll(roots, -lag, axis)
    standard_error = math.sqrt(2 / x.size) * np.linalg.norm(roots) * np.linalg.norm(lagged)
    return bool(np.vdot(roots, lagged) > SIGNIFICANT_ERRORS * standard_error)


def wiener(model: LinearModel, x: Array, variance: float) -> Array:
    """Return the posterior mean for this noise variance, given a clustered minimiser x."""
    sizes = np.abs(x) * model.weights
    envelope = local_mean(local_mean(sizes, model.shape, _WINDOW), model.shape, _WINDOW)
    scales = envelope + _LEAST_SCALE * np.median(sizes[sizes > 0])
    ridge = variance * (model.weights / scales) ** 2 / 2
    return model.refit(x, np.arange(model.n), ridge)[0]
