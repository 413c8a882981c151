"""All of a problem but its loss: A, g and the terms h(D x), bound for one thread."""

import copy
import functools
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import runs
from lbfw._functions.terms.base import OperatorForm, Term
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._linear.linear_map import LinearMap
from lbfw._problem.structure import Structure
from lbfw._types import Array

P = ParamSpec("P")
T = TypeVar("T")

#: An equation holds to rounding up to this share, where answers or products have single precision.
SINGLE_ROUNDING = 2 * SINGLE_EPSILON

# In double precision, the methods can fit b to this share of the products that make A x.
_FIT_ROUNDING = 64 * EPSILON

# An operator's column counts as at least this share of the median one.
_WEAKEST_COLUMN = 0.1


class Model:
    """What many right-hand sides can share, one after another.

    The *penalty* J(x) is g(x) + Σ h(D x).

    Attributes
    ----------
    constraints : Constraints or None
        The last of the terms, if it is that. The `penalty_terms` are the others.
    is_norm : bool
        Whether g and every h are.
    single : bool
        Whether answers are rounded to single precision.
    rounding : float
        The relative error of an exact product.
    rounded : bool
        Whether the answer or the products have only single precision.
    """

    def __init__(
        self,
        A: LinearMap,
        g: Regulariser,
        terms: tuple[Term, ...] = (),
        single: bool = False,
        rounding: float = EPSILON,
    ) -> None:
        self.A = A
        self.g = g
        self.terms = terms
        self.structure = Structure.of(g, terms)
        self.constraints = self.structure.constraints
        self.penalty_terms = terms if self.constraints is None else terms[:-1]
        self.is_norm = g.is_norm and all(term.is_norm for term in terms)
        self.p_size = sum(term.size for term in terms)
        self.single = single
        self.rounding = max(rounding, A.properties.rounding)
        self.rounded = single or self.rounding > EPSILON
        self.memo: dict[Hashable, Any] = {}

    def penalty(self, x: Array) -> float:
        """Return J(x)."""
        return self.g.value(x) + sum(term.value(x) for term in self.terms)

    def unmet(self, x: Array) -> float:
        """Return the most that x misses a linear constraint by, unless all is only rounding."""
        if self.constraints is None:
            return 0.0
        excess = np.abs(self.constraints.excess(x))
        is_met = excess <= self.constraints.rounding(x, self.fit_share)
        return 0.0 if is_met.all() else float(excess.max())

    def contains(self, x: Array) -> bool:
        """Whether x is within the bounds and meets the linear constraints."""
        return self.g.contains(x) and not self.unmet(x)

    @property
    def fit_share(self) -> float:
        """The share of the size of its products that counts as the rounding of a residual."""
        return SINGLE_ROUNDING if self.rounded else _FIT_ROUNDING

    def conjugate(self, v: Array, p: Array | None, multiple: float) -> float:
        """Return g* and each h* at a multiple of v and p, given that they are finite."""
        total = self.g.conjugate(v, multiple)
        for term in self.terms:
            assert p is not None
            total += term.conjugate(p[term.part], multiple)
        return total

    def neglected(self, x: Array) -> float:
        """Return what the caller's penalty has beyond that, since its weights are extreme."""
        return self.g.neglected(x) + sum(term.neglected(x) for term in self.terms)

    def terms_as_operators(self) -> list[OperatorForm]:
        """Return each term with its h, D and DᴴD, which may take much time and memory."""
        return [term.as_operators() for term in self.terms]

    def correlation(self, y: Array, p: Array | None) -> Array:
        """Return Aᴴy − Σ Dᴴp, at which the conjugate of g is taken."""
        v = self.A.rmatvec(y)
        for term in self.terms:
            assert p is not None
            term.subtract_adjoint(v, p[term.part])
        return v

    def dual_norm(self, v: Array, p: Array | None) -> float:
        """Return what y and p must be divided by, for the conjugates at v and p to be finite."""
        largest = self.g.dual_norm(v)
        for term in self.terms:
            assert p is not None
            largest = max(largest, term.dual_norm(p[term.part]))
        return largest

    @cached_property
    def group_norms(self) -> Array:
        """The root mean square of the norms of each group's columns."""
        g = self.structure.restrictable
        assert g is not None
        norms = self.A.properties.column_norms
        return norms if g.length == 1 else np.sqrt(g.sums(norms**2) / g.sizes)

    @cached_property
    def group_units(self) -> Array:
        """About 1 / ‖column‖ for each group, or one number for all; always finite."""
        properties = self.A.properties
        if properties.matrix is None and properties.row_norm is not None:
            return np.array([1 / properties.column_norm])
        norms = self.group_norms
        if properties.matrix is None:
            sample = norms[:: 1 + norms.size // 1000]
            norms = np.maximum(norms, _WEAKEST_COLUMN * np.median(sample))
        return 1 / np.where(norms > 0, norms, properties.column_norm)


def per_model(function: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """Have a model remember what a function returns for it and for the arguments that follow."""

    @functools.wraps(function)
    def remembered(model: Model, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        key = function, *arguments, *keywords.items()
        if key not in model.memo:
            model.memo[key] = function(model, *arguments, **keywords)
        return model.memo[key]

    return remembered


@per_model
def unpenalised(model: Model, single: bool) -> Model:
    """Return the model in which every x within the bounds is free. It counts with the other."""
    properties = model.A.properties
    A = LinearMap(properties)
    A.count_with(model.A)
    g: Regulariser
    if not model.g.is_norm:
        lowers, uppers = (np.full(A.n, bound) for bound in model.g.bounds)
        g = Elastic(np.zeros(A.n), np.zeros(A.n), lowers, uppers, model.g.far)
    else:
        count = A.n if properties.matrix is None else properties.matrix.shape[1]  # whole columns
        g = runs(np.zeros(count), A.n // count, model.g.lower)
    return Model(A, g, single=single)


@per_model
def only_constrained(model: Model, single: bool) -> Model:
    """The same, but with any linear constraints."""
    free = unpenalised(model, single=single)
    if model.constraints is None:
        return free
    constraints = copy.copy(model.constraints)
    constraints.first = 0
    return Model(free.A, free.g, (constraints,), single)
