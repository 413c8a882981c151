"""An estimate for a signal whose large entries lie together, as in most spectra and pictures.

Pruning loses the many entries that lie near the noise. Here their neighbours vouch for them.
"""

import math

import numpy as np

from lbfw._estimation.linear import Linear
from lbfw._estimation.noise import smooth
from lbfw._types import Array

# Neighbours' sizes predict an entry's once they correlate by this,
_CLUSTERED = 0.1

# and by this many standard errors.
_STANDARD_ERRORS = 4.0

# They are taken this far apart, as under a blur ℓ1 spreads a single spike over adjacent entries.
_LAG = 3

# An entry's expected size takes this share from itself, and the rest from its neighbours,
_OWN_SHARE = 0.15

# of which there are about this many;
_NEIGHBOURHOOD = 7

# and it is at least this share of the median nonzero.
_FLOOR = 0.2

# Its variance is this power of that size: between ℓ1's own 1 and an overconfident 2.
_POWER = 1.5


def is_clustered(model: Linear, x: Array) -> bool:
    """Whether large entries lie near large ones."""
    roots = np.sqrt(np.abs(x) * ~model.free).reshape(model.shape)
    roots -= roots.mean()
    axes = [axis for axis, length in enumerate(model.shape) if length > 2 * _LAG]
    beside = sum((np.roll(roots, step, axis) for axis in axes for step in (-_LAG, _LAG)), 0 * roots)
    scale = np.linalg.norm(roots) * np.linalg.norm(beside)
    return bool(
        np.vdot(roots, beside) > max(_CLUSTERED, _STANDARD_ERRORS * math.sqrt(2 / x.size)) * scale
    )


def wiener(model: Linear, x: Array, variance: float, clustered: bool) -> Array:
    """Return the posterior mean under Gaussian entries whose sizes follow the envelope of x."""
    sizes = np.abs(x) * model.weights
    if not sizes.any():
        return x
    typical = np.median(sizes[sizes > 0])
    if clustered:
        around = smooth(smooth(sizes, model.shape, _NEIGHBOURHOOD), model.shape, _NEIGHBOURHOOD)
        sizes = (1 - _OWN_SHARE) * around + _OWN_SHARE * sizes
    expected = sizes / typical + _FLOOR
    stiffness = variance * model.weights**2 / (_POWER * typical**2 * expected**_POWER)
    return model.ridge(x, np.arange(model.n), stiffness)[0]
