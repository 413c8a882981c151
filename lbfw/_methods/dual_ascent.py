"""One step of linearized Bregman iteration, with a quasi-Newton direction and an exact line search.

The paper's iteration is gradient ascent on the dual of minimising f(A x) + g(x) + ‖x − c‖² / 2δ:

    φ(y) = ⟨b, y⟩ − σ‖y‖ − λ‖y‖² / 2 − ‖x(y)‖² / 2δ,    x(y) = prox of δ g at c + δ Aᴴy.

Its gradient is the residual, less σ y / ‖y‖ + λ y. The paper's kick is a line search across a flat
stretch; here every step goes to the maximum of φ along its direction d. Once u = Aᴴd is known,
that costs no product.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import TINY, combine, dot, update
from lbfw._methods.lbfgs import Lbfgs
from lbfw._types import Vector

#: A step this many times longer than the direction proposed is shown as a kick.
KICK = 2.0

# A Newton correction this small, as a share of the step, crosses few kinks and is not rechecked.
_TRUSTED_CORRECTION = 0.3

# While φ is still rising with no maximum in sight, the trial step grows by at most this factor.
_GROWTH = 10.0

# Enough trials to cross thirty decades and then bisect.
_MOST_TRIALS = 50

# A prox that iterates may miss by this share of the gap that is aimed at.
_PROX_SHARE = 0.01


@struct
class DualAscent(Lbfgs):
    """The caller makes the products: it fills `gradient`, and `u` for each `d`."""

    g: Regulariser
    radius: float  # σ
    lam: float
    delta: float

    y: Vector
    d: Vector
    gradient: Vector
    last_gradient: Vector

    v: Vector  # Aᴴy
    u: Vector  # Aᴴd
    centre: Vector  # c
    z: Vector  # c + δ v
    x: Vector

    def __init__(self, g: Regulariser, m: int, n: int, memory: int, gamma: float) -> None:
        super().__init__(memory, m, gamma)
        self.g = g
        self.delta = 1.0
        self.y = np.zeros(m)
        self.d = np.empty(m)
        self.gradient = np.empty(m)
        self.last_gradient = np.empty(m)
        self.v = np.zeros(n)
        self.u = np.empty(n)
        self.centre = np.zeros(n)
        self.z = np.empty(n)
        self.x = np.empty(n)

    @compiled
    def recover_x(self) -> float:
        """Set x = x(y), and return g(x)."""
        combine(self.z[: self.g.size], 1.0, self.centre, self.delta, self.v)
        return self.g.prox(self.x, self.z, self.delta)

    @compiled
    def aim_at(self, gap: float) -> None:
        """Spare a prox that iterates the digits which a gap of this size does not need."""
        self.g.allow(_PROX_SHARE * gap)

    @compiled
    def remember(self, step: float) -> None:
        """Store the pair of the step just taken, once the new gradient is known."""
        wide_vectors()
        row = self.pairs % self.memory
        curvature = change_square = 0.0
        for i in range(self.y.size):
            move = step * self.d[i]
            change = self.last_gradient[i] - self.gradient[i]
            self.steps[row, i] = move
            self.changes[row, i] = change
            curvature += move * change
            change_square += change * change
        if curvature > 0:
            self.curvatures[row] = curvature
            self.gamma = curvature / change_square
            self.pairs += 1
        else:
            self.pairs = 0

    @compiled
    def choose_direction(self) -> float:
        """Set d, and return the slope of φ along it."""
        wide_vectors()
        for i in range(self.y.size):
            self.direction[i] = self.last_gradient[i] = self.gradient[i]
        self.two_loop(self.y.size)
        slope = 0.0
        for i in range(self.y.size):
            self.d[i] = self.direction[i]
            slope += self.direction[i] * self.gradient[i]
        return slope

    @compiled
    def _line_search(self, slope: float) -> float:
        """Return the t that maximises φ(y + t d), by Newton's method within a bracket."""
        yy = yd = dd = 0.0
        if self.radius > 0 or self.lam > 0:
            yy = dot(self.y, self.y)
            yd = dot(self.y, self.d)
            dd = dot(self.d, self.d)
        t = 1.0
        low = 0.0
        high = math.inf
        for _ in range(_MOST_TRIALS):
            response = self.g.prox_response(self.z, self.x, self.delta, self.u, t * self.delta)
            first = slope - response.change - self.lam * t * dd  # φ′
            second = -self.delta * response.derivative - self.lam * dd  # φ″
            if self.radius > 0:
                y_norm = math.sqrt(larger(yy + t * (2 * yd + t * dd), TINY))
                radial = (yd + t * dd) / y_norm
                first -= self.radius * (radial - yd / math.sqrt(yy))
                second -= self.radius * (dd - radial * radial) / y_norm
            if first > 0:
                low = t
            else:
                high = t
            correction = first / abs(second)
            if abs(correction) <= _TRUSTED_CORRECTION * t and abs(first) < slope:
                return smaller(larger(t + correction, low), high)
            if low < t + correction < smaller(high, _GROWTH * t):
                t += correction
            else:
                t = _GROWTH * t if high == math.inf else (low + high) / 2
        return math.inf if high == math.inf else low

    @compiled
    def ascend(self, slope: float) -> float:
        """Move y and v along d, and return the step: infinite, and no move, if φ has no maximum."""
        step = self._line_search(slope)
        if step < math.inf:
            update(self.y, 1.0, step, self.d)
            update(self.v[: self.g.size], 1.0, step, self.u)
        return step
