"""Trend filtering: an interior-point method whose Newton systems are banded, so a step is O(n).

Kim, Koh, Boyd and Gorinevsky, "ℓ1 trend filtering" (2009), with Mehrotra's predictor and corrector.
It needs each sample to see one entry of x, so that the loss is ν Σ d (x − data)² / 2. It solves

    ν d (x − data) + Dᵀp = Gₓᵀz,    −D x = Gₚᵀz,    s = G (x, p) − ends ≥ 0,    z ≥ 0,    s z → 0,

where the rows of G say that |p| ≤ w and that x is within its bounds. Under a noise norm ν is one
more multiplier, with one more slack.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._functions.terms.banded import BandedTerm
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, dot, norm
from lbfw._linear.gram import FORM_TOLERANCE
from lbfw._linear.saddle import Solve
from lbfw._linear.stencil import exact_spline
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._problem.structure import as_separable
from lbfw._proof.certificate import FLAT_TOL
from lbfw._types import Array

# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.99

_MOST_STEPS = 100

# Where no sample sees x, a step is damped by this share of the loss's curvature, or of 1.
_DAMPING = 1e-12

# An exact fit is that of a λ with this share of the data's size.
_EXACT_SHARE = 1e-10

# It goes on until the gap is this share of the tolerance, in case the proof finds a larger one.
_FINEST_SHARE = 1e-3


class _State(NamedTuple):
    v: Array  # x and p
    s: Array
    z: Array

    def plus(self, length: float, step: "_State") -> "_State":
        return _State(*(now + length * change for now, change in zip(self, step, strict=True)))

    def longest(self, step: "_State") -> float:
        """Return how much of a step keeps s and z positive."""
        return -1 / min((step.s / self.s).min(), (step.z / self.z).min(), -1.0)


def _curvatures(problem: Problem) -> Array | None:
    """Return d, if the loss is weighted squares and each entry of x has at most one sample."""
    A = problem.A
    weights = problem.loss.square_weights
    if weights is None:
        return None
    d = A.rmatvec(weights * A.matvec(np.ones(A.n)))
    x = np.random.default_rng(0).random(A.n)
    error = norm(A.rmatvec(weights * A.matvec(x)) - d * x)
    return d if np.count_nonzero(d) == A.m and error <= FORM_TOLERANCE * norm(d) else None


def _inequalities(lower: Array, upper: Array) -> tuple[Any, Array]:
    """Return G and `ends` for lower ≤ v ≤ upper."""
    from scipy import sparse

    identity = sparse.eye_array(lower.size, format="csr")
    ends = np.append(lower, -upper)
    is_finite = np.isfinite(ends)
    return sparse.vstack([identity, -identity], format="csr")[is_finite], ends[is_finite]


class _Program:
    """Its x is relative to `origin`, and its p is that of the saddle's rows."""

    def __init__(self, problem: Problem, term: BandedTerm, d: Array) -> None:
        h = as_separable(term.h)
        assert h is not None
        self._problem = problem
        self._saddle = saddle = term.saddle
        self._D = saddle.matrix
        self._D_transposed = saddle.matrix.T.tocsr()
        self._n = saddle.n
        self._d = d
        self._inverse_d = 1 / np.where(d > 0, d, np.inf)
        self._weights = h.weights[saddle.rows] * saddle.divisors
        self._origin = problem.start_x(problem.baseline)
        self._data = problem.A.rmatvec(problem.loss.square_weights * problem.rest) * self._inverse_d
        self._size = math.sqrt(dot(d, self._data**2) / d.sum())
        self._radius = problem.loss.radius
        lower, upper = (np.broadcast_to(end, self._n) - self._origin for end in problem.g.bounds)
        self._G, self._ends = _inequalities(
            np.append(lower, -self._weights), np.append(upper, self._weights)
        )
        self._G_transposed = self._G.T.tocsr()
        self._incidence = abs(self._G_transposed)

    def _nu(self, state: _State) -> float:
        if self._radius:
            return state.z[-1]
        return 1 / (self._problem.loss.lam or _EXACT_SHARE * self._size)

    def _factorised(self, nu: float, barrier: Array) -> Solve | None:
        usual = nu * self._d.mean()
        a = np.where(self._d > 0, nu * self._d, _DAMPING * min(usual, 1.0)) + barrier[: self._n]
        return self._saddle.factorised(a, barrier[self._n :], usual)

    def flat_answer(self, tol: float) -> Point | None:
        """Return the flat x that fits best, if it is the minimiser to this tolerance."""
        lam = self._problem.loss.lam
        solve = self._factorised(1 / lam, np.zeros(self._G.shape[1])) if lam else None
        if solve is None:
            return None
        v = solve(np.append(self._d * self._data / lam, 0 * self._weights))
        x, p = np.split(v, [self._n])
        is_proof = (np.abs(p) <= (1 + min(tol, FLAT_TOL) / 2) * self._weights).all()
        return self.point(v) if is_proof and self._problem.g.contains(self._origin + x) else None

    def start(self) -> _State:
        v = np.zeros(self._n + self._weights.size)
        cost = self._size**2 * self._d.sum() / 2
        s = -self._ends
        is_of_x = self._G[:, : self._n].count_nonzero(axis=1) > 0
        s[is_of_x] = np.maximum(s[is_of_x], self._size)
        objective = self._size * self._weights.sum()
        if self._problem.loss.lam:
            objective = min(objective, 2 * cost / self._problem.loss.lam)
        if self._radius:
            s = np.append(s, cost)
        z = objective / self._weights.size / s
        return _State(v, s, z)

    def penalty(self, state: _State) -> float:
        return dot(self._weights, np.abs(self._D @ state.v[: self._n]))

    def step(self, state: _State) -> _State | None:
        """Return the next state, unless the Newton system is singular."""
        v, s, z = state
        x, p = np.split(v, [self._n])
        count = self._ends.size
        nu = self._nu(state)
        solve = self._factorised(nu, self._incidence @ (z / s)[:count])
        if solve is None:
            return None
        gradient = self._d * (x - self._data)
        forces = np.append(nu * gradient + self._D_transposed @ p, -(self._D @ x))
        slacks = self._G @ v - self._ends
        if self._radius:
            slacks = np.append(slacks, (self._radius**2 - dot(gradient, x - self._data)) / 2)
            per_nu = solve(np.append(gradient, 0 * p))
        shortfall = slacks - s

        def direction(products: Array | float) -> _State:
            """Return the Newton step toward s z = products."""
            right = self._G_transposed @ ((products - z * shortfall) / s)[:count] - forces
            right[self._n :] *= -1
            dv = solve(right)
            if self._radius:
                target = np.broadcast_to(products, s.shape)[-1]
                ds_at_nu = shortfall[-1] - dot(gradient, dv)
                dnu = (target - nu * (s[-1] + ds_at_nu)) / (s[-1] + nu * dot(gradient, per_nu))
                dv -= dnu * per_nu
                ds = np.append(self._G @ dv, -dot(gradient, dv)) + shortfall
            else:
                ds = self._G @ dv + shortfall
            return _State(dv, ds, (products - z * ds) / s - z)

        predictor = direction(0.0)
        predicted = state.plus(state.longest(predictor), predictor)
        total = dot(s, z)
        target = total / s.size * (dot(predicted.s, predicted.z) / total) ** 3
        corrector = direction(target - predictor.s * predictor.z)
        following = state.plus(_STEP_SHARE * state.longest(corrector), corrector)
        return following if math.isfinite(dot(following.s, following.z)) else None

    def point(self, v: Array, z: Array | None = None) -> Point:
        """Return the point whose y matches p and the multipliers of the bounds exactly."""
        problem = self._problem
        x, p = np.split(v, [self._n])
        correlation = self._D_transposed @ p
        if z is not None:
            correlation -= (self._G_transposed @ z[: self._ends.size])[: self._n]
        y = problem.loss.square_weights * problem.A.matvec(correlation * self._inverse_d)
        return Point(self._origin + x, y, self._saddle.whole_p(p))


def _supports(problem: Problem) -> bool:
    return problem.structure.banded_term is not None and _curvatures(problem) is not None


def _last_offers(problem: Problem, term: BandedTerm, point: Point) -> Run:
    """Offer an answer, and then the same without the rounding of D x, which λ may magnify."""
    assert point.x is not None
    yield Candidate(point, ready=True)
    if term.factor:
        epsilon = SINGLE_EPSILON if problem.model.single else EPSILON
        yield Candidate(point._replace(x=exact_spline(point.x, term.order, epsilon)), ready=True)
    return Ending.PRECISION


def _run(job: Job, start: Point) -> Run:
    problem, tolerances, monitor = job
    term = problem.structure.banded_term
    d = _curvatures(problem)
    assert term is not None
    assert d is not None
    program = _Program(problem, term, d)
    if (flat := program.flat_answer(tolerances.gap)) is not None:
        return (yield from _last_offers(problem, term, flat))
    state = program.start()
    for _ in range(_MOST_STEPS):
        if (following := program.step(state)) is None:
            break
        state = following
        gap = dot(state.s, state.z) / (program.penalty(state) + TINY)
        x, _, _ = point = program.point(state.v, state.z)
        assert x is not None
        residual = problem.residual(x)
        monitor.tick(x, residual, norm(residual), gap, False)
        fits = problem.loss.violation(residual) <= tolerances.violation
        if fits and gap <= _FINEST_SHARE * tolerances.gap:
            return (yield from _last_offers(problem, term, point))
        yield Candidate(point, ready=fits and gap <= tolerances.gap)
    return Ending.STALLED


TREND = Method("trend", _supports, _run)
