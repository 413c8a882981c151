"""The scheduler: two lanes share the time equally, so neither can starve the other.

The next turn goes to the lane that has had least. A lane counts as having had its forecast, the
least that it could need, so it waits until the other has spent that much. If the better lane
alone would take time T, each has had at most T and one turn when it ends: about 2 T in all.

Time is estimated from counts of operations, never measured, so a run repeats exactly.
"""

import math
from dataclasses import dataclass

from lbfw._methods.pursuit import pursuit
from lbfw._methods.runs import INFEASIBLE, ROUNDING, STALLED, Job, Offer, Run, turn
from lbfw._problem.problem import Point
from lbfw._schedule.lanes import Lane, lanes

# Once the first-order lane has ended, a finish may take this many times what that one had,
_LAST_RESORT = 10.0

# or in any case this many nanoseconds.
_ALWAYS_AFFORDABLE = 2e9


@dataclass
class _Runner:
    lane: Lane
    due: float  # its forecast, or what it has had if that is more
    run: Run | None = None
    spent: float = 0.0

    def turn(self, job: Job, start: Point) -> Offer | int:
        """Return the lane's next offer, or its ending."""
        self.run = self.run or self.lane.method(job, start)
        if isinstance(answer := turn(self.run), Offer):
            self.spent += answer.work
            self.due = max(self.due, self.spent)
        return answer


def race(job: Job, start: Point) -> Run:
    """Offer the answers of all methods, in the order that they come."""
    problem = job.problem
    if problem.task.fit.exact and problem.model.separable:  # a brief bet on a very sparse answer
        for offer in pursuit(job, start):
            yield offer
            start = offer.point

    runners = [_Runner(lane, lane.forecast(problem, start.x)) for lane in lanes(problem)]
    first, ending, limit = runners[0], STALLED, math.inf
    while runners := [each for each in runners if each.due < limit]:
        runner = min(runners, key=lambda each: each.due)
        answer = runner.turn(job, start)
        if isinstance(answer, Offer):
            yield answer
            if runner is first and runners[-1].run is None:  # the finish starts where this one is
                start = answer.point
                runners[-1].due = runners[-1].lane.forecast(problem, start.x)
        elif runner is first:
            runner.due, ending = math.inf, answer
            limit = max(_LAST_RESORT * runner.spent, _ALWAYS_AFFORDABLE)
        elif answer in (INFEASIBLE, ROUNDING):  # no other method could do better
            return answer
        else:
            runner.due = math.inf
    return ending
