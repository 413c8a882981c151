"""Weigh several estimates by their residuals on held-out data: Breiman's stacked regressions."""

import numpy as np

from lbfw._types import Array

# Before the data are seen, a share is known to about this.
_DOUBT = 0.2

# A row counts for less once its residuals are this many times the median row's.
_KNEE = 4.0

# The condition that the shares add up to 1 has this weight, beside a prior's 1.
_FIRMLY = 1e3


def mixture(residuals: Array, expected: Array) -> Array:
    """Return shares, near those `expected` unless the estimates' `residuals` show better ones."""
    from scipy.optimize import nnls

    sizes = np.sqrt(np.mean(residuals**2, axis=0))
    if not (knee := max(_KNEE * np.median(sizes), sizes.mean())):
        return expected
    rows = residuals / np.hypot(knee, sizes)
    noise = max(np.sqrt(np.mean(rows**2, axis=1)).min(), 1e-6)
    firm = _FIRMLY * np.sqrt(sizes.size)
    system = np.vstack([rows.T * (_DOUBT / noise), np.eye(len(rows)), np.full(len(rows), firm)])
    shares = nnls(system, np.concatenate([np.zeros(sizes.size), expected, [firm]]))[0]
    return shares / shares.sum()
