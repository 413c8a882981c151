"""Every regulariser keeps the identities of convex analysis, and the defaults suit any other."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.losses.squares import Squares
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.blocks import Blocks
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import labelled, runs
from lbfw._functions.regularisers.interval import Interval
from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._functions.regularisers.separable import Separable
from lbfw._functions.regularisers.sparse_groups import SparseGroups
from lbfw._functions.regularisers.sum import Others, Sum, Summand
from lbfw._functions.terms.identity import identity_map
from lbfw._kernels.vectors import norm as length
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._methods.working_set import WorkingSet
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._operators.convert import convert
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import certify
from lbfw._schedule.search import search
from lbfw._types import Vector
from tests import norms
from tests.judges import value_by_pieces
from tests.subclasses import bundled_subclasses

SIZE = 24
FREE = -math.inf


def some_zero(rng, count=SIZE):
    return rng.uniform(0.5, 2, count) * (np.arange(count) != 1)


def scattered(rng, lower):
    return labelled(some_zero(rng, 5), rng.permutation(SIZE) % 5, lower)


def plugin(penalty, weights, lower=FREE):
    return penalty._only_part.regulariser(weights, SIZE, 1, lower)


def elastic(rng, lower):
    weights, ridges = rng.random((2, SIZE)) * (rng.random((2, SIZE)) < 0.7)
    lowers = rng.choice([FREE, -1, 0, lower if lower else 0.2], SIZE)
    return Elastic(weights, ridges, lowers, rng.choice([0.5, -FREE], SIZE))


def with_pairs(rng, lower):
    D = identity_map(SIZE)
    others = Others((Summand(runs(np.full(12, 0.3), 2, FREE), D.forward, D.adjoint),), 1.0, SIZE)
    lead = labelled(np.ones(7), np.arange(SIZE) % 7, lower)
    return Sum(lead, others, np.arange(SIZE, dtype=np.uint64))


EXAMPLES = {
    "l1": lambda rng, lower: runs(some_zero(rng), 1, lower),
    "pairs": lambda rng, lower: runs(some_zero(rng, SIZE // 2), 2, lower),
    "long runs": lambda rng, lower: runs(some_zero(rng, SIZE // 8), 8, lower),
    "scattered": scattered,
    "sparse groups": lambda rng, lower: SparseGroups.of(
        runs(some_zero(rng), 1, lower), scattered(rng, FREE)
    ),
    "plugin": lambda rng, lower: plugin(norms.peak(SIZE), np.ones(SIZE)),
    "absolute": lambda rng, lower: plugin(norms.blocks(SIZE), np.full(SIZE, 0.7), lower),
    "weighted": lambda rng, lower: plugin(norms.blocks(SIZE), some_zero(rng), lower),
    "elastic": elastic,
    "interval": lambda rng, lower: Interval(SIZE, max(lower, -1), 0.5),
    "bound": lambda rng, lower: Bound(SIZE, lower),
    "sum": with_pairs,
    "blocks": lambda rng, lower: Blocks([runs(some_zero(rng, 7), 2, lower), Bound(10, lower)]),
    "mixed blocks": lambda rng, lower: Blocks(
        [runs(some_zero(rng, 20), 1, lower), Interval(4, 1, 2)]
    ),
}

BASES = {Restrictable, Separable}

# Its prox only comes near, and its dual norm is for the present duals of its summands.
ITERATED = {"sum"}


def examples(names):
    return pytest.mark.parametrize(
        ("name", "lower"), [(name, lower) for name in names for lower in (FREE, 0.0)]
    )


def prox(g, z, step):
    out = np.empty(z.size)
    for _ in range(30 if isinstance(g, Sum) else 1):
        value = g.prox(out, z, step)
    return out, value


def test_every_kind_has_an_example(rng):
    made = [example(rng, FREE) for example in EXAMPLES.values()]
    names = {type(each).__name__ for each in made}
    assert {kind.__name__ for kind in bundled_subclasses(Regulariser) - BASES} == names


@examples(EXAMPLES)
def test_the_prox_leaves_a_subgradient(name, lower, rng):
    g = EXAMPLES[name](rng, lower)
    for step in (0.1, 1.0, 30.0):
        z = 3 * rng.standard_normal(SIZE)
        x, value = prox(g, z, step)
        v = (z - x) / step
        assert g.contains(x)
        assert value == pytest.approx(g.value(x), abs=1e-12)
        for other in g.project(x + rng.standard_normal((20, SIZE))):
            assert g.value(other) >= value + v @ (other - x) - 1e-9
        if name not in ITERATED:
            assert g.conjugate(v, 1.0) == pytest.approx(v @ x - value, abs=1e-11)
            assert g.dual_norm(v) <= 1 + 1e-12
            assert norm(g.dual_residual(v)) <= 1e-12


@examples(sorted(EXAMPLES.keys() - ITERATED))
def test_the_two_proxes_add_up_to_the_identity(name, lower, rng):
    g = EXAMPLES[name](rng, lower)
    z = 3 * rng.standard_normal(SIZE)
    p = z.copy()
    g.prox_conjugate(p, 0.7)
    assert_allclose(p + 0.7 * prox(g, z / 0.7, 1 / 0.7)[0], z, atol=1e-11)


@examples(EXAMPLES)
def test_the_pieces_add_up_to_the_function_within_its_bounds(name, lower, rng):
    g = EXAMPLES[name](rng, lower)
    if g.has_pieces:
        for x in 3 * rng.standard_normal((5, SIZE)):
            assert value_by_pieces(g, g.project(x)) == pytest.approx(g.value(g.project(x)))
            assert g.contains(x) or value_by_pieces(g, x) == math.inf


@examples(["l1", "pairs", "scattered"])
def test_the_response_follows_the_prox(name, lower, rng):
    g = EXAMPLES[name](rng, lower)
    z, u = 2 * rng.standard_normal((2, SIZE))
    x = prox(g, z, 0.8)[0]
    at, beyond = (prox(g, z + t * u, 0.8)[0] @ u for t in (0.5, 0.5 + 1e-7))
    response = g.prox_response(z, x, 0.8, u, 0.5)
    assert response.change == pytest.approx(at - x @ u)
    assert response.derivative == pytest.approx((beyond - at) / 1e-7, rel=1e-4)


def model_of(matrix, g):
    return Model(LinearMap(Properties.of(convert(matrix), 1, 1)), g)


@examples(EXAMPLES)
def test_the_violations_hold_all_that_the_prox_moves_and_the_restriction_agrees(name, lower, rng):
    g = EXAMPLES[name](rng, lower)
    if not isinstance(g, Restrictable):
        return assert_is_without_working_set(g)
    v = rng.standard_normal(SIZE)
    x, value = prox(g, v, 0.9)
    columns = WorkingSet(model_of(np.eye(SIZE), g), SIZE)
    columns.add_support(g.project(np.zeros(SIZE)))
    columns.find_violations(v, 0.9, 0.9)
    columns.admit(0.9, math.inf)
    entries = columns.entries[: columns.size]
    assert entries.size > 0
    assert norm(np.delete(x, entries)) <= 1e-9
    on_set, value_on_set = prox(columns.g, v[entries], 0.9)
    assert_allclose(on_set, x[entries], atol=1e-9)
    assert value_on_set == pytest.approx(value)
    u = np.zeros(SIZE)
    u[entries] = 1e-3 * rng.standard_normal(entries.size)
    response = columns.g.prox_response(v[entries], on_set, 0.9, u[entries], 1.0)
    assert response.change == pytest.approx((prox(g, v + u, 0.9)[0] - x) @ u, rel=1e-2)


def assert_is_without_working_set(g):
    assert model_of(np.eye(SIZE), g).structure.restrictable is None


@struct
class UnitBall(Regulariser):
    """The indicator of ‖x‖ ≤ 1, with no more than a subclass must give."""

    @compiled
    def value(self, x: Vector) -> float:
        return 0.0 if length(x) <= 1 + 1e-14 else math.inf

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        share = 1 / max(length(z), 1.0)
        for j in range(self.size):
            out[j] = share * z[j]
        return 0.0

    @compiled
    def conjugate(self, v: Vector, multiple: float) -> float:
        return multiple * length(v)


def test_the_defaults_prove_nothing_false_of_a_function_that_is_no_norm(rng):
    b = rng.standard_normal(SIZE)
    problem = Problem(model_of(np.eye(SIZE), UnitBall(SIZE)), Squares(b, 1.0))
    for x in (0 * b, b / norm(b) / 2, b[::-1] / norm(b), b):
        assert not certify(problem, Point(x, b - x), 1e-4).error <= 1e-4
    proof, ending = search(problem, Monitor(), 1e-4, Point())
    assert ending is Ending.CONVERGED
    assert_allclose(proof.x, b / norm(b), atol=1e-9)
