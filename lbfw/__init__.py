"""Sparse recovery with a proof: minimise ‖x‖₁ subject to A x = b."""

from lbfw._checks import as_shape
from lbfw._compiled.jit import kernel
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator, hstack
from lbfw._plugins.hooks import hookimpl
from lbfw._plugins.registry import operator, register, stopping
from lbfw._rules import StoppingRule

__version__ = "0.1.0"


class ConvergenceWarning(UserWarning):
    pass
