"""What is known of the x at which some D vanishes, and how to solve with its DᴴD.

Such an x is *flat*. A *taker* removes a dual residual, but for its flat part, by a change of p.
"""

import math
from collections.abc import Sequence

import numpy as np

from lbfw._linear.gram import is_storable
from lbfw._types import Array


class Taker:
    """The defaults claim nothing.

    Attributes
    ----------
    x_size : int
        The length of x.
    size : int
        The length of D x and of p.
    first : int
        The place of its first entry in the p of all terms.
    """

    def __init__(self, x_size: int, size: int) -> None:
        self.x_size = x_size
        self.size = size
        self.first = 0

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.size)

    def null_space(self) -> Array:
        """Return orthonormal rows that span the flat x, as far as they are known."""
        return np.empty((0, self.x_size))

    @property
    def knows_null_space(self) -> bool:
        """Whether those rows span every flat x."""
        return False

    @property
    def nullity(self) -> int:
        """The count of those rows."""
        return len(self.null_space())

    @property
    def charges_for_all(self) -> bool:
        """Whether it is known that only x = 0 is flat."""
        return self.knows_null_space and not self.nullity

    def null_coordinates(self, x: Array) -> Array:
        """Return the products of x with those rows."""
        return self.null_space() @ x

    def flat_with(self, coordinates: Array) -> Array:
        """Return this combination of them."""
        return coordinates @ self.null_space()

    def balanced(self, p: Array, error: Array) -> Array:
        """Return p plus the shortest change for which Dᴴ change = error, less its flat part.

        Only one that `knows_null_space` is asked. It may overwrite the error.
        """
        raise NotImplementedError

    @property
    def condition(self) -> float:
        """By about this factor, `balanced` magnifies rounding."""
        return math.inf


class JoinedTakers(Taker):
    """Those of several components, each on its own entries of x, and `free` entries that have none.

    Its p is that of all terms. It leaves the other entries to g, so they are zero in a flat x.
    """

    def __init__(
        self, sizes: tuple[int, int], takers: Sequence[tuple[slice, Taker]], free: Array | None
    ) -> None:
        """None says that more entries may be flat than these show."""
        super().__init__(*sizes)
        self._takers = takers
        self._is_whole = free is not None and is_storable(free.size, self.x_size)
        self._free = free if free is not None and self._is_whole else np.empty(0, int)
        self._stops = np.cumsum([taker.nullity for _, taker in takers], dtype=int)

    @property
    def knows_null_space(self) -> bool:
        return self._is_whole and all(taker.knows_null_space for _, taker in self._takers)

    @property
    def nullity(self) -> int:
        return int(self._stops.max(initial=0)) + self._free.size

    def null_space(self) -> Array:
        return np.reshape([*map(self.flat_with, np.eye(self.nullity))], (-1, self.x_size))

    def null_coordinates(self, x: Array) -> Array:
        of_terms = [taker.null_coordinates(x[entries]) for entries, taker in self._takers]
        return np.concatenate([*of_terms, x[self._free]])

    def flat_with(self, coordinates: Array) -> Array:
        flat = np.zeros(self.x_size)
        *of_terms, flat[self._free] = np.split(coordinates, self._stops)
        for (entries, taker), own in zip(self._takers, of_terms, strict=True):
            flat[entries] = taker.flat_with(own)
        return flat

    def balanced(self, p: Array, error: Array) -> Array:
        p = p.copy()
        for entries, taker in self._takers:
            p[taker.part] = taker.balanced(p[taker.part], error[entries])
        return p

    @property
    def condition(self) -> float:
        return max((taker.condition for _, taker in self._takers), default=1.0)
