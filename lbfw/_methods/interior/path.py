"""Follow the central path of a dense problem, by Mehrotra's predictor and corrector.

    minimise Σ w t   subject to   (t, (D x)_g) in a cone,  A x + r = b,  and perhaps x ≥ 0.

The loss makes r zero, or λ y, or puts (σ, r) in one more cone. The dual variables are (w, −p) for
the groups, (ν, −y) for the loss's cone, and `multipliers` for x ≥ 0.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lbfw._methods.interior import newton
from lbfw._methods.interior.cones import Cones, ConeVector, Scaling
from lbfw._types import Array

# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.98

# A solve whose refinement changes it by more than this share has lost too many digits.
_INACCURATE = 1e-3

_REFINEMENTS = 2
_MOST_STEPS = 80


class Program(NamedTuple):
    """The groups' tails are all of `d` x, or without it the first entries of x."""

    columns: Array  # of A, as rows
    b: Array
    radius: float
    lam: float
    groups: Cones
    weights: Array  # all above zero
    nonneg: bool
    d: Any = None

    @property
    def tail_size(self) -> int:
        return int(self.groups.sizes.sum())

    def tails(self, x: Array) -> Array:
        return x[: self.tail_size] if self.d is None else self.d @ x

    def tails_adjoint(self, q: Array) -> Array:
        if self.d is None:
            return np.append(q, np.zeros(len(self.columns) - q.size))
        return q @ self.d


class State(NamedTuple):
    x: Array
    y: Array
    multipliers: Array
    s: ConeVector  # the groups' cones, and then the loss's if it has one
    z: ConeVector

    def plus(self, step: float, other: "State") -> "State":
        return State(
            x=self.x + step * other.x,
            y=self.y + step * other.y,
            multipliers=self.multipliers + step * other.multipliers,
            s=self.s.plus(step, other.s),
            z=self.z.plus(step, other.z),
        )

    @property
    def complementarity(self) -> float:
        of_cones = self.s.head @ self.z.head + self.s.tail @ self.z.tail
        return float(of_cones + self.x @ self.multipliers)


class _Linearisation:
    """The Newton system at one state."""

    def __init__(self, program: Program, cones: Cones, state: State, stable: bool) -> None:
        self._program = program
        self._state = state
        self.scaling = scaling = Scaling(cones, state.s, state.z)
        count = program.weights.size
        group_w, loss_w = np.split(scaling.w.tail, [program.tail_size])
        damping = program.lam
        e = np.zeros(state.y.size)
        if program.radius:
            damping = scaling.eta[-1] ** 2
            e = loss_w * np.sqrt(2 * damping / (1 + 2 * loss_w @ loss_w))
        self._system = newton.System(
            columns=program.columns,
            cones=program.groups,
            curvature=program.groups.repeat(scaling.eta[:count] ** -2),
            w=group_w,
            barrier=state.multipliers / state.x if program.nonneg else np.zeros(state.x.size),
            damping=damping,
            e=e,
        )
        if program.d is None:
            self._solve = newton.for_groups(self._system, stable)
        else:
            self._solve = newton.for_term(self._system, program.d)
        self.inaccuracy = 0.0

    def _refined(self, f: Array, g: Array) -> tuple[Array, Array]:
        program = self._program
        system = self._system
        dx, dy = self._solve(f, g)
        for _ in range(_REFINEMENTS):
            g_error = g - dx @ program.columns - system.times_e(dy)
            h_dx = program.tails_adjoint(system.inverse_g(program.tails(dx))) + system.barrier * dx
            f_error = f - h_dx + program.columns @ dy
            if program.d is None:  # the closed form of H⁻¹ is more exact than H itself
                f_error[: system.w.size] = 0
            more_x, more_y = self._solve(f_error, g_error)
            dx = dx + more_x
            dy = dy + more_y
            self.inaccuracy = (
                float(np.linalg.norm(more_y) / np.linalg.norm(dy)) if dy.any() else 0.0
            )
            if self.inaccuracy < _INACCURATE**2:
                break
        return dx, dy

    def toward(self, target: ConeVector, bound_target: Array) -> State:
        """Return the change that, to first order, adds these to s ∘ z and to x multipliers."""
        program = self._program
        state = self._state
        system = self._system
        count = program.weights.size
        tails = slice(system.w.size)
        rest = slice(system.w.size, None)  # the loss's tail
        w = self.scaling.w
        h = self.scaling.apply(self.scaling.divide(target))  # Δs + W² Δz
        slopes = 2 * w.head / (2 * w.head**2 - 1)

        dual_residual = program.columns @ state.y + state.multipliers
        dual_residual += program.tails_adjoint(state.z.tail[tails])
        centring = bound_target / state.x if program.nonneg else 0.0
        f = dual_residual + program.tails_adjoint(system.inverse_g(h.tail[tails])) + centring
        g = program.b - state.x @ program.columns - program.lam * state.y
        if program.radius:
            dr_at_zero = h.tail[rest] - slopes[-1] * w.tail[rest] * h.head[-1]
            g -= state.s.tail[rest] + dr_at_zero
        dx, dy = self._refined(f, g)

        dq = program.tails(dx)
        multipliers = centring - system.barrier * dx
        if program.d is None:  # from the dual equation, which rounding then cannot spoil
            dp = (dual_residual + program.columns @ dy + multipliers)[tails]
        else:
            dp = system.inverse_g(dq - h.tail[tails])
        dt = h.head[:count] + slopes[:count] * program.groups.sums(system.w * (dq - h.tail[tails]))
        ds = ConeVector(dt, dq)
        dz = ConeVector(np.zeros(count), -dp)
        if program.radius:
            dnu = h.head[-1] / system.damping / (2 * w.head[-1] ** 2 - 1)
            dnu += slopes[-1] * w.tail[rest] @ dy
            ds = ds.extended(0.0, dr_at_zero + system.times_e(dy))
            dz = dz.extended(dnu, -dy)
        return State(x=dx, y=dy, multipliers=multipliers, s=ds, z=dz)

    def scaled(self, change: State) -> tuple[ConeVector, ConeVector, float]:
        """Return W⁻¹ Δs, W Δz, and one over the longest step that stays inside."""
        ds = self.scaling.apply(change.s, -1)
        dz = self.scaling.apply(change.z)
        inverse_steps = [self.scaling.inverse_step(ds), self.scaling.inverse_step(dz)]
        if self._program.nonneg:
            inverse_steps.append((-change.x / self._state.x).max())
            inverse_steps.append((-change.multipliers / self._state.multipliers).max())
        return ds, dz, max(inverse_steps)


def _start(program: Program, size: float) -> tuple[Cones, State]:
    """Return a centred state whose groups have about this norm."""
    n, m = program.columns.shape
    mu = size * program.weights.mean()
    x = np.full(n, size if program.nonneg else 0.0)
    tails = program.tails(x)
    s = ConeVector(mu / program.weights + 2 * np.sqrt(program.groups.sums(tails**2)), tails)
    z = ConeVector(program.weights, np.zeros(tails.size))
    cones = program.groups
    if program.radius:
        s = s.extended(program.radius, np.zeros(m))
        z = z.extended(mu / program.radius, np.zeros(m))
        cones = Cones(np.append(cones.sizes, m))
    multipliers = np.full(n, mu / size if program.nonneg else 0.0)
    return cones, State(x=x, y=np.zeros(m), multipliers=multipliers, s=s, z=z)


def _step(program: Program, cones: Cones, state: State, stable: bool) -> State | None:
    """Return the next state; None if the step needs the `stable` factorisation."""
    linear = _Linearisation(program, cones, state, stable)
    square = cones.product(linear.scaling.scaled_point, linear.scaling.scaled_point)
    products = state.x * state.multipliers
    predictor = linear.toward(ConeVector(-square.head, -square.tail), -products)
    if not (stable or linear.inaccuracy <= _INACCURATE):
        return None
    ds, dz, inverse_step = linear.scaled(predictor)
    predicted = state.plus(1 / max(inverse_step, 1.0), predictor).complementarity
    degree = cones.sizes.size + (state.x.size if program.nonneg else 0)
    mu = min(predicted / state.complementarity, 1.0) ** 3 * state.complementarity / degree
    square = square.plus(1.0, cones.product(ds, dz))
    products = products + predictor.x * predictor.multipliers
    corrector = linear.toward(ConeVector(mu - square.head, -square.tail), mu - products)
    return state.plus(_STEP_SHARE / max(linear.scaled(corrector)[2], _STEP_SHARE), corrector)


def follow(program: Program, size: float) -> Iterator[State]:
    """Yield each state, until rounding allows no more."""
    cones, state = _start(program, size)
    stable = program.d is not None  # which has only the one factorisation
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):  # near the end a point may round onto its cone's boundary
            following = _step(program, cones, state, stable)
            if following is None:
                stable = True
                continue
            state = following
            if not (state.complementarity > 0 and np.isfinite(state.y).all()):
                return
        yield state
