"""Each kind of term keeps what `Term` promises, as judged by its D in a dense matrix."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw._functions import terms
from lbfw._functions.terms import cut_grid
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.constraints import Constraints
from lbfw._setup.scaled import ScaledProblem
from tests import norms

SIZE = 60


class Bare(Term):
    """It gives only what it must, so it shows that the defaults are sound."""

    def __init__(self, other):
        super().__init__(other.x_size, other.size, other.gain, other.is_norm)
        self._other = other

    def value(self, x):
        return self._other.value(x)

    def dual_norm(self, p):
        return self._other.dual_norm(p)

    def subtract_adjoint(self, v, p):
        self._other.subtract_adjoint(v, p)

    def as_operators(self):
        return self._other.as_operators()


def term_of(penalty, dtype=float, **options):
    b = np.ones(penalty.shape or SIZE, dtype)
    return ScaledProblem.of(None, b, penalty, "raise", **options).problem.model.terms[-1]


def of_component(penalty, **options):
    parts = {
        "a": lbfw.Component(8 * np.eye(SIZE)),
        "b": lbfw.Component(None, penalty=penalty, **options),
    }
    return ScaledProblem.of(parts, np.ones(SIZE), None, "raise").problem.model.terms[-1]


def tv(shape=(6, 10), **parameters):
    return lbfw.penalty("tv", shape=shape, **parameters)


def analysis(rows, rng):
    return lbfw.penalty("analysis", operator=rng.standard_normal((rows, SIZE)))


def some_zeros(rng, size, share):
    return rng.uniform(0.5, 2, size) * (rng.random(size) > share)


L1 = lbfw.penalty("l1")
RIDGE = lbfw.penalty("ridge")
GROUPS = lbfw.penalty("group", groups=np.arange(SIZE) // 3)
COLOURS = {"shape": (5, 3, 4), "channel_axis": 1}

EXAMPLES = {
    "wide": lambda rng: term_of(analysis(50, rng)),
    "tall": lambda rng: term_of(analysis(70, rng)),
    "tall with free rows": lambda rng: term_of(analysis(70, rng), weights=some_zeros(rng, 70, 0.3)),
    "groups": lambda rng: term_of(L1 + GROUPS),
    "free groups": lambda rng: term_of(L1 + GROUPS, weights=some_zeros(rng, 20, 0.3)),
    "trend": lambda rng: term_of(tv(SIZE, order=2)),
    "cut trend": lambda rng: term_of(tv(SIZE, order=2), weights=some_zeros(rng, SIZE, 0.1)),
    "picture": lambda rng: term_of(tv(spacing=(1e-9, 3e-9))),
    "second of two": lambda rng: term_of(L1 + GROUPS + tv(SIZE)),
    "complex rows": lambda rng: term_of(tv(axes=1), complex),
    "colours": lambda rng: term_of(tv(**COLOURS), weights=some_zeros(rng, 20, 0)),
    "cut line": lambda rng: term_of(tv(SIZE), weights=some_zeros(rng, SIZE, 0.1)),
    "cut picture": lambda rng: term_of(tv(), weights=some_zeros(rng, SIZE, 0.4)),
    "cut colours": lambda rng: term_of(
        tv(**COLOURS, isotropic=False), complex, weights=some_zeros(rng, 40, 0.4)
    ),
    "ridge": lambda rng: term_of(RIDGE @ rng.standard_normal((50, SIZE))),
    "banded ridge": lambda rng: term_of(RIDGE @ np.diff(np.eye(SIZE), axis=0)),
    "plugin": lambda rng: term_of(norms.peak(50) @ rng.standard_normal((50, SIZE))),
    "placed": lambda rng: of_component(tv()),
    "placed and cut": lambda rng: of_component(tv(), weights=some_zeros(rng, SIZE, 0.4)),
    "placed ridge": lambda rng: of_component(RIDGE @ rng.standard_normal((50, SIZE))),
    "bare": lambda rng: Bare(term_of(tv())),
    "bare and cut": lambda rng: Bare(term_of(tv(), weights=some_zeros(rng, SIZE, 0.4))),
}


@pytest.fixture(params=EXAMPLES)
def term(request, rng):
    return EXAMPLES[request.param](rng)


def charged_rows(term):
    """Return D, with zeros for the rows that h leaves free."""
    general = term.as_operators()
    columns = [general.D.matvec(unit) for unit in np.eye(term.x_size)]
    return np.transpose([column - general.h.on_free(column) for column in columns])


def kinds_under(base):
    return {each for kind in base.__subclasses__() for each in (kind, *kinds_under(kind))}


def test_every_kind_has_an_example(rng):
    for module in pkgutil.iter_modules(terms.__path__):
        importlib.import_module(f"{terms.__name__}.{module.name}")
    kinds = {kind for kind in kinds_under(Term) if not inspect.isabstract(kind)}
    kinds.remove(Constraints)  # which is no penalty, and has test_constraints.py
    assert kinds == {type(example(rng)) for example in EXAMPLES.values()}


def test_its_operators_are_the_same_term(term, rng):
    general = term.as_operators()
    assert (general.part, general.gain, general.x_size) == (term.part, term.gain, term.x_size)
    assert (general.D.m, general.D.n) == (term.size, term.x_size)
    x = rng.standard_normal(term.x_size)
    p = rng.standard_normal(term.size)
    assert term.value(x) == pytest.approx(general.h.value(general.D.matvec(x)))
    assert term.dual_norm(p) == pytest.approx(general.h.dual_norm(p))
    assert term.has_free == general.h.has_free
    assert_allclose(term.weighted(p), p - general.h.on_free(p))
    v = x.copy()
    term.subtract_adjoint(v, p)
    assert_allclose(x - v, general.D.rmatvec(p), atol=1e-12)
    assert general.gram.norm >= norm(charged_rows(term), 2) ** 2 * (1 - 1e-12)


def test_a_dual_vector_bounds_the_value(term, rng):
    x = rng.standard_normal(term.x_size)
    image = charged_rows(term) @ x
    slope = 1e7 * image
    term.as_operators().h.prox_conjugate(slope, 1e7)
    assert term.dual_norm(slope) == pytest.approx(float(term.is_norm))
    assert slope @ image == pytest.approx(term.value(x) + term.conjugate(slope, 1.0), rel=1e-5)
    assert term.neglected(x) == 0
    term.confirm(x, slope)


def test_it_claims_no_more_rounding_than_there_is(term, rng):
    D = charged_rows(term)
    p = term.weighted(rng.standard_normal(term.size))
    assert 0 < term.adjoint_scale(p) <= 2 * norm(np.abs(D).T @ np.abs(p))
    assert term.vanishes_at(np.zeros(term.x_size), 0.0)
    assert not term.vanishes_at(rng.standard_normal(term.x_size), 1e-3)


def assert_null_space_is_true(term, rng):
    D = charged_rows(term)
    rows = term.null_space()
    nullity = scipy.linalg.null_space(D).shape[1]
    assert rows.shape == (term.nullity, term.x_size)
    assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    assert_allclose(D @ rows.T, 0, atol=1e-12)
    assert term.nullity == nullity or not term.knows_null_space
    assert nullity == 0 or not term.charges_for_all
    x = rng.standard_normal(term.x_size)
    assert_allclose(term.flat_with(term.null_coordinates(x)), rows.T @ (rows @ x), atol=1e-12)


def test_its_null_space_is_true(term, rng):
    assert_null_space_is_true(term, rng)


def test_a_grid_in_too_many_pieces_still_knows_the_constants(rng, monkeypatch):
    monkeypatch.setattr(cut_grid, "is_storable", lambda nullity, n: False)
    term = EXAMPLES["cut picture"](rng)
    assert term.nullity == 1
    assert_null_space_is_true(term, rng)


def test_balancing_makes_the_shortest_change(term, rng):
    if term.knows_null_space:
        p = term.weighted(rng.standard_normal(term.size))
        error = rng.standard_normal(term.x_size)
        expected = p + np.linalg.lstsq(charged_rows(term).T, error)[0]
        assert_allclose(term.balanced(p, error), expected, atol=1e-9)
