"""The method of multipliers, with semismooth Newton steps inside: a finish for any problem.

Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm" (1976); Li, Sun
and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving lasso
problems" (2018). Each round minimises a smooth function of x, the sum of the `blocks`. Then their
duals become the centres, and their steps σ grow.

Like PDHG it needs only each function's prox, but it factorises a dense matrix at every step, and so
is not slowed by an ill-conditioned A. Where x is sparse it works on the columns that matter.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lbfw._kernels.vectors import EPSILON, TINY, dot, norm
from lbfw._methods.multipliers.blocks import Block, OwnBlock
from lbfw._methods.protocol import Candidate, Job, Method, Run
from lbfw._methods.splitting import copy_for, snapped
from lbfw._problem.ending import Ending
from lbfw._problem.free import flattened
from lbfw._problem.problem import Point, Problem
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

# A round ends when a Newton step gains under this share of what the duals' move does.
_INEXACT = 0.01

# The Hessian is damped by this multiple of the gradient over x, and at least by this share.
_DAMPING = 0.1
_LEAST_DAMPING = 1e-14

# The working set may grow by this many groups, or by as many as x has.
_FEWEST_NEW = 50

# A group joins it at this share of the correlation that makes it active, and leaves at the second.
_ENTRY_SHARE = 0.9
_EXIT_SHARE = 0.7

_USUAL_STEPS = 30

# Nanoseconds for a multiplication inside BLAS, for a pass over a number, and for Python in a step.
_MULTIPLY_COST = 0.05
_PASS_COST = 1.0
_PYTHON_COST = 3e5

# The dense matrices may take this many bytes each.
_MOST_BYTES = 256 << 20


def _rows(problem: Problem) -> int:
    return problem.A.m + problem.model.p_size


def _step_cost(problem: Problem, n: int) -> float:
    functions = problem.loss, problem.g, *(term.h for term in problem.model.terms)
    rows = _rows(problem)
    if all(each.is_entrywise for each in functions):
        products = _MULTIPLY_COST * n * n * (min(rows, 2 * n) + n / 3) / 2
        return products + _PASS_COST * n * (rows + n) + _PYTHON_COST
    products = _MULTIPLY_COST * n * n * (rows + n / 6)
    return products + n * (10 * _PASS_COST * (rows + problem.A.n) + 1e4) + _PYTHON_COST


def _column_cost(problem: Problem) -> float:
    properties = problem.A.properties
    cost = 4 * properties.m if properties.array is not None else properties.product_cost + 2000
    return cost + sum(term.D.properties.product_cost + 2000 for term in problem.model.terms)


def _fits_in_memory(problem: Problem, n: int) -> bool:
    return 8 * n * max(_rows(problem), problem.A.n) <= _MOST_BYTES


def _forecast(problem: Problem, in_use: int) -> float:
    g = problem.model.groupwise
    n = problem.A.n
    if g is not None:
        n = min(n, 2 * in_use * g.size // g.count + _FEWEST_NEW)
    if not _fits_in_memory(problem, n):
        return math.inf
    return n * _column_cost(problem) + _USUAL_STEPS * _step_cost(problem, n)


def _solve_damped(hessian: Array, gradient: Array, damping: Array) -> Array:
    """Return the Newton direction. Where differences leave the Hessian indefinite, damp it more."""
    from scipy.linalg import blas

    diagonal = hessian.diagonal().copy()
    share = _LEAST_DAMPING
    while share < 1:
        hessian[np.diag_indices_from(hessian)] = diagonal + damping + share * np.abs(diagonal)
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(hessian).T  # SciPy's threads would fight with NumPy's
            return -blas.dtrsv(factor, blas.dtrsv(factor, gradient, trans=1))
        share *= 100
        damping = 10 * damping
    return -gradient / (np.abs(diagonal) + damping)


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
            Block(term.h, p[term.part].copy(), curvature / term.gram.norm) for term in model.terms
        ]
        self.own = OwnBlock(problem.g, np.zeros(A.n), curvature)
        self.own.entries = np.empty(0, int)
        self.blocks = [self.loss, *self.terms, self.own]

    def _p(self) -> Array | None:
        return np.concatenate([block.dual for block in self.terms]) if self.terms else None

    def choose(self) -> _Choice:
        """Return the next working set."""
        problem = self._problem
        g = problem.model.groupwise
        if g is None:
            return _Choice(np.arange(problem.A.n), is_settled=True)
        x = self.x
        if self.own.entries.size:
            x = snapped(problem.model, x, [], self.own.multiplier)
        y = self.loss.dual if self.loss.dual.any() else problem.rest / EPSILON
        ratios = g.norms(problem.A.rmatvec(y)) / np.maximum(g.weights, EPSILON**2)
        is_used = g.norms(x) > 0
        was_chosen = g.sums(self.own.apply(np.ones(self.own.entries.size))) > 0
        stays = is_used | (was_chosen & (ratios > _EXIT_SHARE))
        new = np.flatnonzero(~stays & (ratios > _ENTRY_SHARE))
        in_use = np.count_nonzero(is_used)
        is_settled = np.count_nonzero(ratios[new] > 1) <= _FEW_VIOLATIONS * in_use
        new = new[np.argsort(-ratios[new])[: max(in_use, _FEWEST_NEW)]]
        return _Choice(g.entries(np.sort(np.append(np.flatnonzero(stays), new))), bool(is_settled))

    def restrict(self, entries: Array) -> None:
        """Work on these entries, and set x to zero on all others."""
        problem = self._problem
        own = self.own
        self.loss.matrix = np.negative(problem.A.columns(entries).T, order="C")
        for block, term in zip(self.terms, problem.model.terms, strict=True):
            block.matrix = np.ascontiguousarray(term.D.columns(entries).T)
        others = self.blocks[:-1]
        own.entries = entries
        own.dual = own.apply(-sum(block.adjoint(block.dual) for block in others))
        self.x = own.apply(self.x[entries])
        squares = (
            block.step * np.einsum("ij,ij->j", block.matrix, block.matrix) for block in others
        )
        self._metric = 1 + sum(squares) / own.step  # the Hessian's diagonal if all were curved

    def residual(self) -> Array:
        return self._problem.b + self.loss.apply(self.x[self.own.entries])

    def _line_search(self, images: list[Array], slope: float) -> float:
        """Return about the step at which the derivative, which starts at `slope`, is zero."""
        from scipy.optimize import brentq

        def derivative(t: float) -> float:
            if t == 0:
                return slope
            pairs = zip(self.blocks, images, strict=True)
            return sum(
                dot(block.dual_at(block.argument + t * block.step * image), image)
                for block, image in pairs
            )

        low, high = 0.0, 1.0
        while (at_high := derivative(high)) < 0.1 * slope and high < 1e6:
            low, high = high, 4 * high
        if not at_high > -1e-3 * slope:
            return high
        return brentq(derivative, low, high, xtol=TINY, rtol=1e-3, disp=False)

    def minimise(self) -> Iterator[None]:
        """Begin a round, and yield after each Newton step."""
        entries = self.own.entries
        z = self.x[entries]
        self.loss.centre(self.residual())
        for block in self.blocks[1:]:
            block.centre(block.apply(z))
        for _ in range(_MOST_STEPS):
            gradient = sum(block.adjoint(block.dual) for block in self.blocks)
            hessian = np.zeros((z.size, z.size))
            for block in self.blocks:
                block.add_hessian(hessian)
            size = max(math.sqrt(z * z @ self._metric), self._size)
            damping = _DAMPING * math.sqrt(gradient**2 @ (1 / self._metric)) / size
            direction = _solve_damped(hessian, gradient, damping * self._metric + TINY)
            slope = float(gradient @ direction)
            if not slope < 0:
                return
            images = [block.apply(direction) for block in self.blocks]
            step = self._line_search(images, slope)
            z += step * direction
            self.x[entries] = z
            for block, image in zip(self.blocks, images, strict=True):
                block.move(step * image)
            yield
            moves = sum(norm(each.dual - each.last_dual) ** 2 / each.step for each in self.blocks)
            if -slope * max(step, 1.0) <= _INEXACT * moves:
                return

    def iterate(self) -> Point:
        return Point(self.x, self.loss.dual, self._p())

    def answer(self) -> Point:
        """Return the iterate with the zeros, or the flatness, that the functions' copies have."""
        model = self._problem.model
        multipliers = [block.multiplier for block in self.terms]
        x = snapped(model, self.x, multipliers, self.own.multiplier)
        pairs = zip(model.terms, multipliers, strict=True)
        copies = [term.weighted(copy_for(term.h, term.D.matvec(self.x), m)) for term, m in pairs]
        if copies and not any(map(np.any, copies)):
            x = flattened(model, x)
        return self.iterate()._replace(x=x)


def _run(job: Job, start: Point) -> Run:
    problem, _, monitor = job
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
        settled_rounds += turn > 0 and is_settled
        if settled_rounds > _MOST_GROWTHS + _LAST_ROUNDS:
            break
        if turn > 0 and is_settled and settled_rounds <= _MOST_GROWTHS:
            for block in lagrangian.blocks:
                block.step *= _GROWTH
        for _ in lagrangian.minimise():
            residual = lagrangian.residual()
            monitor.tick(lagrangian.x, residual, norm(residual), math.inf, False)
            yield Candidate(lagrangian.iterate(), work + _step_cost(problem, count))
            work = 0.0
        yield Candidate(lagrangian.answer(), _PYTHON_COST, ready=True)
    return Ending.STALLED


MULTIPLIERS = Method("multipliers", lambda problem: True, _run, _forecast)
