"""The working set of any operator, and what those of stored matrices share."""

import numpy as np

from lbfw._compiled.calls import Call, Reference, call
from lbfw._compiled.jit import entry
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import smaller, wide_vectors
from lbfw._functions.regularisers.restrictable import member, span
from lbfw._functions.regularisers.separable import Separable
from lbfw._operators.wiring import NO_WORK, REAL
from lbfw._problem.model import Model
from lbfw._types import Address, Array, Indices, Vector

# Few groups pass, so a block of this many is tested with vector instructions before any one.
_BLOCK = 32


@struct
class Selection(Struct):
    """The first `size` of `entries` are chosen, and those from `first_new` on only just."""

    entries: Indices
    size: int
    first_new: int


@entry
def _by_size(
    x: Array, out: Array, work: Array, chosen: Selection, most: int, few: Address, many: Address
) -> None:
    call(few if chosen.size <= most else many, x, out)


def by_size(chosen: Reference, most: int, few: Call, many: Call) -> Call:
    """Return a call that runs `few` while at `most` so many entries are chosen, and then `many`."""
    return Call(_by_size, (REAL, 0), (REAL, 0), NO_WORK, (chosen, most, few, many))


@struct
class WorkingSet(Selection):
    """Vectors on the set have its entries in the order of their groups' entering."""

    whole: Separable
    g: Separable  # the same on the set
    groups: Indices
    is_stored: bool  # whether products read only the set's columns
    has_copies: bool  # whether they read copies, and scans may be rough
    full_forward: Call
    full_adjoint: Call
    full_gradient: Vector  # from the last `scan`; unless `is_stored`, or from the last `adjoint`
    outside: Vector  # from the last `measure_outside`
    padded: Vector  # zero outside the set

    #: The data for which the groups were chosen.
    chosen_for = np.empty(0)

    #: If it `has_copies`, the columns are the first rows of this, conjugated.
    copies = np.empty((0, 0))

    def __init__(self, model: Model, capacity: int) -> None:
        whole = model.structure.groupwise
        assert whole is not None
        self.whole = whole
        self.entries = np.empty(capacity, np.uint64)
        self.g = whole.restriction(self.entries)
        self.groups = np.empty(capacity, np.uint64)
        self.full_forward, self.full_adjoint = model.A.fast
        self.full_gradient = np.empty(model.A.n)
        self.outside = whole.last_norms
        self.padded = np.zeros(model.A.n)

    @compiled
    def forward(self, z: Vector, out: Vector) -> None:
        """out = A z"""
        for k in range(self.size):
            self.padded[self.entries[k]] = z[k]
        self.full_forward(self.padded, out)

    @compiled
    def adjoint(self, y: Vector, out: Vector) -> None:
        """out = Aᴴy on the set."""
        self.full_adjoint(y, self.full_gradient)
        for k in range(self.size):
            out[k] = self.full_gradient[self.entries[k]]

    @compiled
    def scan(self, y: Vector) -> None:
        """full_gradient = Aᴴy, to two digits at least."""
        self.full_adjoint(y, self.full_gradient)

    @compiled
    def store_new(self) -> None:
        """Prepare the products with the columns that have just entered."""

    @compiled
    def empty(self) -> None:
        for k in range(self.size):
            self.padded[self.entries[k]] = 0.0
        self.size = self.g.size = self.g.count = 0

    @compiled
    def measure_outside(self, v: Vector) -> None:
        """Set `outside` to the norms of v's groups, with zeros for those in the set."""
        self.whole.measure(self.outside, v)
        for k in range(self.g.count):
            self.outside[self.groups[k]] = 0.0

    @compiled
    def grow(self, offset: float, share: float, room: int) -> bool:
        """Add the groups whose `outside` is above offset + share w.

        If that would make more than `room` entries, add none and return False.
        """
        wide_vectors()
        whole = self.whole
        g = self.g
        count = g.count
        size = self.size
        for start in range(0, whole.count, _BLOCK):
            block = range(np.uint64(start), np.uint64(smaller(start + _BLOCK, whole.count)))
            any_passes = False
            for k in block:
                any_passes |= self.outside[k] > offset + share * whole.weights[k]
            if not any_passes:
                continue
            for k in block:
                if self.outside[k] > offset + share * whole.weights[k]:
                    first, last = span(whole, np.int64(k))
                    if size + np.int64(last - first) > room:
                        return False
                    for place in range(first, last):
                        self.entries[size] = j = member(whole, place)
                        for row in range(len(g.parameters)):
                            g.parameters[row, size] = whole.parameters[row, j]
                        size += 1
                    self.groups[count] = k
                    g.weights[count] = whole.weights[k]
                    count += 1
                    if not g.length:
                        g.starts[count] = size
        self.first_new = self.size
        self.size = g.size = size
        g.count = count
        if self.has_copies and size > self.first_new:
            self.store_new()
        return True

    @compiled
    def add_support(self, x: Vector) -> bool:
        """Add the groups where x is not zero; return False if there is no room."""
        self.measure_outside(x)
        return self.grow(0.0, 0.0, self.entries.size)


@struct
class StoredSet(WorkingSet):
    """Its products are calls that read the selection, and `full_adjoint` may be a rough one."""

    forward_on_set: Call
    adjoint_on_set: Call
    copy_columns: Call

    def bind(self, model: Model, forward: Call, adjoint: Call) -> None:
        self.is_stored = True
        self.forward_on_set, self.adjoint_on_set = model.A.counted((forward, adjoint))

    @compiled
    def forward(self, z: Vector, out: Vector) -> None:
        self.forward_on_set(z, out)

    @compiled
    def adjoint(self, y: Vector, out: Vector) -> None:
        self.adjoint_on_set(y, out)

    @compiled
    def store_new(self) -> None:
        self.copy_columns(self.padded, self.padded)  # it uses neither
