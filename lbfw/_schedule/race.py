"""The scheduler: two lanes share the time equally, so neither can starve the other.

The next turn goes to the lane that has had least. A lane counts as having had its forecast, the
least that it could need, so it waits until the other has spent that much. If the better lane
alone would take time T, each has had at most T and one turn when it ends: about 2 T in all.

Time is estimated from counts of operations, never measured, so a run repeats exactly.
"""

import math

from lbfw._methods.pursuit import pursuit
from lbfw._methods.runs import INFEASIBLE, ROUNDING, STALLED, Job, Offer, Run, turn
from lbfw._problem.problem import Point
from lbfw._schedule.lanes import Lane, lanes

# Once the first-order lane has ended, a finish may take this many times what that one had,
_LAST_RESORT = 10.0

# or in any case this many nanoseconds.
_ALWAYS_AFFORDABLE = 2e9


class _Runner:
    """A lane's run, and its claim on the next turn."""

    def __init__(self, lane: Lane, job: Job, known: Offer) -> None:
        self._lane, self._job, self.spent = lane, job, 0.0
        self._run: Run | None = None
        self.expect(known)

    def expect(self, known: Offer) -> None:
        """Revise the forecast, and the start if there has been none, from another's offer."""
        self._forecast = self._lane.forecast(self._job.problem, known)
        self._start = known.point if known.settled or not self._lane.fussy else Point()

    @property
    def due(self) -> float:
        return max(self._forecast, self.spent)

    def turn(self) -> Offer | int:
        """Return the lane's next offer, or its ending."""
        self._run = self._run or self._lane.method(self._job, self._start)
        if isinstance(answer := turn(self._run), Offer):
            self.spent += answer.work
        return answer


def race(job: Job, start: Point) -> Run:
    """Offer the answers of all methods, in the order that they come."""
    problem, known = job.problem, Offer(start, 0.0, settled=True)
    if problem.task.fit.exact and problem.model.separable:  # a brief bet on a very sparse answer
        for offer in pursuit(job, start):
            yield offer
            known = offer

    runners = [_Runner(lane, job, known) for lane in lanes(problem)]
    iteration, finish, ending, limit = runners[0], runners[-1], STALLED, math.inf
    while runners and (runner := min(runners, key=lambda each: each.due)).due < limit:
        if isinstance(answer := runner.turn(), Offer):
            yield answer
            if runner is not finish:
                finish.expect(answer)
        elif runner is finish and answer in (INFEASIBLE, ROUNDING):  # no method could do better
            return answer
        else:
            runners.remove(runner)
            if runner is iteration:
                ending, limit = answer, max(_LAST_RESORT * runner.spent, _ALWAYS_AFFORDABLE)
    return ending
