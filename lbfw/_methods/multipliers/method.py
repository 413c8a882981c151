"""The method of multipliers, with semismooth Newton steps inside: a finish for any problem.

Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm" (1976); Li,
Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving lasso
problems" (2018). Each round minimises a smooth function of x, the sum of the `blocks`, by `newton`
steps. Then their duals become the centres, and their steps σ grow.

Like PDHG it needs only each function's prox, but it factorises a dense matrix at every step, and so
is not slowed by an ill-conditioned A. Where x is sparse it works on the columns that matter.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lbfw import _costs
from lbfw._kernels.vectors import EPSILON, dot, norm
from lbfw._methods.multipliers.blocks import Block, OwnBlock
from lbfw._methods.multipliers.newton import gradient_of, newton_step
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._methods.splitting import copy_for, snapped
from lbfw._methods.working_set import WorkingSet
from lbfw._monitor.ending import Ending
from lbfw._problem.free import flattened
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import certify
from lbfw._types import Array

# The first steps are this multiple of the objective's curvature, as the size of x suggests it.
_FIRST_STEP = 3.0

# After a round they grow by this factor, at most so many times,
_GROWTH = 4.0
_MOST_GROWTHS = 12

# unless more groups should enter the working set than this share of those in use.
_FEW_VIOLATIONS = 0.1

# It ends after this many rounds, or so many at the longest steps.
_MOST_ROUNDS = 50
_LAST_ROUNDS = 8

_MOST_STEPS = 50  # in a round

# It aims at this share of the violation allowed, since an x that misses b can cost too little.
_VIOLATION_SHARE = 0.01

# A round ends when a Newton step gains under this share of what the duals' move does.
_INEXACT = 0.01

# The working set may grow by this many groups, or by as many as x has.
_FEWEST_NEW = 50

# A group joins it at this share of the correlation that makes it active, and leaves at the second.
_ENTRY_SHARE = 0.9
_EXIT_SHARE = 0.7

_USUAL_STEPS = 30


# The dense matrices may take this many bytes each.
_MOST_BYTES = 256 << 20


def _rows(problem: Problem) -> int:
    return problem.A.m + problem.model.p_size


def _step_cost(problem: Problem, n: int) -> float:
    regularisers = problem.g, *(term.h for term in problem.model.terms_as_operators())
    rows = _rows(problem)
    if problem.loss.is_entrywise and all(each.is_entrywise for each in regularisers):
        products = _costs.FACTOR_MULTIPLY * n * n * (min(rows, 2 * n) + n / 3) / 2
        return products + _costs.PASS * n * (rows + n) + _costs.MULTIPLIERS_STEP
    products = _costs.FACTOR_MULTIPLY * n * n * (rows + n / 6)
    response = 10 * _costs.PASS * (rows + problem.A.n) + 5 * _costs.CALL  # for each column
    return products + n * response + _costs.MULTIPLIERS_STEP


def _column_cost(problem: Problem) -> float:
    return problem.A.column_cost + sum(
        term.D.column_cost for term in problem.model.terms_as_operators()
    )


def _fits_in_memory(problem: Problem, n: int) -> bool:
    return 8 * n * max(_rows(problem), problem.A.n) <= _MOST_BYTES


def _forecast(problem: Problem, in_use: int) -> float:
    g = problem.structure.restrictable
    n = problem.A.n
    if g is not None:
        n = min(n, 2 * in_use * g.size // g.count + _FEWEST_NEW)
    if not _fits_in_memory(problem, n):
        return math.inf
    return n * _column_cost(problem) + _USUAL_STEPS * _step_cost(problem, n)


class _Choice(NamedTuple):
    entries: Array
    is_settled: bool  # whether few groups outside the last working set wanted to enter


class _Lagrangian:
    """x, which is zero outside the working set, and the blocks."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem = problem
        model = problem.model
        A = problem.A
        flat = problem.start_x(problem.baseline)
        self.x = problem.g.project(flat if start.x is None else start.x)
        y = np.zeros(A.m) if start.y is None else start.y.copy()
        p = np.zeros(model.p_size) if start.p is None else start.p
        guess = self.x - flat if model.penalty(self.x) else problem.backprojection()
        self._size = max(norm(guess), problem.scale / (A.properties.column_norm * math.sqrt(A.n)))
        penalty = model.penalty(guess) if model.penalty(guess) else self._size
        cost = problem.loss.value(problem.residual(self.x))
        curvature = _FIRST_STEP * penalty / self._size**2
        of_loss = curvature * (1 + cost / penalty if cost < math.inf else 1)
        self.loss = Block(problem.loss, y, of_loss / A.properties.column_norm**2)
        self.terms = [
            Block(term.h, p[term.part].copy(), curvature / term.gram.norm)
            for term in model.terms_as_operators()
        ]
        self.own = OwnBlock(problem.g, np.zeros(A.n), curvature)
        self.own.entries = np.empty(0, int)
        self._columns = None if model.structure.restrictable is None else WorkingSet(model, A.n)
        self.blocks = [self.loss, *self.terms, self.own]

    def _p(self) -> Array | None:
        return np.concatenate([block.dual for block in self.terms]) if self.terms else None

    def choose(self) -> _Choice:
        """Return the next working set."""
        problem = self._problem
        columns = self._columns
        if columns is None:
            return _Choice(np.arange(problem.A.n), is_settled=True)
        g = columns.whole
        x = self.x
        if self.own.entries.size:
            x = snapped(problem.model, x, [], copy_for(g, x, self.own.multiplier))
        y = self.loss.dual if self.loss.dual.any() else problem.rest / EPSILON  # so all want in
        v = problem.A.rmatvec(y)
        was_chosen = g.spread_out(np.isin(np.arange(g.count), columns.chosen))
        columns.empty()
        columns.add_support(x)
        in_use = columns.g.count
        columns.find_violations(v * was_chosen, 1.0, _EXIT_SHARE)
        columns.admit(_EXIT_SHARE, math.inf)
        columns.find_violations(v, 1.0, _ENTRY_SHARE)
        is_settled = columns.count_above(1.0) <= _FEW_VIOLATIONS * in_use
        columns.admit(_ENTRY_SHARE, max(in_use, _FEWEST_NEW))
        return _Choice(g.entries(columns.chosen), is_settled)

    def restrict(self, entries: Array) -> None:
        """Work on these entries, and set x to zero on all others."""
        problem = self._problem
        own = self.own
        self.loss.matrix = np.negative(problem.A.columns(entries).T, order="C")
        for block, term in zip(self.terms, problem.model.terms_as_operators(), strict=True):
            block.matrix = np.ascontiguousarray(term.D.columns(entries).T)
        others = self.blocks[:-1]
        own.entries = entries
        own.dual = own.apply(-gradient_of(others))
        self.x = own.apply(self.x[entries])
        self._metric = np.ones(entries.size)  # the Hessian's diagonal if all were curved
        for block in others:
            self._metric += block.step / own.step * (block.matrix**2).sum(axis=0)

    def lengthen(self, factor: float) -> None:
        for block in self.blocks:
            block.step *= factor

    def residual(self) -> Array:
        return self._problem.b + self.loss.apply(self.x[self.own.entries])

    def minimise(self) -> Iterator[None]:
        """Begin a round, and yield after each Newton step."""
        entries = self.own.entries
        z = self.x[entries]
        self.loss.centre(self.residual())
        for block in self.blocks[1:]:
            block.centre(block.apply(z))
        for _ in range(_MOST_STEPS):
            size = max(math.sqrt(dot(z * z, self._metric)), self._size)
            step = newton_step(self.blocks, self._metric, size)
            if step is None:
                return
            z += step.change
            self.x[entries] = z
            yield
            moves = sum(norm(each.dual - each.last_dual) ** 2 / each.step for each in self.blocks)
            if step.gain <= _INEXACT * moves:
                return

    def iterate(self) -> Point:
        return Point(self.x, self.loss.dual, self._p())

    def answer(self) -> Point:
        """Return the iterate with the zeros, or the flatness, that the functions' copies have."""
        model = self._problem.model
        multipliers = [block.multiplier for block in self.terms]
        x = snapped(model, self.x, multipliers, copy_for(model.g, self.x, self.own.multiplier))
        pairs = zip(model.terms_as_operators(), multipliers, strict=True)
        copies = [term.weighted(copy_for(term.h, term.D.matvec(self.x), m)) for term, m in pairs]
        if model.penalty_terms and not any(map(np.any, copies[: len(model.penalty_terms)])):
            x = flattened(model, x)
        return self.iterate()._replace(x=x)


def _run(job: Job, start: Point) -> Run:
    problem, tolerances, monitor = job
    lagrangian = _Lagrangian(problem, start)
    settled_rounds = 0
    for turn in range(_MOST_ROUNDS):
        entries, is_settled = lagrangian.choose()
        count = entries.size
        if not (count and _fits_in_memory(problem, count)):
            break
        work = 0.0
        if not np.array_equal(entries, lagrangian.own.entries):
            lagrangian.restrict(entries)
            work = count * _column_cost(problem)
        if turn > 0 and is_settled:
            settled_rounds += 1
            lagrangian.lengthen(_GROWTH if settled_rounds <= _MOST_GROWTHS else 1.0)
        if settled_rounds > _MOST_GROWTHS + _LAST_ROUNDS:
            break
        for _ in lagrangian.minimise():
            residual = lagrangian.residual()
            monitor.tick(lagrangian.x, residual, norm(residual), math.inf, False)
            yield Candidate(lagrangian.iterate(), work + _step_cost(problem, count))
            work = 0.0
        violation = problem.loss.violation(lagrangian.residual())
        fits = violation <= _VIOLATION_SHARE * tolerances.violation
        is_ready = fits or settled_rounds >= _MOST_GROWTHS
        answer = lagrangian.answer()
        if not is_ready:  # else the judge finds the gap
            monitor.expect(certify(problem, answer, tolerances.gap).gap)
        yield Candidate(answer, _costs.MULTIPLIERS_STEP, is_ready)
    return Ending.STALLED


MULTIPLIERS = Method("multipliers", lambda problem: True, _run, _forecast)
