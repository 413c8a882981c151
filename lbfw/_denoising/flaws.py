"""What shows that an estimate is poor. Each check returns the reason, or an empty string."""

from lbfw._denoising.linear import Estimate, LinearModel, squared_norm
from lbfw._estimation.noise import exceeds
from lbfw._estimation.redundancy import CLOSE_FIT, fits_anything
from lbfw._kernels.vectors import SINGLE_EPSILON
from lbfw._problem.problem import Problem
from lbfw._types import Array

# An estimate is poor if its residual has this many times the noise variance given,
_RESIDUAL_RATIO = 2.0

# or if this share of the signal's energy in held-out rows is not predicted.
_UNPREDICTED_SHARE = 0.5


def _check_residual(model: LinearModel, x: Array, noise_variance: float) -> str:
    """Check the residual against the noise variance given."""
    mean_square = squared_norm(model.residual(x)) / model.m
    allowed = _RESIDUAL_RATIO * noise_variance + SINGLE_EPSILON * model.signal_variance
    if exceeds(mean_square, allowed, model.b.size):
        return "that is far more than such noise explains; check A, or leave noise_std out"
    return ""


def check_prediction(model: LinearModel, residual: Array, variance: float) -> str:
    """Check a residual on held-out rows, of which noise of this variance is no fault."""
    # With no more rows than unknowns, what looks like noise may as well be signal.
    noise_variance = variance if model.given is not None or model.m > model.n else 0.0
    error = squared_norm(residual) / residual.size * model.width
    signal = model.signal_variance
    mostly_missed = error - noise_variance > _UNPREDICTED_SHARE * (signal - noise_variance)
    if mostly_missed and exceeds(error, noise_variance, residual.size):
        return (
            f"{min(error / signal, 1):.0%} of the energy in held-out rows is unexplained, "
            "so x is not sparse enough for so few rows, or for so much noise"
        )
    return ""


def check_fit(problem: Problem, model: LinearModel, found: Estimate, sparse_x: Array) -> str:
    """Check that an estimate, made from this sparse fit, is neither too loose nor too close."""
    if model.given is not None and (flaw := _check_residual(model, found.x, model.given)):
        return flaw
    is_close = found.variance <= CLOSE_FIT * model.signal_variance
    if is_close and fits_anything(problem, sparse_x.view(float)):
        return (
            "it has a nonzero for each independent row, so it would fit any noise as closely; pass "
            "a larger noise_std, or if b is exact, call solve"
        )
    return ""
