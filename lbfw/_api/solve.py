"""`solve`: the sparsest explanation of the data, with a proof."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.report import describe, status_of
from lbfw._api.rounds import reweighted
from lbfw._deadline import heeding
from lbfw._estimation.budget import within_budget
from lbfw._estimation.holdout import choose
from lbfw._estimation.limit import least_loss
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._methods.protocol import Solver
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._problem.units import safe_unit
from lbfw._proof.certificate import certify
from lbfw._results.result import BUT, ConvergenceWarning, Result, Status, proven
from lbfw._rules import StoppingRule
from lbfw._schedule.block import search_one
from lbfw._schedule.race import race
from lbfw._schedule.search import Outcome, search
from lbfw._setup.block import suits_blocks
from lbfw._setup.data_term import as_loss, require_budget_alone, require_lam
from lbfw._setup.regression import Route
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL
from lbfw._setup.standardised import statement_of
from lbfw._setup.statement import Statement


def solve(
    A: Any,
    b: ArrayLike,
    *,
    tol: float = TOL,
    noise_norm: float | None = None,
    lam: float | Literal["auto"] | None = None,
    max_penalty: float | None = None,
    penalty: Penalty | str | None = None,
    loss: Loss | str | None = None,
    weights: ArrayLike | None = None,
    reweight: int = 0,
    sample_weight: ArrayLike | None = None,
    nonneg: bool = False,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    constraints: Any = None,
    real: bool = False,
    intercept: bool = False,
    standardize: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    warm_start: Result | ArrayLike | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    stop: StoppingRule | None = None,
    callback: Callable[[Any], bool | None] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a penalty J(x), by default ‖x‖₁, subject to A x = b, and prove the answer.

    For noisy data, pass `noise_norm` to require only ‖A x − b‖ ≤ noise_norm, or `lam` to minimise
    ½‖A x − b‖² + lam J(x). If the noise is unknown, pass ``lam="auto"``. To minimise the loss
    subject to J(x) ≤ τ, pass τ as `max_penalty`.

    Parameters
    ----------
    A : Operator, array_like, sparse matrix, or object with matvec and rmatvec, shape (m, n)
        None is the identity. A Dask array stays where it is. A dict of `Component` makes b the sum
        of several parts, each with its own penalty; they come back in the result's `parts`.
    b : array_like, shape (m,)
        Under the penalties "joint" and "group", perhaps shape (m, k).
    tol : float
        Success means a duality gap within ±tol of the penalty, and that x misses any constraint by
        at most tol times what the best x of no penalty does. Where the penalty is zero, x must be
        optimal to rounding. All of it is recomputed from what is returned.
    noise_norm : float, optional
        The norm of the noise in b, about √m times its standard deviation.
    lam : float or "auto", optional
        The weight of the penalty. "auto" chooses the one that best predicts held-out rows.
        Zero is the limit of a small one: the least loss, and among those x, the least penalty.
    max_penalty : float, optional
        The most that J(x) may be, with its weights. x then has the least loss, and the result's
        `lam` has the same minimiser. That is zero if the closest fit costs no more.
    penalty : Penalty or str, optional
        From `lbfw.penalty`, or a name such as "joint" or "tv". Penalties add, and scale by numbers.
    loss : Loss or str, optional
        From `lbfw.loss`, or a name such as "l1" or "poisson". It takes the place of r² / 2 for each
        residual. Only "clipped" has a meaning without `lam` or `max_penalty`.
    weights : array_like, optional
        Non-negative, one for each entry, or for each group. Zero makes it free, and infinity
        holds it at zero.
    reweight : int
        The most rounds in which the problem is solved again, with lower weights on the entries or
        groups that came out large. That needs fewer measurements, and has less bias. The proof is
        of the last problem, whose `weights` are in the result.
    sample_weight : array_like, optional
        Non-negative factors s on each sample's loss; `noise_norm` then bounds √(Σ s r²).
    nonneg : bool
        Require x ≥ 0, and so a real x.
    bounds : (lower, upper), optional
        Require a real x between them. Each is a number, an array, or None.
    constraints : scipy.optimize.LinearConstraint or list of them, optional
        Require a real x with low ≤ C x ≤ high, which a success meets to rounding.
    real : bool
        Require a real x although A or b is complex.
    intercept : bool
        Fit b by A x plus a constant, which has no penalty and no bounds: the result's `intercept`.
    standardize : bool
        Take the penalty of σ x, where σ is the standard deviation of each column of a real
        matrix, under any sample weights. x, the bounds and the constraints stay in A's own units.
    nan_policy : "raise" or "omit"
        Whether NaN and masked samples in b are refused, or left out.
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

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> result = lbfw.solve(A, 2 * A[:, 7] - A[:, 30])
    >>> result.success, np.flatnonzero(result.x).tolist()
    (True, [7, 30])
    """
    monitor = Monitor(max_iter, max_time, stop, callback, progress)
    _, lam, _ = _checked_form(noise_norm, lam, max_penalty)  # before any work on A
    reweight = _checked_rounds(reweight, max_penalty)
    loss = as_loss(loss)
    require_lam(loss, lam is not None or max_penalty is not None, noise_norm is not None)
    tol = _checks.tolerance(tol)
    of_x = {"weights": weights, "nonneg": nonneg, "bounds": bounds, "real": real}
    of_x["constraints"] = constraints
    of_b = {"loss": loss, "sample_weight": sample_weight}
    warn_of_order(A=A, b=b, penalty=penalty, warm_start=warm_start, **of_x, **of_b)
    options = {"tol": tol, **of_x, **of_b}
    statement = statement_of(A, b, penalty, nan_policy, intercept, standardize, **options)
    if callback is not None:
        shown = statement.written_out().shown_to(callback)
        monitor = Monitor(max_iter, max_time, stop, shown, progress)
    is_watched = callback is not None or stop is not None or progress
    tries_regression = not (is_watched or reweight) and needs_newton(statement)
    more = {"noise_norm": noise_norm, "max_penalty": max_penalty, "reweight": reweight}
    result = answer(statement, monitor, tol, lam, warm_start, tries_regression, **more)
    if not result.success or BUT in result.message:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def needs_newton(statement: Statement) -> bool:
    """Whether one λ is quicker by the route of a regression.

    As a rule it is not. But a loss with a link curves very unevenly along the columns of a sparse
    A. An even loss, such as Huber's, does not, and its straight arms make Newton's models singular.
    """
    loss = statement.scaled.setup.loss
    is_sparse = statement.scaled.model.A.properties.is_sparse
    return is_sparse and loss is not None and not loss._loss_kind.is_even


def answer(
    statement: Statement,
    monitor: Monitor,
    tol: float,
    lam: Any,
    warm_start: Any,
    tries_regression: bool,
    **more: Any,
) -> Result:
    """Solve a checked call, without a warning. Any `more` options are those of `run`."""
    result = as_regression(statement, monitor, tol, lam, warm_start) if tries_regression else None
    if result is not None and result.success:
        return result
    statement = statement.written_out()
    start = statement.start(result or warm_start)
    return statement.restored(
        run(statement.scaled, monitor, tol, lam=lam, warm_start=start, **more)
    )


def as_regression(
    statement: Statement, monitor: Monitor, tol: float, lam: Any, warm_start: Any
) -> Result | None:
    """Try a problem that the route of a regression suits. Without success, it is only a start."""
    scaled = statement.scaled
    if not (isinstance(lam, float) and lam and not monitor.halt and Route.suits(scaled)):
        return None
    with monitor:
        start = scaled.start(statement.start(warm_start)).x
        y = np.empty((1, scaled.model.A.m))
        route = Route(scaled, monitor, 1)
        for _, proofs, (rounds,) in route.answers(np.array([lam]), tol, start, y):
            proof = proofs.of(0)._replace(y=y[0])
            monitor.confirm(proof.gap)
            status = Status.PROVEN if proof.error <= tol else Status.STALLED
            message = f"{proven(statement.layout.penalty._name, tol)} (gap {proof.gap:.1e})"
            more = scaled.values(proof, lam) | {"lam": lam}
            result = scaled.result(monitor, proof, status, message, int(rounds) + 1, **more)
            return statement.restored(result) if np.isfinite(result.x).all() else None
    return None


def _checked_form(noise_norm: Any, lam: Any, max_penalty: Any) -> tuple[float, Any, float | None]:
    """Return the three ways to say how closely to fit b, checked."""
    if max_penalty is None:
        return *_checked_loss(noise_norm, lam), None
    require_budget_alone(lam is not None, noise_norm is not None)
    return 0.0, None, _checks.number(max_penalty, "max_penalty", finite=False)


def _checked_loss(noise_norm: Any, lam: Any) -> tuple[float, Any]:
    """Return `noise_norm` and `lam`, checked. The first is zero if it is left out."""
    if noise_norm is not None:
        if lam is not None:
            raise ValueError(
                "lam and noise_norm are two ways to say how closely to fit b; pass only one"
            )
        return _checks.number(noise_norm, "noise_norm", finite=False), None
    if isinstance(lam, str):
        if lam != "auto":
            raise ValueError(f"lam must be a number or 'auto', got {lam!r}")
        return 0.0, lam
    return 0.0, None if lam is None else _checks.number(lam, "lam")


def _checked_rounds(reweight: Any, max_penalty: Any) -> int:
    rounds = _checks.integer(reweight, "reweight")
    if rounds and max_penalty is not None:
        raise ValueError(
            "reweight changes the penalty that max_penalty would bound; pass lam or noise_norm"
        )
    return rounds


def run(
    scaled: ScaledProblem,
    monitor: Monitor,
    tol: float = TOL,
    noise_norm: Any = None,
    lam: Any = None,
    warm_start: Any = None,
    solver: Solver = race,
    max_penalty: Any = None,
    reweight: Any = 0,
) -> Result:
    """Solve a checked problem, without a warning. Tests and benchmarks pass one `solver` alone."""
    if rounds := _checked_rounds(reweight, max_penalty):

        def one_round(scaled: ScaledProblem, last: Result | None) -> Result:
            chosen = last.lam if last and isinstance(lam, str) else lam
            return run(scaled, monitor, tol, noise_norm, chosen, last or warm_start, solver)

        return reweighted(scaled, monitor, rounds, one_round)
    noise_norm, lam, max_penalty = _checked_form(noise_norm, lam, max_penalty)
    tol = _checks.tolerance(tol)
    units = scaled.units
    remark = ""
    with monitor, heeding(monitor) as deadline:
        start = scaled.start(warm_start)
        monitor.attach(scaled.problem, units)
        if is_auto := lam == "auto":
            with monitor.showing(None):
                lam, found, remark = choose(scaled, monitor)
            start = units.take(found) if start.x is None else start
        is_cold = start.x is None and solver is race and not is_auto
        if max_penalty is not None:
            its_lam = warm_start.lam if isinstance(warm_start, Result) else None
            answer = within_budget(scaled, monitor, tol, max_penalty, start, its_lam)
            problem, (proof, ending) = answer
        elif is_cold and (at_once := _at_once(scaled, monitor, tol, noise_norm, lam)):
            problem, (proof, ending) = at_once
        elif lam == 0:
            problem, (proof, ending) = least_loss(scaled, monitor, tol, start)
        else:
            problem = scaled.fitted(noise_norm, lam)
            proof, ending = _resumed(problem, monitor, tol, start, solver)
    proof, ending = scaled.unless_cut(Outcome(proof, ending), deadline)
    status = status_of(ending)
    may_go_on = status is not Status.PROVEN and not monitor.halt
    if may_go_on and (setup := scaled.setup.for_other_weights(proof.x, tol * proof.penalty)):
        again = ScaledProblem(setup, scaled.b)
        return run(again, monitor, tol, noise_norm or None, lam, max_penalty=max_penalty)
    message = describe(scaled, problem, status, proof, tol, max_penalty)
    if remark:
        message += BUT + remark
    if lam is None:
        lam = proof.lam * scaled.data_term.lam_unit
    values = scaled.values(
        proof, None if problem.loss.is_constraint else lam, max_penalty is not None
    )
    return scaled.result(monitor, proof, status, message, lam=lam, **values)


def _at_once(
    scaled: ScaledProblem, monitor: Monitor, tol: float, noise_norm: float, lam: float | None
) -> tuple[Problem, Outcome] | None:
    """Try a small problem on squares as a block of one, unless its steps are watched."""
    term = scaled.data_term
    is_watched = monitor.observed or monitor.has_bar or monitor.halt
    is_small = scaled.problem.A.properties.fits_in_cache
    is_exact = not (noise_norm if lam is None else lam or scaled.problem.b_norm)
    if is_watched or is_exact or term.has_loss or not is_small:
        return None
    units = scaled.units
    y_factor = term.lam_unit if lam == 0 else 1.0
    fitting = lam / term.lam_unit if lam else noise_norm / term.residual_unit or 1.0
    sizes = np.append([units.x, y_factor * units.y, fitting], y_factor * units.p)
    are_safe = safe_unit(sizes, units.single).all()
    if not (are_safe and suits_blocks(scaled.setup, 1, has_radii=lam is None)):
        return None
    problem = scaled.fitted(noise_norm, term.lam_unit if lam == 0 else lam)
    proof = search_one(problem, fitting if lam else 0.0, monitor, tol)
    if proof is None:
        return None
    proof.y[:] *= y_factor
    if proof.p is not None:
        proof.p[:] *= y_factor
    return problem, Outcome(proof, Ending.CONVERGED)


def _resumed(
    problem: Problem, monitor: Monitor, tol: float, start: Point, solver: Solver
) -> Outcome:
    """Search, unless the start is an earlier answer that still holds."""
    if start.x is not None and start.y is not None:
        proof = certify(problem, start, tol)
        if proof.error <= tol:
            return Outcome(proof, Ending.CONVERGED)
    return search(problem, monitor, tol, start, solver)
