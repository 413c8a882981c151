"""Put a certificate and the reason that a run ended into a `Result`, in words too."""

from lbfw._kernels import watch
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Problem
from lbfw._results.certificate import Certificate
from lbfw._results.result import Result, Status

HALTS = {
    watch.STOPPED: Status.STOPPED,
    watch.MAX_ITER: Status.MAX_ITER,
    watch.MAX_TIME: Status.MAX_TIME,
}

_REASONS = {
    Status.STOPPED: "the stopping rule or callback ended the run",
    Status.MAX_ITER: "the iteration limit was reached; raise max_iter to go on",
    Status.MAX_TIME: "the time limit was reached",
    Status.STALLED: "progress ceased; if b is noisy, pass noise_norm",
}


def _reason(problem: Problem, status: Status, proof: Certificate, tol: float) -> str:
    if status is Status.INFEASIBLE:
        kind = "non-negative " if problem.task.nonneg else ""
        kind = kind or ("real " if problem.task.width < problem.survey.y_width else "")
        return (
            f"no {kind}x fits b, so the constraints are inconsistent; if b is noisy, pass a "
            f"noise_norm above {proof.residual_norm * problem.b_unit:.3g}, the residual reached"
        )
    if status is Status.PRECISION:
        precision = "single (float32)" if problem.single else "double"
        return (
            f"tol={tol:g} is out of reach in {precision} precision for this A; raise tol, or if "
            "A is ill-conditioned and b is noisy, pass noise_norm"
        )
    return _REASONS[status]


def describe(problem: Problem, status: Status, proof: Certificate, tol: float) -> str:
    """Say whether x is proven, and if not, why."""
    beyond = "residual beyond noise_norm" if problem.task.noise else "relative residual"
    measures = f"{beyond} {proof.excess:.1e}, gap {proof.gap:.1e}"
    if status is Status.INFEASIBLE:  # there is no optimum to have a gap to
        measures = f"{beyond} {proof.excess:.1e}"
    if status is Status.PROVEN and problem.task.noise >= problem.task.b_norm > 0:
        return "proven the l1 minimiser: x = 0, because noise_norm is at least the norm of b"
    if status is Status.PROVEN:
        return f"proven the l1 minimiser within tol={tol:g} ({measures})"
    return f"not proven the l1 minimiser ({measures}): {_reason(problem, status, proof, tol)}"


def report(
    problem: Problem,
    monitor: Monitor,
    proof: Certificate,
    status: Status,
    message: str,
    noise_std: float | None = None,
) -> Result:
    """Return the result, in the caller's units."""
    n_matvec, n_rmatvec = problem.products()
    return Result(
        x=problem.export_x(proof.x),
        y=problem.export_y(proof.y),
        status=status,
        message=message,
        residual_norm=proof.residual_norm * problem.b_unit,
        gap=proof.gap,
        nit=monitor.nit,
        n_matvec=n_matvec,
        n_rmatvec=n_rmatvec,
        history=monitor.history(problem.b_unit),
        noise_std=noise_std,
        _shape=problem.operator.input_shape,
    )
