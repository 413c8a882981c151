"""Least squares by products alone, for the questions that are not about the ℓ1 norm."""

from collections.abc import Callable

import numpy as np

from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Array

# LSQR has converged when ‖Aᴴr‖ ≤ this times ‖A‖ ‖r‖, in units of the products' rounding.
_CONVERGED = 1e3

_LEAST_SQUARES = 2, 5  # LSQR's codes for having converged to a residual that is not zero


def least_squares(
    problem: Problem, target: Array, scales: Array | float, steps: int, halts: Callable[[], bool]
) -> tuple[Array, bool]:
    """Minimise ‖A x − target‖ over x = scales z; also say if the minimum is found and not zero."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    def forward(z: Array) -> Array:
        return np.zeros(target.size) if halts() else problem.matvec(scales * z)  # zeros end it

    def adjoint(r: Array) -> Array:
        return scales * problem.rmatvec(np.ascontiguousarray(r))

    columns = LinearOperator((problem.survey.m, problem.survey.n), forward, adjoint, dtype=float)
    accuracy = min(_CONVERGED * problem.rounding, 1e-6) / 10
    z, code, *_ = lsqr(columns, target, atol=accuracy, btol=0, conlim=0, iter_lim=steps)
    return scales * z, code in _LEAST_SQUARES and not halts()


def misses_range(problem: Problem, tol: float, steps: int, monitor: Monitor) -> Array | None:
    """Return the least squares x, if these many steps show that no x fits b."""
    task = problem.task
    x, found = least_squares(problem, task.b, 1.0, steps, monitor.pause)
    return x if found and problem.misfit(x) > task.noise + tol * task.b_norm else None
