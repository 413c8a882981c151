"""The scheduler: the contenders share the time, so none can starve another.

The next turn goes to the one that has had least. It counts as having had its forecast, the least
that it could need, so it waits until the other has spent that much. First-order methods that have
not yet settled are far from their end, so their time counts for more. If the better contender
alone would take time T, the other has then mostly had less than T when it ends.

Time is estimated from counts of operations, never measured, so a run repeats exactly.
"""

import math

from lbfw._methods.protocol import Candidate, Job, Run, turn
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point
from lbfw._schedule.contenders import Contender, contenders, openings

# Until they settle, the first-order methods' time counts this many times.
_UNSETTLED_WEIGHT = 1.5

# A finish that began without a start takes up a settled one, until it has had this share of its
# forecast.
_LITTLE_DONE = 0.5

# Once the first-order methods have ended, a finish may take this many times what they had,
_LAST_RESORT = 10.0

# or in any case this many nanoseconds.
_ALWAYS_AFFORDABLE = 2e9


class _Runner:
    """A contender's run, and its claim on the next turn."""

    def __init__(self, contender: Contender, job: Job, known: Candidate) -> None:
        self.contender = contender
        self._job = job
        self._run: Run | None = None
        self._awaits_start = False  # whether its run lacks the settled start that it needs
        self.spent = 0.0
        self.weight = 1.0
        self.learn(known)

    def learn(self, known: Candidate) -> None:
        """Revise the forecast and the start from another's candidate."""
        self._forecast = self.contender.forecast(self._job.problem, known)
        self._start = known.point if self.contender.can_start_from(known) else Point()
        if self._awaits_start and known.settled and self.spent < _LITTLE_DONE * self._forecast:
            self._run = None

    @property
    def due(self) -> float:
        return max(self._forecast, self.weight * self.spent)

    def turn(self) -> Candidate | Ending:
        if self._run is None:
            self._run = self.contender.run(self._job, self._start)
            self._awaits_start = self._start.x is None and self.contender.needs_settled_start
        answer = turn(self._run)
        if isinstance(answer, Candidate):
            self.spent += answer.work
        return answer


def race(job: Job, start: Point) -> Run:
    """Yield the candidates of all methods, in the order that they come."""
    known = Candidate(start, settled=True)
    for opening in openings(job.problem):
        run = opening.run(job, start)
        while isinstance(answer := turn(run), Candidate):
            yield answer
            known = answer
        if answer in (Ending.PRECISION, Ending.MAX_ITER):  # no method could do better
            return answer
    known = known._replace(point=known.point.in_double())
    runners = [_Runner(each, job, known) for each in contenders(job.problem)]
    first_order, *finishes = runners
    ending = Ending.STALLED
    limit = math.inf
    latest = None  # of the first-order methods
    while runners and (runner := min(runners, key=lambda each: each.due)).due < limit:
        answer = runner.turn()
        if isinstance(answer, Candidate):
            is_cut_off = job.monitor.should_halt() and job.monitor.halt is not Ending.STOPPED
            if is_cut_off and runner is not first_order and latest is not None:
                yield latest._replace(has_rival=True)  # a finish is far off until its last steps
            yield answer
            if runner is first_order:
                latest = answer
                runner.weight = 1.0 if answer.settled else _UNSETTLED_WEIGHT
                for finish in finishes:
                    finish.learn(answer)
                    finish.weight = finish.contender.settled_weight if answer.settled else 1.0
        elif runner in finishes and answer in (Ending.INFEASIBLE, Ending.PRECISION):
            return answer
        else:
            runners.remove(runner)
            if runner is first_order:
                ending = answer
                limit = max(_LAST_RESORT * runner.spent, _ALWAYS_AFFORDABLE)
    return ending
