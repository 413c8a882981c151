"""Follow the central path of a dense problem, by Mehrotra's predictor and corrector.

    minimise Σ w t   subject to   (t, (D x)_g) in a cone,  A x + r = b,  and perhaps x ≥ 0.

The fit makes r zero, or λ y, or puts (σ, r) in one more cone. The dual variables are (w, −p) for
the groups, (ν, −y) for the fit, and `pressure` for x ≥ 0.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lbfw._methods.interior import newton
from lbfw._methods.interior.cones import Cones, Scaling, Vector
from lbfw._problem.fit import Fit
from lbfw._types import Array

# A step goes this share of the way to the boundary.
_STRIDE = 0.98

# A solve whose residual stays above this share after refinement has lost too many digits.
_INACCURATE = 1e-3

_REFINEMENTS = 2
_MOST_STEPS = 80


class Program(NamedTuple):
    """The cones' tails are the first entries of x, or else all of D x."""

    columns: Array  # of A, as rows
    b: Array
    fit: Fit
    sizes: Array
    weights: Array  # all above zero
    nonneg: bool
    d: Any = None


class State(NamedTuple):
    x: Array
    y: Array
    pressure: Array
    s: Vector  # the groups' cones, and then the fit's if it has one
    z: Vector

    def plus(self, step: float, other: "State") -> "State":
        flat = (mine + step * theirs for mine, theirs in zip(self[:3], other[:3], strict=True))
        return State(*flat, self.s.plus(step, other.s), self.z.plus(step, other.z))  # type: ignore[call-arg,arg-type]


class _Step:
    """The Newton system at one state."""

    def __init__(self, program: Program, cones: Cones, state: State, stable: bool) -> None:
        self._program, self._cones, self._state = program, cones, state
        self._count, self._held = count, held = program.sizes.size, int(program.sizes.sum())
        self.scaling = scaling = Scaling(cones, state.s, state.z)
        groups, w = Cones(program.sizes), scaling.w.tail
        barrier = state.pressure / state.x if program.nonneg else np.zeros(state.x.size)
        self._curvature = newton.Curvature(
            groups, groups.spread(scaling.eta[:count] ** -2), w[:held], barrier
        )
        self._damping, self._e = program.fit.lam, np.zeros(state.y.size)
        if program.fit.noise:
            self._damping = scaling.eta[-1] ** 2
            self._e = w[held:] * np.sqrt(2 * self._damping / (1 + 2 * w[held:] @ w[held:]))
        system = program.columns, self._curvature, self._damping, self._e
        if program.d is None:
            self._solve = newton.for_groups(*system, stable)
        else:
            self._solve = newton.for_analysis(*system, program.d)
        self.inaccuracy = 0.0

    def _tails(self, x: Array) -> Array:
        return x[: self._held] if self._program.d is None else self._program.d @ x

    def _lifted(self, q: Array) -> Array:
        """The adjoint of `_tails`."""
        d = self._program.d
        return np.append(q, np.zeros(self._state.x.size - q.size)) if d is None else q @ d

    def _refined(self, f: Array, g: Array) -> tuple[Array, Array]:
        columns, e = self._program.columns, self._e
        dx, dy = self._solve(f, g)
        for _ in range(_REFINEMENTS):
            left = g - dx @ columns - self._damping * dy + e * (e @ dy)
            stiff = self._lifted(self._curvature.stiffen(self._tails(dx)))
            missing = f - stiff - self._curvature.barrier * dx + columns @ dy
            if self._program.d is None:  # the closed form of H⁻¹ is more exact than H itself
                missing[: self._held] = 0
            more_x, more_y = self._solve(missing, left)
            dx, dy = dx + more_x, dy + more_y
            self.inaccuracy = float(np.linalg.norm(more_y) / (np.linalg.norm(dy) or 1.0))
            if self.inaccuracy < _INACCURATE**2:
                break
        return dx, dy

    def toward(self, target: Vector, floor_target: Array) -> State:
        """Return the change that, to first order, adds these to s ∘ z and to x pressure."""
        program, state, scaling, count, held = (
            self._program,
            self._state,
            self.scaling,
            self._count,
            self._held,
        )
        groups, (w_head, w) = self._curvature.cones, scaling.w
        h = scaling.apply(scaling.divide(target))  # Δs + W² Δz
        f = program.columns @ state.y + state.pressure + self._lifted(state.z.tail[:held])
        dual_error, push = f.copy(), floor_target / state.x if program.nonneg else 0.0
        f += self._lifted(self._curvature.stiffen(h.tail[:held])) + push
        g = program.b - state.x @ program.columns - program.fit.lam * state.y
        if program.fit.noise:
            tilt = 2 * w_head[-1] * w[held:] / (2 * w_head[-1] ** 2 - 1)
            g -= state.s.tail[held:] + h.tail[held:] - tilt * h.head[-1]
        dx, dy = self._refined(f, g)

        dq, pressure = self._tails(dx), push - self._curvature.barrier * dx
        if program.d is None:  # from the dual equation, which rounding then cannot spoil
            dp = (dual_error + program.columns @ dy + pressure)[:held]
        else:
            dp = self._curvature.stiffen(dq - h.tail[:held])
        slopes = 2 * w_head[:count] / (2 * w_head[:count] ** 2 - 1)
        dt = h.head[:count] + slopes * groups.sums(w[:held] * (dq - h.tail[:held]))
        ds, dz = Vector(dt, dq), Vector(np.zeros(count), -dp)
        if program.fit.noise:
            dnu = h.head[-1] / self._damping / (2 * w_head[-1] ** 2 - 1) + tilt @ dy
            dr = h.tail[held:] - tilt * h.head[-1] + self._damping * dy - self._e * (self._e @ dy)
            ds, dz = (
                Vector(np.append(dt, 0.0), np.append(dq, dr)),
                Vector(np.append(dz.head, dnu), -np.append(dp, dy)),
            )
        return State(dx, dy, pressure, ds, dz)

    def scaled(self, change: State) -> tuple[Vector, Vector, float]:
        """Return W⁻¹ Δs, W Δz, and one over the longest step that stays inside."""
        ds, dz = self.scaling.apply(change.s, -1), self.scaling.apply(change.z)
        haste = max(self.scaling.haste(ds), self.scaling.haste(dz))
        if self._program.nonneg:
            state = self._state
            haste = max(
                haste, (-change.x / state.x).max(), (-change.pressure / state.pressure).max()
            )
        return ds, dz, haste


def _start(program: Program, size: float) -> tuple[Cones, State]:
    """Return a centred state whose groups have about this length."""
    (n, m), weights, noise = program.columns.shape, program.weights, program.fit.noise
    mu, x = size * weights.mean(), np.full(n, size * program.nonneg, float)
    tails = x[: program.sizes.sum()] if program.d is None else program.d @ x
    heads = mu / weights + 2 * np.sqrt(Cones(program.sizes).sums(tails**2))
    s, z, sizes = Vector(heads, tails), Vector(weights, 0 * tails), program.sizes
    if noise:
        s = Vector(np.append(heads, noise), np.append(tails, np.zeros(m)))
        z, sizes = Vector(np.append(weights, mu / noise), 0 * s.tail), np.append(sizes, m)
    return Cones(sizes), State(x, np.zeros(m), np.full(n, mu / size * program.nonneg), s, z)


def _complementarity(state: State) -> float:
    return float(
        state.s.head @ state.z.head + state.s.tail @ state.z.tail + state.x @ state.pressure
    )


def follow(program: Program, size: float) -> Iterator[tuple[State, float]]:
    """Yield each state and its complementarity, until rounding allows no more."""
    cones, state = _start(program, size)
    degree, stable = cones.sizes.size + state.x.size * program.nonneg, False
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):  # near the end a cone's depth may round to nothing
            step, total = _Step(program, cones, state, stable), _complementarity(state)
            square, floors = (
                cones.product(step.scaling.middle, step.scaling.middle),
                state.x * state.pressure,
            )
            predicted = step.toward(Vector(-square.head, -square.tail), -floors)
            if not (stable or step.inaccuracy <= _INACCURATE or program.d is not None):
                stable = True
                continue
            ds, dz, haste = step.scaled(predicted)
            left = _complementarity(state.plus(1 / max(haste, 1.0), predicted)) / total
            mu, second = (
                min(left, 1.0) ** 3 * total / degree,
                square.plus(1.0, cones.product(ds, dz)),
            )
            floors = mu - floors - predicted.x * predicted.pressure
            change = step.toward(Vector(mu - second.head, -second.tail), floors)
            state = state.plus(_STRIDE / max(step.scaled(change)[2], _STRIDE), change)
            total = _complementarity(state)
        if not total > 0 or not np.isfinite(state.y).all():
            return
        yield state, total
