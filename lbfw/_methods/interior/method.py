"""The exact finish for groups and for a term h(D x): a primal-dual interior-point method.

It takes about fifteen steps however ill-conditioned A is, and each factorises a dense matrix.
Where the answer is sparse it works on the groups that are likely to matter, and starts again
with more if y shows that others do.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from lbfw import _costs
from lbfw._functions.regularisers.separable import Separable
from lbfw._functions.terms.base import OperatorForm
from lbfw._kernels.vectors import norm
from lbfw._methods.interior.cones import Cones
from lbfw._methods.interior.path import Program, State, follow
from lbfw._methods.interior.rows import in_span, independent
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._methods.working_set import WorkingSet
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point, Problem
from lbfw._proof.infeasibility import proves_infeasible
from lbfw._types import Array

_USUAL_STEPS = 15


# The dense matrices may take this many bytes each.
_MOST_BYTES = 256 << 20

# It takes this many times the groups in use, and at least so many.
_SPARE_GROUPS = 1.6
_FEWEST_GROUPS = 40

# The groups that are zero at the optimum show once the gap is this share of the tolerance.
_IDENTIFIED_GAP = 0.05

# Such a group costs under this share of the average one, times its dual slack.
_INACTIVE_COST = 1e-2


def _term(problem: Problem) -> OperatorForm | None:
    return problem.model.terms[0].as_operators() if problem.model.terms else None


def _norm_of(problem: Problem) -> Separable:
    """Return the function whose groups become cones."""
    g = problem.structure.group_norm or problem.structure.only_term
    assert g is not None
    return g


def _step_cost(problem: Problem, n: int) -> float:
    m = min(problem.A.m, n + 1)
    if problem.model.terms:
        return (
            _costs.INTERIOR_MULTIPLY * (m + n) ** 3 / 3
            + 4 * _costs.INTERIOR_ENTRY * (m + n) ** 2
            + 2 * _costs.INTERIOR_STEP
        )
    return (
        _costs.INTERIOR_MULTIPLY * m * m * (n + m / 3) / 2
        + _costs.INTERIOR_ENTRY * m * n
        + _costs.INTERIOR_STEP
    )


def _setup_cost(problem: Problem, n: int) -> float:
    column = problem.A.column_cost
    for term in problem.model.terms_as_operators():
        column += term.D.column_cost + _costs.INTERIOR_ENTRY * term.D.m
    if n < problem.A.m:  # the rows are reduced by QR, at a fraction of the speed of a product
        column += 12 * _costs.INTERIOR_MULTIPLY * problem.A.m * n
    return n * column


def _all_if_most(wanted: int, count: int) -> int:
    return count if 2 * wanted > count else wanted


def _groups_wanted(problem: Problem, in_use: int) -> int:
    g = _norm_of(problem)
    if problem.model.terms:
        return g.count
    return _all_if_most(max(int(_SPARE_GROUPS * in_use), _FEWEST_GROUPS) + g.free.size, g.count)


def _fits_in_memory(problem: Problem, n: int) -> bool:
    m = problem.A.m
    numbers = max((n + m) ** 2, n * problem.model.p_size) if problem.model.terms else n * m
    return 8 * numbers <= _MOST_BYTES


def _forecast(problem: Problem, in_use: int) -> float:
    n = problem.A.n * _groups_wanted(problem, in_use) // _norm_of(problem).count
    if not _fits_in_memory(problem, n):
        return math.inf
    return _setup_cost(problem, n) + _USUAL_STEPS * _step_cost(problem, n)


def _rows_of(term: OperatorForm, entries: Array) -> Any:
    """Return these rows of D, as a sparse matrix if most entries are zero."""
    from scipy.sparse import csr_array

    rows = term.D.columns(np.arange(term.D.n)).T[entries]
    return csr_array(rows) if 10 * np.count_nonzero(rows) < rows.size else rows


class _Subproblem:
    """The problem on some groups, with no more rows than it needs."""

    def __init__(self, job: Job, chosen: Array) -> None:
        self._problem = problem = job.problem
        loss = problem.euclidean
        g = _norm_of(problem)
        term = _term(problem)
        weighted = chosen[g.weights[chosen] > 0]
        self._tails = g.entries(weighted)
        if term is None:
            self._entries = np.append(self._tails, g.entries(chosen[g.weights[chosen] == 0]))
        else:
            self._entries = np.arange(problem.A.n)
        self.is_whole = self._entries.size == problem.A.n
        self.rows = in_span(problem.A.columns(self._entries), problem.b)
        allowed = job.tolerances.gap * problem.scale
        if problem.structure.is_exact and loss.violation(self.rows.outside) <= allowed:
            self.rows = independent(self.rows)
        self.fits = loss.violation(self.rows.outside) <= allowed
        self.program = Program(
            columns=self.rows.columns,
            b=self.rows.b,
            radius=math.sqrt(max(loss.radius**2 - norm(self.rows.outside) ** 2, 0.0)),
            lam=loss.lam,
            groups=Cones(g.sizes[weighted]),
            weights=g.weights[weighted],
            nonneg=problem.g.bounded,
            d=None if term is None else _rows_of(term, self._tails),
        )
        self.loss = loss.with_data(self.program.b, self.program.radius, loss.lam)

    def costs(self, state: State) -> Array:
        """Return each weighted group's share of the objective."""
        return state.s.head[: self.program.weights.size] * self.program.weights

    def point(self, state: State) -> Point:
        """Return the state in the whole problem's terms."""
        program = self.program
        x = np.zeros(self._problem.A.n)
        x[self._entries] = state.x
        y = self.rows.lifted(state.y)
        lam = program.radius / state.z.head[-1] if program.radius else program.lam
        if lam:
            y = y + self.rows.outside / lam
        if program.d is None:
            return Point(x, y)
        p = np.zeros(self._problem.model.p_size)
        p[self._tails] = -state.z.tail[: self._tails.size]
        return Point(x, y, p)

    def sparse_point(self, state: State) -> Point:
        """The same with each group zero whose share of the penalty is less than its dual slack."""
        groups = self.program.groups
        costs = self.costs(state)
        duals = state.z.tail[: self._tails.size]
        slacks = 1 - np.sqrt(groups.sums(duals**2)) / self.program.weights
        x = state.x.copy()
        x[: duals.size] *= groups.repeat(costs > _INACTIVE_COST * slacks * costs.mean())
        return self.point(state._replace(x=x))


def _solve(
    job: Job, part: _Subproblem, point: Point
) -> Generator[Candidate, None, tuple[Point, Ending]]:
    """Follow the path while this subproblem's y is valid for all of A; return where it ended."""
    problem, tolerances, monitor = job
    program = part.program
    loss = problem.euclidean
    tol = tolerances.gap
    yield Candidate(point, _setup_cost(problem, len(program.columns)))
    if not part.fits:
        return point._replace(y=part.rows.outside), Ending.INFEASIBLE
    least_norm = problem.scale / problem.A.properties.column_norm  # of an x that fits b, roughly
    size = max(least_norm / math.sqrt(program.weights.size), np.abs(problem.start_x(point)).mean())
    has_converged = False
    for state in follow(program, size):
        x, y, _ = point = part.point(state)
        assert x is not None
        assert y is not None
        residual = problem.residual(x)
        penalty = float(part.costs(state).sum())
        gap = state.complementarity / penalty
        monitor.tick(x, residual, norm(residual), gap, False)
        plausible = max(penalty, least_norm) + loss.value(residual)
        bound = part.loss.lower_bound(state.y, 1.0)
        if proves_infeasible(bound.value, plausible, problem.model.rounding):
            return point, Ending.INFEASIBLE
        if gap < problem.model.rounding:
            break
        error = norm(residual - loss.lam * y) - loss.radius
        converged = gap <= tol / 2 and error <= tol * max(norm(residual), problem.scale)
        allowed = tol / 2 if converged else math.sqrt(gap)  # about how far y has yet to move
        if not part.is_whole and problem.g.dual_norm(problem.A.rmatvec(y)) > 1 + allowed:
            return point, Ending.PRECISION
        has_converged |= converged
        ready = converged
        if program.d is None:  # exact zeros are worth a few more steps
            if converged and gap <= _IDENTIFIED_GAP * tol:
                yield Candidate(part.sparse_point(state), ready=True)
            ready = converged and gap <= _IDENTIFIED_GAP**2 * tol
        yield Candidate(point, _step_cost(problem, len(program.columns)), ready)
    yield Candidate(point, ready=True)
    return point, Ending.PRECISION if has_converged else Ending.STALLED


def _supports(problem: Problem) -> bool:
    model = problem.model
    is_cones = model.structure.group_norm is not None or model.structure.only_term is not None
    return problem.structure.is_euclidean and is_cones


def _run(job: Job, start: Point) -> Run:
    problem = job.problem
    g = _norm_of(problem)
    x = problem.start_x(start)
    point = start._replace(x=x)
    wanted = _groups_wanted(problem, int(np.count_nonzero(x)) * g.count // g.size)
    columns = WorkingSet(problem.model, x.size) if wanted < g.count else None
    while columns is not None and wanted < g.count:
        x = problem.start_x(point)
        y = problem.residual(x) if point.y is None else point.y
        columns.add_support(np.abs(x) + g.on_free(np.ones(x.size)))
        columns.find_violations(problem.A.rmatvec(y), 1.0, 0.0)
        if wanted > columns.g.count:
            columns.admit(0.0, wanted - columns.g.count)
        part = _Subproblem(job, columns.chosen)
        point, _ = yield from _solve(job, part, point)
        wanted = _all_if_most(2 * wanted, g.count)
        if not _fits_in_memory(problem, problem.A.n * wanted // g.count):
            return Ending.STALLED
    _, ending = yield from _solve(job, _Subproblem(job, np.arange(g.count)), point)
    return ending


INTERIOR = Method("interior", _supports, _run, _forecast, needs_settled_start=False)
