"""OWL-QN under g(x) ≤ τ: each step takes the λ at which the model expects to meet that.

It gives a λ and a start for the problem of that λ, which most often needs no further step.
"""

import math
from typing import NamedTuple

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller
from lbfw._kernels.vectors import TINY, dot, update
from lbfw._methods.owlqn.method import CONTINUATION, OWLQN, OwlQn, finite_start
from lbfw._methods.protocol import Job
from lbfw._problem.problem import Point

# A problem that takes more steps than this is better off with the race of all methods.
_MOST_STEPS = 200

# So is one whose λ is under this share of the job's.
_LEAST_SHARE = 1e-3


class Steered(NamedTuple):
    factor: float  # the λ that was reached, over the job's
    point: Point
    gap: float


@struct
class BudgetOwlQn(OwlQn):
    budget: float
    least_penalty: float
    wanted_lam: float  # by the last step, had there been no limit to its fall

    @compiled
    def _choose_lam(self, least: float) -> float:
        face = self.face
        lam = self.lam
        face.activate(lam)
        face.choose_direction()
        face.propose(1.0, 0.0, lam)
        update(face.move[: self.columns.size], 1.0, 1.0, face.z)  # which makes it the move's end
        excess = self.columns.g.value(face.move) - self.budget
        self.wanted_lam = lam + excess / (face.gamma * face.weight_square + TINY)
        least = larger(least, _LEAST_SHARE * self.loss.lam)
        self.lam = smaller(larger(self.wanted_lam, least), lam / CONTINUATION)
        return lam

    @compiled
    def _target_lam(self) -> float:
        return smaller(self.lam, larger(self.wanted_lam, CONTINUATION * self.lam))

    @compiled
    def _gap(self, divisor: float) -> float:
        """At the λ that `reached_lam` gives, the loss has no part in the gap."""
        face = self.face
        penalty = face.penalty()
        multiple = 1 / self.reached_lam()
        gain = multiple * dot(face.z[: self.columns.size], face.correlation)
        gap = penalty + self.columns.g.conjugate(face.correlation, multiple) - gain
        spare = self.budget - self.least_penalty
        return (abs(gap) + abs(penalty - self.budget)) / spare

    @compiled
    def reached_lam(self) -> float:
        return self.dual_norm + TINY if self.is_norm else larger(self.dual_norm, self.lam)


def steered(job: Job, budget: float) -> Steered | None:
    """Return how far the steps get from a cold start, if they suit the problem."""
    problem, tolerances, monitor = job
    if not OWLQN.supports(problem) or problem.A.properties.is_remote or monitor.halt:
        return None
    start = finite_start(problem, Point(problem.free_fit))
    if start is None or not problem.A.properties.column_norm:
        return None
    method = BudgetOwlQn(job, start, tolerances.gap)
    method.budget = budget
    method.least_penalty = problem.g.least_value
    method.gap_tol = method.gap_ceiling = tolerances.gap
    method.violation_tol = tolerances.violation
    method.until = monitor.nit + _MOST_STEPS
    method.advance()
    lam = method.reached_lam()
    if not (method.lam and 0 < lam < math.inf):
        return None
    return Steered(lam / problem.loss.lam, Point(method.x, method.fit.y / lam), method.gap)
