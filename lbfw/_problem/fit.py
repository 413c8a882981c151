"""The condition on the residual: A x = b, ‖A x − b‖ ≤ σ, or the cost ‖A x − b‖² / 2λ.

Each is one term in the dual function, Re⟨b, y⟩ − σ‖y‖ − λ‖y‖² / 2, with at most one of σ and λ
above zero. The last two have the same minimisers, where λ = σ / ‖y‖.
"""

import math
from typing import NamedTuple

from lbfw._compiled.jit import inner


class Fit(NamedTuple):
    noise: float = 0.0
    lam: float = 0.0

    @property
    def exact(self) -> bool:
        return not (self.noise or self.lam)


@inner
def _positive(number: float) -> float:
    """The number, or zero if it is negative. NaN stays, so that no certificate can pass on it."""
    return 0.0 if number < 0 else number


@inner
def excess(fit: Fit, misfit: float) -> float:
    """How far a residual of this norm is beyond what the fit allows."""
    return 0.0 if fit.lam else _positive(misfit - fit.noise)


@inner
def lam_at(fit: Fit, y_norm: float) -> float:
    """The λ for which the residual at the optimum is λ y."""
    return fit.lam + (fit.noise / y_norm if fit.noise else 0.0)


@inner
def best_scale(fit: Fit, gain: float, y_norm: float, top: float) -> float:
    """The multiple of y that gives the best bound, if Re⟨b, y⟩ = `gain` and J*(Aᴴy) = `top`."""
    if fit.lam and y_norm:
        scale = _positive(gain) / (fit.lam * y_norm * y_norm)
        return scale if scale * top <= 1 else 1 / top
    return 1 / top if top else 0.0


@inner
def relative_gap(
    fit: Fit, penalty: float, misfit: float, gain: float, y_norm: float, top: float
) -> float:
    """The duality gap of x and y, over J(x), so that a large residual cannot hide any of it.

    Where J(x) = 0 under λ, it is the share by which λ falls short of making that right.
    """
    scale = best_scale(fit, gain, y_norm, top)
    bound = scale * (gain - fit.noise * y_norm - fit.lam * scale * y_norm * y_norm / 2)
    if fit.lam:
        cost = misfit * misfit / (2 * fit.lam)
        if penalty > 0:
            return 1 + (cost - bound) / penalty
        plain, short = 1 - bound / cost, 1 - scale * fit.lam * y_norm / misfit
        return plain + _positive(short - plain) if cost else 0.0
    if penalty > 0:
        return 1 - _positive(bound) / penalty
    return -math.inf if bound > 0 else 0.0


@inner
def shortening(fit: Fit, step: float, y_norm: float) -> float:
    """The factor on y that is the proximal step of this length on the fit's term."""
    return (_positive(1 - step * fit.noise / y_norm) if fit.noise else 1.0) / (1 + step * fit.lam)


@inner
def drag(fit: Fit, yy: float, yd: float, dd: float, step: float) -> tuple[float, float]:
    """How far the term's slope along d grows from y to y + step d, and its curvature there."""
    if not fit.noise:
        return fit.lam * step * dd, fit.lam * dd
    radius = math.sqrt(_positive(yy + step * (2 * yd + step * dd)) + 1e-300)
    outward = (yd + step * dd) / radius
    return fit.noise * (outward - yd / math.sqrt(yy)), fit.noise * (dd - outward * outward) / radius
