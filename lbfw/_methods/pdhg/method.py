"""The primal-dual hybrid gradient method, with step sizes that balance themselves.

Chambolle and Pock, "A first-order primal-dual algorithm for convex problems" (2011). In the metric
M of `duals`, with x̄ = 2 x′ − x:

    x′ = x + M⁻¹(Aᴴy − Σ Kᴴp),    p′ = prox of ρ h* at p + ρ K x̄,    y′ = the same for f.

Without terms M is a multiple of I, and x′ ends with g's prox. If also A Aᴴ = I, this is
Douglas–Rachford splitting, and the proximal point method with one inner step. With a term,
M holds DᴴD itself, as in Goldstein and Osher, "The split Bregman method for L1-regularized
problems" (2009).

It asks of each function only what every loss and regulariser gives.
"""

import numpy as np

from lbfw._methods.dual_search import polish
from lbfw._methods.iteration import Scales, iterate
from lbfw._methods.pdhg.cycles import ANCHORED, GENTLE
from lbfw._methods.pdhg.steps import Pdhg
from lbfw._methods.pdhg.with_terms import PdhgWithTerms
from lbfw._methods.protocol import Job, Method, Run
from lbfw._monitor.ending import Ending
from lbfw._problem.problem import Point

# A run that needs this many steps is taken to be circling the answer.
_CIRCLING = 60


class PdhgWithProx(Pdhg):
    def __init__(self, job: Job, start: Point) -> None:
        problem = job.problem
        y = np.zeros(problem.A.m) if start.y is None else start.y.copy()
        x = problem.g.project(problem.start_x(start))
        averaging = GENTLE if problem.structure.restrictable is None else ANCHORED
        super().__init__(job, x, y, splits=(), averaging=averaging)
        scales = Scales.of(problem)
        self.begin(start, scales)
        self.duals.tau = 1 / (scales.move * self.square_norm)
        self.duals.update_metric(self.square_norm)

    def advance(self) -> Ending:
        while True:
            ending = self.step_with_prox(self.cycle_end)
            if self.steps >= self.cycle_end:
                self.next_cycle()
                if self.steps >= _CIRCLING:
                    self.relaxation, self.anchoring = ANCHORED
            if ending:
                return ending


def _run(job: Job, start: Point) -> Run:
    structure = job.problem.structure
    if job.problem.model.terms or structure.blocks is not None:  # each gets a step of its own
        return iterate(job, PdhgWithTerms(job, start))
    can_polish = structure.group_norm is not None and structure.is_euclidean
    return iterate(job, PdhgWithProx(job, start), polish if can_polish else None)


PDHG = Method("pdhg", lambda problem: True, _run)
