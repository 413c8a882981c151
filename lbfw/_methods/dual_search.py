"""Find the dual vector that proves a given x, while x stays as it is.

Such a y has Aᴴy = w x_g / ‖x_g‖ on the support and ‖Aᴴy‖ ≤ w off it. That is the dual solution of
the proximal problem with centre c and data A c, for any c with x's directions, so `dual_ascent`
finds it. The size of c_g caps the force with which group g asks for its equation:

- For a sparse guess, every group has the full force. With no small entries, nothing stagnates.
- To polish a y, the force is in proportion to ‖x_g‖, as the gap is. A few steps then lower the
  largest entries of Aᴴy, which alone set the gap, at the expense of entries that hardly count.

For any other g, such as an elastic net or a plugin's norm, c is x itself and the step δ is one over
the force.
"""

import math
import sys

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.restrictable import span
from lbfw._kernels.vectors import assign, dot, gather, norm, update
from lbfw._methods.dual_ascent import KICK, DualAscent
from lbfw._methods.protocol import Job
from lbfw._methods.working_set import WorkingSet, unstored_set
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._types import Array, Vector

# The full force, over the group's weight: enough that c + v keeps the direction of c.
_FULL_FORCE = 4.0

# In polishing, an average group's force is this share of the tolerance.
_POLISH_FORCE = 0.2

_POLISH_STEPS = 40

# A group joins the working set at this share of its weight, well beyond the error of a rough scan.
_ENTRY_SHARE = 0.9

# All of Aᴴy is looked at each time that the violation has fallen to this share,
_RESCAN_SHARE = 0.3

# until it is this small.
_LAST_RESCAN = 0.02

# The search is dropped unless this many steps halve the squared violation.
_HALVING_STEPS = 50


@struct
class DualSearch(Struct):
    loss: Misfit
    monitor: Monitor
    columns: WorkingSet
    ascent: DualAscent  # on the working set
    x: Vector
    residual: Vector
    penalty: float  # g(x)
    scales_groups: bool  # whether g's slopes stay as they are when a group is scaled
    v: Vector  # all of Aᴴy, as last seen
    violation: Vector  # of the equations and bounds on Aᴴy: c − x(y)

    def __init__(
        self, problem: Problem, monitor: Monitor, columns: WorkingSet, x: Array, residual: Array
    ) -> None:
        A = problem.A
        self.loss = problem.loss
        self.monitor = monitor
        self.columns = columns
        self.scales_groups = problem.structure.groupwise is not None and problem.g.is_norm
        self.x = x
        self.residual = residual
        # With an exact line search, one pair makes conjugate gradients; more gain nothing here.
        gamma = A.properties.column_norm**-2
        self.ascent = DualAscent(columns.g, A.m, columns.entries.size, memory=1, gamma=gamma)
        self.v = np.zeros(A.n)
        self.violation = np.empty(columns.entries.size)

    @compiled
    def _choose_step(self, force: float) -> None:
        """Give the smallest group of x the full force, unless that is more than is asked."""
        g = self.columns.g
        least = math.inf
        for k in range(g.count):
            least = smaller(least, g.last_norms[k] if g.last_norms[k] > 0 else math.inf)
        self.ascent.delta = larger(least / _FULL_FORCE, 1 / force) if least < math.inf else 1.0
        self.ascent.gamma /= self.ascent.delta

    @compiled
    def _place_centre(self, force: float) -> None:
        g = self.columns.g
        centre = self.ascent.centre
        gather(centre, self.x, self.columns.entries[: g.size])
        self.penalty = g.value(centre)
        g.measure(g.last_norms, centre)
        if not self.scales_groups:
            self._choose_step(force)
            return
        for k in range(g.count):
            if g.last_norms[k] > 0:
                weight = g.weights[k] if g.weights[k] > 0 else 1.0
                factor = weight * smaller(_FULL_FORCE / g.last_norms[k], force)
                first, last = span(g, k)
                for i in range(first, last):
                    centre[i] *= factor

    @compiled
    def _largest_violation(self) -> float:
        """Fill `violation`, and return its largest norm in a group, over the weight."""
        ascent = self.ascent
        g = self.columns.g
        ascent.recover_x()
        for i in range(g.size):
            self.violation[i] = ascent.centre[i] - ascent.x[i]
            ascent.u[i] = abs(self.violation[i])
        g.measure(g.last_norms, ascent.u)
        return g.largest_ratio(g.last_norms, 0.0) / ascent.delta

    @compiled
    def _grow(self) -> bool:
        """Add the groups that y comes near to violating; return False if there is no room."""
        columns = self.columns
        size = columns.size
        if columns.is_stored:
            columns.scan(self.ascent.y)
        v = columns.full_gradient if columns.is_stored else self.v
        columns.find_violations(v, 1.0, _ENTRY_SHARE)
        if not columns.grow(0.0, _ENTRY_SHARE, columns.entries.size):
            return False
        if not columns.is_stored:
            gather(self.ascent.v[size:], self.v, columns.entries[size : columns.size])
        elif columns.size > size:  # the scan may have been rough
            columns.adjoint(self.ascent.y, self.ascent.v)
        return True

    @compiled
    def search(self, force: float, tol: float, most_steps: int) -> float:
        """Go on from `ascent.y`, and return the gap reached."""
        columns = self.columns
        ascent = self.ascent
        self._place_centre(force)
        ascent.aim_at(tol * self.penalty)
        residual_norm = norm(self.residual)
        is_warm = norm(ascent.y) > 0
        if is_warm:
            columns.adjoint(ascent.y, ascent.v)
            assign(self.v, 1.0, columns.full_gradient)
        step = 0.0
        steps = 0
        at_last_scan = checkpoint = math.inf
        while True:
            violation = self._largest_violation()
            dual_norm = ascent.g.relaxed_dual_norm(ascent.v, 1.0)
            bound = ascent.g.lower_bound(
                self.loss, ascent.centre, ascent.y, ascent.v, dual_norm, 1.0
            )
            gap = self.loss.relative_gap(self.residual, self.penalty, ascent.y, bound)
            proven = abs(gap) <= tol
            if step > 0:
                steps += 1
                kicked = step > KICK and ascent.pairs > 0
                if self.monitor.tick(self.x, self.residual, residual_norm, gap, kicked):
                    return gap
            has_fallen = violation < _RESCAN_SHARE * smaller(at_last_scan, 1.0)
            if (step > 0 or is_warm) and (proven or has_fallen):
                size = columns.size
                if not self._grow():
                    return math.inf
                at_last_scan = violation if violation > _LAST_RESCAN else 0.0
                is_warm = False
                if columns.size > size:
                    step = 0.0
                    continue
            if proven or steps >= most_steps:
                return gap
            if steps > 0 and steps % _HALVING_STEPS == 0:
                square = dot(self.violation[: columns.size], self.violation)
                if square > checkpoint / 2:
                    return gap
                checkpoint = square

            columns.forward(self.violation, ascent.gradient)
            if step > 0:
                ascent.remember(step)
            slope = ascent.choose_direction()
            if not slope > 0:
                return gap
            columns.adjoint(ascent.d, ascent.u)
            step = ascent.ascend(slope)
            if not 0 < step < math.inf:
                return gap
            if not columns.is_stored:  # then that product was with all of A
                update(self.v, 1.0, step, columns.full_gradient)


def _support_of(problem: Problem, x: Array) -> WorkingSet:
    columns = unstored_set(problem.model, "dual search")
    columns.empty()
    columns.add_support(x)
    return columns


def find_dual(
    problem: Problem,
    monitor: Monitor,
    point: Point,
    residual: Array,
    tol: float,
    columns: WorkingSet | None = None,
) -> tuple[Array, float]:
    """Return a y for a sparse x, and their gap. `columns`, if given, must hold x's support."""
    assert point.x is not None
    columns = _support_of(problem, point.x) if columns is None else columns
    search = DualSearch(problem, monitor, columns, point.x, residual)
    if point.y is not None:
        search.ascent.y[:] = point.y
    return search.ascent.y, search.search(math.inf, tol, sys.maxsize)


def polish(job: Job, point: Point, tol: float) -> tuple[Array, float]:
    """Return a better y for an x with many small entries, and their gap."""
    problem = job.problem
    x = point.x
    assert x is not None
    search = DualSearch(problem, job.monitor, _support_of(problem, x), x, problem.residual(x))
    search.ascent.y[:] = point.y
    curvatures = problem.loss.curvatures(search.residual)
    if curvatures is not None:  # y moves where that costs least, and stays at its domain's edge
        search.ascent.set_metric(curvatures)
    force = _POLISH_FORCE * tol * np.count_nonzero(x) / np.abs(x).sum() if x.any() else 0.0
    return search.ascent.y, search.search(force, tol, _POLISH_STEPS)
