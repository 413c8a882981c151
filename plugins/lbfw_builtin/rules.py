"""The bundled stopping rules."""

from typing import Any

from numpy.typing import NDArray

import lbfw
from lbfw_builtin.parameters import count, nonnegative

Array = NDArray[Any]


@lbfw.kernel
def _residual(x: Array, residual: Array, memory: Array, progress: Any, tol: float) -> bool:
    return progress.residual_norm <= tol * progress.b_norm


def residual(tol: float = 1e-5) -> lbfw.StoppingRule:
    """Stop once ‖A x − b‖ ≤ tol ‖b‖, the paper's rule for exact data."""
    return lbfw.StoppingRule(_residual, args=(nonnegative(tol, "tol"),), name="residual")


@lbfw.kernel
def _discrepancy(x: Array, residual: Array, memory: Array, progress: Any, std: float) -> bool:
    return progress.residual_norm <= std * residual.size**0.5


def discrepancy(noise_std: float) -> lbfw.StoppingRule:
    """Stop once the residual's root mean square is down to `noise_std`.

    The paper takes the residual's standard deviation, which overlooks a constant offset.
    """
    std = nonnegative(noise_std, "noise_std")
    return lbfw.StoppingRule(_discrepancy, args=(std,), name="discrepancy")


@lbfw.kernel
def _gap(x: Array, residual: Array, memory: Array, progress: Any, tol: float) -> bool:
    return abs(progress.gap) <= tol


def gap(tol: float = 1e-4) -> lbfw.StoppingRule:
    """Stop once the relative duality gap is within ±tol, whatever the residual."""
    return lbfw.StoppingRule(_gap, args=(nonnegative(tol, "tol"),), name="gap")


@lbfw.kernel
def _stagnation(
    x: Array, residual: Array, memory: Array, progress: Any, tol: float, patience: int
) -> bool:
    # While x is still zero the iteration has not begun to move, so it has not ceased to.
    still = progress.x_norm > 0 and progress.step_norm <= tol * progress.x_norm
    memory[0] = memory[0] + 1 if still else 0
    return memory[0] >= patience


def stagnation(tol: float = 1e-8, patience: int = 10) -> lbfw.StoppingRule:
    """Stop once a nonzero x has moved by at most tol ‖x‖ in `patience` iterations in a row."""
    args = nonnegative(tol, "tol"), count(patience, "patience")
    return lbfw.StoppingRule(_stagnation, args=args, memory_size=1, name="stagnation")
