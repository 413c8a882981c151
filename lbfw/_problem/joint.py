"""The parts of a penalty as one regulariser, so that the methods for a g alone can serve them.

A proof is still of the parts, so each joint also shares out Aᴴy among the terms' duals.
"""

from abc import ABC, abstractmethod

import numpy as np

from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._functions.regularisers.sparse_groups import SparseGroups
from lbfw._functions.regularisers.sum import Others, Sum, Summand
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.identity import identity_map
from lbfw._kernels.vectors import SINGLE_EPSILON, dot
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point
from lbfw._types import Array

# The terms of D x are light while they cost a random x at most this many times what the lead does;
_LIGHT = 1.0

# or this many, if A is stored, since a working set then saves more than their steps take.
_LIGHT_IF_STORED = 4.0

# A ridge of D x may then cost this many, since its dual has no corners to find.
_LIGHT_RIDGE = 1e3


class Joint(ABC):
    """`model` is the original with one regulariser and no term."""

    def __init__(self, original: Model, g: Restrictable) -> None:
        self._original = original
        self.model = Model(original.A, g, (), original.single, original.rounding)

    def lower(self, point: Point) -> Point:
        return Point(point.x, point.y)

    def lift(self, point: Point) -> Point:
        return point if point.y is None else point._replace(p=self._duals(point.y))

    @abstractmethod
    def _duals(self, y: Array) -> Array:
        """Return the p that goes with y."""


class _OfSparseGroups(Joint):
    def __init__(self, original: Model, g: SparseGroups) -> None:
        super().__init__(original, g)
        self._g = g

    def _duals(self, y: Array) -> Array:
        rounding = SINGLE_EPSILON if self.model.single else self.model.rounding
        return self._g.group_dual(self.model.A.rmatvec(y), rounding)


class _OfBoundedNorm(Joint):
    def _duals(self, y: Array) -> Array:
        g = self.model.g
        v = g.project(self.model.A.rmatvec(y))
        return v - g.on_free(v)


class _OfSum(Joint):
    """The lead is g or else the h of a term, which then takes what the others leave of Aᴴy."""

    def __init__(self, original: Model, lead: Restrictable) -> None:
        n = original.A.n
        terms = [term.as_operators() for term in original.terms]
        self._of_terms = [
            None
            if term.h is lead
            else Summand(term.h, term.D.forward, term.D.adjoint, term is original.constraints)
            for term in terms
        ]
        summands = [each for each in self._of_terms if each is not None]
        square_norm = sum(term.gram.norm for term in terms if term.h is not lead)
        if original.g is not lead and not original.g.is_zero:
            identity = identity_map(n)
            summands.append(Summand(original.g, identity.forward, identity.adjoint))
            square_norm += 1
        self._others = Others(tuple(summands), square_norm, n)
        super().__init__(original, Sum(lead, self._others, np.arange(n, dtype=np.uint64)))

    def lower(self, point: Point) -> Point:
        """Also start the duals and the prox, so that no run depends on the one before."""
        for summand in self._others.summands:
            summand.p[:] = 0
            summand.stretch = 1.0
        for term, own in zip(self._original.terms, self._of_terms, strict=True):
            if own is not None and point.p is not None:
                own.p[:] = point.p[term.part]
                own.h.prox_conjugate(own.p, 0.0)
        self._others.find_pull()
        self.model.g.allow(0.0)
        return super().lower(point)

    def _duals(self, y: Array) -> Array:
        return np.concatenate(
            [
                self.model.A.rmatvec(y) - self._others.pull if summand is None else summand.p
                for summand in self._of_terms
            ]
        )


@per_model
def exact_joint(model: Model) -> Joint | None:
    """Return the joint whose prox and dual norm are exact, which any method may be given."""
    if (norm := model.structure.bounded_norm) is not None:
        return _OfBoundedNorm(model, norm.nonnegative())
    g = model.structure.sparse_groups
    return _OfSparseGroups(model, g) if g is not None and model.terms else None


@per_model
def light_sum(model: Model) -> Joint | None:
    """Return the penalty as a `Sum` around its heaviest part, if that outweighs any of D x."""
    if not (model.terms and model.structure.leads and model.g.contains(np.zeros(model.A.n))):
        return None
    if model.structure.has_many_constraints:
        return None
    x = np.random.default_rng(0).random(model.A.n) - 0.5
    x /= model.A.properties.column_norm or 1.0  # since its size matters to a ridge

    def weight(g: Restrictable) -> float:
        return dot(g.weights, g.norms(np.abs(x)))

    lead = max(model.structure.leads, key=weight)

    def limit(term: Term) -> float:
        if model.A.properties.matrix is None:
            return _LIGHT
        return _LIGHT_IF_STORED if term.is_norm else _LIGHT_RIDGE

    of_terms = sum(term.value(x) / limit(term) for term in model.terms if not term.is_identity)
    return _OfSum(model, lead) if of_terms < weight(lead) else None
