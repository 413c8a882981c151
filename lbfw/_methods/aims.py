"""What methods aim at: a little inside the tolerance, but no finer than rounding allows."""

from collections.abc import Generator
from typing import NamedTuple

from lbfw._kernels.vectors import EPSILON
from lbfw._problem.problem import SINGLE_EPSILON, Problem
from lbfw._types import Array

#: Yields pairs (x, y) to be judged, and returns an outcome if it runs out of them. Whoever asks
#: must stop asking once the monitor halts.
Attempts = Generator[tuple[Array, Array], None, int]

# The share of tol that is aimed at, and the finest aim, in double and in single precision.
_MARGIN, _FLOOR = (0.95, 0.5), (50 * EPSILON, 2 * SINGLE_EPSILON)

# The methods' tests of progress assume a tolerance of at most this.
_LOOSEST = 0.1

# The active set aims at this share of the slack: exact, for little more work.
_EXACT = 1e-3

# But not below this many of the finest aims: it would only be fitting the rounding in b.
_DATA = 0.25, 2.0


class Aims(NamedTuple):
    tol: float  # for the gap
    slack: float  # of the residual norm over the noise
    exact: float  # the same, for the active set

    @classmethod
    def of(cls, problem: Problem, tol: float) -> "Aims":
        task, weakest = problem.task, problem.strengths[1]
        tol = max(min(tol, _LOOSEST) * _MARGIN[problem.rounded], _FLOOR[problem.rounded])
        floor = _FLOOR[problem.rounded] * task.b_norm
        # With noise, users expect the constraint to hold relative to the noise, not to b.
        slack = max(tol * weakest * (task.noise or task.b_norm), floor)
        return cls(tol, slack, min(max(_EXACT * slack, _DATA[problem.rounded] * floor), slack / 4))
