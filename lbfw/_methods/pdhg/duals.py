"""The dual variables of PDHG, and the metric in which they move x.

Each function h(K x) that has no prox step on x is a *split*, with a dual vector p and a step ρ.
With the loss's y and τ, the metric is M = Σ ρ KᴴK + τ‖A‖², or a bound on it that can be inverted.
That has a block for each component.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.base import OperatorForm
from lbfw._kernels.vectors import assign, rescale, update
from lbfw._linear.gram import Gram
from lbfw._operators.wiring import Calls
from lbfw._types import Array, Vector

# The momentum of the rounds of projection before a proof.
_MOMENTUM = 0.8


@compiled
def average(state: Vector, step: Vector, anchor: Vector, relaxation: float, share: float) -> None:
    """Move the state `relaxation` times as far as to `step`, then a `share` back to the anchor."""
    wide_vectors()
    if share == 0:
        update(state, 1 - relaxation, relaxation, step)
        return
    for i in range(state.size):
        relaxed = state[i] + relaxation * (step[i] - state[i])
        state[i] = relaxed + share * (anchor[i] - relaxed)


@struct
class Split(Struct):
    """h(K x), where K copies the entries of x from `first` to `stop`."""

    h: Regulariser
    first: int
    stop: int
    rho: float
    p: Vector
    image: Vector  # work space, as long as p
    anchor: Vector  # p at the start of the cycle
    last_p: Vector  # for `Duals.project`
    movable: Vector  # the same: 1 where it may change p, and 0 elsewhere; or empty

    #: ‖K‖²
    square_norm = 1.0

    #: KᴴK, if it has a basis.
    gram = cast("Gram | None", None)

    def __init__(self, h: Regulariser, p: Array, image: Array, first: int = 0) -> None:
        self.h = h
        self.first = first
        self.stop = first + h.size
        self.p = p
        self.image = image

    @compiled
    def apply(self, x: Vector) -> None:
        """image = K x"""
        assign(self.image, 1.0, x[self.first : self.stop])

    @compiled
    def apply_adjoint(self, out: Vector) -> None:
        """out = Kᴴp, on the entries that K reads."""
        assign(out[self.first : self.stop], 1.0, self.p)

    @compiled
    def ascend(self, x: Vector) -> None:
        """image = the step of p at the extrapolated x."""
        self.apply(x)
        update(self.image, self.rho, 1.0, self.p)
        self.h.prox_conjugate(self.image, self.rho)

    def matvec(self, x: Array) -> Array:
        """Return K x, which lasts until the next call."""
        return x[self.first : self.stop]

    def with_dual(self, p: Array) -> "Split":
        """Return a split of the same function, which shares this one's work space."""
        return Split(self.h, p, self.image, self.first)


@struct
class TermSplit(Split):
    """h(D x)"""

    forward: Call
    adjoint: Call

    def __init__(self, term: OperatorForm, p: Array, image: Array, first: int = 0) -> None:
        super().__init__(term.h, p, image, first)
        self.stop = first + term.x_size
        self.gram = term.gram if term.gram.has_basis else None
        self.term = term
        self._out = np.empty(p.size)
        self.forward = term.D.forward
        self.adjoint = term.D.adjoint
        self.square_norm = term.gram.norm

    @compiled
    def apply(self, x: Vector) -> None:
        self.forward(x[self.first : self.stop], self.image)

    @compiled
    def apply_adjoint(self, out: Vector) -> None:
        self.adjoint(self.p, out[self.first : self.stop])

    def matvec(self, x: Array) -> Array:
        self.forward(x[self.first : self.stop], self._out)
        return self._out

    def with_dual(self, p: Array) -> Split:
        return TermSplit(self.term, p, self.image, self.first)


@compiled
def _coast(now: Vector, last: Vector, momentum: float) -> None:
    wide_vectors()
    for i in range(now.size):
        value = now[i]
        now[i] = value + momentum * (value - last[i])
        last[i] = value


@struct
class Metric(Struct):
    """A block of M: Qᴴ diag(weight eigenvalues + shift) Q, where Q is the basis of the `leader`."""

    first: int
    stop: int
    has_basis: bool
    to_basis: Call
    from_basis: Call
    eigenvalues: Vector
    weight: float
    shift: float

    def __init__(self, entries: slice, splits: Sequence[Split]) -> None:
        self.first = entries.start
        self.stop = entries.stop
        self._others = [each for each in splits if each.first <= self.first < each.stop]
        self.leader = next((each for each in self._others if each.gram is not None), None)
        if self.leader is not None and self.leader.gram is not None:
            self._others.remove(self.leader)
            self.has_basis = True
            self.to_basis, self.from_basis = self.leader.gram.narrow_basis
            self.eigenvalues = self.leader.gram.eigenvalues

    def update(self, of_loss: float) -> None:
        """Follow a change of the steps, given τ‖A‖²."""
        self.shift = of_loss + sum(each.rho * each.square_norm for each in self._others)
        self.weight = 0.0 if self.leader is None else self.leader.rho

    @compiled
    def divide(self, vector: Vector, spare: Vector) -> None:
        """Multiply its entries of the vector by its inverse."""
        wide_vectors()
        own = vector[self.first : self.stop]
        spectrum = spare[: own.size]
        weight = self.weight
        shift = self.shift
        if not self.has_basis:
            rescale(own, 1 / shift)
            return
        self.to_basis(own, spectrum)
        for j in range(own.size):
            spectrum[j] /= weight * self.eigenvalues[j] + shift
        self.from_basis(spectrum, own)


@struct
class Duals(Struct):
    """`blocks` has the entries of each component."""

    forward: Call
    adjoint: Call
    y: Vector
    movable: Vector  # for `project`, as in a split
    tau: float
    splits: tuple[Split, ...]
    metrics: tuple[Metric, ...]
    descent: Vector
    spare: Vector

    def __init__(
        self, products: Calls, y: Array, splits: Sequence[Split], blocks: Sequence[slice]
    ) -> None:
        self.forward, self.adjoint = products
        self.y = y
        self.splits = tuple(splits)
        self.blocks = blocks
        self.metrics = tuple(Metric(entries, splits) for entries in blocks)
        self.descent, self.spare = np.empty((2, blocks[-1].stop))

    def update_metric(self, square_norm: float) -> None:
        """Follow a change of the steps, given a bound on ‖A‖²."""
        for metric in self.metrics:
            metric.update(self.tau * square_norm)

    def is_leader(self, split: Split) -> bool:
        """Whether M holds its KᴴK itself."""
        return any(split is metric.leader for metric in self.metrics)

    @compiled
    def find_descent(self) -> None:
        """descent = Aᴴy − Σ Kᴴp"""
        self.adjoint(self.y, self.descent)
        for split in self.splits:
            split.apply_adjoint(self.spare)
            first = split.first
            update(self.descent[first : split.stop], 1.0, -1.0, self.spare[first : split.stop])

    @compiled
    def precondition(self) -> None:
        """descent = M⁻¹ descent"""
        for metric in self.metrics:
            metric.divide(self.descent, self.spare)

    @compiled
    def project(self, loss: Misfit, rounds: int, last_y: Vector, image: Vector) -> None:
        """Bring the duals near to Aᴴy = Σ Kᴴp and to their domains at once.

        It projects on the two in turn, with momentum. `image` is work space as long as y.
        """
        for turn in range(rounds):
            momentum = _MOMENTUM if 0 < turn < rounds - 1 else 0.0
            for split in self.splits:
                split.h.prox_conjugate(split.p, 0.0)
                _coast(split.p, split.last_p, momentum)
            loss.prox_conjugate(self.y, 0.0)
            _coast(self.y, last_y, momentum)
            self.find_descent()
            self.precondition()
            for split in self.splits:
                split.apply(self.descent)
                for i in range(split.movable.size):
                    split.image[i] *= split.movable[i]
                update(split.p, 1.0, split.rho, split.image)
            self.forward(self.descent, image)
            for i in range(self.movable.size):
                image[i] *= self.movable[i]
            update(self.y, 1.0, -self.tau, image)
