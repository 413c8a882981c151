"""The second-order finish: a primal-dual interior-point method on the functions' pieces.

It takes about fifteen steps however ill-conditioned the problem is, and each factorises a matrix.
If A and each D are sparse, so is that. Otherwise it works on the groups that are likely to matter,
and starts again with more if y shows that others do.

A run on the whole problem is charged before it begins, so that the race can put it off, and is then
left to end.
"""

import math
from collections.abc import Generator

import numpy as np

from lbfw import _costs
from lbfw._kernels.vectors import norm
from lbfw._linear.entries import LONGEST_PERIOD, neighbours, row_length, sparse_form
from lbfw._linear.linear_map import LinearMap
from lbfw._methods.interior.dense import dense_cost, dense_system
from lbfw._methods.interior.offers import Stop, follow
from lbfw._methods.interior.program import MOST_NUMBERS, Program
from lbfw._methods.interior.rows import range_of
from lbfw._methods.interior.sparse import Sparse
from lbfw._methods.protocol import LIKELY_SPARSITY, Candidate, Job, Method, Run
from lbfw._methods.working_set import WorkingSet
from lbfw._monitor.ending import Ending
from lbfw._operators.algebra import is_identity
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

_USUAL_STEPS = 15

# A step takes at least as long as this many products.
_STEP_PRODUCTS = 4

# Factorising a grid takes this many times the cube of its cross-section, in multiplications.
_GRID_FILL = 10.0

# An operator is multiplied by about this many combs for each entry of a row.
_COMBS = 2

# It takes this many times the groups in use, and at least so many.
_SPARE_GROUPS = 1.6
_FEWEST_GROUPS = 40


def _supports(problem: Problem) -> bool:
    regularisers = problem.g, *(term.h for term in problem.model.terms_as_operators())
    return problem.loss.has_pieces and all(each.has_pieces for each in regularisers)


def _maps(problem: Problem) -> list[LinearMap]:
    return [problem.A, *(term.D for term in problem.model.terms_as_operators())]


def _step_overhead(problem: Problem, n: int) -> float:
    """Return the nanoseconds of a step on n entries, apart from its factorisation."""
    has_cones = not (problem.loss.is_entrywise and problem.g.is_entrywise)
    of_vectors = _costs.INTERIOR_ROW * (problem.A.m + problem.model.p_size + n)
    return _costs.INTERIOR_STEP + has_cones * _costs.INTERIOR_CONES + of_vectors


def _all_if_most(wanted: int, n: int) -> int:
    return n if 2 * wanted > n else wanted


def _entries_wanted(problem: Problem, groups_in_use: int) -> int:
    g = problem.structure.groupwise
    if g is None:
        return problem.A.n
    groups = max(int(_SPARE_GROUPS * groups_in_use), _FEWEST_GROUPS) + g.free.size
    return _all_if_most(g.size * groups // g.count, g.size)


def _columns_cost(problem: Problem, n: int) -> float:
    return n * sum(each.column_cost for each in _maps(problem))


def _dense_step(problem: Problem, n: int) -> float:
    rows = problem.A.m + problem.model.p_size
    if problem.model.penalty_terms:
        rows = max(rows, n)
    if rows * n > MOST_NUMBERS:
        return math.inf
    return dense_cost(rows, n) + _step_overhead(problem, n)


def _dense_total(problem: Problem, n: int) -> float:
    return _columns_cost(problem, n) + _USUAL_STEPS * _dense_step(problem, n)


def _dense_forecast(problem: Problem, groups_in_use: int) -> float:
    return _dense_total(problem, _entries_wanted(problem, groups_in_use))


def _chosen(problem: Problem, columns: WorkingSet, point: Point, wanted: int) -> Array:
    """Grow the set to about so many entries, by those that the point shows, and return them."""
    g = columns.whole
    x = problem.g.project(problem.start_x(point))
    y = problem.baseline.y if point.y is None else point.y
    assert y is not None
    columns.add_support(np.abs(x) + g.on_free(np.ones(x.size)))
    columns.find_violations(problem.A.rmatvec(y), 1.0, 0.0)
    if wanted > columns.size:
        columns.admit(0.0, (wanted - columns.size) * g.count / g.size + 1)
    return g.entries(columns.chosen)


def _on_columns(job: Job, entries: Array, work: float = 0.0) -> Generator[Candidate, None, Stop]:
    problem = job.problem
    columns = [each.columns(entries) for each in _maps(problem)]
    basis = range_of(columns[0]) if problem.structure.is_exact else None
    if basis is not None:
        outside = problem.b - (basis @ problem.b) @ basis
        if norm(outside) > job.tolerances.gap * problem.scale:
            return Stop(Point(None, outside), Ending.INFEASIBLE)
    program = Program(problem, entries, [each.T for each in columns], basis)
    return (yield from follow(job, dense_system(program), work))


def _run_dense(job: Job, point: Point) -> Run:
    problem = job.problem
    n = problem.A.n
    g = problem.structure.groupwise
    in_use = n if g is None else int(np.count_nonzero(problem.start_x(point))) * g.count // n
    wanted = _entries_wanted(problem, in_use or int(LIKELY_SPARSITY * problem.A.m))
    columns = WorkingSet(problem.model, n) if wanted < n else None
    while columns is not None and wanted < n and _dense_total(problem, wanted) < math.inf:
        entries = _chosen(problem, columns, point, wanted)
        yield Candidate(point, _columns_cost(problem, entries.size))
        step = _dense_step(problem, entries.size)
        point, _ = yield from _on_columns(job, entries, step)
        wanted = _all_if_most(2 * max(wanted, entries.size), n)
    if _dense_total(problem, wanted) == math.inf:
        return Ending.STALLED
    yield Candidate(point, _dense_total(problem, n))
    _, ending = yield from _on_columns(job, np.arange(n))
    return ending


def _sparse_forecast(problem: Problem, groups_in_use: int) -> float:
    """Hope for a narrow band, but in a picture. Looking at A would cost every solve products."""
    step = _step_overhead(problem, problem.A.n) + _STEP_PRODUCTS * problem.A.properties.product_cost
    for term in problem.model.terms:  # the factor has a cross-section as a dense block
        step += _costs.SPARSE_MULTIPLY * _GRID_FILL * term.alone.cross_section**3
    return _costs.SPARSE_START + _USUAL_STEPS * step


def _set_up_cost(A: LinearMap, length: int) -> float:
    """Return the nanoseconds to find and to order the entries, if a row has so many."""
    of_entries = _costs.SPARSE_ORDERING * A.m * length
    if A.properties.matrix is not None or is_identity(A.properties.operator):
        return of_entries
    return of_entries + _COMBS * length * (2 * A.properties.product_cost + _costs.COMB)


def _least_sparse_run(problem: Problem) -> tuple[float, float]:
    """Return the nanoseconds of the set-up, and those of a step.

    Each row fills a triangle of the factor. Dense ones fill each column with a triangle.

    A column of the factor also has about half of the entries of one of AᴴA, if not more.
    """
    set_up = 0.0
    step = _step_overhead(problem, problem.A.n)
    for each in _maps(problem):
        length = row_length(each)
        is_dense = length > LONGEST_PERIOD
        is_for_dense_route = is_dense and each is problem.A and not problem.model.penalty_terms
        if each.m * length > MOST_NUMBERS or is_for_dense_route:
            return math.inf, math.inf
        of_rows = each.m * length * min(length, each.m) / 2
        of_columns = 0 if is_dense else each.n * (neighbours(each) / 2) ** 2 / 2
        step += _costs.SPARSE_MULTIPLY * max(of_rows, of_columns)
        step += _costs.SPARSE_ENTRY * each.m * length
        set_up += _set_up_cost(each, length)
    return set_up, step


def _run_sparse(job: Job, start: Point) -> Run:
    problem = job.problem
    set_up, least = _least_sparse_run(problem)
    if least == math.inf:
        return Ending.STALLED
    yield Candidate(start, set_up + _USUAL_STEPS * least)
    matrices = [sparse_form(each) for each in _maps(problem)]
    if any(each is None for each in matrices):
        return Ending.STALLED
    system = Sparse(Program(problem, np.arange(problem.A.n), matrices))
    step = system.cost + _step_overhead(problem, problem.A.n)
    if step == math.inf:
        return Ending.STALLED
    yield Candidate(start, _USUAL_STEPS * max(step - least, 0.0))
    _, ending = yield from follow(job, system)
    return ending


INTERIOR = Method("interior", _supports, _run_dense, _dense_forecast, needs_settled_start=False)
SPARSE_INTERIOR = Method(
    "sparse_interior", _supports, _run_sparse, _sparse_forecast, needs_settled_start=False
)
