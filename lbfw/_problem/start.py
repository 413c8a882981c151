"""A warm start, checked and in internal units."""

from typing import Any

import numpy as np

from lbfw._problem.problem import Problem
from lbfw._types import Array

# A y whose Aᴴy exceeds the weights by more than this factor belongs to another problem.
_FOREIGN = 10.0


def usable_start(
    problem: Problem, x: Any, y: Array | None, name: str
) -> tuple[Array | None, Array | None]:
    """Return the caller's x and y, less either one that would be a worse start than none."""
    task = problem.task
    with np.errstate(over="ignore", invalid="ignore"):  # the scales may be very far apart
        x = problem.import_x(x, name)
        if not problem.misfit(x) <= task.b_norm:
            x = None
        if y is None or y.size != problem.operator.shape[0]:  # measurements may have been added
            return x, None
        y = problem.import_y(y, f"{name}.y")
        return x, y if np.abs(problem.rmatvec(y)).max() <= _FOREIGN * task.weights.max() else None
