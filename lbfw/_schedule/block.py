"""Solve a block of problems on the normal equations, and certify every answer."""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._linear.stacked import Stacked
from lbfw._methods.normal import (
    Majoriser,
    NormalSolver,
    Runs,
    is_exact,
    normal_solver,
    whole_penalty,
)
from lbfw._monitor.monitor import Monitor
from lbfw._problem.block import PluginProblems, Problems
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Problem
from lbfw._proof.block import Certificates, judge_all, products_at
from lbfw._proof.certificate import Certificate
from lbfw._types import Array, Vector

# One problem by itself that takes more steps is left to the general methods.
_MOST_STEPS_ALONE = 1000


@per_model
def _stacked(model: Model, count: int) -> Stacked:
    return Stacked(model.A, count)


def _on_squares(
    problems: Problems, solver: NormalSolver, A: Stacked, x: Array, tol: float, most_steps: int
) -> Runs:
    b = problems.b
    weighted = b if problems.given_weights is None else b * problems.given_weights
    given = A.rmatvecs(weighted), np.vecdot(b, weighted), problems.lams, problems.radii
    return solver.solve_rows(*given, x, tol, most_steps)


def _split(model: Model, answers: Array) -> tuple[Array, Array | None]:
    """Return x, and the p of any linear constraints."""
    if model.constraints is None:
        return answers, None
    return answers[:, : model.A.n].copy(), answers[:, -model.p_size :].copy()


def _certified(
    problems: Problems, solver: NormalSolver, A: Stacked, answers: Array, lams: Array, tol: float
) -> Certificates:
    """A closest fit must be optimal to rounding, so one that just fails gets a second chance."""
    model = problems.model
    is_rough = not (problems.is_quadratic and is_exact(model))

    def certified() -> Certificates:
        products = products_at(problems, A, *_split(model, answers), lams, is_rough)
        return judge_all(problems, products, lams, tol)

    proofs = certified()
    if is_rough or model.single or proofs.error.max() <= tol:
        return proofs
    failed_fits = np.flatnonzero((lams == 0) & (problems.radii == 0) & (proofs.error > tol))
    if not failed_fits.size:
        return proofs
    v = A.rmatvecs(problems.weights * (problems.b - A.matvecs(proofs.x)))
    for j in failed_fits:
        solver.polish(answers[j], v[j])
    return certified()


def search_all(problems: Problems, tol: float, monitor: Monitor) -> tuple[Certificates, Array]:
    """Return the answers, and the steps that each took."""
    model = problems.model
    max_iter = monitor.max_iter
    solver = normal_solver(model, monitor, problems.given_weights)
    x = np.zeros((problems.lams.size, model.A.n + solver.extras))
    if isinstance(problems, PluginProblems):
        g = whole_penalty(model)
        assert g is not None
        lams, steps = Majoriser(problems, g, solver).solve_rows(x, tol, max_iter)
    else:
        of_b = _stacked(model, len(problems.b))
        lams, steps = _on_squares(problems, solver, of_b, x, tol, max_iter)
    return _certified(problems, solver, _stacked(model, len(x)), x, lams, tol), steps


@compiled
def _report(monitor: Monitor, norms: Vector, x: Vector, residual: Vector, gap: float) -> None:
    """Count the steps that had these residual norms. Only the last has a y, and so a gap."""
    for i in range(norms.size):
        monitor.tick(x, residual, norms[i], gap if i == norms.size - 1 else math.inf, False)


def search_one(problem: Problem, lam: float, monitor: Monitor, tol: float) -> Certificate | None:
    """Return the proof of a block of one, if it has one; only then do its steps count.

    The loss is weighted squares, and nothing watches the monitor. Without λ or a radius, the
    penalty is void.
    """
    model = problem.model
    loss = problem.loss
    problems = Problems(model, loss, loss.b[None], np.array([lam]), np.array([loss.radius]))
    solver = normal_solver(model, monitor, problems.given_weights)
    solver.trace = np.empty(min(monitor.max_iter, _MOST_STEPS_ALONE))
    A = Stacked(model.A, 1)
    x = np.zeros((1, model.A.n + solver.extras))
    lams = _on_squares(problems, solver, A, x, tol, solver.trace.size).lams
    if math.isnan(lams[0]):
        return None
    proof = _certified(problems, solver, A, x, lams, tol).of(0)
    if not proof.error <= tol:
        return None
    norms = solver.trace[: solver.traced]
    norms[-1:] = proof.residual_norm
    _report(monitor, norms, proof.x, problem.b, proof.gap)
    return proof
