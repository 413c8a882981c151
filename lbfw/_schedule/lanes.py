"""The two lanes that race on a problem: first-order methods, and an exact finish."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lbfw._methods import active_set, interior
from lbfw._methods.closest import closest
from lbfw._methods.orthant import orthant
from lbfw._methods.pursuit import pursuit
from lbfw._methods.recentred import recentred
from lbfw._methods.runs import INFEASIBLE, Job, Method, Offer, Run, turn
from lbfw._methods.split_bregman import split_bregman
from lbfw._methods.splitting import splitting
from lbfw._problem.problem import Point, Problem

# A residual under this share of ‖b‖ is faint. As it vanishes, only the dual methods stay quick.
_FAINT = 0.004

# The same for a stored A, on which the steps of `orthant` are much the cheaper.
_FAINT_IF_STORED = 4e-4

# With a faint residual, `orthant` gets this many steps, which are enough for a sparse answer.
_FAINT_STEPS = 80

# The closest fit gets one in this many of the steps so far, and waits for this many times more.
_LONGER = 4

# With uneven singular values, first-order methods take at least this many steps on exact data.
_UNEVEN_STEPS = 500

# And they take at least this many nanoseconds on it in any case.
_LEAST_WORK = 1e6

# Until it settles, an iterate may have this many times the groups that the minimiser has.
_SMEAR = 6

# Nanoseconds of a step beside its products, for each entry of x and of b.
_STEP_COST = 4.0


class Lane(NamedTuple):
    """A method, and the least nanoseconds that it could need, judging by an offer."""

    method: Method
    forecast: Callable[[Problem, Offer], float]
    fussy: bool = False  # whether a start that has not settled is worse for it than none


def dual(job: Job, start: Point) -> Run:
    """Run the dual method that suits the problem."""
    if job.problem.model.analysis is not None:
        return split_bregman(job, start)
    return (splitting if job.problem.survey.spectrum.orthogonal else recentred)(job, start)


def _chain(job: Job, start: Point) -> Run:
    """With noise, lead with `orthant`; go on with a dual method where that one does not serve."""
    problem, first = job.problem, job.monitor.nit
    if problem.model.separable and not problem.task.fit.exact:
        for offer in orthant(job, start):
            yield offer
            start = offer.point
            if job.monitor.nit - first >= _FAINT_STEPS and _is_faint(problem, start):
                break
    return (yield from dual(job, start))


def first_order(job: Job, start: Point) -> Run:
    """Run the first-order methods; now and then while they stick, ask whether any x fits."""
    run, first, next_question = _chain(job, start), job.monitor.nit, 0.0
    while isinstance(offer := turn(run), Offer):
        yield offer
        if (
            offer.stuck
            and not job.problem.task.fit.lam
            and (taken := job.monitor.nit - first) >= next_question
        ):
            found = closest(job, offer.point.x, taken // _LONGER)
            next_question = math.inf if found.fits else _LONGER * taken
            if found.hopeless:
                yield Offer(found.point, 0.0, ready=True, settled=True)
                return INFEASIBLE
            yield offer._replace(work=0.0, ready=False)
    return offer


def _is_faint(problem: Problem, point: Point) -> bool:
    fit, share = problem.task.fit, _FAINT if problem.survey.matrix is None else _FAINT_IF_STORED
    misfit = fit.noise or fit.lam * math.sqrt(point.y @ point.y)
    return misfit < share * problem.task.scale


def _is_hard(problem: Problem) -> bool:
    return problem.task.fit.exact and problem.survey.spectrum.uneven


def _first_order_forecast(problem: Problem, offer: Offer) -> float:
    survey = problem.survey
    step = 2 * survey.product_cost + _STEP_COST * (survey.m + survey.n)
    return _LEAST_WORK * problem.task.fit.exact + _UNEVEN_STEPS * step * _is_hard(problem)


def _finish_forecast(
    forecast: Callable[[Problem, int], float], problem: Problem, offer: Offer
) -> float:
    """Without an x, hope for a sparse answer only where no cheaper method could have found it."""
    groups, x = problem.groups, offer.point.x
    if x is None or not problem.model.separable:
        return forecast(problem, 1 if _is_hard(problem) else groups.count)
    used = int(np.count_nonzero(x)) * groups.count // groups.size
    return forecast(problem, used if offer.settled else min(used, problem.survey.m) // _SMEAR)


def methods(problem: Problem) -> dict[str, Method]:
    """Return, by name, every method that can run on this problem, for tests and benchmarks."""
    model, exact = problem.model, problem.task.fit.exact
    found: list[Method] = [lane.method for lane in lanes(problem)[1:]]
    if model.analysis is not None:
        found.append(split_bregman)
    else:
        found += [recentred, splitting] if problem.survey.spectrum.orthogonal else [recentred]
    if model.separable:
        found.append(pursuit if exact else orthant)
    return {method.__name__: method for method in found}


def lanes(problem: Problem) -> list[Lane]:
    """Return the lanes that can solve this problem."""
    groups, found = problem.groups, [Lane(first_order, _first_order_forecast)]
    if problem.model.separable and len(groups.norm.lanes) == 1:
        found.append(
            Lane(active_set.active_set, partial(_finish_forecast, active_set.forecast), True)
        )
    elif groups.count:
        found.append(Lane(interior.interior, partial(_finish_forecast, interior.forecast), True))
    return found
