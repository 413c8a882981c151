"""Every misfit keeps the identities of convex analysis, and every kind of loss makes one."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lbfw
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.losses.ball import Ball, Equality
from lbfw._functions.losses.base import Euclidean, LowerBound, Misfit
from lbfw._functions.losses.envelope import Envelope
from lbfw._functions.losses.intervals import Intervals
from lbfw._functions.losses.kinds.base import Data, Given, LossKind
from lbfw._functions.losses.kinds.squares import SquaresKind
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._functions.losses.squares import Squares
from lbfw._functions.regularisers.groups import runs
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._setup.layout import Layout
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import Setup
from lbfw._types import Vector
from lbfw_builtin import elementary
from tests.judges import value_by_pieces
from tests.subclasses import bundled_subclasses

SIZE = 24
CENTRE = 0.25


@struct
class OffCentre(Misfit):
    """Σ |r − CENTRE|, with only what has no default. It has corners, and is not least at zero."""

    @compiled
    def value(self, residual: Vector) -> float:
        total = 0.0
        for i in range(residual.size):
            total += abs(residual[i] - CENTRE)
        return total

    @compiled
    def violation(self, residual: Vector) -> float:
        return 0.0

    @compiled
    def bound_at(self, y: Vector, multiple: float) -> LowerBound:
        total = 0.0
        for i in range(y.size):
            if multiple * abs(y[i]) > 1:
                multiple = 1 / abs(y[i])
            total += y[i] * (self.b[i] - CENTRE)
        return LowerBound(multiple * total, multiple)

    @compiled
    def prox_conjugate(self, y: Vector, step: float) -> None:
        for i in range(y.size):
            y[i] = max(min(y[i] - step * CENTRE, 1.0), -1.0)

    def least_residual(self):
        return np.full(self.b.size, CENTRE)


def intervals(b, radius, lam):
    rng = np.random.default_rng(1)
    least = rng.choice([0, -0.3, -math.inf], SIZE)
    most = rng.choice([0, 0.2, math.inf], SIZE)
    return Intervals(b, least, most, 10 ** rng.uniform(-2, 2, SIZE), radius, lam)


def flat(name, size, **parameters):
    return lbfw.loss(name, **parameters)._with_parameters(lambda c, _: np.full(size, c))


def bundled(name, b, width=1, **parameters):
    functions = flat(name, SIZE // width, **parameters)._functions_on(4 * b[::width])
    return PluginLoss(b, functions, 4.0, np.linspace(0.1, 1, SIZE // width))


MISFITS = {
    "envelope": lambda b: Envelope(b, runs(np.full(SIZE // 2, 0.4), 2, -math.inf), 0.5),
    "sharp envelope": lambda b: Envelope(b, runs(np.linspace(0.3, 1, SIZE), 1, -math.inf), 0.0),
    "equality": Equality,
    "ball": lambda b: Ball(b, 0.7),
    "squares": lambda b: Squares(b, 0.3),
    "intervals": lambda b: intervals(b, 0.0, 0.0),
    "intervals, radius": lambda b: intervals(b, 0.7, 0.0),
    "intervals, lam": lambda b: intervals(b, 0.0, 0.3),
    "l1": lambda b: bundled("l1", b),
    "complex huber": lambda b: bundled("huber", b, 2, delta=1.0),
    "poisson": lambda b: bundled("poisson", b * (b > 0.5), background=0.2),
    "defaults": OffCentre,
}

KINDS = {
    "squares": SquaresKind,
    "intervals": lambda: lbfw.Loss.of_intervals(lambda b: (b - 0.5, b + 1))._loss_kind,
    "plugin": lambda: lbfw.loss("l1")._loss_kind,
}


@pytest.fixture(params=MISFITS)
def loss(request, rng):
    return MISFITS[request.param](rng.random(SIZE))


def slope_and_residual(loss, rng, step=0.4):
    """Return a y, and a residual at which it is a subgradient."""
    start = rng.standard_normal(SIZE)
    y = start.copy()
    loss.prox_conjugate(y, step)
    return y, (start - y) / step


def test_every_misfit_and_every_kind_has_an_example(rng):
    misfits = {type(make(rng.random(SIZE))) for make in MISFITS.values()}
    assert bundled_subclasses(Misfit) - misfits == {Euclidean}  # which is only a base
    assert bundled_subclasses(LossKind) == {type(make()) for make in KINDS.values()}


def test_a_loss_bounds_itself_and_has_the_prox_of_its_conjugate(loss, rng):
    y, residual = slope_and_residual(loss, rng)
    assert loss.violation(residual) <= 1e-12
    tight = loss.value(residual) + y @ (loss.b - residual)
    assert loss.bound_at(y, 1.0).value == pytest.approx(tight)
    best = loss.lower_bound(y, 2.0)
    assert best.multiple <= 0.5
    assert best.value == pytest.approx(loss.bound_at(y, best.multiple).value)
    if type(loss).methods["lower_bound"] is not Misfit.methods["lower_bound"]:
        assert best.value >= max(loss.bound_at(y, t).value for t in np.linspace(0, 0.5, 20)) - 1e-12


def test_no_y_bounds_a_loss_from_above(loss, rng):
    for scale in (0.01, 1.0, 100.0):
        _, residual = slope_and_residual(loss, rng)
        y = scale * rng.standard_normal(SIZE)
        loss.prox_conjugate(y, 0.0)
        bound = loss.bound_at(y, 1.0)
        allowed = loss.value(residual) + bound.multiple * y @ (loss.b - residual)
        assert bound.value <= allowed + 1e-10 * scale


def test_the_least_residual_costs_nothing(loss, rng):
    least = loss.least_residual()
    assert loss.value(least) + loss.violation(least) <= 1e-12
    assert_allclose(loss.excess(least), 0, atol=1e-12)
    residual = 5 * rng.standard_normal(SIZE)
    assert loss.value(residual) + loss.violation(residual) > 0
    nearest = residual - loss.excess(residual)
    assert loss.value(nearest) + loss.violation(nearest) <= 1e-12


def test_a_gradient_is_a_slope_of_the_cost(loss, rng):
    y, residual = slope_and_residual(loss, rng)
    if loss.is_constraint:
        assert loss.lam == loss.value(residual) == 0
        assert not loss.gradient(residual).any()
        return
    assert_allclose(loss.subgradient(residual, y, 1e-6), y, atol=1e-7)
    inside = residual + 0.01 * (loss.least_residual() - residual)
    slope = loss.gradient(inside)
    for _ in range(20):
        _, other = slope_and_residual(loss, rng)
        assert loss.value(other) >= loss.value(inside) + slope @ (other - inside) - 1e-6


def test_the_pieces_give_the_loss_or_else_the_residual_of_each_slope(loss, rng):
    y, residual = slope_and_residual(loss, rng)
    if loss.has_pieces and loss.bend is None:
        of_constraint = loss.residual_norm(residual) ** 2 / 2
        expected = of_constraint if loss.is_constraint else loss.lam * loss.value(residual)
        assert value_by_pieces(loss, residual) == pytest.approx(expected)
    elif loss.has_pieces:
        is_inside = loss.room(y) > 1e-9
        residuals, curvatures = loss.bend(y)
        assert_allclose(residuals[is_inside], residual[is_inside], atol=1e-7)
        change = loss.bend((1 - 1e-6) * y)[0] - residuals
        assert_allclose(change[is_inside], -1e-6 * (curvatures * y)[is_inside], 1e-2, 1e-12)


def test_an_entrywise_prox_changes_only_the_entry_that_moved(loss, rng):
    if loss.is_entrywise:
        first = rng.standard_normal(SIZE)
        second = first + np.eye(SIZE)[0]
        loss.prox_conjugate(first, 0.4)
        loss.prox_conjugate(second, 0.4)
        assert_allclose(first[1:], second[1:])


@pytest.mark.parametrize("name", ["value", "violation", "gradient", "excess", "deviances"])
def test_what_a_subclass_leaves_out_is_not_taken_for_zero(name):
    with pytest.raises(NotImplementedError):
        getattr(Misfit(np.ones(3)), name)(np.ones(3))


def test_the_defaults_prove_the_minimiser_and_nothing_else():
    b = np.array([0.0, 0.0, 0.0, 1.0])
    setup = Setup(Layout.of(np.ones((4, 1)), b.shape, None), b.dtype)
    problem = ScaledProblem(setup, b).problem
    problem = problem.with_loss(OffCentre(problem.b))
    column = problem.A.matvec(np.ones(1))[0]
    best = np.array([-CENTRE / column])  # which leaves the three equal samples at their corner
    y = np.append(np.full(3, (-problem.g.weights[0] / column - 1) / 3), 1.0)
    assert certify(problem, Point(best, y), 1e-8).error <= 1e-8
    for x in (0 * best, best / 2, -best):
        for duals in (y, 0 * y):
            assert certify(problem, Point(x, duals), 1e-4).error > 1e-4


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_counts_a_weight_of_two_as_a_repeated_sample(name, rng):
    kind = KINDS[name]()
    b, residual = rng.standard_normal((2, SIZE))
    counts = rng.integers(1, 3, SIZE)

    def bound(b, weights):
        return kind.bind(Data(b, 4.0, 1, weights), Given((4 * b,), name))

    weighted = bound(b, 1.0 * counts)
    repeated = bound(b.repeat(counts), None)
    cost = repeated.cost(1.0).value(residual.repeat(counts))
    assert weighted.cost(0.5).value(residual) == pytest.approx(2 * cost)
    assert weighted.constraint(0.0).is_constraint
    if not kind.needs_lam:
        violation = math.sqrt(2 * cost) - 0.1
        assert weighted.constraint(0.1).violation(residual) == pytest.approx(violation)


def test_the_vectorised_logarithm_is_right_to_rounding(rng):
    numbers = np.r_[10 ** rng.uniform(-300, 300, 500), 1 + rng.uniform(-0.3, 0.5, 500), 1]
    assert_allclose([elementary.log(each) for each in numbers], np.log(numbers), rtol=1e-15)
    assert (elementary.log(0.0), elementary.log(math.inf)) == (-math.inf, math.inf)
    small = 10 ** rng.uniform(-300, 0, 500) * rng.random(500) ** rng.integers(2, size=500)
    small = np.r_[small, rng.random(200), 0, 1]
    assert_allclose([elementary.log1p(each) for each in small], np.log1p(small), rtol=1e-15)


def test_the_vectorised_exponential_is_right_to_rounding(rng):
    powers = np.r_[rng.uniform(-700, 700, 500), rng.uniform(-1, 1, 500), 0]
    assert_allclose([elementary.exp(each) for each in powers], np.exp(powers), rtol=1e-15)
    assert (elementary.exp(-1e300), elementary.exp(1e300)) == (0, math.inf)
    assert math.isnan(elementary.exp(math.nan))
