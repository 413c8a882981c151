"""The exact finish for groups and for J(D x): a primal-dual interior-point method.

It takes about fifteen steps however ill-conditioned A is, and each factorises a dense matrix.
Where the answer is sparse it works on the groups that are likely to matter, and starts again
with more if y shows that others do.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from lbfw._methods.interior.cones import Cones
from lbfw._methods.interior.path import Program, State, follow
from lbfw._methods.interior.rows import independent
from lbfw._methods.runs import HOPELESS, INFEASIBLE, ROUNDING, STALLED, Job, Offer, Run
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array

# The usual number of steps.
_STEPS = 15

# Nanoseconds for a multiplication inside BLAS, for a pass over a number, and for Python in a step.
_MULTIPLY, _PASS, _PYTHON = 0.05, 4.0, 1e6

# The dense matrices may take this many bytes each.
_MOST_BYTES = 256 << 20

# It takes this many times the groups in use, and at least `_FEWEST_GROUPS`.
_SPARE = 1.6
_FEWEST_GROUPS = 40

# The groups that are zero at the optimum show once the gap is this share of the tolerance.
_CLEAN = 0.05

# Such a group costs under this share of the average one, times its dual slack.
_ASLEEP = 1e-2

# Rows may be dropped along which b has this share of the slack.
_NEGLIGIBLE = 1e-3

# The path is lost once the gap is this many times the least that it has been.
_DIVERGED = 1e6


def _step_cost(problem: Problem, n: int) -> float:
    m, analysis = min(problem.survey.m, n + 1), problem.model.analysis
    if analysis is None:
        return _MULTIPLY * m * m * (n + m / 3) / 2 + _PASS * m * n + _PYTHON
    return _MULTIPLY * (m + n) ** 3 / 3 + 4 * _PASS * (m + n) ** 2 + 2 * _PYTHON


def _setup_cost(problem: Problem, n: int) -> float:
    survey, analysis = problem.survey, problem.model.analysis
    column = (
        survey.product_cost + (0 if analysis is None else analysis.cost + _PASS * analysis.m) + 2000
    )
    return n * (column + (survey.m > n) * 2 * _MULTIPLY * survey.m * n)


def _wanted(problem: Problem, used: int) -> int:
    """How many groups to work on, if this many are in use."""
    groups = problem.groups
    used = used if problem.model.separable else groups.count
    wanted = max(int(_SPARE * used), _FEWEST_GROUPS) + problem.model.free.size
    return groups.count if 2 * wanted > groups.count else wanted


def forecast(problem: Problem, used: int) -> float:
    """Roughly the least nanoseconds that an answer with this many groups in use can take."""
    survey, analysis = problem.survey, problem.model.analysis
    n = survey.n * _wanted(problem, used) // problem.groups.count
    numbers = n * survey.m if analysis is None else max((n + survey.m) ** 2, n * analysis.m)
    if 8 * numbers > _MOST_BYTES:
        return math.inf
    return _setup_cost(problem, n) + _STEPS * _step_cost(problem, n)


def _analysis_rows(problem: Problem, entries: Array) -> Any:
    """Return these rows of D, as a sparse matrix if most entries are zero."""
    from scipy.sparse import csr_array

    assert problem.model.analysis is not None
    d = np.array([problem.model.analysis.matvec(unit) for unit in np.eye(problem.survey.n)]).T[
        entries
    ]
    return csr_array(d) if 10 * np.count_nonzero(d) < d.size else d


class _Subproblem:
    """The problem on some groups, with no more rows than it needs."""

    def __init__(self, job: Job, chosen: Array) -> None:
        self._problem = problem = job.problem
        groups, model, fit = problem.groups, problem.model, problem.task.fit
        costly, free = chosen[groups.weights[chosen] > 0], chosen[groups.weights[chosen] == 0]
        self._tails, d = groups.entries(costly), None
        self._entries = np.append(self._tails, groups.entries(free))
        if model.analysis is not None:
            self._entries, d = np.arange(problem.survey.n), _analysis_rows(problem, self._tails)
        negligible = _NEGLIGIBLE * job.aims.slack if fit.exact else None
        self.rows = rows = independent(model.columns(self._entries), problem.task.b, negligible)
        outside = float(np.linalg.norm(rows.outside))
        self.fits = bool(fit.lam) or outside <= fit.noise + job.aims.tol * problem.task.scale
        fit = fit._replace(noise=math.sqrt(max(fit.noise**2 - outside**2, 0.0)))
        sizes, weights = groups.sizes[costly], groups.weights[costly]
        self.program = Program(rows.columns, rows.b, fit, sizes, weights, model.nonneg, d)
        self.whole = self._entries.size == problem.survey.n

    def point(self, state: State) -> Point:
        """Return the state in the whole problem's terms."""
        fit, x, p = self.program.fit, np.zeros(self._problem.survey.n), None
        x[self._entries], y = state.x, self.rows.lifted(state.y)
        if lam := fit.lam or (fit.noise and fit.noise / state.z.head[-1]):
            y = y + self.rows.outside / lam
        if self.program.d is not None:
            p = np.zeros(self._problem.groups.size)
            p[self._tails] = -state.z.tail[: self._tails.size]
        return Point(x, y, p)

    def cleaned(self, state: State) -> Point:
        """The same with each group zero whose share of the penalty is less than its dual slack."""
        sizes, weights = self.program.sizes, self.program.weights
        costs, duals = state.s.head[: sizes.size] * weights, state.z.tail[: self._tails.size]
        slacks = 1 - np.sqrt(Cones(sizes).sums(duals**2)) / weights
        x = state.x.copy()
        x[: duals.size] *= (costs > _ASLEEP * slacks * costs.mean()).repeat(sizes)
        return self.point(state._replace(x=x))


def _solve(job: Job, part: _Subproblem, point: Point) -> Generator[Offer, None, tuple[Point, int]]:
    """Follow the path while this subproblem's y is valid for all of A; return where it ended."""
    (problem, aims, monitor), program, model = job, part.program, job.problem.model
    fit, n = problem.task.fit, len(program.columns)
    yield Offer(point, _setup_cost(problem, n))
    if not part.fits:
        return point._replace(y=part.rows.outside), INFEASIBLE
    reach = problem.task.scale / problem.survey.column_norm  # about the least ‖x‖ that fits b
    size, least = max(reach / math.sqrt(program.sizes.size), np.abs(point.x).mean()), math.inf
    arrived = False
    for state, complementarity in follow(program, size):
        x, y, _ = point = part.point(state)
        residual = problem.task.b - model.matvec(x)
        misfit = float(np.linalg.norm(residual))
        penalty = float(state.s.head[: program.sizes.size] @ program.weights)
        gap, least = complementarity / penalty, min(least, complementarity)
        monitor.tick(x, residual, misfit, gap)
        gain = program.b @ state.y - program.fit.noise * np.linalg.norm(state.y)
        if not fit.lam and gain > HOPELESS * max(penalty, reach):
            return point, INFEASIBLE
        if complementarity > _DIVERGED * least or gap < model.rounding:
            break
        error = float(np.linalg.norm(residual - fit.lam * y)) if fit.lam else misfit - fit.noise
        near = gap <= aims.tol / 2 and error <= aims.tol * max(misfit, problem.task.scale)
        if (
            near
            and not part.whole
            and problem.groups.dual_norm(model.rmatvec(y)) > 1 + aims.tol / 2
        ):
            return point, ROUNDING
        arrived |= near
        if near and gap <= _CLEAN * aims.tol and program.d is None:
            yield Offer(part.cleaned(state), 0.0, True)
        ready = near and (gap <= _CLEAN**2 * aims.tol or program.d is not None)
        yield Offer(point, _step_cost(problem, n), ready)
    yield Offer(point, 0.0, True)
    return point, ROUNDING if arrived else STALLED


def interior(job: Job, start: Point) -> Run:
    """Solve a problem whose penalty is a sum over groups, of x or of D x."""
    problem, groups, point = job.problem, job.problem.groups, start
    point = point._replace(x=np.zeros(problem.survey.n)) if point.x is None else point
    wanted, chosen = (
        _wanted(problem, int(np.count_nonzero(point.x)) * groups.count // groups.size),
        np.zeros(groups.count, bool),
    )
    while True:
        if wanted < groups.count:
            y = problem.task.b - problem.model.matvec(point.x) if point.y is None else point.y
            scores = groups.pulls(problem.model.rmatvec(y)) / np.maximum(groups.weights, 1e-100)
            scores[chosen | (groups.weights == 0) | (groups.pulls(point.x) > 0)] = np.inf
            chosen[np.argsort(-scores)[:wanted]] = True
        part = _Subproblem(job, np.flatnonzero(chosen | (wanted == groups.count)))
        point, ended = yield from _solve(job, part, point)
        if wanted == groups.count:
            return ended
        wanted *= 2 if part.fits else 4  # far too few, if they cannot even fit b
        wanted = groups.count if 2 * wanted > groups.count else wanted
        if 8 * problem.survey.m * problem.survey.n * wanted > _MOST_BYTES * groups.count:
            return STALLED
