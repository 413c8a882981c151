"""The problem of the best free x under any loss, with an unknown for each free direction."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import runs
from lbfw._linear.gram import is_storable
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.stored import Dense
from lbfw._problem.free import flat_term, flats, free_entries, free_span
from lbfw._problem.model import Model
from lbfw._problem.problem import Problem
from lbfw._types import Array


class FreePart(NamedTuple):
    problem: Problem
    lift: Callable[[Array], Array]  # from its x to the original's


def _box(lower: Array, upper: Array) -> Regulariser:
    zeros = np.zeros(lower.size)
    is_cone = np.isinf(upper).all() and lower.min() == lower.max() and lower[0] in (0, -math.inf)
    return runs(zeros, 1, float(lower[0])) if is_cone else Elastic(zeros, zeros, lower, upper)


def _on_columns(problem: Problem, columns: Array, g: Regulariser, base: Array) -> Problem:
    A = LinearMap(Properties(Dense(columns).H, 1, 1, quantise=False, gain=1.0))
    loss = problem.loss.penalised() if problem.loss.is_constraint else problem.loss
    model = Model(A, g, rounding=problem.model.rounding)
    return problem.on(model, loss.restated(problem.residual(base)))


def _of_entries(problem: Problem, columns: Array) -> FreePart:
    entries = free_entries(problem.model)
    lower, upper = (np.broadcast_to(end, problem.A.n)[entries] for end in problem.g.bounds)
    base = problem.g.project(np.zeros(problem.A.n))
    base[entries] = 0

    def lift(z: Array) -> Array:
        x = base.copy()
        x[entries] = z
        return x

    return FreePart(_on_columns(problem, columns, _box(lower, upper), base), lift)


def _of_flats(problem: Problem, rows: Array) -> FreePart | None:
    """Bounds on x are bounds on the unknowns if each is the level of its own entries."""
    lower = np.full(len(rows), -math.inf)
    upper = np.full(len(rows), math.inf)
    levels = np.round(rows / rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1), None], 9)
    if np.isin(levels, (0, 1)).all() and levels.sum(axis=0).max() == 1:
        rows = levels
        lower = np.where(levels, problem.g.bounds[0], -math.inf).max(axis=1)
        upper = np.where(levels, problem.g.bounds[1], math.inf).min(axis=1)
    if (lower > upper).any():
        return None
    columns = np.array([problem.A.matvec(row) for row in rows])
    base = np.zeros(problem.A.n)
    return FreePart(_on_columns(problem, columns, _box(lower, upper), base), lambda z: z @ rows)


def free_part(problem: Problem) -> FreePart | None:
    """Return it if the free directions are known and few. An x that it gives may pass a bound."""
    model = problem.model
    if (span := free_span(model)) is not None:
        return _of_entries(problem, span.columns)
    term = flat_term(model)
    if term is None or flats(model) is None or not is_storable(term.nullity, model.A.n):
        return None
    return _of_flats(problem, term.null_space())
