"""Pricing: find the atoms that enter the active set at one λ. See `method`."""

import math

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.jit import formula
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.losses.base import Euclidean
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import assign, combine, dot, norm
from lbfw._methods.active_set.basis import Basis
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._types import Indices, Vector

#: Stale candidates allowed before a new product, if a column is cheap to read; else one.
CHEAP_MISSES = 4

# A candidate from an earlier product enters if it has kept this share of its violation.
_STILL_VIOLATED = 0.4

# The updated vectors are refreshed after this many entries.
_REFRESH_INTERVAL = 32

# A column this close to the span, in units of the products' rounding, is taken to lie in it.
_DEPENDENT_ROUNDINGS = 1e3

# From a start, which may be far from the answer, only clearly independent columns are taken.
_SEED_DEPENDENT = 1e-5


@formula
def entry_cost(m: int, k: int) -> float:
    """Roughly the nanoseconds that one atom's entry takes, products aside."""
    return 0.55 * m * k + 3.0 * m + 1500


@struct
class Pricing(Struct):
    loss: Euclidean
    g: Separable
    monitor: Monitor
    adjoint: Call
    basis: Basis
    column_norms: Vector  # roughly
    rounding: float  # of a product
    product_cost: float
    most_misses: int

    x: Vector
    y: Vector
    residual: Vector
    v: Vector  # Aᴴy
    violations: Vector

    target_lam: float
    lam: float  # the one in force, which the radius may hold above the target
    allowed_violation: float  # as a share of the weight
    dual_norm: float  # of v, less what rounding explains
    least_correlation: float  # what counts as none, on a column of norm 1
    lower_bound: float  # the best so far
    entered: int  # so far
    work: float  # in estimated nanoseconds

    def __init__(self, problem: Problem, g: Separable, monitor: Monitor, basis: Basis) -> None:
        A = problem.A
        self.loss = problem.euclidean
        self.g = g
        self.monitor = monitor
        self.adjoint = A.adjoint
        self.basis = basis
        self.column_norms = A.properties.column_norms
        self.rounding = problem.model.rounding
        self.product_cost = A.properties.product_cost
        self.most_misses = CHEAP_MISSES if A.properties.has_cheap_columns else 1
        self.x = np.zeros(A.n)
        self.y = np.zeros(A.m)
        self.residual = np.zeros(A.m)
        self.v = np.empty(A.n)
        self.violations = np.empty(A.n)

    @compiled
    def minimise(self) -> float:
        """Minimise over the present atoms and update y; return the residual norm."""
        basis = self.basis
        before = basis.k
        self.lam = basis.minimise(self.target_lam, self.loss.radius)
        self.work += entry_cost(self.y.size, before) * (before - basis.k) / 2
        square = combine(self.residual, 1.0, basis.b_outside, self.lam, basis.least_y)
        assign(self.y, 1 / self.lam, self.residual)
        return math.sqrt(square)

    @compiled
    def _price(self) -> None:
        """Find how far |Aᴴy| exceeds w, beyond what is allowed and what rounding explains."""
        wide_vectors()
        self.adjoint(self.y, self.v)
        self.work += self.product_cost
        self.g.measure(self.violations, self.v)
        error = self.least_correlation = 2 * self.rounding * norm(self.y)
        allowed = 1 + self.allowed_violation
        dual_norm = 0.0
        for j in range(self.violations.size):
            weight = self.g.weights[j]
            length = self.column_norms[j]
            is_free = weight <= error * length  # or so long that it might as well be
            certain = self.violations[j] - error * length
            ratio = certain / (1e-100 if is_free else weight)
            self.violations[j] = ratio if is_free else ratio - allowed
            dual_norm = larger(dual_norm, 0.0 if is_free else ratio)
        self.dual_norm = dual_norm
        for i in range(self.basis.k):  # only rounding can have raised the atoms' own
            self.violations[self.basis.entries[i]] = 0.0

    @compiled
    def _take_worst(self) -> int:
        """Return the entry with the largest violation, and clear that; or −1 if there is none."""
        wide_vectors()
        worst = 0.0
        for j in range(self.violations.size):
            worst = larger(worst, self.violations[j])
        if worst > 0:
            for j in range(self.violations.size):
                if self.violations[j] == worst:
                    self.violations[j] = 0.0
                    return j
        return -1

    @compiled
    def _count_entry(self) -> bool:
        """Minimise with the new atom, and count a step; return whether to halt."""
        basis = self.basis
        self.entered += 1
        self.work += entry_cost(self.y.size, basis.k)
        if self.entered % _REFRESH_INTERVAL == 0:
            basis.refresh()
        residual_norm = self.minimise()
        if self.monitor.observed:
            basis.write_x(self.x)
        penalty = basis.penalty()
        gap = 1 - self.lower_bound / penalty if self.lower_bound > 0 and penalty > 0 else math.inf
        return self.monitor.tick(self.x, self.residual, residual_norm, gap, False)

    @compiled
    def admit(self) -> int:
        """Take one product Aᴴy and let in the atoms that it favours; count those that stay."""
        basis = self.basis
        self._price()
        dependent = smaller(_DEPENDENT_ROUNDINGS * self.rounding, _SEED_DEPENDENT)
        stayed = misses = 0
        while misses < self.most_misses:
            j = self._take_worst()
            if j < 0:
                break
            sign = 1.0 if self.v[j] > 0 else -1.0
            weight = self.g.weights[j]
            if weight <= self.least_correlation * self.column_norms[j]:
                weight = 0.0
            miss = 1 if weight > 0 else 0  # free columns come first, and take no other's turn
            basis.fetch(j, sign)
            allowed = weight * (1 + self.allowed_violation)
            violation = dot(basis.column, self.y) - allowed
            if violation <= _STILL_VIOLATED * (abs(self.v[j]) - allowed):
                misses += miss
                continue
            if not basis.enter(j, sign, weight, 0.0, dependent):
                if basis.is_full:
                    break
                misses += miss
                continue
            halted = self._count_entry()
            last = basis.k - 1
            if last >= 0 and basis.entries[last] == j and basis.signs[last] == sign:
                stayed += 1
            else:  # rounding called it in
                misses += miss
            if halted:
                break
        return stayed

    @compiled
    def seed(self, x: Vector, order: Indices) -> None:
        """Enter x's entries in this order, as far as they are independent."""
        basis = self.basis
        for j in order:
            sign = 1.0 if x[j] > 0 else -1.0
            basis.fetch(j, sign)
            basis.enter(j, sign, self.g.weights[j], abs(x[j]), _SEED_DEPENDENT)
            if basis.k == len(basis.q) or self.monitor.should_halt():
                break
