"""The unit in which each group is measured, so that columns of any scale converge alike."""

import numpy as np

from lbfw._problem.model import Model
from lbfw._types import Array

# An operator's probes are too rough, but neighbours are mostly alike: runs of this many are pooled.
_POOL = 32

# A probe whose square is this many times its pool's shows a column of another scale.
_OUTLIER = 30.0

# A pool's square is taken to be at least this share of the median one's.
_WEAKEST_POOL = 1e-2


def _pooled(squares: Array) -> Array:
    edges = np.arange(0, squares.size, _POOL)
    counts = np.diff(edges, append=squares.size)
    means = np.add.reduceat(squares, edges) / counts
    typical = np.median(means[means > 0]) if means.any() else 1.0
    outliers = squares > _OUTLIER * np.minimum(means, _OUTLIER * typical).repeat(counts)
    means = np.add.reduceat(squares * ~outliers, edges) / counts
    return np.where(outliers, squares, np.maximum(means, _WEAKEST_POOL * typical).repeat(counts))


def units(model: Model) -> Array:
    """Return about 1 / ‖column‖ for each group, or one number for all."""
    survey = model.survey
    if survey.matrix is not None:
        norms = model.group_norms
        return 1 / np.where(norms > 0, norms, survey.column_norm)
    if survey.operator._row_norm is not None:
        return np.array([1 / survey.column_norm])
    return _pooled(model.group_norms**2) ** -0.5
