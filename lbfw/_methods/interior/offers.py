"""Follow a program's path, and offer its points for a proof once they are near enough."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, norm
from lbfw._linear.stencil import exact_spline
from lbfw._methods.interior.newton import System
from lbfw._methods.interior.path import Path
from lbfw._methods.interior.program import Program
from lbfw._methods.protocol import Candidate, Job
from lbfw._monitor.ending import Ending
from lbfw._problem.free import flattened
from lbfw._problem.problem import Point, Problem
from lbfw._proof.infeasibility import constraints_exclude_fit, proves_infeasible
from lbfw._types import Array

# The rows that are held at the optimum show once the gap is this share of the tolerance.
_IDENTIFIED_GAP = 0.05

# It ends at this share,
_FINEST_GAP = 1e-8

# or at this gap for an x of no penalty, whose proof needs all digits.
_LEAST_GAP = EPSILON / 1000

# Under a constraint, that gap is relative to this share of the first.
_NO_COST = 1e-8


class Stop(NamedTuple):
    point: Point
    ending: Ending


def _snapped(program: Program, path: Path, is_free: bool) -> Array:
    """Return x with the zeros, the bounds and the flatness that the optimum seems to have."""
    model = program.problem.model
    is_held = path.is_held()
    x = path.x.copy()
    of_g = is_held[program.of_g]
    x[program.own[of_g]] = program.rows.centres[program.of_g][of_g]
    x = program.whole_x(x)
    is_zero = np.zeros(model.p_size)
    is_zero[program.rows.entries[program.of_terms][is_held[program.of_terms]]] = 1
    for term in model.terms_as_operators():
        if term.is_identity:
            x *= term.D.rmatvec(is_zero[term.part]) == 0
    return flattened(model, x) if is_free and model.penalty_terms else x


def _offers(program: Program, path: Path, share: float, is_free: bool) -> Iterator[Array]:
    """Yield the x to try, where the gap is this share of the tolerance.

    Exact zeros are worth a few more steps. A large λ magnifies the rounding of D x.
    """
    problem = program.problem
    x = program.whole_x(path.x)
    if share <= _IDENTIFIED_GAP:
        yield _snapped(program, path, is_free)
    may_have_zeros = is_free or problem.structure.leads or problem.structure.blocks
    if share <= _IDENTIFIED_GAP**2 or not may_have_zeros:
        yield x
    term = problem.structure.banded_term
    if share <= _IDENTIFIED_GAP**2 and term is not None and term.factor and term.x_size == x.size:
        yield exact_spline(x, term.order, SINGLE_EPSILON if problem.model.single else EPSILON)


def _wants_more(program: Program, y: Array, allowed: float) -> bool:
    """Whether y shows that a group outside the program is not zero."""
    g = program.problem.structure.groupwise
    if g is None or program.entries.size == g.size:
        return False
    v = program.problem.A.rmatvec(y)
    v[program.entries] = 0
    return g.dual_norm_at(np.zeros(v.size), v, 1.0) > 1 + allowed


def _is_infeasible(problem: Problem, point: Point, penalty: float) -> bool:
    if problem.model.constraints is not None:
        return constraints_exclude_fit(problem, point)
    assert point.y is not None
    least_norm = problem.scale / problem.A.properties.column_norm  # of an x that fits b, roughly
    bound = problem.loss.lower_bound(point.y, 1.0).value
    return proves_infeasible(bound, max(penalty, least_norm), problem.model.rounding)


def follow(job: Job, system: System, work: float = 0.0) -> Generator[Candidate, None, Stop]:
    """Go on while y is valid for all of A, charging this `work` for each step."""
    problem, tolerances, monitor = job
    program = system.program
    first = problem.g.project(problem.start_x(problem.baseline))
    path = Path(system, first[program.entries])
    point = program.point(path.x, path.u)
    ending = Ending.STALLED
    while path.step():
        x, y, _ = point = program.point(path.x, path.u)
        assert x is not None
        assert y is not None
        residual = problem.residual(x)
        cost = problem.loss.value(residual)
        penalty = abs(problem.model.penalty(x) - problem.g.least_value)
        over_cost = path.gap / min(cost or _NO_COST * path.first_gap, path.first_gap)
        is_free = (over_cost <= tolerances.gap or not penalty) and path.seems_free()
        gap = over_cost if is_free else path.gap / (penalty + TINY)
        monitor.expect(gap)
        monitor.tick(x, residual, norm(residual), math.inf, False)
        fits = problem.loss.violation(residual) <= tolerances.violation
        may_be_infeasible = not fits or problem.model.constraints is not None
        if may_be_infeasible and _is_infeasible(problem, point, penalty):
            return Stop(point, Ending.INFEASIBLE)
        share = gap / tolerances.gap
        is_near = fits and share <= 1 and cost < math.inf
        if _wants_more(program, y, tolerances.gap / 2 if is_near else math.sqrt(gap)):
            return Stop(point, Ending.STALLED)
        ending = Ending.PRECISION if is_near else ending
        for offer in _offers(program, path, share, is_free) if is_near else ():
            yield Candidate(point._replace(x=offer), ready=True)
        yield Candidate(point, work)
        if gap < _LEAST_GAP or (is_near and share < _FINEST_GAP and not is_free):
            break
    yield Candidate(point, ready=True)
    return Stop(point, ending)
