"""`face` for any regulariser, of which it asks only the prox and the value.

The prox step also shows a subgradient u. Where entries stay active, its change is the curvature
of g, and is added to each pair; so they are those of Themelis, Stella and Patrinos,
"Forward-backward envelope for the sum of two nonconvex functions" (2018). A second prox, at the end
of the direction plus u, brings that back to the zeros and the ties that u stands for.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.regularisers.restrictable import Restrictable, span
from lbfw._kernels.vectors import EPSILON
from lbfw._methods.lbfgs import single_dot
from lbfw._methods.owlqn.face import Face
from lbfw._types import Vector

# A prox that iterates may miss by this share of what the last step gained.
_PROX_ERROR = 0.1

# The difference of two values of g may be off by this share of them.
_CANCELLATION = 16 * EPSILON


@struct
class ProxFace(Face):
    """All entries have the same unit. `signs` is 1 on the active ones."""

    subgradient: Vector
    argument: Vector  # of the prox
    step: float  # of the prox, over λ
    last_penalty: float  # g(z)
    end_penalty: float  # g at the end of the move

    def __init__(self, g: Restrictable, capacity: int) -> None:
        super().__init__(g, capacity)
        self.subgradient = np.empty(capacity)
        self.argument = np.empty(capacity)

    @compiled
    def enrol(self, first: int, lam: float) -> None:
        for k in range(first, self.g.count):
            start, end = span(self.g, k)
            for i in range(start, end):
                self.signs[i] = self.subgradient[i] = 0.0
        if first == 0:
            self.is_at_end = False
            self.g.allow(math.inf)

    @compiled
    def _choose_step(self) -> None:
        """Go by the last pair's curvature of the loss alone, since that of g would shrink it."""
        last = (self.pairs - 1) % self.memory
        gamma = self.restrict_pair(last).gamma if self.pairs else self.gamma
        if 0 < gamma < math.inf:
            self.step = gamma * self.units[0] * self.units[0] if self.g.size else 1.0

    @compiled
    def activate(self, lam: float) -> float:
        wide_vectors()
        g = self.g
        self._choose_step()
        step = self.step
        for i in range(g.size):
            self.argument[i] = self.z[i] + step * self.correlation[i]
        self.last_penalty = self.penalty()
        self.is_at_end = False
        penalty = g.prox(self.prox_point, self.argument, step * lam)
        last_pair = self.raw_changes[(self.pairs + self.memory - 1) % self.memory]
        active = weight_square = 0.0
        decrease = lam * (penalty - self.last_penalty)
        for i in range(g.size):
            unit = self.units[i]
            correlation = self.correlation[i]
            u = (self.argument[i] - self.prox_point[i]) / (step * lam)
            is_active = 1.0 if self.prox_point[i] != 0 else 0.0
            last_pair[i] += is_active * self.signs[i] * unit * lam * (u - self.subgradient[i])
            self.subgradient[i] = u
            self.signs[i] = is_active
            self.direction[i] = is_active * unit * (correlation - lam * u)
            self.sensitivity[i] = is_active * unit * (correlation + lam * u)
            decrease += (self.z[i] - self.prox_point[i]) * (lam * u if is_active else -correlation)
            active += is_active
            weight_square += is_active * unit * unit * u * u
        self.active = active * g.count / larger(g.size, 1)
        self.weight_square = weight_square
        return decrease

    @compiled
    def propose(self, trust: float, retreat: float, lam: float) -> float:
        wide_vectors()
        g = self.g
        if not math.isfinite(single_dot(g.size, self.direction, self.direction)):
            return 0.0  # a pair had next to no curvature, and no plugin should get what it gave
        threshold = self.step * lam
        keeps_signs = g.length == 1
        for i in range(g.size):
            unit = self.units[i]
            u = self.subgradient[i]
            near = self.prox_point[i]
            far = self.z[i] + unit * (self.direction[i] - retreat * unit * u)
            end = self.signs[i] * (near + trust * (far - near))
            has_turned = keeps_signs and end * near < 0 and g.weights[i] > 0
            self.argument[i] = (0.0 if has_turned else end) + threshold * u
        self.end_penalty = g.prox(self.move, self.argument, threshold)
        fall = by_tangent = 0.0
        for i in range(g.size):
            u = (self.argument[i] - self.move[i]) / threshold
            self.move[i] -= self.z[i]
            fall += self.move[i] * self.correlation[i]
            by_tangent += self.move[i] * (self.correlation[i] - lam * u)
        by_values = fall - lam * (self.end_penalty * (1 + _CANCELLATION) - self.last_penalty)
        slope = larger(by_values, by_tangent)
        if slope > 0:
            g.allow(_PROX_ERROR * slope / lam + _CANCELLATION * self.end_penalty)
        return slope

    @compiled
    def penalty(self) -> float:
        """After a whole move, the prox has already given it."""
        return self.end_penalty if self.is_at_end else self.g.value(self.z)
