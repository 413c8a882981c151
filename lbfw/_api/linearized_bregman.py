"""`linearized_bregman`: the paper's method, and an honest account of what it found."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._methods.dual_search import find_dual
from lbfw._methods.paper import Paper
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._results.certificate import Certificate, certify
from lbfw._results.report import HALTS, describe, report
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._rules import StoppingRule
from lbfw._types import Array

# The paper's stopping rule for exact data, used when none is given.
_RESIDUAL = 1e-5

# The iteration need not converge in any useful time, so it always has a limit.
_MAX_ITER = 10_000

_NOT_MINIMAL = (
    ". A small residual is no proof, because this iteration's limit minimises "
    "mu |x|_1 + |x|^2 / (2 delta); raise mu, or call solve"
)


def linearized_bregman(
    A: Any,
    b: ArrayLike,
    *,
    mu: float | None = None,
    delta: float | None = None,
    kick: bool = True,
    stop: StoppingRule | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Any], bool | None] | None = None,
    progress: bool = False,
) -> Result:
    """Run the paper's iteration, v += Aᴴ(b − A x), x = delta · shrink(v, mu).

    Its limit minimises mu ‖x‖₁ + ‖x‖² / (2 delta) subject to A x = b, which is the ℓ1 minimiser
    only if mu · delta is large enough. Use `solve` unless the iteration itself is the subject.

    Parameters
    ----------
    A, b, max_time, callback, progress
        As for `solve`.
    mu : float, optional
        The threshold. By default mu · delta is 10 times the estimated largest entry of x.
    delta : float, optional
        The step, which must be below 2 / ‖A‖². By default 1.9 / ‖A‖².
    kick : bool
        Algorithm 2 if true, Algorithm 1 if not.
    stop : StoppingRule, optional
        By default the paper's, ‖A x − b‖ ≤ 1e-5 ‖b‖.
    tol : float
        Used only to judge the result. Once the iteration ends with a residual within `tol`, a
        dual vector is sought for x. That adds products, but not iterations, and never changes x.
    max_iter : int, optional
        By default 10,000.

    Returns
    -------
    Result
        `success` means what it does for `solve`: x is proven to be the ℓ1 minimiser. A run that
        met its stopping rule without that has the status `STOPPED`. Reaching a limit warns.

    References
    ----------
    Osher, Mao, Dong and Yin, "Fast linearized Bregman iteration for compressive sensing and
    sparse denoising" (2008).
    """
    limit = _MAX_ITER if max_iter is None else max_iter
    monitor = Monitor(limit, max_time, stop, callback, progress)
    tol, kick, problem = _checks.tolerance(tol), _checks.flag(kick, "kick"), Problem(A, b)
    task, survey = problem.task, problem.survey
    mu, delta = _parameters(problem, mu, delta)
    x, y, residual = np.zeros(survey.n), np.zeros(survey.m), task.b
    with monitor.attach(problem):
        if survey.norm and not monitor.halt:
            run = Paper(problem, mu, delta, kick)
            run.run(_RESIDUAL * task.b_norm if stop is None else 0.0, sys.maxsize, monitor.watch)
            x, y, residual = run.x, run.y / run.mu, run.residual
    status = HALTS.get(monitor.halt, Status.STOPPED if survey.norm else Status.INFEASIBLE)
    proof = certify(problem, x, y, tol)
    if proof.excess <= tol < proof.error and status is not Status.MAX_TIME:
        proof = min(proof, _try_to_prove(problem, x, residual, tol), key=lambda each: each.error)
    status = Status.PROVEN if proof.error <= tol else status
    message = describe(problem, status, proof, tol)
    if status is Status.STOPPED and proof.excess <= tol:
        message += _NOT_MINIMAL
    if status not in (Status.PROVEN, Status.STOPPED):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return report(problem, monitor, proof, status, message)


def _parameters(problem: Problem, mu: Any, delta: Any) -> tuple[float | None, float | None]:
    """Check μ and δ, and convert them to the problem's internal units."""
    gain = problem.survey.gain
    if mu is not None:
        mu = _checks.number(mu, "mu", positive=True) * gain / problem.b_unit
    if delta is None:
        return mu, None
    square = (problem.survey.norm / gain) ** 2
    if _checks.number(delta, "delta", positive=True) * square >= 2:
        raise ValueError(
            f"delta={delta:g} would diverge: it must be below 2 / ‖A‖² = {2 / square:.6g}; "
            "leave it out to have it chosen"
        )
    return mu, float(delta) / gain**2


def _try_to_prove(problem: Problem, x: Array, residual: Array, tol: float) -> Certificate:
    """Seek a y for x, ignoring the smallest entries, whose signs may be noise."""
    sizes = problem.lengths(x)
    ascending = np.sort(sizes)
    smallest_kept = ascending[np.searchsorted(ascending.cumsum(), tol / 4 * sizes.sum(), "right")]
    kept = x * (sizes >= smallest_kept).repeat(problem.task.width)
    watch = Monitor(_MAX_ITER).watch
    y, _ = find_dual(problem, None, kept, residual, None, tol / 2, watch)
    return certify(problem, x, y, tol)
