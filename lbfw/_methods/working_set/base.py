"""The working set of any operator, and what those of stored matrices share.

Every method grows its set in the same way: `add_support` of a start, and then in turn
`find_violations` in Aᴴy and `admit` the worst. It asks the regulariser for those violations, and
keeps its restriction to the set.
"""

import math

import numpy as np

from lbfw._compiled.calls import Call, Reference, call
from lbfw._compiled.jit import entry
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import smaller, wide_vectors
from lbfw._functions.regularisers.restrictable import Restrictable, member, span
from lbfw._operators.wiring import NO_WORK, REAL
from lbfw._problem.model import Model
from lbfw._types import Address, Array, Indices, Vector

# Few groups pass, so a block of this many is tested with vector instructions before any one.
_BLOCK = 32

# The level at which groups enter is halved toward the right one at most this often,
_BISECTIONS = 20

# until they are this share of those that may.
_ENOUGH = 0.75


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

    whole: Restrictable
    g: Restrictable  # the same on the set
    groups: Indices
    is_stored: bool  # whether products read only the set's columns
    has_copies: bool  # whether they read copies, and scans may be rough
    full_forward: Call
    full_adjoint: Call
    full_gradient: Vector  # from the last `scan`; unless `is_stored`, or from the last `adjoint`
    outside: Vector  # from the last `find_violations`
    level: float  # that the groups of the last `admit` had to pass
    padded: Vector  # zero outside the set

    #: If it `has_copies`, the columns are the first rows of this, conjugated.
    copies = np.empty((0, 0))

    def __init__(self, model: Model, capacity: int) -> None:
        whole = model.structure.restrictable
        assert whole is not None
        self.whole = whole
        self.entries = np.empty(capacity, np.uint64)
        self.g = whole.restriction(self.entries)
        self.groups = np.empty(capacity, np.uint64)
        self.full_forward, self.full_adjoint = model.A.fast
        self.full_gradient = np.empty(model.A.n)
        self.outside = np.empty(whole.count)
        self.padded = np.zeros(model.A.n)
        self._data: Array | None = None

    def resume(self, b: Array, most: float = math.inf) -> None:
        """Empty the set, unless it was chosen for these very data and is no larger than `most`.

        Along a path the same data come again, and copying their columns would be most of a run.
        """
        if self._data is not b or self.size > most:
            self.empty()
        self._data = b

    @property
    def chosen(self) -> Array:
        """The groups in the set, rising."""
        return np.sort(self.groups[: self.g.count]).astype(np.intp)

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
    def find_violations(self, v: Vector, lam: float, level: float) -> None:
        """Set `outside` to the regulariser's `violations`, with zeros for the groups in the set.

        At a level of zero, those are the norms of v's groups.
        """
        if level > 0:
            self.whole.violations(self.outside, v, lam, level)
        else:
            self.whole.measure(self.outside, v)
        for k in range(self.g.count):
            self.outside[self.groups[k]] = 0.0

    @compiled
    def worst_violation(self) -> float:
        """Return the largest λ at which a group that is neither free nor in the set would enter."""
        return self.whole.largest_ratio(self.outside, 0.0)

    @compiled
    def count_above(self, level: float) -> int:
        """Count the groups outside the set that would enter at this λ."""
        wide_vectors()
        count = 0
        for k in range(self.whole.count):
            count += self.outside[k] > level * self.whole.weights[k]
        return count

    @compiled
    def admit(self, level: float, most: float) -> bool:
        """Add the groups that would enter at this λ, or if they are more than `most`, about so many
        of the worst. Return False if there is no room.
        """
        is_crowded = most < self.whole.count and self.count_above(level) > most
        self.level = self._level_for(level, most) if is_crowded else level
        return self.grow(0.0, self.level, self.entries.size)

    @compiled
    def _level_for(self, low: float, most: float) -> float:
        """Return a λ from `low` up at which about `most` groups would enter."""
        high = self.worst_violation()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            count = self.count_above(middle)
            if _ENOUGH * most <= count <= most:
                return middle
            if count > most:
                low = middle
            else:
                high = middle
        return low

    @compiled
    def grow(self, offset: float, share: float, capacity: int) -> bool:
        """Add the groups whose `outside` is above offset + share w.

        If that would make more than `capacity` entries, add none and return False.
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
                    if size + np.int64(last - first) > capacity:
                        return False
                    for place in range(first, last):
                        self.entries[size] = member(whole, place)
                        size += 1
                    self.groups[count] = k
                    g.weights[count] = whole.weights[k]
                    count += 1
                    if not g.length:
                        g.starts[count] = size
        self.first_new = self.size
        self.size = g.size = size
        g.count = count
        if g.parameters.size:
            self._copy_parameters()
        if self.has_copies and size > self.first_new:
            self.store_new()
        return True

    @compiled
    def _copy_parameters(self) -> None:
        for row in range(len(self.g.parameters)):
            for i in range(self.first_new, self.size):
                self.g.parameters[row, i] = self.whole.parameters[row, self.entries[i]]

    @compiled
    def add_support(self, x: Vector) -> bool:
        """Add the groups where x is not zero; return False if there is no room."""
        self.find_violations(x, 0.0, 0.0)
        return self.grow(0.0, 0.0, self.entries.size)


@struct
class StoredSet(WorkingSet):
    """Its products are calls that read the selection, and `full_adjoint` may be a rough one."""

    forward_on_set: Call
    adjoint_on_set: Call
    copy_columns: Call  # of two empty vectors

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
        no_vector = self.padded[:0]
        self.copy_columns(no_vector, no_vector)
