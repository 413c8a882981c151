"""Linearized Bregman iteration, with and without kicking, as published.

Osher, Mao, Dong and Yin, "Fast linearized Bregman iteration for compressive sensing and sparse
denoising", Algorithms 1 and 2. They write u and f for our x and b.

    v ← v + Aᴴ(b − A x),    x ← δ shrink(v, μ)

For 0 < δ < 2 / ‖A‖² the limit minimises μ‖x‖₁ + ‖x‖² / 2δ subject to A x = b. While x
stagnates, v only creeps along on x's zeros, and a kick takes at once the s steps after which
the first of those wakes. With another penalty in the place of ℓ1, only the shrink changes: under
the nuclear norm this is Cai, Candès and Shen's singular value thresholding (2010).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger
from lbfw._kernels.vectors import add, assign, combine, dot
from lbfw._penalties.norm import curved, dual_norm, kick, step_and_shrink
from lbfw._problem.fit import relative_gap
from lbfw._problem.problem import Problem
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Array

# δ ‖A‖² by default: just inside the limit of 2, where the paper's iteration counts come out.
_STEP = 1.9

# μδ by default, over the largest entry that x is expected to have. Yin, "Analysis and
# generalizations of the linearized Bregman method" (2010), shows that beyond some finite μδ the
# limit is the ℓ1 minimiser itself; for sparse signals 10 usually suffices.
_REACH = 10.0

# x counts as stagnant at least whenever ‖A‖ ‖x_k − x_{k−1}‖ is under this share of the residual.
_STAGNANT = 0.1


class _Space(NamedTuple):
    x: Array
    last_x: Array
    v: Array
    push: Array  # Aᴴ(b − A x)
    centre: Array  # zero: the paper does not recentre
    y: Array
    residual: Array
    image: Array


@inner
def _stagnant_share(x: Array, m: int, pace: float) -> float:
    """The paper's "x_{k-1} ≈ x_k": the most that ‖A‖ ‖x_k − x_{k−1}‖ / ‖b − A x_k‖ may be.

    A kick magnifies whatever x has yet to settle on its support, so an early one wakes wrong
    entries and can change the limit, while a late one wastes steps. x settles at the rate
    σ² / ‖A‖², where σ is the least singular value of its k columns. For incoherent columns
    that is about `pace` (1 − √(k / m))², with `pace` = (column norm / ‖A‖)².
    """
    k = 0
    for j in range(x.size):
        k += x[j] != 0
    room = larger(1 - math.sqrt(k / m), 0.0)
    return larger(pace * room * room, _STAGNANT)


@inner
def _length_on_support(v: Array, x: Array) -> float:
    square = 0.0
    for j in range(x.size):
        square += v[j] * v[j] if x[j] else 0.0
    return math.sqrt(square)


@loop
def _iterate(
    task: Task,
    space: _Space,
    mu: float,
    delta: float,
    kicking: bool,
    norm: float,
    pace: float,
    target: float,
    budget: int,
    watch: Any,
) -> float:
    x, v, push, r = space.x, space.v, space.push, space.residual
    misfit, stagnant = math.sqrt(dot(r, r)), False
    for _ in range(budget):
        if misfit <= target:
            break
        call(task.adjoint, r, push)
        steps = kick(task.norm, x, v, push, mu) if kicking and stagnant else 1.0
        # The kick length is undefined if no zero entry moves; then this is an ordinary step.
        kicked = 1 < steps < math.inf
        steps = np.ceil(steps) if kicked else 1.0
        add(space.y, steps, r)
        assign(space.last_x, 1.0, x)
        _, penalty = step_and_shrink(task.norm, x, v, steps, push, space.centre, mu, delta, 0.0)
        call(task.forward, x, space.image)
        misfit = math.sqrt(combine(r, 1.0, task.b, -1.0, space.image))
        moved = math.sqrt(add(space.last_x, -1.0, x))
        if curved(task.norm):  # a group turns slowly, so x can seem still while v is not
            moved = delta * _length_on_support(push, x)
        stagnant = not kicked and norm * moved <= _stagnant_share(x, r.size, pace) * misfit

        gap = math.inf
        if watch.observer and not kicking:  # only without kicks is v still Aᴴy
            top = dual_norm(task.norm, v, 0.0)
            gap = relative_gap(task.fit, delta * penalty, misfit, dot(task.b, space.y), 0.0, top)
        if tick(watch, x, r, misfit, gap, kicked):
            break
    return misfit


class Paper:
    """A run that can be resumed; `x`, `y` and `residual` are its iterate. A must not be zero."""

    def __init__(self, problem: Problem, mu: float | None, delta: float | None, kick: bool) -> None:
        survey, self._task = problem.survey, problem.task
        delta = delta or _STEP / survey.norm**2
        if mu is None:  # max |x| is about what the single best column would need to fit b
            largest = (
                problem.groups.dual_norm(problem.model.rmatvec(self._task.b))
                / survey.column_norm**2
            )
            mu = _REACH * (largest or 1.0) / delta
        pace = (survey.column_norm / survey.norm) ** 2
        self.mu, self._settings = mu, (mu, delta, kick, survey.norm, pace)
        self._space = _Space(*np.zeros((5, survey.n)), *np.zeros((3, survey.m)))
        self.x, self.y, self.residual = self._space.x, self._space.y, self._space.residual
        self.residual[:] = self._task.b

    def run(self, target: float, steps: int, watch: Any) -> float:
        """Step until the residual norm is at most `target`, or `steps` times; return it."""
        return _iterate(self._task, self._space, *self._settings, target, steps, watch)
