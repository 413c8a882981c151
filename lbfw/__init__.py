"""Sparse recovery with a proof: minimise ‖x‖₁ subject to A x = b."""

from lbfw._api.denoise import denoise
from lbfw._api.linearized_bregman import linearized_bregman
from lbfw._api.path import path
from lbfw._api.recheck import recheck
from lbfw._api.solve import solve
from lbfw._api.solve_many import solve_many
from lbfw._checks import as_array, as_shape
from lbfw._compiled.jit import kernel
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator, hstack, kron, vstack
from lbfw._plugins.hooks import hookimpl
from lbfw._plugins.registry import loss, operator, penalty, register, stopping
from lbfw._results.batch import BatchResult
from lbfw._results.path import Path
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._rows import as_rows
from lbfw._rules import StoppingRule
from lbfw._setup.components import Component

__version__ = "0.4.0"

__all__ = [
    "BatchResult",
    "Component",
    "ConvergenceWarning",
    "Loss",
    "Operator",
    "Path",
    "Penalty",
    "Result",
    "Status",
    "StoppingRule",
    "as_array",
    "as_operator",
    "as_rows",
    "as_shape",
    "denoise",
    "hookimpl",
    "hstack",
    "kernel",
    "kron",
    "linearized_bregman",
    "loss",
    "operator",
    "path",
    "penalty",
    "recheck",
    "register",
    "solve",
    "solve_many",
    "stopping",
    "vstack",
]


def __getattr__(name: str) -> object:
    if name in ("estimators", "testing"):  # imported on first use, to stay out of every start-up
        import importlib

        return importlib.import_module(f"lbfw.{name}")
    raise AttributeError(f"module 'lbfw' has no attribute {name!r}")
