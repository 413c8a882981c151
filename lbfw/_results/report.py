"""Say in words why a run ended, and what to do about it."""

from lbfw._methods import runs
from lbfw._problem import watch
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._problem.units import Units
from lbfw._proof.certificate import Certificate
from lbfw._results.result import Status

HALTS = {
    watch.STOPPED: Status.STOPPED,
    watch.MAX_ITER: Status.MAX_ITER,
    watch.MAX_TIME: Status.MAX_TIME,
}

_ENDINGS = {
    runs.CONVERGED: Status.PROVEN,
    runs.INFEASIBLE: Status.INFEASIBLE,
    runs.ROUNDING: Status.PRECISION,
    runs.STALLED: Status.STALLED,
    runs.EXHAUSTED: Status.MAX_ITER,
}

_REASONS = {
    Status.STOPPED: "the stopping rule or callback ended the run",
    Status.MAX_ITER: "the iteration limit was reached; raise max_iter to go on",
    Status.MAX_TIME: "the time limit was reached; raise max_time to go on",
    Status.STALLED: "progress ceased; raise tol, or if b is noisy, pass noise_norm or lam='auto'",
}

# The noise_norm that is advised is this far above the closest fit, so that it leaves some room.
_ROOM = 1.02


def status_of(ending: int, monitor: Monitor) -> Status:
    """Return the status for the ending of a search."""
    return HALTS[monitor.halt] if ending == runs.PAUSED else _ENDINGS[ending]


def _reason(problem: Problem, units: Units, status: Status, proof: Certificate, tol: float) -> str:
    if status is Status.INFEASIBLE:
        kind = "real " * (problem.survey.x_width < problem.survey.y_width)
        residual = proof.residual_norm * units.b
        return (
            f"no {'non-negative ' if problem.model.nonneg else kind}x fits b, so the constraints "
            f"are inconsistent; this x is the closest fit, with a residual of {residual:.4g}. If b "
            f"is noisy, pass noise_norm={_ROOM * residual:.4g} or more, or lam='auto'"
        )
    if status is Status.PRECISION:
        precision = "single (float32)" if units.single else "double"
        return (
            f"tol={tol:g} is out of reach in {precision} precision for this A; raise tol, or if "
            "A is ill-conditioned and b is noisy, pass noise_norm"
        )
    return _REASONS[status]


def describe(
    problem: Problem, units: Units, name: str, status: Status, proof: Certificate, tol: float
) -> str:
    """Say whether x is proven to minimise the penalty of this name, and if not, why."""
    fit = problem.task.fit
    measures = (
        f"{'residual beyond noise_norm' if fit.noise else 'relative residual'} {proof.excess:.1e}"
    )
    if status is not Status.INFEASIBLE:  # else there is no optimum to have a gap to
        measures = f"{measures}, " * (not fit.lam) + f"gap {proof.gap:.1e}"
    if status is not Status.PROVEN:
        reason = _reason(problem, units, status, proof, tol)
        return f"not proven the {name} minimiser ({measures}): {reason}"
    if fit.noise >= problem.b_norm > 0 and problem.free_fit is None:
        return f"proven the {name} minimiser: x = 0, because noise_norm is at least the norm of b"
    return f"proven the {name} minimiser within tol={tol:g} ({measures})"
