"""The functions of a problem keep the identities of convex analysis, and the core is general."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.ball import Ball, Equality
from lbfw._functions.bound import Bound
from lbfw._functions.groups import labelled, runs
from lbfw._functions.loss import Loss, LowerBound
from lbfw._functions.squares import Squares
from lbfw._kernels.vectors import dot
from lbfw._penalties.binding import plugin_norm
from lbfw._problem.ending import Ending
from lbfw._problem.free import fit_free
from lbfw._problem.linear_map import LinearMap
from lbfw._problem.model import Model
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._problem.properties import Properties
from lbfw._problem.term import Term
from lbfw._schedule.search import search
from lbfw._setup.setup import analysis_map
from lbfw._types import Vector
from tests import norms
from tests.judges import Terms, conic, differences

SIZE = 24
FREE = -math.inf

REGULARISERS = {
    "l1": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE), 1, lower),
    "pairs": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE // 2), 2, lower),
    "long runs": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE // 8), 8, lower),
    "scattered": lambda rng, lower: labelled(np.ones(5), rng.permutation(SIZE) % 5, lower),
    "plugin": lambda rng, lower: plugin_norm(norms.peak(SIZE), SIZE, 1),
    "bound": lambda rng, lower: Bound(SIZE, 0.0),
}


@pytest.fixture(params=[(name, lower) for name in REGULARISERS for lower in (FREE, 0.0)], ids=str)
def g(request, rng):
    name, lower = request.param
    return REGULARISERS[name](rng, lower)


def prox(g, z, step):
    out = np.empty(SIZE)
    return out, g.prox(out, z, step)


def test_the_prox_leaves_a_subgradient(g, rng):
    for step in (0.1, 1.0, 30.0):
        z = 3 * rng.standard_normal(SIZE)
        x, value = prox(g, z, step)
        v = (z - x) / step
        assert g.contains(x)
        assert value == pytest.approx(g.value(x), abs=1e-12)
        assert v @ x == pytest.approx(value, abs=1e-12)
        assert g.dual_norm(v) <= 1 + 1e-12
        assert norm(g.dual_residual(v)) <= 1e-12


def test_the_two_proxes_add_up_to_the_identity(g, rng):
    z = 3 * rng.standard_normal(SIZE)
    p = z.copy()
    g.prox_conjugate(p, 0.7)
    assert_allclose(p + prox(g, z, 1.0)[0], z, atol=1e-12)


@pytest.mark.parametrize("lower", [FREE, 0.0])
@pytest.mark.parametrize("name", ["l1", "pairs", "scattered"])
def test_the_response_follows_the_prox(name, lower, rng):
    g = REGULARISERS[name](rng, lower)
    z, u = 2 * rng.standard_normal((2, SIZE))
    x = prox(g, z, 0.8)[0]
    at, beyond = (prox(g, z + t * u, 0.8)[0] @ u for t in (0.5, 0.5 + 1e-7))
    response = g.prox_response(z, x, 0.8, u, 0.5)
    assert response.change == pytest.approx(at - x @ u)
    assert response.derivative == pytest.approx((beyond - at) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("make", [Equality, lambda b: Ball(b, 0.7), lambda b: Squares(b, 0.3)])
def test_a_loss_bounds_itself_and_has_the_prox_of_its_conjugate(make, rng):
    b, start = rng.standard_normal((2, SIZE))
    loss = make(b)
    y = start.copy()
    loss.prox_conjugate(y, 0.4)
    residual = (start - y) / 0.4  # at which y is a subgradient, so that the bound is tight
    assert loss.violation(residual) <= 1e-12
    assert loss.dual_value(y) == pytest.approx(loss.value(residual) + y @ (b - residual))
    best = loss.lower_bound(b, 2.0)
    assert best.value == pytest.approx(loss.dual_value(best.multiple * b))
    assert best.value >= max(loss.dual_value(t * b) for t in np.linspace(0, 0.5, 20)) - 1e-12


@struct
class Huber(Loss):
    """r² / 2 up to 1, and |r| − 1/2 beyond: a loss that no method has been told of."""

    @compiled
    def value(self, residual: Vector) -> float:
        total = 0.0
        for r in residual:
            total += r * r / 2 if abs(r) <= 1 else abs(r) - 0.5
        return total

    @compiled
    def dual_value(self, y: Vector) -> float:
        return dot(self.b, y) - dot(y, y) / 2

    @compiled
    def lower_bound(self, y: Vector, dual_norm: float) -> LowerBound:
        largest = max(dual_norm, 1.0)
        for entry in y:
            largest = max(largest, abs(entry))
        return LowerBound((dot(self.b, y) - dot(y, y) / 2 / largest) / largest, 1 / largest)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        for i in range(y.size):
            y[i] = min(max(y[i] / (1 + step), -1.0), 1.0)


def solved(matrix, loss, g, *operators):
    """Return the proven x of a problem with the ℓ1 norm of each operator's image as a term."""
    terms = []
    for operator in operators:
        D, gram = analysis_map(lbfw.penalty("analysis", operator=operator), 1)
        first = sum(term.D.m for term in terms)
        terms.append(Term(runs(np.ones(D.m), 1, FREE), D, gram, first))
    model = Model(LinearMap(Properties.of(lbfw.as_operator(matrix), 1, 1)), g, tuple(terms))
    problem = Problem(model, loss, fit_free(model, loss.b))
    proof, ending = search(problem, Monitor(max_iter=20_000), 1e-5, Point())
    assert ending is Ending.CONVERGED
    return proof.x


@pytest.fixture
def measured(rng):
    A = rng.standard_normal((40, SIZE))
    return A, A @ np.repeat([0.0, 2, 0, -1], SIZE // 4) + 0.3 * rng.standard_t(1, 40)


def test_a_new_loss_needs_no_change_to_the_core(measured):
    A, b = measured
    loss = Huber()
    loss.b = b
    x = solved(A, loss, runs(np.ones(SIZE), 1, FREE))

    def objective(parts):
        residual = b - A @ (parts[:SIZE] - parts[SIZE:])
        gradient = np.clip(residual, -1, 1) @ A
        cost = scipy.special.huber(1, residual).sum()
        return cost + parts.sum(), 1 + np.append(-gradient, gradient)

    options = {"jac": True, "bounds": [(0, None)] * (2 * SIZE), "tol": 1e-14}
    best = scipy.optimize.minimize(objective, np.zeros(2 * SIZE), **options).fun
    assert objective(np.append(x.clip(0), (-x).clip(0)))[0] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("l1_as_term", [False, True])
def test_a_sum_of_penalties_needs_none_either(measured, l1_as_term):
    A, b = measured
    D = differences((SIZE,))
    loss = Squares(b, 5.0)
    if l1_as_term:
        x = solved(A, loss, Bound(SIZE, FREE), D, np.eye(SIZE))
    else:
        x = solved(A, loss, runs(np.ones(SIZE), 1, FREE), D)
    both = Terms(D=np.vstack([D, np.eye(SIZE)]))
    objective = norm(A @ x - b) ** 2 / 10 + both.value(x)
    assert objective == pytest.approx(conic(A, b, lam=5.0, terms=both), rel=1e-5)
