"""The parts h(K x) of a penalty that have no prox within a sweep, such as groups and wavelets.

Each *rides* along in PDHG with a dual vector s of its own, which steps as y does:

    s′ = prox of ρ h* at s + ρ K (2 x′ − x).
"""

import numpy as np

from lbfw._functions.terms.base import OperatorForm
from lbfw._methods.pdhg.duals import Split, TermSplit
from lbfw._methods.splitting import Multiplier, copy_for
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array


def has_riders(problem: Problem) -> bool:
    return problem.structure.net is None or len(problem.model.terms) > 1


def other_terms(problem: Problem) -> list[OperatorForm]:
    grid_term = problem.structure.grid_term
    return [term.as_operators() for term in problem.model.terms if term is not grid_term]


def riders_from(problem: Problem, y: Array, p: Array | None) -> list[Split]:
    """Return the other terms in their order, and then g unless the sweeps take it."""
    model = problem.model
    riders: list[Split] = []
    for term in other_terms(problem):
        dual = np.zeros(term.size) if p is None else p[term.part].copy()
        riders.append(TermSplit(term, dual, np.empty(term.size)))
    if problem.structure.net is None:
        dual = np.zeros(problem.A.n) if p is None else model.correlation(y, p)
        riders.append(Split(model.g, dual, np.empty(problem.A.n)))
    return riders


def with_riders(problem: Problem, point: Point, riders: list[Split]) -> Point:
    """Give the point the p of the other terms, and the zeros of each rider's copy of x."""
    x, y, p = point
    assert x is not None
    assert p is not None
    for rider in riders:
        if isinstance(rider, TermSplit):
            p[rider.term.part] = rider.p
            if not rider.term.is_identity:
                continue
        x = problem.g.project(x * (copy_for(rider.h, x, Multiplier(rider.p, rider.rho)) != 0))
    return Point(x, y, p)
