"""The ℓ1 problem on the normal equations; `solver` explains it."""

from lbfw._methods.normal.choice import normal_solver, repays
from lbfw._methods.normal.method import NORMAL
from lbfw._methods.normal.solver import NormalSolver

__all__ = ["NORMAL", "NormalSolver", "normal_solver", "repays"]
