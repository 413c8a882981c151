"""Say in words why a run ended, and what to do about it."""

import math

import numpy as np

from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Problem
from lbfw._proof.certificate import Certificate, certify
from lbfw._results.result import ALL_NOISE, Status
from lbfw._setup.scaled import ScaledProblem

_REASONS = {
    Status.STOPPED: "the stopping rule or callback ended the run",
    Status.MAX_ITER: "the iteration limit was reached; raise max_iter to go on",
    Status.MAX_TIME: "the time limit was reached; raise max_time to go on",
}

# A noise_norm or a tol that is advised is this far above what was reached, to leave some room.
_ROOM = 1.02

# A larger error than this is no answer to accept.
_LOOSEST_ADVISED = 0.05

# An offset is blamed if what costs nothing leaves less than this share of b.
_LARGE_OFFSET = 0.01


def status_of(ending: Ending) -> Status:
    """Return the status for the ending of a search."""
    return Status.PROVEN if ending is Ending.CONVERGED else Status[ending.name]


def _infeasible(scaled: ScaledProblem, problem: Problem, proof: Certificate) -> str:
    widths = scaled.units.widths
    kind = "real x" if widths.x < widths.y else "x"
    if problem.g.bounded:
        kind = "non-negative x" if problem.g.is_norm else "x within the bounds"
    residual = proof.residual_norm * scaled.data_term.residual_unit
    return (
        f"no {kind} fits b, so the constraints are inconsistent; this x is the closest fit, "
        f"with a residual of {residual:.4g}. If b is noisy, pass "
        f"noise_norm={_ROOM * residual:.4g} or more, or lam='auto'"
    )


def _against_constraints(problem: Problem, proof: Certificate) -> str:
    kind = "x within the bounds" if problem.g.bounded else "x"
    if proof.unmet:
        return f"no {kind} meets the linear constraints, so they are inconsistent"
    return (
        f"no {kind} that meets the linear constraints fits b. If b is noisy, pass lam, or a larger "
        "noise_norm; lam=0 gives the closest fit"
    )


def _beyond_budget(scaled: ScaledProblem, proof: Certificate) -> str:
    penalty = scaled.penalty(proof)
    return (
        "no x that is allowed has a penalty within max_penalty; this x has about the least, "
        f"{penalty:.4g}. Pass max_penalty={_ROOM * penalty:.4g} or more"
    )


def _advice(scaled: ScaledProblem, problem: Problem, proof: Certificate, has_budget: bool) -> str:
    """Return what may lead to a proof where no more steps would."""
    ways = []
    if proof.error <= _LOOSEST_ADVISED:
        ways.append(f"raise tol to {10.0 ** math.ceil(math.log10(_ROOM * proof.error + TINY)):g}")
    if scaled.units.single:
        ways.append("pass b as float64")
    if problem.model.rounding > EPSILON:
        ways.append("have A compute in float64")
    if problem.scale < _LARGE_OFFSET * problem.b_norm:
        ways.append("subtract from b its offset, which takes most of the digits")
    if problem.structure.is_exact:
        ways.append("if b is noisy, pass noise_norm or lam='auto'")
    elif problem.is_strict:
        ways.append("pass a small lam, since at lam=0 the answer must be exact")
    elif has_budget and not ways:
        ways.append("change max_penalty, or pass lam")
    elif not ways:  # long flat pieces are as hard for a term as a close fit is without one
        change = "lower" if problem.structure.analysis_term else "raise"
        ways.append(f"{change} {'noise_norm' if problem.loss.is_constraint else 'lam'}")
    return ", or ".join(ways)


def _reason(
    scaled: ScaledProblem,
    problem: Problem,
    status: Status,
    proof: Certificate,
    tol: float,
    has_budget: bool,
) -> str:
    is_constrained = problem.model.constraints is not None and problem.loss.is_constraint
    if status is Status.INFEASIBLE and (proof.unmet or is_constrained):
        return _against_constraints(problem, proof)
    if status is Status.INFEASIBLE and problem.loss.is_constraint:
        return _infeasible(scaled, problem, proof)
    if status in (Status.INFEASIBLE, Status.STALLED) and scaled.data_term.has_loss:
        is_finite = problem.loss.value(problem.residual(proof.x)) < math.inf
        if status is Status.INFEASIBLE or not is_finite:
            return "no x was found at which the loss is finite; check A, the bounds and the loss"
    if status is Status.PRECISION:
        precision = "single (float32)" if problem.model.rounded else "double"
        advice = _advice(scaled, problem, proof, has_budget)
        return f"tol={tol:g} is out of reach in {precision} precision for this A; {advice}"
    if status is Status.STALLED:
        return f"progress ceased; {_advice(scaled, problem, proof, has_budget)}"
    return _REASONS[status]


def _measures(problem: Problem, status: Status, proof: Certificate) -> dict[str, float]:
    measures = {}
    if problem.loss.is_constraint:
        name = "residual beyond noise_norm" if problem.loss.radius else "relative residual"
        measures[name] = proof.violation
    if status is not Status.INFEASIBLE:  # else there is no optimum to have a gap to
        measures["gap"] = proof.gap
    return measures


def _listed(measures: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.1e}" for name, value in measures.items())


def _obstacle(measures: dict[str, float], proof: Certificate, tol: float) -> str:
    """Name what keeps x from a proof, which is no measure that is within `tol`."""
    if proof.unmet:
        return "x misses the linear constraints"
    if too_large := {name: value for name, value in measures.items() if not abs(value) <= tol}:
        return _listed(too_large)
    if proof.is_free:
        return "an x with no penalty must be optimal to rounding"
    cause = "rounding and the residual" if proof.violation else "rounding"
    return f"{cause} could hide a gap of {proof.error:.1e}"


def _proven_tol(problem: Problem, proof: Certificate, tol: float) -> float | None:
    """Return a looser tolerance of two digits that the answer meets, if there is one under 1."""
    if not tol < proof.error < 1 / _ROOM:
        return None
    digit = 10.0 ** (math.floor(math.log10(proof.error)) - 1)
    looser = digit * math.ceil(_ROOM * proof.error / digit)
    # Some tests are made only once the others have passed.
    return looser if certify(problem, proof.point, looser).error <= looser else None


def describe(
    scaled: ScaledProblem,
    problem: Problem,
    status: Status,
    proof: Certificate,
    tol: float,
    max_penalty: float | None = None,
) -> str:
    """Say whether x is proven to solve the problem, and if not, why."""
    measures = _measures(problem, status, proof)
    claim = f"the {scaled.setup.layout.penalty._name} minimiser"
    if proof.lam == 0 and not problem.loss.is_constraint:
        claim = "the closest fit"
    if max_penalty is not None and proof.lam:
        claim = "the closest fit under max_penalty"
        is_over_budget = proof.penalty * scaled.data_term.penalty_unit > max_penalty
        if status is Status.INFEASIBLE and is_over_budget:
            return f"not proven {claim}: {_beyond_budget(scaled, proof)}"
    if status is Status.NO_MINIMUM:
        return (
            "there is no closest fit: the classes, or the counts of zero, are separable, so the "
            "loss falls for ever as x grows; pass a lam above zero"
        )
    if status is not Status.PROVEN:
        reason = _reason(scaled, problem, status, proof, tol, max_penalty is not None)
        looser = None if status is Status.INFEASIBLE else _proven_tol(problem, proof, tol)
        extent = "" if looser is None else f" within tol={tol:g}, only within tol={looser:.2g}"
        return f"not proven {claim}{extent} ({_obstacle(measures, proof, tol)}): {reason}"
    is_all_noise = problem.structure.is_euclidean and problem.loss.radius >= problem.b_norm > 0
    if is_all_noise and not np.any(proof.x):
        return f"proven {claim}: {ALL_NOISE}"
    if abs(proof.gap) > tol:  # of a loss that is no more than the rounding of b
        return f"proven {claim} to rounding"
    return f"proven {claim} within tol={tol:g} ({_listed(measures)})"
