"""`solve`: basis pursuit, with a proof."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._methods import outcome
from lbfw._methods.aims import Aims
from lbfw._methods.strategy import attempts
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._problem.start import usable_start
from lbfw._results.certificate import Certificate, certify
from lbfw._results.report import HALTS, describe, report
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._rules import StoppingRule
from lbfw._types import Array

_TOL = 1e-4

_ENDINGS = {
    outcome.INFEASIBLE: Status.INFEASIBLE,
    outcome.ROUNDING: Status.PRECISION,
    outcome.STALLED: Status.STALLED,
    outcome.EXHAUSTED: Status.MAX_ITER,
}


def solve(
    A: Any,
    b: ArrayLike,
    *,
    tol: float = _TOL,
    noise_norm: float | None = None,
    weights: ArrayLike | None = None,
    nonneg: bool = False,
    real: bool = False,
    warm_start: Result | ArrayLike | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    stop: StoppingRule | None = None,
    callback: Callable[[Any], bool | None] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise Σ weights·|x| subject to ‖A x − b‖ ≤ noise_norm, and prove the answer.

    Parameters
    ----------
    A : Operator, array_like, sparse matrix, or object with matvec and rmatvec, shape (m, n)
    b : array_like, shape (m,)
    tol : float
        Success means ‖A x − b‖ ≤ noise_norm + tol ‖b‖ and a relative duality gap within ±tol,
        both recomputed from the returned x and y.
    noise_norm : float, optional
        The norm of the noise in b, about √m times its standard deviation. By default A x = b.
    weights : array_like, shape (n,), optional
        Non-negative. An entry of weight zero is free.
    nonneg : bool
        Require x ≥ 0, and so a real x.
    real : bool
        Require a real x although A or b is complex.
    warm_start : Result or array_like, optional
        An earlier result, or a guess at x. It changes the time taken, not the problem.
    max_iter : int, optional
        The most iterations. By default the run ends when it is proven or ceases to progress.
    max_time : float, optional
        The most seconds, not counting the compilation that a first run needs.
    stop : StoppingRule, optional
        One more way to end the run: it may come before the proof, and never delays it.
    callback : callable, optional
        Called after each iteration with an object that has `x`, `residual` and the attributes
        of a `StoppingRule`'s `progress`. Returning True ends the run.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Result
        Unless `success` is true it holds the best iterate, `status` says why it is not proven,
        and a `ConvergenceWarning` has been issued.
    """
    monitor = Monitor(max_iter, max_time, stop, callback, progress)
    problem = Problem(A, b, noise_norm, weights, nonneg, real)
    result = run(problem, monitor, tol, warm_start)
    if not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def run(problem: Problem, monitor: Monitor, tol: float = _TOL, warm_start: Any = None) -> Result:
    """Solve a checked problem, without a warning."""
    tol, x, y = _checks.tolerance(tol), None, None
    if isinstance(warm_start, Result):
        x, y = usable_start(problem, warm_start.x, warm_start.y, "warm_start")
    elif warm_start is not None:
        x, y = usable_start(problem, warm_start, None, "warm_start")
    with monitor.attach(problem):
        proof, status = _search(problem, monitor, tol, x, y)
    return report(problem, monitor, proof, status, describe(problem, status, proof, tol))


def _search(
    problem: Problem, monitor: Monitor, tol: float, x: Array | None, y: Array | None
) -> tuple[Certificate, Status]:
    """Judge each answer that the methods offer; return the first proven, or else the best."""
    task, survey = problem.task, problem.survey
    if task.b_norm <= task.noise or survey.column_norm == 0 or monitor.halt:
        if task.b_norm <= task.noise or x is None:
            x = np.zeros(survey.n)
        proof = certify(problem, x, np.zeros(survey.m) if y is None else y, tol)
        failure = HALTS.get(monitor.halt, Status.INFEASIBLE)
        return proof, Status.PROVEN if proof.error <= tol else failure

    aims = Aims.of(problem, tol)
    offers, best = attempts(problem, aims, x, y, monitor), None
    while True:
        try:
            proof = certify(problem, *next(offers), max(tol, aims.tol))
        except StopIteration as end:
            assert best is not None
            return best, _ENDINGS[end.value]
        if proof.error <= tol:
            return proof, Status.PROVEN
        status = HALTS.get(monitor.halt)
        if best is None or status is Status.STOPPED or _rank(proof) < _rank(best):
            best = proof
        if status:
            return best, status
        if tol < aims.tol and proof.error <= 4 * aims.tol:  # as good as rounding allows
            return proof, Status.PRECISION


def _rank(proof: Certificate) -> float:
    return outcome.shortfall(proof.excess, proof.gap)
