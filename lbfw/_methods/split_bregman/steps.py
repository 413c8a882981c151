"""The compiled steps of split Bregman iteration.

Goldstein and Osher, "The split Bregman method for L1-regularized problems" (2009), with A
linearised, which makes it a primal-dual method in the metric M = ρ DᴴD + τ‖A‖² + ν:

    x' = x − M⁻¹(Dᴴp − Aᴴy − μ),            p' = clip(p + ρ D (2 x' − x)),
    y' = shorten(y + τ (b − A (2 x' − x))),    μ' = max(μ − ν (2 x' − x), 0),

where μ is there only for x ≥ 0. Each step is overrelaxed, and ρ, τ and ν follow the ratios of
the dual moves to the primal one. Under a noise norm, ‖y‖ = σ / λ is the slowest to settle. But y is
then mostly noise, which Aᴴ hardly passes, so it can take a longer step along itself.

A proof needs Aᴴy + μ = Dᴴp exactly, and p within its bounds. The iterates meet that only in the
limit, long after x is good, so a few rounds of projecting on the two in turn close the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import disjoint, larger, wide_vectors
from lbfw._kernels.vectors import add, assign
from lbfw._methods.iteration import Goal
from lbfw._methods.runs import CONVERGED, GOING, PAUSED, shortfall
from lbfw._penalties.norm import Norm, entry, span
from lbfw._problem.fit import Fit, excess, lam_at, shortening
from lbfw._problem.task import Task
from lbfw._problem.watch import tick
from lbfw._types import Address, Array

# Each step goes this many times as far. Two is the limit.
_RELAXATION = 1.8

# That longer step changes ‖y‖ by at most this share.
_MOST_GROWTH = 0.1

# The residual aims inside σ by what costs this share of the gap allowed.
_INSET = 0.25

# Rounds of projection before a proof, and their momentum.
_ROUNDS = 8
_MOMENTUM = 0.8

STATE = np.dtype(
    [(name, "f8") for name in ("rho", "tau", "nu", "square_norm", "boost", "steps", "due")]
)


class Maps(NamedTuple):
    """D and Dᴴ, and DᴴD ≤ Qᴴ diag(eigenvalues) Q; without Q, there is one eigenvalue."""

    forward: Address
    adjoint: Address
    to_basis: Address
    from_basis: Address
    eigenvalues: Array


class Duals(NamedTuple):
    y: Array
    p: Array
    pressure: Array  # μ; empty if x is free to be negative


class Space(NamedTuple):
    x: Array  # relaxed, as are the next two
    dx: Array
    ax: Array
    new_x: Array
    new_dx: Array
    residual: Array  # of new_x
    force: Array
    spare: Array


@inner
def _unbalanced(
    task: Task, maps: Maps, duals: Duals, space: Space, rho: float, shift: float
) -> float:
    """force = (ρ DᴴD + shift)⁻¹ (Aᴴy + μ − Dᴴp). Return ‖Aᴴy‖²."""
    wide_vectors()
    force, spare, eigenvalues = space.force, space.spare, maps.eigenvalues
    call(task.adjoint, duals.y, force)
    call(maps.adjoint, duals.p, spare)
    square = 0.0
    for j in range(force.size):
        square += force[j] * force[j]
        force[j] -= spare[j]
    add(force[: duals.pressure.size], 1.0, duals.pressure)
    if not maps.to_basis:
        assign(force, 1 / (rho * eigenvalues[0] + shift), force)
        return square
    call(maps.to_basis, force, spare)
    for j in range(spare.size):
        spare[j] /= rho * eigenvalues[j] + shift
    call(maps.from_basis, spare, force)
    return square


@inner
def _clipping(norm: Norm, g: int, square: float) -> float:
    """The factor that brings group g of p, of this squared length, within its weight."""
    return norm.weights[g] / larger(math.sqrt(square), larger(norm.weights[g], 1e-300))


@inner
def _move_p(norm: Norm, p: Array, dx: Array, new_dx: Array, rho: float) -> tuple[float, float]:
    """Take the relaxed step in p and D x; return J(D x') and ⟨p', D x'⟩."""
    wide_vectors()
    disjoint()
    penalty = paid = 0.0
    for g in range(norm.weights.size):
        first, last = span(norm, g)
        square = size = 0.0
        for place in range(first, last):
            i = entry(norm, place)
            moved = p[i] + rho * (2 * new_dx[i] - dx[i])
            square, size = square + moved * moved, size + new_dx[i] * new_dx[i]
        factor = _clipping(norm, g, square)
        penalty += norm.weights[g] * math.sqrt(size)
        for place in range(first, last):
            i = entry(norm, place)
            old, before, after = p[i], dx[i], new_dx[i]
            clipped = factor * (old + rho * (2 * after - before))
            paid += clipped * after
            p[i], dx[i] = (
                old + _RELAXATION * (clipped - old),
                before + _RELAXATION * (after - before),
            )
    return penalty, paid


@inner
def _move_y(
    task: Task, fit: Fit, y: Array, space: Space, tau: float, outward: float
) -> tuple[float, float, float]:
    """The same in y and A x, with A x' in `residual`; return ‖r‖, ‖y'‖ and ⟨r, y'⟩.

    Along y itself the step is longer by `outward` ‖y‖².
    """
    wide_vectors()
    b, ax, r = task.b, space.ax, space.residual
    yy = yd = dd = 0.0
    for i in range(y.size):
        d = b[i] - 2 * r[i] + ax[i]
        yy, yd, dd = yy + y[i] * y[i], yd + y[i] * d, dd + d * d
    growth = max(outward * yy - tau, 0.0) * (yd - fit.noise * math.sqrt(yy)) / (yy + 1e-300)
    keep = 1 + min(max(growth, -_MOST_GROWTH), _MOST_GROWTH)
    size = math.sqrt(max(keep * keep * yy + tau * (2 * keep * yd + tau * dd), 0.0))
    factor, misfit, along = shortening(fit, tau, size), 0.0, 0.0
    for i in range(y.size):
        old, before, after = y[i], ax[i], r[i]
        new, left = factor * (keep * old + tau * (b[i] - 2 * after + before)), b[i] - after
        y[i], ax[i] = old + _RELAXATION * (new - old), before + _RELAXATION * (after - before)
        r[i], misfit, along = left, misfit + left * left, along + left * new
    return math.sqrt(misfit), factor * size, along


@loop
def take_steps(
    task: Task,
    maps: Maps,
    duals: Duals,
    space: Space,
    state: Any,
    record: Any,
    goal: Goal,
    watch: Any,
) -> int:
    """Step until the goal's end, or until the gap looks small and a proof is due."""
    x, new_x, pressure, fit, ended = space.x, space.new_x, duals.pressure, task.fit, GOING
    aim = fit
    wide_vectors()
    while ended == GOING:
        shift = state.tau * state.square_norm
        felt = _unbalanced(task, maps, duals, space, state.rho, shift + state.nu)
        outward = state.boost * shift / felt if felt else 0.0
        for j in range(x.size):
            new_x[j], x[j] = x[j] + space.force[j], x[j] + _RELAXATION * space.force[j]
        for j in range(pressure.size):
            pushed = larger(pressure[j] - state.nu * (new_x[j] + space.force[j]), 0.0)
            pressure[j] += _RELAXATION * (pushed - pressure[j])
        call(maps.forward, new_x, space.new_dx)
        call(task.forward, new_x, space.residual)
        penalty, paid = _move_p(task.norm, duals.p, space.dx, space.new_dx, state.rho)
        misfit, y_norm, along = _move_y(task, aim, duals.y, space, state.tau, outward)

        # The gap that there would be if the duals were in balance.
        cost = misfit * misfit / (2 * fit.lam) + fit.lam * y_norm * y_norm / 2 if fit.lam else 0.0
        gap = (penalty - paid + cost + fit.noise * y_norm - along) / (penalty + 1e-300)
        if fit.noise and y_norm:
            room = _INSET * lam_at(fit, y_norm) * penalty / fit.noise
            aim = Fit(fit.noise - goal.below * min(room, fit.noise), 0.0)
        beyond, state.steps = excess(fit, misfit), state.steps + 1
        record.shortfall = min(record.shortfall, shortfall(beyond / task.scale, record.gap))
        record.least_excess = min(record.least_excess, max(beyond, goal.slack))
        if tick(watch, new_x, space.residual, misfit, math.inf, False) or watch.nit >= goal.until:
            ended = PAUSED
        if beyond <= goal.slack and abs(gap) <= goal.below and state.steps >= state.due:
            ended = CONVERGED
    return ended


@inner
def _coast(now: Array, last: Array, momentum: float) -> None:
    wide_vectors()
    for i in range(now.size):
        now[i], last[i] = now[i] + momentum * (now[i] - last[i]), now[i]


@loop
def tighten(
    task: Task, maps: Maps, duals: Duals, last: Duals, space: Space, tau: float, shift: float
) -> None:
    """Bring the duals near to balance and to their bounds at once, moving y by steps of τ."""
    wide_vectors()
    norm, (y, p, pressure) = task.norm, duals
    for turn in range(_ROUNDS):
        momentum = _MOMENTUM if 0 < turn < _ROUNDS - 1 else 0.0
        for g in range(norm.weights.size):
            first, end = span(norm, g)
            square = 0.0
            for place in range(first, end):
                square += p[entry(norm, place)] * p[entry(norm, place)]
            factor = _clipping(norm, g, square)
            for place in range(first, end):
                p[entry(norm, place)] *= factor
        _coast(p, last.p, momentum)
        _coast(y, last.y, momentum)
        _unbalanced(task, maps, duals, space, 1.0, shift)
        call(maps.forward, space.force, space.new_dx)
        add(p, 1.0, space.new_dx)
        call(task.forward, space.force, space.residual)
        add(y, -tau, space.residual)
        for j in range(pressure.size):  # where x is at its floor, μ is free to take its share
            pressure[j] = larger(pressure[j] - shift / 2 * space.force[j], 0.0) * (pressure[j] > 0)
