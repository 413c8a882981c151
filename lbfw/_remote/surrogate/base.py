"""What a surrogate must give."""

import abc

from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._problem.problem import Point, Problem


class Surrogate(abc.ABC):
    """It serves one model and one b, under any λ or radius."""

    @abc.abstractmethod
    def of(self, problem: Problem) -> Problem:
        """Return the problem to solve in place of this one."""

    @abc.abstractmethod
    def lower(self, point: Point) -> Point:
        """Return a start for that."""

    @abc.abstractmethod
    def lift(self, points: list[Point]) -> list[Point]:
        """Return the original's points for those of the surrogate."""

    def dual_violation(self, point: Point) -> float:
        """Return by what share Aᴴy exceeds the weights on columns that are left out."""
        return 0.0


def local_map(matrix: Operator, like: Properties, y_width: int, gain: float) -> LinearMap:
    """Return the map of a matrix, on an x with the same kind of entries and channels."""
    if like.channels > 1:
        matrix = algebra.columnwise(matrix, like.channels)
    return LinearMap(Properties(matrix, like.x_width, y_width, quantise=False, gain=gain))
