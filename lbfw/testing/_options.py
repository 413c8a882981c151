"""Checks of the faster ways to run that an operator's leaf offers: each must give the same map.

They come after the checks of memory, and run the functions themselves, between guard zones.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lbfw._compiled.bounds import is_own
from lbfw._operators.base import Operator
from lbfw._types import Array
from lbfw.testing import _algebra, _guarded
from lbfw.testing._report import Failure

# An even split, and one that is likely to leave remainders and empty pieces.
_PIECES = 2, 7


def _product(leaf: Operator, x: Array, cores: int = 1, piece: tuple[int, int] = (0, 1)) -> Array:
    """Return the forward product in the dtype of x, with NaN where nothing was written."""
    outputs = {"out": np.full(leaf.shape[0], np.nan, x.dtype)}
    outputs["work"] = np.full(leaf._work_size, np.nan, x.dtype)
    args = leaf._data(x.dtype)[0] + leaf._plan(x.dtype, cores) + piece * leaf._divisible
    return _guarded.run(leaf._forward, {"x": x}, outputs, args)[1]["out"]


def dtypes(leaf: Operator, x: Array) -> None:
    """Each further dtype gives the same map."""
    whole = _product(leaf, x)
    for dtype in map(np.dtype, set(leaf._takes) - {x.dtype.char}):
        factor = 0.6 - 0.8j if dtype.kind == "c" else 1.0
        found = _product(leaf, (factor * x).astype(dtype))
        if not _algebra.same(factor * whole, found, leaf, single=dtype.char in "fF"):
            raise Failure(
                "dtypes",
                f"it gives another result on {dtype} vectors. Give every temporary the dtype of "
                "`out`, or take that one out of `dtypes`.",
            )


def divisible(leaf: Operator, x: Array) -> None:
    """The pieces write each entry once, and make up the whole."""
    whole = _product(leaf, x)
    for pieces in _PIECES:
        parts = np.array([_product(leaf, x, piece=(k, pieces)) for k in range(pieces)])
        writers = (~np.isnan(parts)).sum(axis=0)
        if (writers != 1).any():
            index = (writers != 1).argmax()
            raise Failure(
                "divisible",
                f"{writers[index]} of {pieces} pieces write out[{index}]. They run at once, so "
                "each entry must belong to exactly one.",
            )
        if not _algebra.same(whole, np.nansum(parts, axis=0), leaf):
            raise Failure("divisible", f"{pieces} pieces give another result than one does.")


def setup(leaf: Operator, x: Array) -> None:
    """Each thread's own arguments give the same map, for any number of cores."""
    whole = _product(leaf, x)
    if not all(_algebra.same(whole, _product(leaf, x, cores), leaf) for cores in (1, 2)):
        raise Failure(
            "setup",
            "the result changes with each call of setup, or with `cores`. Each thread calls it, so "
            "draw random numbers once, and pass them in args.",
        )


def offered(leaf: Operator) -> Iterator[Callable[[Operator, Array], None]]:
    """Yield the checks that apply to a leaf."""
    if is_own(leaf._forward):  # a stored matrix binds its own arguments
        return
    if leaf._setup is not None:
        yield setup
    if len(set(leaf._takes)) > 1:
        yield dtypes
    if leaf._divisible:
        yield divisible
