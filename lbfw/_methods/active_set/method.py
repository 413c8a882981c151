"""The exact finish for real entries: an active-set method on an updated QR factorisation.

Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23; Osborne, Presnell and
Turlach, "A new approach to variable selection in least squares problems" (2000).

A real x is a non-negative combination z of *atoms*: columns of A, each with a sign. With the
chosen atoms B = Q R, the minimiser of ‖B z − b‖² / 2λ + wᵀz is

    z = R⁻¹(Qᵀb − λ R⁻ᵀw),    y = (b − B z) / λ = b⊥ / λ + Q R⁻ᵀw,

where b⊥ is the part of b outside their span. Atoms enter where |Aᴴy| > w and leave where z
reaches zero. When none wants to, λ falls, until it is the loss's own, the residual is down to the
radius, or λ = 0 changes no sign. Every step lowers a convex function, so unlike a homotopy there
is no path to lose, and any x can be the start.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._compiled.limits import one_core
from lbfw._functions.losses.ball import Equality
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import EPSILON, norm
from lbfw._methods.active_set.basis import Basis
from lbfw._methods.active_set.continuation import CONTINUATION, Continuation
from lbfw._methods.active_set.pricing import CHEAP_MISSES, entry_cost
from lbfw._methods.protocol import TURN_GROWTH, Candidate, Job, Method, Run
from lbfw._methods.working_set import bytes_beside
from lbfw._monitor.ending import Ending
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

# Q and R start within this size in bytes, and double up to the second.
_FIRST_BYTES = 8 << 20
_MOST_BYTES = 512 << 20

# Even from a good start, it takes this many products.
_LEAST_PRODUCTS = 10

# The nanoseconds of the first turn.
_FIRST_WORK = 3e5

# Without max_iter, the method gets this many nanoseconds, and this many entries for each row.
_MOST_WORK = 1e11
_MOST_ENTRIES = 300

# For a proof, Aᴴy keeps this many of its roundings away from each weight.
_MARGIN = 4.0


def _most_atoms(problem: Problem) -> int:
    """Return how many there is memory for."""
    m = problem.A.m
    most_bytes = bytes_beside(problem.model)
    most_bytes = _MOST_BYTES if most_bytes == math.inf else most_bytes
    return min(m, problem.A.n, int((math.sqrt(m * m + most_bytes / 2) - m) / 2))


def _seed_cost(problem: Problem, k: int) -> float:
    A = problem.A
    fetch = A.column_cost if A.properties.has_cheap_columns else A.properties.product_cost
    return k * (entry_cost(A.m, k // 2) + fetch)


def _forecast(problem: Problem, nonzeros: int) -> float:
    properties = problem.A.properties
    k = min(max(nonzeros, 1), properties.m)
    if k > _most_atoms(problem):
        return math.inf
    products = _LEAST_PRODUCTS + k / CHEAP_MISSES if properties.has_cheap_columns else 2 * k
    return _seed_cost(problem, k) + products * properties.product_cost + _costs.START


@per_model
def _column_product(model: Model) -> Call:
    with one_core():  # a single column is too little work to share
        return model.A.counted(model.A.properties.bind())[0]


class ActiveSet(Continuation):
    """A run that starts from x, and can be paused and resumed."""

    def __init__(self, job: Job, g: Separable, x: Array | None) -> None:
        problem = job.problem
        A = problem.A
        sizes = np.zeros(1) if x is None else np.abs(x) * A.properties.column_norms
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)].astype(np.uint64)
        self._capacities = [_most_atoms(problem)]
        while self._capacities[-1] > max(2 * order.size, _FIRST_BYTES // (8 * A.m), 4):
            self._capacities.append(self._capacities[-1] // 2)
        product = _column_product(problem.model)
        super().__init__(job, g, Basis(product, problem.b, A.n, g.lower, self._capacities.pop()))

        if x is not None and order.size:
            self.seed(x, order)
            self.work = _seed_cost(problem, min(order.size, A.m))
        if x is not None and self.basis.least_y.any():  # the λ that leaves the start's residual
            lam = problem.residual_norm(x) / norm(self.basis.least_y)
        else:  # the λ at which the first atom enters
            lam = g.dual_norm(np.abs(A.rmatvec(problem.rest)))
        lam = max(lam, EPSILON * problem.scale * A.properties.column_norm)
        self.target_lam = max(CONTINUATION * lam, self.loss.lam)

    def run(self) -> Run:
        """Yield the best iterate after each turn."""
        before = -_costs.START
        while True:
            ending = self.descend(self.work + max(TURN_GROWTH * before, _FIRST_WORK))
            if ending is Ending.NO_ROOM and self._capacities:
                self.basis = self.basis.enlarged(self._capacities.pop())
                ending = Ending.PAUSED
            best = Point(self.best_x, self.best_y)
            yield Candidate(best, self.work - before, ready=ending is not Ending.PAUSED)
            before = self.work
            if ending is Ending.CONVERGED:  # and yet the certificate disagreed
                return Ending.PRECISION
            if ending is Ending.NO_ROOM:
                return Ending.STALLED
            if ending is not Ending.PAUSED:
                return ending
            is_spent = self.work > _MOST_WORK or self.entered > _MOST_ENTRIES * self.y.size
            if is_spent and not self.monitor.limited:
                return Ending.MAX_ITER


def _supports(problem: Problem) -> bool:
    return problem.structure.is_euclidean and problem.structure.l1 is not None


def _run(job: Job, start: Point) -> Run:
    problem = job.problem
    g = problem.structure.group_norm
    assert g is not None
    method = ActiveSet(job, g, start.x)
    ending = yield from method.run()
    if start.x is not None and ending is not Ending.MAX_ITER:  # the start may have misled it
        return (yield from _run(job, Point()))
    if ending is Ending.NEARLY_FEASIBLE:  # solve for the nearest b that is in the range
        nearest = problem.with_loss(Equality(problem.A.matvec(method.x)))
        yield from ActiveSet(job._replace(problem=nearest), g, method.x).run()
        return Ending.PRECISION
    if ending is Ending.PRECISION:  # perhaps only a long column's bound is in doubt: stay clear
        errors = problem.model.rounding * norm(method.best_y) * method.column_norms
        weights = np.maximum(g.weights - _MARGIN * errors, g.weights / 2)
        if (weights < (1 - job.tolerances.gap) * g.weights).any():
            yield from ActiveSet(job, g.reweighted(weights), None).run()
    return ending


ACTIVE_SET = Method("active_set", _supports, _run, _forecast)
