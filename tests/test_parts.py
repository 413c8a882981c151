"""Every kind of part of a penalty binds itself to the function that it stands for."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw._functions.penalties.part import Part, Unknowns
from tests import norms
from tests.subclasses import bundled_subclasses

SIZE = 12
X = Unknowns(SIZE, ((SIZE,),), channels=1, width=1, p_width=1)
LABELS = np.arange(SIZE) % 3
D = np.random.default_rng(0).standard_normal((8, SIZE))


def by_label(x):
    return sum(norm(x[label == LABELS]) for label in range(3))


# Each has a penalty of one part, and its formula.
EXAMPLES = {
    "l1": (lambda: lbfw.penalty("l1", shape=SIZE), lambda x: norm(x, 1)),
    "runs": (
        lambda: lbfw.Penalty.of_groups(SIZE, 4),
        lambda x: norm(x.reshape(3, 4), axis=1).sum(),
    ),
    "labels": (lambda: lbfw.penalty("group", groups=LABELS), by_label),
    "analysis": (lambda: lbfw.penalty("analysis", operator=D), lambda x: norm(D @ x, 1)),
    "ridge of D x": (lambda: lbfw.penalty("ridge", shape=8) @ D, lambda x: norm(D @ x) ** 2 / 2),
    "plugin of D x": (lambda: norms.peak(8) @ D, lambda x: np.abs(D @ x).max()),
    "gradient": (lambda: lbfw.penalty("tv", shape=SIZE), lambda x: norm(np.diff(x), 1)),
    "ridge": (lambda: lbfw.penalty("ridge", shape=SIZE), lambda x: x @ x / 2),
    "plugin": (lambda: norms.peak(SIZE), lambda x: np.abs(x).max()),
    "pending": (
        lambda: lbfw.penalty("group", groups=[range(k, SIZE, 3) for k in range(3)]),
        by_label,
    ),
}


@pytest.fixture(params=EXAMPLES)
def example(request):
    make, formula = EXAMPLES[request.param]
    return make(), formula


def bound(penalty):
    return penalty._for_shape((SIZE,))._only_part


def value(part, x, weights=None):
    """Return the part's value as g if it can be that, or else as a term."""
    unknowns = X._replace(size=x.size)
    weights = part.checked_weights(weights, unknowns) / part.gain(unknowns)
    if part.operator is None:
        return part.regulariser(weights, x.size, 1).value(x)
    return part.term(weights, unknowns).value(x)


def test_every_kind_of_part_has_an_example():
    assert bundled_subclasses(Part) == {type(make()._only_part) for make, _ in EXAMPLES.values()}


def test_each_form_of_a_part_has_its_value(example, rng):
    penalty, formula = example
    part = bound(penalty)
    x = rng.standard_normal(SIZE)
    weights = part.checked_weights(None, X) / part.gain(X)
    assert value(part, x) == pytest.approx(formula(x))
    assert part.is_homogeneous == np.isclose(value(part, 2 * x), 2 * formula(x))
    assert part.is_l1 == np.isclose(formula(x), norm(x, 1))
    if part.is_homogeneous:
        assert part.term(weights, X).value(x) == pytest.approx(formula(x))
    if part.joins_box(width=1):
        of_sizes, of_squares = np.zeros((2, SIZE))
        part.add_to_net(weights, 1, of_sizes, of_squares)
        assert of_sizes @ np.abs(x) + of_squares @ x**2 / 2 == pytest.approx(formula(x))
    if part.can_be_g(is_bounded=True):
        assert not part.regulariser(weights, SIZE, 1, lower=0.0).contains(-np.abs(x))


def test_an_intercept_costs_nothing(example, rng):
    penalty, formula = example
    x = rng.standard_normal(SIZE + 1)
    part = bound(penalty)
    if longer := part.with_free_row((SIZE,)):
        assert value(longer, x, np.append(np.ones(SIZE), 0)) == pytest.approx(formula(x[:-1]))


def test_a_part_that_has_been_used_pickles(example, rng):
    penalty, formula = example
    x = rng.standard_normal(SIZE)
    value(bound(penalty), x)
    revived = pickle.loads(pickle.dumps(penalty))
    assert repr(revived) == repr(penalty)
    assert value(bound(revived), x) == pytest.approx(formula(x))


@pytest.mark.parametrize("shape", [None, SIZE])
def test_a_plugin_may_build_a_sum_and_leave_its_shape_open(shape, rng):
    options = {} if shape is None else {"shape": shape}
    built = lbfw.penalty("tv", **options) + lbfw.penalty("ridge", **options)
    pending = lbfw.Penalty._pending("both", lambda shape: built)
    b = rng.standard_normal(SIZE)
    expected = lbfw.solve(None, b, penalty=built, lam=0.6, tol=1e-9).x
    for penalty, lam in ((pending, 0.6), (2 * pending, 0.3)):
        assert_allclose(
            lbfw.solve(None, b, penalty=penalty, lam=lam, tol=1e-9).x, expected, atol=1e-4
        )


def test_a_subclass_may_have_private_names_of_its_own():
    class Length(lbfw.Penalty):
        def __init__(self):
            self._name = "length"
            self._labels = {}
            super().__init__(self.length, self.shorten, self.length, shape=2, name=self._name)

        def length(self, x, work):
            return norm(x)

        def shorten(self, z, out, work, threshold):
            out[:] = z * (1 - threshold / max(norm(z), threshold))

    assert repr(2 * Length()) == "<Penalty 2 * length, (2,)>"
    result = lbfw.solve(None, [3.0, 4.0], penalty=Length(), lam=1.0, tol=1e-10)
    assert_allclose(result.x, [2.4, 3.2], rtol=1e-4)
