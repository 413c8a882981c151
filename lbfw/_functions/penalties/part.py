"""What each kind of part of a penalty must give. A part is h(x), or h(D x) for an operator D."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from lbfw._functions.penalties.grouping import Grouping, Shape
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.terms.base import Term
from lbfw._functions.terms.identity import IdentityTerm, identity_map
from lbfw._labels import Labels
from lbfw._operators.base import Operator
from lbfw._types import Array

#: Parts, each after its factor.
Summands = tuple[tuple[float, "Part"], ...]


class Unknowns(NamedTuple):
    """The x of one problem, to which parts are bound."""

    size: int
    shapes: tuple[Shape | None, ...]  # that a weight for each entry may come in
    channels: int
    width: int  # the real numbers in an entry
    p_width: int  # the same for the p of every term


class Part:
    """The defaults suit a norm of x itself, which then needs only `regulariser`.

    Attributes
    ----------
    name : str
    shape : tuple of int or None
        That of x, unless the part suits any or waits for it.
    weights_shape : tuple of int or None
        Another shape that its weights may have.
    labels : dict
        Those of the pandas objects that it was made from.
    """

    #: D, unless that is the identity.
    operator: Operator | None = None

    #: The groups of x or of D x, each of which has one weight.
    grouping = Grouping()

    #: Whether the last axis of x counts the columns of b.
    has_channels = False

    #: How many entries of x itself the caller's labels or lists name.
    listed = 0

    #: Whether it cannot be bound until `for_shape` has replaced it.
    is_pending = False

    #: Whether it grows in proportion to x.
    is_homogeneous = True

    #: Whether it is Σ |xⱼ|.
    is_l1 = False

    #: Whether an infinite weight, on this part or another, can hold entries of x at zero.
    allows_infinite_weights = False

    def __init__(self, name: str, shape: Shape | None) -> None:
        self.name = name
        self.shape = shape
        self.weights_shape: Shape | None = None
        self.labels: Labels = {}
        self._memo: dict[Any, Any] = {}  # what solves have learned, for later solves

    @property
    def compiled(self) -> bool:
        """Whether it runs without calling Python."""
        return True

    def for_shape(self, shape: Shape) -> Summands:
        """Return what it is for an x of this shape."""
        return ((1.0, self),)

    def for_channels(self, shape: Shape) -> Summands:
        """The same where the last axis counts channels."""
        return self.for_shape(shape)

    def takes(self, given: Any, x: Unknowns) -> bool:
        """Whether the caller's weights are as many as it could use."""
        return self.grouping.takes(given, x.size, x.channels)

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        """Return a new array with one for each group. None stands for ones."""
        shapes = *x.shapes, self.weights_shape
        return self.grouping.checked_weights(given, x.size, x.channels, shapes, self)

    def sizes(self, x: Array) -> Array | None:
        """Return what each weight multiplies at a caller's flat x, if it can be reweighted."""
        return None

    def gain(self, x: Unknowns) -> float:
        """Return what `term` multiplies D by, so that the weights must be divided by it."""
        return 1.0

    def can_be_g(self, is_bounded: bool) -> bool:
        """Whether it is a norm of x itself and, if x ≥ 0 is asked, has a prox under that bound."""
        return not is_bounded

    def joins_box(self, width: int) -> bool:
        """Whether it is a share of the elastic net, which has a prox in any box."""
        return False

    def add_to_net(self, weights: Array, width: int, of_sizes: Array, of_squares: Array) -> None:
        """If it `joins_box`, add to the net's weights, which are for each real number of x."""
        raise NotImplementedError

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> Regulariser:
        """Return h with these weights, on `size` entries that are at least `lower`."""
        raise NotImplementedError

    def term(self, weights: Array, x: Unknowns) -> Term:
        """Return it as a term, beside a g that does not hold it."""
        D = identity_map(x.size, x.width, x.p_width)
        return IdentityTerm(self.regulariser(weights, x.size, x.p_width), D)

    def with_free_row(self, own: Shape) -> Part | None:
        """Return it for an x with one more row than `own`, which weights of zero will leave free.

        None says that it has no such form.
        """
        return None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memo": {}}

    def __repr__(self) -> str:
        return described(self.name, self.shape)


def described(name: str, shape: Shape | None) -> str:
    """Return what messages call a penalty, or a part of one."""
    return f"<Penalty {name}, {shape}>" if shape else f"<Penalty {name}>"


def one_row_longer(shape: Shape) -> Shape:
    return shape[0] + 1, *shape[1:]
