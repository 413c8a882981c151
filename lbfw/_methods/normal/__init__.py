"""Problems on the normal equations; `solver` explains them, and `choice` picks a method."""

from lbfw._methods.normal.choice import (
    follows_paths,
    is_exact,
    normal_solver,
    repays,
    takes_radii,
    whole_penalty,
)
from lbfw._methods.normal.majorised import Majoriser
from lbfw._methods.normal.method import NORMAL
from lbfw._methods.normal.solver import NormalSolver, Runs

__all__ = [
    "NORMAL",
    "Majoriser",
    "NormalSolver",
    "Runs",
    "follows_paths",
    "is_exact",
    "normal_solver",
    "repays",
    "takes_radii",
    "whole_penalty",
]
