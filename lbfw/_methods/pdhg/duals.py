"""The dual variables of PDHG, and the metric in which they move x.

Each function h(K x) that has no prox step on x is a *split*, with a dual vector p and a step ρ.
With the loss's y and τ, the metric is M = Σ ρ KᴴK + τ‖A‖², or a bound on it that can be inverted.
"""

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.base import OperatorForm
from lbfw._kernels.vectors import assign, rescale, update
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
    """h(K x), where K is the identity."""

    h: Regulariser
    rho: float
    p: Vector
    image: Vector  # work space, as long as p
    anchor: Vector  # p at the start of the cycle
    last_p: Vector  # for `Duals.project`
    movable: Vector  # the same: 1 where it may change p, and 0 elsewhere; or empty

    #: ‖K‖²
    square_norm = 1.0

    def __init__(self, h: Regulariser, p: Array, image: Array) -> None:
        self.h = h
        self.p = p
        self.image = image

    @compiled
    def apply(self, x: Vector) -> None:
        """image = K x"""
        assign(self.image, 1.0, x)

    @compiled
    def apply_adjoint(self, out: Vector) -> None:
        """out = Kᴴp"""
        assign(out, 1.0, self.p)

    @compiled
    def ascend(self, x: Vector) -> None:
        """image = the step of p at the extrapolated x."""
        self.apply(x)
        update(self.image, self.rho, 1.0, self.p)
        self.h.prox_conjugate(self.image, self.rho)

    def matvec(self, x: Array) -> Array:
        """Return K x, which lasts until the next call."""
        return x

    def with_dual(self, p: Array) -> "Split":
        """Return a split of the same function, which shares this one's work space."""
        return Split(self.h, p, self.image)


@struct
class TermSplit(Split):
    """h(D x)"""

    forward: Call
    adjoint: Call

    def __init__(self, term: OperatorForm, p: Array, image: Array) -> None:
        super().__init__(term.h, p, image)
        self.term = term
        self._out = np.empty(p.size)
        self.forward = term.D.forward
        self.adjoint = term.D.adjoint
        self.square_norm = term.gram.norm

    @compiled
    def apply(self, x: Vector) -> None:
        self.forward(x, self.image)

    @compiled
    def apply_adjoint(self, out: Vector) -> None:
        self.adjoint(self.p, out)

    def matvec(self, x: Array) -> Array:
        self.forward(x, self._out)
        return self._out

    def with_dual(self, p: Array) -> Split:
        return TermSplit(self.term, p, self.image)


@compiled
def _coast(now: Vector, last: Vector, momentum: float) -> None:
    wide_vectors()
    for i in range(now.size):
        value = now[i]
        now[i] = value + momentum * (value - last[i])
        last[i] = value


@struct
class Duals(Struct):
    """M = Qᴴ diag(weight eigenvalues + shift) Q, where Q diagonalises the first split's KᴴK."""

    forward: Call
    adjoint: Call
    y: Vector
    movable: Vector  # for `project`, as in a split
    tau: float
    splits: tuple[Split, ...]
    has_basis: bool
    to_basis: Call
    from_basis: Call
    eigenvalues: Vector
    weight: float
    shift: float
    descent: Vector
    spare: Vector

    def __init__(
        self, products: Calls, y: Array, splits: tuple[Split, ...], descent: Array, spare: Array
    ) -> None:
        self.forward, self.adjoint = products
        self.y = y
        self.splits = splits
        self.descent = descent
        self.spare = spare
        if splits and isinstance(splits[0], TermSplit) and splits[0].term.gram.has_basis:
            gram = splits[0].term.gram
            self.has_basis = True
            self.to_basis, self.from_basis = gram.narrow_basis
            self.eigenvalues = gram.eigenvalues

    def update_metric(self, square_norm: float) -> None:
        """Follow a change of the steps, given a bound on ‖A‖²."""
        others = self.splits[1:] if self.has_basis else self.splits
        self.shift = self.tau * square_norm + sum(each.rho * each.square_norm for each in others)
        self.weight = self.splits[0].rho if self.has_basis else 0.0

    @compiled
    def find_descent(self) -> None:
        """descent = Aᴴy − Σ Kᴴp"""
        self.adjoint(self.y, self.descent)
        for split in self.splits:
            split.apply_adjoint(self.spare)
            update(self.descent, 1.0, -1.0, self.spare)

    @compiled
    def precondition(self) -> None:
        """descent = M⁻¹ descent"""
        wide_vectors()
        weight = self.weight
        shift = self.shift
        if not self.has_basis:
            rescale(self.descent, 1 / shift)
            return
        self.to_basis(self.descent, self.spare)
        for j in range(self.spare.size):
            self.spare[j] /= weight * self.eigenvalues[j] + shift
        self.from_basis(self.spare, self.descent)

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
