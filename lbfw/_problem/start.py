"""Judge whether a warm start is better than none."""

import numpy as np

from lbfw._problem.problem import Point, Problem

# A y whose Aᴴy exceeds the weights by more than this factor belongs to another problem.
_FOREIGN = 10.0


def usable(problem: Problem, start: Point) -> Point:
    """Return the start, less any part that would mislead."""
    (x, y, p), model = start, problem.model
    with np.errstate(over="ignore", invalid="ignore"):  # the scales may be very far apart
        if x is not None:
            x = np.maximum(x, 0) if model.nonneg else x
            x = x if problem.misfit(x) <= problem.b_norm else None
        if y is not None and (model.analysis is None or p is not None):
            v = model.rmatvec(y) if model.analysis is None else p
            if np.isfinite(v).all() and problem.groups.dual_norm(v) <= _FOREIGN:
                return Point(x, y, p)
    return Point(x)
