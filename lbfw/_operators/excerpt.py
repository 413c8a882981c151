"""A large stored matrix without some rows, or with zeros in some columns, used where it lies."""

from typing import NamedTuple

import numpy as np

from lbfw._operators import algebra, wiring
from lbfw._operators.base import Operator
from lbfw._operators.stored import Dense, Sparse, Stored
from lbfw._operators.wiring import Calls, DType, Scratch, Stage
from lbfw._types import Array

# A matrix whose product takes fewer nanoseconds has a few megabytes, and is copied.
_LEAST_COST = 250_000

# So is one of which a smaller share of the rows counts, since each product would read them all.
_LEAST_SHARE = 0.5


class Cut(NamedTuple):
    """What counts of a matrix. The rest is still multiplied by zero, so it must be finite."""

    rows: Array  # unsigned indices that rise
    is_live: Array  # for each column; the others count as zeros

    @classmethod
    def of_all(cls, shape: tuple[int, int]) -> "Cut":
        return cls(np.arange(shape[0], dtype=np.uint64), np.ones(shape[1], bool))


class Excerpt(Stored):
    """Its products are those of the whole matrix, between vectors that have zeros for the rest."""

    def __init__(self, whole: Dense | Sparse, cut: Cut) -> None:
        self._define((cut.rows.size,), whole.shape[1:], whole.dtype, whole._name)
        self._single = whole._single
        self._nanoseconds = whole._nanoseconds
        self._whole = whole
        self._cut = cut

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        return self._cut_from(self._whole, 1, 1, self._dtype, scratch or Scratch())

    def _lines(self, dtype: DType, before: int, after: int, scratch: Scratch) -> Calls | None:
        repeated = algebra.along(self._whole, (before,), (after,))
        return self._cut_from(repeated, before, after, dtype, scratch)

    def _cut_from(
        self, whole: Operator, before: int, after: int, dtype: DType, scratch: Scratch
    ) -> Calls:
        """Bind the cut of an operator that applies the matrix along a middle axis."""

        def entries(size: int, chosen: Array) -> Array:
            return np.arange(size, dtype=np.uint64).reshape(before, -1, after)[:, chosen].ravel()

        m, n = whole.shape
        stages = [whole._stage(dtype, scratch.below)]
        if not self._cut.is_live.all():
            live = wiring.selection(dtype, n, entries(n, self._cut.is_live))
            stages = [live, Stage(live.calls[::-1], dtype, live.shape[::-1]), *stages]
        stages.append(wiring.selection(dtype, m, entries(m, self._cut.rows)))
        return self._oriented(*wiring.chain(stages, dtype, dtype, scratch))


def excerpt(
    operator: Operator, rows: Array | None = None, columns: Array | None = None
) -> Excerpt | None:
    """Return the rows that a mask keeps, with zeros outside the columns that another does.

    Return None unless the operator is a stored matrix for which that is better than a copy.
    """
    whole = operator
    cut = Cut.of_all(operator.shape)
    if isinstance(operator, Excerpt) and not operator._flipped:
        whole = operator._whole
        cut = operator._cut
    if not isinstance(whole, Dense | Sparse) or whole._nanoseconds < _LEAST_COST:
        return None
    if rows is not None:
        cut = cut._replace(rows=cut.rows[rows])
    if columns is not None:
        cut = cut._replace(is_live=cut.is_live & columns)
    if cut.rows.size < _LEAST_SHARE * whole.shape[0] or not _is_rest_finite(whole, cut):
        return None
    return Excerpt(whole, cut)


def _is_rest_finite(whole: Operator, cut: Cut) -> bool:
    """Add up what does not count, by a product that skips or multiplies by zero all that does."""
    left_out = np.ones(whole.shape[0])
    left_out[cut.rows] = 0
    if left_out.any() and not np.isfinite(whole.rmatvec(left_out)).all():
        return False
    return bool(cut.is_live.all() or np.isfinite(whole.matvec(1.0 - cut.is_live)).all())
