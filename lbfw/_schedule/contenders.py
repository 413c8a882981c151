"""Which methods race on a problem: first-order methods in a row, against an exact finish."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._kernels.vectors import norm
from lbfw._methods.active_set import ACTIVE_SET
from lbfw._methods.closest_fit import closest_fit
from lbfw._methods.fused_lasso import FUSED_LASSO
from lbfw._methods.interior import INTERIOR, SPARSE_INTERIOR
from lbfw._methods.iteration import PROGRESS_SPAN
from lbfw._methods.multipliers import MULTIPLIERS
from lbfw._methods.normal import NORMAL
from lbfw._methods.owlqn import OWLQN
from lbfw._methods.pdhg import PDHG
from lbfw._methods.protocol import LIKELY_SPARSITY, Candidate, Job, Method, Run, Solver, turn
from lbfw._methods.proximal_point import PROXIMAL_POINT
from lbfw._methods.pursuit import PURSUIT
from lbfw._methods.variation import VARIATION
from lbfw._monitor.ending import Ending
from lbfw._problem.free import are_all_free
from lbfw._problem.joint import Joint, light_sum
from lbfw._problem.model import Model
from lbfw._problem.problem import Point, Problem
from lbfw._schedule.detour import run_on, run_on_joint
from lbfw._types import Array

#: Each of these runs before the race, since it is quick and its answer often final.
OPENINGS = PURSUIT, NORMAL, FUSED_LASSO, VARIATION

# The first of these that supports a problem is its finish.
_FINISHES = ACTIVE_SET, INTERIOR, MULTIPLIERS

METHODS = *OPENINGS, OWLQN, PROXIMAL_POINT, PDHG, *_FINISHES, SPARSE_INTERIOR

# As the residual vanishes, only the dual methods stay quick. Under this share of ‖b‖ it is faint.
_FAINT_RESIDUAL = 0.004

# The same if A is stored, when OWL-QN's steps are much the cheaper, or if its rows are not
# orthogonal, when the dual methods are slow too.
_VERY_FAINT_RESIDUAL = 4e-4

# They crawl if y is this many times as long as one that gives Aᴴy entries near 1. It is so where no
# x within the bounds fits b, and λ is small.
_LONG_Y = 10.0

# An x is sparse under this many nonzeros for each row.
_SPARSE = 0.2

# With a faint residual, OWL-QN gets this many steps, which are enough for a sparse answer.
_FAINT_STEPS = 80

# If it has not settled in this many, the dual methods are the quicker on other rows too,
_SLOW_STEPS = 1000

# as long as the unevenness of their singular values is under this, as a subsampled blur's is.
_DUAL_UNEVENNESS = 5.0

# With uneven singular values, first-order methods take at least this many steps on exact data.
_UNEVEN_STEPS = 500

# And they take at least this many nanoseconds on it in any case.
_LEAST_WORK = 1e6

# With noise, they take about this many products, unless they have a matrix's working set.
_NOISY_PRODUCTS = 120

# A guess without the constraints gets this share of the tolerance, as it is then moved onto them.
_BARE_SHARE = 0.1

# Where only PDHG applies, it takes about this many steps, each of so many passes over its vectors.
_PDHG_STEPS = 500
_PDHG_PASSES = 8

# Differences of a higher order make that this many, and so do many linear constraints.
_STIFF_STEPS = 10_000

# Settled first-order methods are about halfway, which is no help to a finish that starts afresh.
_AFRESH_WEIGHT = 2.0

# Until it settles, an iterate may have this many times the groups that the minimiser has,
_UNSETTLED_EXCESS = 6

# or this many, once it is at the right λ.
_ON_TARGET_EXCESS = 1.1


class Contender(NamedTuple):
    """A solver, and the least nanoseconds that it could need, judging by a candidate."""

    run: Solver
    forecast: Callable[[Problem, Candidate], float]
    needs_settled_start: bool = False  # whether any other is worse for it than none
    settled_weight: float = 1.0  # of its time, once the first-order methods have settled

    def can_start_from(self, known: Candidate) -> bool:
        return known.settled or not self.needs_settled_start


def _suits_dual_methods(problem: Problem, candidate: Candidate, steps: int) -> bool:
    """Whether OWL-QN, after so many steps, should hand on because the residual is faint."""
    loss = problem.loss
    properties = problem.A.properties
    has_residual = problem.structure.is_euclidean and not problem.structure.is_exact
    if steps < _FAINT_STEPS or not has_residual or are_all_free(problem.model):
        return False
    x, y, _ = candidate.point
    assert x is not None
    assert y is not None
    share = (loss.radius or problem.residual_norm(x)) / problem.scale
    if share > (_FAINT_RESIDUAL if properties.matrix is None else _VERY_FAINT_RESIDUAL):
        return False
    spectrum = properties.spectrum
    if spectrum.typical * norm(y) > _LONG_Y * math.sqrt(properties.n):
        return False
    if share <= _VERY_FAINT_RESIDUAL:
        return True
    is_slow = steps >= _SLOW_STEPS and not candidate.settled
    return spectrum.orthogonal or (is_slow and spectrum.unevenness < _DUAL_UNEVENNESS)


def _is_sparse(problem: Problem, x: Array | None) -> bool:
    if problem.structure.groupwise is None or x is None:
        return False
    return int(np.count_nonzero(x)) < _SPARSE * problem.A.m


def _light_sum(problem: Problem) -> Joint | None:
    suits_loss = problem.loss.is_smooth or problem.structure.is_exact
    return light_sum(problem.model) if suits_loss else None


def openings(problem: Problem) -> Iterator[Method]:
    """Yield those that suit the problem. On a stored A, a light sum is left to the working set."""
    for method in OPENINGS:
        gives_way = method is VARIATION and problem.A.properties.matrix is not None
        if method.supports(problem) and not (gives_way and _light_sum(problem)):
            yield method


def _on_exact_data(job: Job, start: Point) -> Run:
    """Guess a sparse x, and failing that go on with the proximal point method."""
    known = start
    for candidate in PURSUIT.run(job, start):
        yield candidate
        known = candidate.point if candidate.settled else start
    return (yield from PROXIMAL_POINT.run(job, known))


def _without_constraints(job: Job) -> Iterator[Candidate]:
    """Where exact data pin a sparse x down, it meets the constraints with no help from them."""
    problem = job.problem
    model = problem.model
    bare = problem.on(Model(model.A, model.g, (), model.single, model.rounding), problem.loss)
    if PURSUIT.supports(bare):
        tol = _BARE_SHARE * job.tolerances.gap
        for candidate in run_on(bare, lambda point: point, job, Point(), PURSUIT.run, tol):
            yield candidate._replace(settled=False)


def _leader(job: Job, start: Point) -> Iterable[Candidate]:
    """Run a method for a sparse x on g, or on the sum of all parts, if there is one."""
    if joint := _light_sum(job.problem):
        solver = _on_exact_data if job.problem.structure.is_exact else OWLQN.run
        return run_on_joint(joint, job, start, solver)
    return OWLQN.run(job, start) if OWLQN.supports(job.problem) else ()


def _in_a_row(job: Job, start: Point) -> Run:
    """Lead with a method for a sparse x, and go on with a dual method where that does not serve."""
    problem, _, monitor = job
    if problem.structure.is_exact and problem.model.terms and not problem.model.penalty_terms:
        yield from _without_constraints(job)
    first = monitor.nit
    for candidate in _leader(job, start):
        yield candidate
        start = candidate.point
        if _suits_dual_methods(problem, candidate, monitor.nit - first):
            break
    if not PROXIMAL_POINT.supports(problem):
        return (yield from PDHG.run(job, start))
    if problem.A.properties.spectrum.orthogonal:  # L-BFGS then has nothing to learn from a dense x
        run = PDHG.run(job, start)
        while isinstance(answer := turn(run), Candidate):
            yield answer
            start = answer.point
            if _is_sparse(problem, start.x):
                break
        else:
            return answer
    return (yield from PROXIMAL_POINT.run(job, start))


def _first_order(job: Job, start: Point) -> Run:
    """Run the first-order methods; now and then while they stick, ask whether any x fits."""
    run = _in_a_row(job, start)
    first = job.monitor.nit
    next_question = 0.0
    while isinstance(candidate := turn(run), Candidate):
        yield candidate
        steps = job.monitor.nit - first
        if candidate.stuck and job.problem.loss.is_constraint and steps >= next_question:
            found = closest_fit(job, candidate.point.x, steps // PROGRESS_SPAN)
            next_question = math.inf if found.fits else PROGRESS_SPAN * steps
            if found.infeasible:
                yield Candidate(found.point, ready=True, settled=True)
                return Ending.INFEASIBLE
            yield candidate._replace(work=0.0, ready=False)  # the monitor may have halted
    return candidate


def _is_hard(problem: Problem) -> bool:
    return problem.structure.is_exact and problem.A.properties.spectrum.uneven


def _has_only_pdhg(problem: Problem) -> bool:
    """Whether it has no other first-order method, nor the cosine basis of a picture to help."""
    grid = problem.structure.grid_term
    if problem.model.terms:
        return not _light_sum(problem) and (grid is None or grid.is_line)
    return not (OWLQN.supports(problem) or PROXIMAL_POINT.supports(problem))


def _first_order_forecast(problem: Problem, known: Candidate) -> float:
    properties = problem.A.properties
    if _has_only_pdhg(problem):
        numbers = problem.A.m + problem.A.n + problem.model.p_size
        step = 2 * properties.product_cost + _PDHG_PASSES * _costs.PASS * numbers
        is_stiff = problem.structure.banded_term or problem.structure.has_many_constraints
        steps = _STIFF_STEPS if is_stiff else _PDHG_STEPS
        return _costs.PDHG_START + steps * step
    if not problem.structure.is_exact:
        has_working_set = properties.matrix is not None and not properties.fits_in_cache
        return (
            0.0
            if has_working_set
            else _costs.FIRST_ORDER_START + _NOISY_PRODUCTS * properties.product_cost
        )
    step = 2 * properties.product_cost
    return _LEAST_WORK + (_UNEVEN_STEPS * step if _is_hard(problem) else 0.0)


def _finish_forecast(finish: Method, problem: Problem, known: Candidate) -> float:
    """Without an x, hope for a sparse answer unless a cheaper method would have found it."""
    g = problem.structure.restrictable
    if g is None:
        return finish.forecast(problem, problem.A.n)
    x = known.point.x
    free = g.free.size if g.has_free else 0
    if x is None or (0 < free < g.count and not g.value(x)):  # which shows no support
        if not problem.structure.is_exact:
            return finish.forecast(problem, int(LIKELY_SPARSITY * problem.A.m) + free)
        return finish.forecast(problem, 1 if _is_hard(problem) else g.count)
    in_use = int(np.count_nonzero(x)) * g.count // g.size
    if finish.needs_settled_start and not known.settled:
        excess = _ON_TARGET_EXCESS if known.on_target else _UNSETTLED_EXCESS
        in_use = int(min(in_use, problem.A.m) / excess)
    return finish.forecast(problem, in_use)


def contenders(problem: Problem) -> list[Contender]:
    """Return the first-order methods, and then the finishes: a dense one and a sparse one."""
    first_order = Contender(_first_order, _first_order_forecast)
    if problem.A.properties.is_remote:  # a finish would bring its columns to the caller
        return [first_order]
    found = [first_order]
    if finish := next((each for each in _FINISHES if each.supports(problem)), None):
        forecast = partial(_finish_forecast, finish)
        found.append(Contender(finish.run, forecast, finish.needs_settled_start))
    if SPARSE_INTERIOR.supports(problem):
        least = SPARSE_INTERIOR.forecast(problem, problem.A.n)
        sparse = Contender(SPARSE_INTERIOR.run, lambda problem, known: least)
        found.append(sparse._replace(settled_weight=_AFRESH_WEIGHT))
    return found
