"""Problems in the caller's memory that stand in for one whose A stays on a cluster."""

from lbfw._problem.problem import Point, Problem
from lbfw._remote.surrogate.base import Surrogate
from lbfw._remote.surrogate.compression import compression_of
from lbfw._remote.surrogate.restriction import restriction_near

__all__ = ["Surrogate", "surrogate_near"]


def surrogate_near(problem: Problem, point: Point) -> Surrogate | None:
    """Return one that is likely to hold the minimiser, judging by a point; None if none fits."""
    properties = problem.A.properties
    if not (properties.is_remote and properties.column_norm):
        return None
    return compression_of(problem) or restriction_near(problem, point)
