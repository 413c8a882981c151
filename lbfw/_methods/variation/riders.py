"""The norms of x itself that have no prox within a sweep, such as those of groups.

Each *rides* along in PDHG with a dual vector s of its own, which steps as y does:

    s′ = prox of ρ h* at s + ρ (2 x′ − x).
"""

import numpy as np

from lbfw._methods.pdhg.duals import Split
from lbfw._methods.splitting import Multiplier, copy_for
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array


def has_riders(problem: Problem) -> bool:
    return problem.structure.net is None or len(problem.model.terms) > 1


def riders_from(problem: Problem, y: Array, p: Array | None) -> list[Split]:
    """Return the other terms in their order, and then g unless the sweeps take it."""
    model = problem.model
    n = problem.A.n
    others = [term for term in model.terms if term.is_identity]
    functions = [term.as_operators().h for term in others]
    duals = [np.zeros(n) if p is None else p[term.part].copy() for term in others]
    if problem.structure.net is None:
        functions.append(model.g)
        duals.append(np.zeros(n) if p is None else model.correlation(y, p))
    return [Split(h, dual, np.empty(n)) for h, dual in zip(functions, duals, strict=True)]


def with_riders(problem: Problem, point: Point, riders: list[Split]) -> Point:
    """Give the point the p of the other terms, and the zeros of each rider's copy of x."""
    x, y, p = point
    assert x is not None
    assert p is not None
    terms = [term for term in problem.model.terms if term.is_identity]
    for term, rider in zip(terms, riders, strict=False):
        p[term.part] = rider.p
    for rider in riders:
        x = problem.g.project(x * (copy_for(rider.h, x, Multiplier(rider.p, rider.rho)) != 0))
    return Point(x, y, p)
