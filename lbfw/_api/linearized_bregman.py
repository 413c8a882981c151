"""`linearized_bregman`: the paper's method, and an honest account of what it found."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.report import describe, status_of
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._methods.dual_search import find_dual
from lbfw._methods.paper import Paper
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._rules import StoppingRule
from lbfw._schedule.search import search
from lbfw._setup.layout import Layout
from lbfw._setup.samples import NO_POLICY, samples
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import Setup
from lbfw._types import Array

# The paper's stopping rule for exact data, used when none is given.
_RESIDUAL = 1e-5

# The iteration need not converge in any useful time, so it always has a limit.
_MAX_ITER = 10_000

_NOT_MINIMAL = (
    ". A small residual is no proof, because this iteration's limit minimises "
    "mu J(x) + |x|^2 / (2 delta); raise mu, or call solve"
)


def linearized_bregman(
    A: Any,
    b: ArrayLike,
    *,
    mu: float | None = None,
    delta: float | None = None,
    kick: bool = True,
    penalty: Penalty | str | None = None,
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
    penalty : Penalty or str, optional
        Any that has a shrink, in the place of ℓ1. Total variation and analysis have none.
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

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> result = lbfw.linearized_bregman(A, 2 * A[:, 7])
    >>> result.success, bool(result.history["kicked"].any())
    (True, True)
    """
    limit = _MAX_ITER if max_iter is None else max_iter
    monitor = Monitor(limit, max_time, stop, callback, progress)
    tol = _checks.tolerance(tol)
    kick = _checks.flag(kick, "kick")
    warn_of_order(A=A, b=b, penalty=penalty)
    data, _ = samples(b, NO_POLICY)
    scaled = ScaledProblem(Setup(Layout.of(A, data.shape, penalty), data.dtype), data)
    problem = scaled.problem
    penalty = scaled.setup.layout.penalty
    if problem.model.terms or not problem.g.is_norm:
        raise ValueError(f"{penalty!r} has no shrink, which this iteration needs; call solve")
    mu, delta = _parameters(scaled, mu, delta)
    point = Point()
    residual = problem.b
    status = Status.STOPPED if problem.A.properties.norm else Status.INFEASIBLE
    with monitor.attach(problem, scaled.units):
        if status is Status.STOPPED and not monitor.halt:
            paper = Paper(problem, monitor, mu, delta, kick)
            paper.run(_RESIDUAL * problem.b_norm if stop is None else 0.0)
            point = Point(paper.x, paper.y / paper.mu)
            residual = paper.residual
    if monitor.halt:
        status = status_of(monitor.halt)
    proof = certify(problem, point, tol)
    if proof.violation <= tol < proof.error and status is not Status.MAX_TIME:
        attempt = _try_to_prove(problem, point, residual, tol)
        proof = min(proof, attempt, key=lambda each: each.error)
    if proof.error <= tol:
        status = Status.PROVEN
    message = describe(scaled, problem, status, proof, tol)
    if status is Status.STOPPED and proof.violation <= tol:
        message += _NOT_MINIMAL
    if status not in (Status.PROVEN, Status.STOPPED):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return scaled.result(monitor, proof, status, message, **scaled.values(proof, lam=None))


def _parameters(scaled: ScaledProblem, mu: Any, delta: Any) -> tuple[float | None, float | None]:
    """Check μ and δ, and convert them to the problem's internal units."""
    properties = scaled.problem.A.properties
    if mu is not None:
        mu = _checks.number(mu, "mu", positive=True) / scaled.units.lam
    if delta is None:
        return mu, None
    square = (properties.norm / properties.gain) ** 2
    if _checks.number(delta, "delta", positive=True) * square >= 2:
        raise ValueError(
            f"delta={delta:g} would diverge: it must be below 2 / |A|^2 = {2 / square:.6g}; "
            "leave it out to have it chosen"
        )
    return mu, float(delta) / properties.gain**2


def _try_to_prove(problem: Problem, point: Point, residual: Array, tol: float) -> Certificate:
    """Seek a y for x, ignoring the smallest groups, whose directions may be noise."""
    monitor = Monitor(_MAX_ITER)
    g = problem.structure.group_norm
    if g is None:  # a plugin's norm has no support to search on
        y = search(problem, monitor, tol / 2, point).proof.y
    else:
        large = problem.start_x(point)
        sizes = g.norms(large)
        ascending = np.argsort(sizes)
        is_small = sizes[ascending].cumsum() <= tol / 4 * sizes.sum()
        large[g.entries(ascending[is_small])] = 0
        y, _ = find_dual(problem, monitor, Point(large), residual, tol / 2)
    return certify(problem, Point(point.x, y), tol)
