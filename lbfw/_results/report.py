"""Say in words why a run ended, and what to do about it."""

from lbfw._functions.ball import Ball
from lbfw._problem.ending import Ending
from lbfw._problem.problem import Problem
from lbfw._problem.units import Units
from lbfw._proof.certificate import Certificate
from lbfw._results.result import Status

#: What joins a warning to the message of a success.
BUT = "; but "

_REASONS = {
    Status.STOPPED: "the stopping rule or callback ended the run",
    Status.MAX_ITER: "the iteration limit was reached; raise max_iter to go on",
    Status.MAX_TIME: "the time limit was reached; raise max_time to go on",
    Status.STALLED: "progress ceased; raise tol, or if b is noisy, pass noise_norm or lam='auto'",
}

# The noise_norm that is advised is this far above the closest fit, so that it leaves some room.
_ROOM = 1.02

# An offset is blamed if what costs nothing leaves less than this share of b.
_LARGE_OFFSET = 0.01


def status_of(ending: Ending) -> Status:
    """Return the status for the ending of a search."""
    return Status.PROVEN if ending is Ending.CONVERGED else Status[ending.name]


def _reason(problem: Problem, units: Units, status: Status, proof: Certificate, tol: float) -> str:
    if status is Status.INFEASIBLE:
        kind = "real " if units.widths.x < units.widths.y else ""
        kind = "non-negative " if problem.g.bounded else kind
        residual = proof.residual_norm * units.b
        return (
            f"no {kind}x fits b, so the constraints are inconsistent; this x is the closest fit, "
            f"with a residual of {residual:.4g}. If b is noisy, pass "
            f"noise_norm={_ROOM * residual:.4g} or more, or lam='auto'"
        )
    if status is Status.PRECISION:
        precision = "single (float32)" if units.single else "double"
        advice = "raise tol, or if A is ill-conditioned and b is noisy, pass noise_norm"
        if problem.scale < _LARGE_OFFSET * problem.b_norm:
            advice = "raise tol, or subtract from b its offset, which takes most of the digits"
        return f"tol={tol:g} is out of reach in {precision} precision for this A; {advice}"
    return _REASONS[status]


def _measures(problem: Problem, status: Status, proof: Certificate) -> str:
    measures = []
    if isinstance(problem.loss, Ball):
        name = "relative residual" if problem.is_exact else "residual beyond noise_norm"
        measures.append(f"{name} {proof.violation:.1e}")
    if status is not Status.INFEASIBLE:  # else there is no optimum to have a gap to
        measures.append(f"gap {proof.gap:.1e}")
    return ", ".join(measures)


def describe(
    problem: Problem, units: Units, name: str, status: Status, proof: Certificate, tol: float
) -> str:
    """Say whether x is proven to minimise the penalty of this name, and if not, why."""
    measures = _measures(problem, status, proof)
    if status is not Status.PROVEN:
        reason = _reason(problem, units, status, proof, tol)
        return f"not proven the {name} minimiser ({measures}): {reason}"
    loss = problem.loss
    if isinstance(loss, Ball) and loss.radius >= problem.b_norm > 0 and problem.free_fit is None:
        return f"proven the {name} minimiser: x = 0, because noise_norm is at least the norm of b"
    return f"proven the {name} minimiser within tol={tol:g} ({measures})"
