"""Linearized Bregman iteration, with and without kicking, as published.

Osher, Mao, Dong and Yin, "Fast linearized Bregman iteration for compressive sensing and sparse
denoising", Algorithms 1 and 2. They write u and f for our x and b.

    v ← v + Aᴴ(b − A x),    x ← δ shrink(v, μ)

For 0 < δ < 2 / ‖A‖² the limit minimises μ‖x‖₁ + ‖x‖² / 2δ subject to A x = b. While x
stagnates, v only creeps along on x's zeros, and a kick takes at once the s steps after which the
first of those becomes nonzero. With another penalty in the place of ℓ1, only the shrink changes:
under the nuclear norm this is Cai, Candès and Shen's singular value thresholding (2010).
"""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import norm, update
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Vector

# δ ‖A‖² by default: just inside the limit of 2, where the paper's iteration counts come out.
_STEP = 1.9

# μδ by default, over the largest entry that x is expected to have. Yin, "Analysis and
# generalizations of the linearized Bregman method" (2010), shows that beyond some finite μδ the
# limit is the ℓ1 minimiser itself; for sparse signals 10 usually suffices.
_MU_DELTA = 10.0

# x counts as stagnant at least whenever ‖A‖ ‖x_k − x_{k−1}‖ is under this share of the residual.
_STAGNANT = 0.1


@struct
class Paper(Struct):
    """A run on exact data; `x`, `y` and `residual` are its iterate. A must not be zero."""

    forward: Call
    adjoint: Call
    loss: Misfit
    g: Regulariser
    monitor: Monitor
    mu: float
    delta: float
    kicking: bool
    norm: float  # ‖A‖
    column_norm: float

    x: Vector
    shrunk: Vector  # shrink(v, μ)
    v: Vector
    u: Vector  # Aᴴ(b − A x)
    y: Vector
    residual: Vector

    def __init__(
        self, problem: Problem, monitor: Monitor, mu: float | None, delta: float | None, kick: bool
    ) -> None:
        A = problem.A
        self.forward, self.adjoint = A.fast
        self.loss = problem.loss
        self.g = problem.g
        self.monitor = monitor
        self.norm = A.properties.norm
        self.column_norm = A.properties.column_norm
        self.delta = _STEP / self.norm**2 if delta is None else delta
        if mu is None:  # max |x| is about what the single best column would need to fit b
            largest = problem.g.dual_norm(A.rmatvec(problem.b)) / self.column_norm**2
            mu = _MU_DELTA * (largest if largest > 0 else 1.0) / self.delta
        self.mu = mu
        self.kicking = kick
        self.x = np.zeros(A.n)
        self.shrunk = np.empty(A.n)
        self.v = np.zeros(A.n)
        self.u = np.empty(A.n)
        self.y = np.zeros(A.m)
        self.residual = problem.b.copy()

    @compiled
    def _kick(self) -> float:
        """Return the steps of a kick, and clear u where x is not zero; or 1, if there is none."""
        steps = self.g.kick(self.x, self.v, self.u, self.mu)
        if not 1 < steps < math.inf:  # the length is undefined if no zero entry moves
            return 1.0
        for j in range(self.x.size):
            self.u[j] = self.u[j] if self.x[j] == 0 else 0.0
        return np.ceil(steps)

    @compiled
    def _update_x(self) -> float:
        """Set x = δ shrunk, and return the residual norm under which it counts as moving.

        That is the paper's "x_{k-1} ≈ x_k". A kick magnifies whatever x has yet to settle on its
        support, so an early one brings in wrong entries and can change the limit, while a late one
        wastes steps. x settles at the rate σ² / ‖A‖², where σ is the least singular value of its k
        columns. For incoherent columns, σ is about their norm times 1 − √(k / m).
        """
        wide_vectors()
        delta = self.delta
        square = 0.0
        k = 0
        for j in range(self.x.size):
            old = self.x[j]
            new = delta * self.shrunk[j]
            # On the support v's move stands for x's: a group turns slowly while v is not still.
            move = delta * self.u[j] if old * new > 0 else new - old
            square += move * move
            k += new != 0
            self.x[j] = new
        sigma = self.column_norm * larger(1 - math.sqrt(k / self.y.size), 0.0)
        rate = sigma * sigma / (self.norm * self.norm)
        return self.norm * math.sqrt(square) / larger(rate, _STAGNANT)

    @compiled
    def run(self, target: float) -> None:
        """Step until the residual norm is at most `target`, or the monitor halts."""
        residual = self.residual
        residual_norm = norm(residual)
        stagnant = halted = False
        while residual_norm > target and not halted:
            self.adjoint(residual, self.u)
            steps = self._kick() if self.kicking and stagnant else 1.0
            update(self.y, 1.0, steps, residual)
            update(self.v, 1.0, steps, self.u)
            penalty = self.delta * self.g.prox(self.shrunk, self.v, self.mu)
            stagnant_from = self._update_x()
            self.forward(self.x, residual)
            residual_norm = math.sqrt(update(residual, -1.0, 1.0, self.loss.b))
            kicked = steps > 1
            stagnant = not kicked and residual_norm >= stagnant_from

            gap = math.inf
            if self.monitor.observed and not self.kicking:  # only without kicks is v still Aᴴy
                bound = self.loss.lower_bound(self.y, self.g.relaxed_dual_norm(self.v, 0.0))
                gap = self.loss.relative_gap(residual, penalty, self.y, bound)
            halted = self.monitor.tick(self.x, residual, residual_norm, gap, kicked)
