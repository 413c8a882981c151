"""`max_penalty` on the problems of `loss_sweep`, in mixed units, judged by NumPy and Clarabel.

Run ``python -m tests.budget_sweep [count [first seed]]``; the tests run a slice.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

import lbfw
from tests import loss_sweep, sweep
from tests.judges import in_double
from tests.sweep import pick


def draw(seed):
    """Return a case with a budget in place of its λ, and the answer at that λ."""
    rng = np.random.default_rng([33, seed])
    case = loss_sweep.draw(seed)
    convex = case.convex
    unit = pick(rng, 1.0, 10 ** rng.uniform(-6, 6))
    options = case.options | {"penalty": unit * case.options["penalty"], "noise_norm": None}
    convex.parts = [part._replace(weights=unit * part.weights) for part in convex.parts]
    options["lam"] = convex.lam / unit if convex.lam else 0.0
    near = lbfw.solve(case.A, case.b, **options)
    tau = convex.penalty(near.x.ravel()) * pick(rng, 1.0, 1.0, 0.9, 0.5, 0.03, 1.1, 3.0, 0.0)
    options |= {"lam": None, "max_penalty": tau, "warm_start": pick(rng, None, None, None, near)}
    return case._replace(options=options), unit


def assert_proven(convex, result, tau, tol, keep=slice(None)):
    """Recheck a success as the manual says to."""
    assert result.success, result.message
    x = in_double(result.x).ravel()
    penalty = convex.penalty(x)
    rounding = 1e-13 * np.abs(x).sum() * max(np.max(part.weights) for part in convex.parts)
    assert (
        penalty <= tau
        or penalty <= tau + rounding <= 2 * rounding
        or np.isclose(penalty, tau, 1e-14, 0)
    )
    if 0 < result.lam < np.inf:
        at_lam = replace(convex, fit={"lam": result.lam})
        at_lam.assert_proven(result, tol, keep)
        if penalty > rounding:
            p = None if result.p is None else in_double(result.p)
            bound = at_lam.lower_bound(x, in_double(result.y)[keep], p)
            assert convex.cost(x) / result.lam + tau - bound <= tol * (1 + 1e-3) * tau


def clarabel(convex, tau, is_real, unit=1.0):
    """Return the status of Clarabel's search for the least loss within the budget, and its x."""
    import cvxpy as cp

    x = cp.Variable(convex.A.shape[1], complex=not is_real)
    parts = [part._replace(weights=part.weights / unit) for part in convex.parts]
    constraints = [sum(part.expression(cp, x) for part in parts) <= tau / unit]
    constraints += convex.limits(x)
    r = convex.residual(cp, x)
    cost = cp.sum(cp.multiply(convex.s, convex._expression(cp, r, constraints)))
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        program.solve(cp.CLARABEL)
    except cp.SolverError:
        return "error", None
    if program.status != cp.OPTIMAL:
        return program.status, None
    return program.status, x.value.clip(convex.lower, convex.upper) if is_real else x.value


def judge(seed):
    """Return the outcome in words; raise AssertionError on a false claim."""
    with warnings.catch_warnings(action="ignore"):
        case, unit = draw(seed)
        convex, tau, tol = case.convex, case.options["max_penalty"], case.options["tol"]
        result = lbfw.solve(case.A, case.b, **case.options)
        status, theirs = clarabel(convex, tau, np.isrealobj(result.x), unit)
    if result.status is lbfw.Status.INFEASIBLE and theirs is not None:
        assert convex.penalty(theirs) > tau or convex.cost(theirs) == np.inf
    if not result.success:
        return f"{result.status.name}; Clarabel: {status}"
    assert_proven(convex, result, tau, tol, case.keep)
    if theirs is None:
        return f"proven; Clarabel: {status}"
    excess = convex.cost(result.x.ravel()) - convex.cost(theirs)
    allowed = 1e-7 * (convex.cost(theirs) + np.sum(convex.s * np.abs(convex.b) ** 2) * 1e-7)
    beyond = max(convex.penalty(theirs) - tau, 0.0)
    if result.lam < np.inf:  # Clarabel's x may be over the budget
        allowed += result.lam * (tol * (1 + 1e-3) * tau + beyond)
    elif beyond:
        return "proven; Clarabel: over the budget"
    assert excess <= allowed, (excess, allowed)
    return "proven"


def main(count=1000, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
