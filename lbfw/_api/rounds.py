"""The rounds of ``solve(reweight=k)``."""

import dataclasses
from collections.abc import Callable

from lbfw._monitor.monitor import Monitor
from lbfw._results.result import BUT, Result, Status
from lbfw._setup.reweighting import Reweighting
from lbfw._setup.scaled import ScaledProblem

# Other weights would not help these.
_HOPELESS = Status.INFEASIBLE, Status.NO_MINIMUM


def reweighted(
    scaled: ScaledProblem,
    monitor: Monitor,
    most_rounds: int,
    solve: Callable[[ScaledProblem, Result | None], Result],
) -> Result:
    """Return the last round's result. `solve` is given each problem, and any earlier result."""
    reweighting = Reweighting(scaled.setup)
    result = solve(scaled, None)
    remark = result.message.partition(BUT)[1:]
    n_matvec, n_rmatvec = result.n_matvec, result.n_rmatvec
    rounds = 0
    while rounds < most_rounds and not (monitor.halt or result.status in _HOPELESS):
        if not reweighting.learn(result.x):
            break
        result = solve(ScaledProblem(reweighting.setup(), scaled.b), result)
        n_matvec += result.n_matvec
        n_rmatvec += result.n_rmatvec
        rounds += 1
    message = result.message.partition(BUT)[0]
    message += (
        f"; that is for result.weights, after {rounds} of {most_rounds} rounds of reweighting"
    )
    return dataclasses.replace(
        result,
        message=message + "".join(remark),
        weights=reweighting.reported(),
        n_matvec=n_matvec,
        n_rmatvec=n_rmatvec,
    )
