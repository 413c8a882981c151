"""The functions of a problem keep the identities of convex analysis."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw._functions.losses.ball import Ball, Equality
from lbfw._functions.losses.intervals import Intervals
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._functions.losses.squares import Squares
from lbfw._functions.regularisers.bound import Bound
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import labelled, runs
from lbfw_builtin import losses
from tests import norms

SIZE = 24
FREE = -math.inf

REGULARISERS = {
    "l1": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE), 1, lower),
    "pairs": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE // 2), 2, lower),
    "long runs": lambda rng, lower: runs(rng.uniform(0.5, 2, SIZE // 8), 8, lower),
    "scattered": lambda rng, lower: labelled(np.ones(5), rng.permutation(SIZE) % 5, lower),
    "plugin": lambda rng, lower: norms.peak(SIZE)._only_part.regulariser(np.ones(1), SIZE, 1),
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


def intervals(b, radius, lam):
    rng = np.random.default_rng(1)
    least = rng.choice([0, -0.3, FREE], SIZE)
    most = rng.choice([0, 0.2, -FREE], SIZE)
    return Intervals(b, least, most, 10 ** rng.uniform(-2, 2, SIZE), radius, lam)


def bundled(name, b, width=1, **parameters):
    loss = lbfw.loss(name, **parameters)._with_parameters(lambda c, _: np.full(SIZE // width, c))
    functions = loss._functions_on(4 * b[::width])
    return PluginLoss(b, functions, 4.0, np.linspace(0.1, 1, SIZE // width))


LOSSES = {
    "equality": Equality,
    "ball": lambda b: Ball(b, 0.7),
    "squares": lambda b: Squares(b, 0.3),
    "intervals": lambda b: intervals(b, 0.0, 0.0),
    "intervals, radius": lambda b: intervals(b, 0.7, 0.0),
    "intervals, lam": lambda b: intervals(b, 0.0, 0.3),
    "l1": lambda b: bundled("l1", b),
    "complex huber": lambda b: bundled("huber", b, 2, delta=1.0),
    "poisson": lambda b: bundled("poisson", b * (b > 0.5), background=0.2),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_bounds_itself_and_has_the_prox_of_its_conjugate(name, rng):
    loss = LOSSES[name](rng.random(SIZE))
    start = rng.standard_normal(SIZE)
    y = start.copy()
    loss.prox_conjugate(y, 0.4)
    residual = (start - y) / 0.4  # at which y is a subgradient, so that the bound is tight
    assert loss.violation(residual) <= 1e-12
    tight = loss.value(residual) + y @ (loss.b - residual)
    assert loss.bound_at(y, 1.0).value == pytest.approx(tight)
    best = loss.lower_bound(y, 2.0)
    assert best.multiple <= 0.5
    assert best.value == pytest.approx(loss.bound_at(y, best.multiple).value)
    if not isinstance(loss, PluginLoss):
        assert best.value >= max(loss.bound_at(y, t).value for t in np.linspace(0, 0.5, 20)) - 1e-12


def test_the_elastic_net_in_a_box_has_the_conjugate_of_its_prox(rng):
    weights, ridges = rng.random((2, SIZE)) * (rng.random((2, SIZE)) < 0.7)
    g = Elastic(
        weights, ridges, rng.choice([FREE, -1, 0, 0.2], SIZE), rng.choice([0.5, -FREE], SIZE)
    )
    for step in (0.1, 1.0, 30.0):
        z = 3 * rng.standard_normal(SIZE)
        x, value = prox(g, z, step)
        v = (z - x) / step
        assert g.contains(x)
        assert value == pytest.approx(weights @ np.abs(x) + ridges @ x**2 / 2)
        assert g.dual_norm(v) <= 1 + 1e-12
        assert g.conjugate(v, 1.0) == pytest.approx(v @ x - value)
        p = z / step
        g.prox_conjugate(p, 1 / step)
        assert_allclose(p, v, atol=1e-12)


def test_the_vectorised_logarithm_is_right_to_rounding(rng):
    numbers = np.r_[10 ** rng.uniform(-300, 300, 500), 1 + rng.uniform(-0.3, 0.5, 500), 1]
    assert_allclose([losses._log(each) for each in numbers], np.log(numbers), rtol=1e-15)
    assert (losses._log(0.0), losses._log(math.inf)) == (-math.inf, math.inf)
