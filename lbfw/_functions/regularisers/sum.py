"""A *lead* that holds most entries at zero, and further functions h(D x), as one regulariser.

Its prox at z is u = the lead's prox at z − t Σ Dᴴp, for the best duals p. They are found by
proximal gradient steps on the dual, as in Combettes, Dũng and Vũ, "Proximity for sums of composite
functions" (2011), each time from the last p. That takes a step or two while the others are light.

Its dual norm and its bound are those for the present p, so they are sound but may not be tight.
"""

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger
from lbfw._functions.losses.base import LowerBound, Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import clip
from lbfw._functions.regularisers.restrictable import Restrictable
from lbfw._kernels.vectors import assign, combine, dot, scatter, update
from lbfw._types import Array, Indices, Vector

# A prox takes at most this many steps. The next one goes on from there.
_MOST_STEPS = 30

# A step that adapts grows by at most this factor at a time, and in all by at most that.
_MOST_GROWTH = 8.0
_MOST_STRETCH = 1e6


@struct
class Summand(Struct):
    """h(D x) with its dual."""

    h: Regulariser
    forward: Call
    adjoint: Call
    is_bounded: bool  # whether D x can leave h's domain, which its value does not show
    p: Vector
    image: Vector  # D x
    stretch: float  # of its step
    last_slope: Vector  # of its dual; empty unless the stretch adapts

    def __init__(self, h: Regulariser, forward: Call, adjoint: Call, adapts: bool = False) -> None:
        """The step should adapt if D has a few long rows, of which a sparse x uses little."""
        self.h = h
        self.forward = forward
        self.adjoint = adjoint
        self.is_bounded = h.bounded
        self.p = np.zeros(h.size)
        self.image = np.empty(h.size)
        self.stretch = 1.0
        self.last_slope = np.zeros(h.size if adapts else 0)

    @compiled
    def adapt(self, step: float, has_moved: bool) -> None:
        """Fit the stretch to how the last move changed the slope, as Barzilai and Borwein do."""
        slope = self.h.spare
        combine(slope, step, self.image, 1.0, self.p)
        self.h.prox_conjugate(slope, step)
        update(slope, 1.0, -1.0, self.p)
        square = dot(self.last_slope, self.last_slope)
        if has_moved and square > 0:
            fall = larger(1 - dot(slope, self.last_slope) / square, 1 / _MOST_GROWTH)
            self.stretch = clip(self.stretch / fall, 1.0, _MOST_STRETCH)
        assign(self.last_slope, 1.0, slope)


@struct
class Others(Struct):
    """All summands but the lead, which a sum shares with its restrictions."""

    summands: tuple[Summand, ...]
    square_norm: float  # at least Σ ‖D‖²
    pull: Vector  # Σ Dᴴp
    part: Vector  # work space for each Dᴴp

    def __init__(self, summands: tuple[Summand, ...], square_norm: float, size: int) -> None:
        self.summands = summands
        self.square_norm = square_norm
        self.pull = np.zeros(size)
        self.part = np.empty(size)

    @compiled
    def value(self, x: Vector) -> float:
        """Return Σ h(D x), and keep each D x."""
        value = 0.0
        for summand in self.summands:
            summand.forward(x, summand.image)
            value += summand.h.value(summand.image)
        return value

    @compiled
    def conjugate(self, multiple: float) -> float:
        """Return Σ h*(multiple p), for a multiple up to 1."""
        total = 0.0
        for summand in self.summands:
            total += summand.h.conjugate(summand.p, multiple)
        return total

    @compiled
    def ascend(self, t: float, has_moved: bool) -> None:
        """Step each p, given the D x of a prox with the step t, which it may have done before."""
        for summand in self.summands:
            step = 1 / (t * self.square_norm)
            if summand.last_slope.size:
                summand.adapt(step, has_moved)
                step *= summand.stretch
            update(summand.p, 1.0, step, summand.image)
            summand.h.prox_conjugate(summand.p, step)
        self.find_pull()

    @compiled
    def find_pull(self) -> None:
        first = self.summands[0]
        first.adjoint(first.p, self.pull)
        for summand in self.summands[1:]:
            summand.adjoint(summand.p, self.part)
            update(self.pull, 1.0, 1.0, self.part)


@struct
class Sum(Restrictable):
    """It has the lead's groups and bounds. The others' bounds hold only in the limit."""

    lead: Restrictable
    others: Others
    indices: Indices  # of x, for each of these
    error: float  # that a prox may have
    least_steps: int
    padded: Vector  # x, which is zero between calls
    rest: Vector  # what the others leave to the lead

    def __init__(self, lead: Restrictable, others: Others, entries: Indices) -> None:
        super().__init__(lead.weights, lead.lower, lead.length, lead.starts, lead.members)
        self.count = lead.count
        self.size = lead.size
        self.parameters = lead.parameters
        self.lead = lead
        self.others = others
        self.indices = entries
        self.least_steps = any(summand.is_bounded for summand in others.summands)
        self.padded = np.zeros(others.pull.size)
        self.rest = np.empty(entries.size)

    def restriction(self, entries: Indices) -> "Sum":
        return Sum(self.lead.restriction(entries), self.others, entries)

    @property
    def bounds(self) -> tuple[Array | float, Array | float]:
        return self.lead.bounds

    @property
    def bounded(self) -> bool:
        return self.lead.bounded

    @compiled
    def allow(self, error: float) -> None:
        self.error = error

    @compiled
    def _follow_growth(self) -> None:
        self.lead.count = self.count
        self.lead.size = self.size

    @compiled
    def _leave_to_lead(self, v: Vector, multiple: float) -> None:
        """rest = v − multiple Σ Dᴴp"""
        self._follow_growth()
        pull = self.others.pull
        for i in range(self.size):
            self.rest[i] = v[i] - multiple * pull[self.indices[i]]

    @compiled
    def _value_of_others(self, x: Vector) -> float:
        entries = self.indices[: self.size]
        scatter(self.padded, x, entries)
        value = self.others.value(self.padded)
        for j in entries:
            self.padded[j] = 0.0
        return value

    @compiled
    def value(self, x: Vector) -> float:
        self._follow_growth()
        return self.lead.value(x) + self._value_of_others(x)

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        others = self.others
        steps = 0
        while True:
            self._leave_to_lead(z, step)
            of_lead = self.lead.prox(out, self.rest, step)
            of_others = self._value_of_others(out)
            gap = of_others + others.conjugate(1.0)
            for i in range(self.size):
                gap -= out[i] * others.pull[self.indices[i]]
            if steps == _MOST_STEPS or (steps >= self.least_steps and abs(gap) <= self.error):
                return of_lead + of_others
            others.ascend(step, steps > 0)
            steps += 1

    @compiled
    def violations(self, out: Vector, v: Vector, lam: float, level: float) -> None:
        self._leave_to_lead(v, lam)
        self.lead.violations(out, self.rest, lam, level)

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        self._leave_to_lead(v, level)
        return larger(self.lead.relaxed_dual_norm(self.rest, level), level)

    @compiled
    def dual_norm_at(self, x: Vector, v: Vector, lam: float) -> float:
        self._leave_to_lead(v, lam)
        return self.lead.dual_norm_at(x, self.rest, lam)

    @compiled
    def lower_bound(
        self, loss: Misfit, x: Vector, y: Vector, v: Vector, dual_norm: float, lam: float
    ) -> LowerBound:
        self._leave_to_lead(v, lam)
        bound = self.lead.lower_bound(loss, x, y, self.rest, larger(dual_norm, lam), lam)
        return LowerBound(bound.value - self.others.conjugate(bound.multiple * lam), bound.multiple)
