"""Checks of what one function of an operator reads and writes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.bounds import is_own
from lbfw._operators.base import Operator
from lbfw._types import Array
from lbfw.testing import _guarded
from lbfw.testing._algebra import random_vector, same
from lbfw.testing._report import Failure, Report, blame

CHECKS = ("runs", "bounds", "untouched_input", "deterministic", "full_output", "scratch")

# NaN spreads through arithmetic but fails every comparison, so a plain number goes with it.
LEFTOVERS = (np.nan, 1234.5)

STALE = {
    "out": (
        "full_output",
        "it leaves part of `out` unwritten, or adds to what was there. Assign every entry, as in "
        "`out[:] = ...`, and start a sum with `out[:] = 0`; a returned array is ignored.",
    ),
    "work": (
        "scratch",
        "its result depends on what an earlier call left in `work`. Write each entry of `work` "
        "before reading it, and keep tables in args.",
    ),
}


def _product(leaf: Operator) -> Callable[..., Array]:
    """Return a guarded forward product, whose keywords say what memory holds beforehand."""
    function: Callable[..., Any] = leaf._forward
    args = leaf._args
    if is_own(function):  # a stored matrix binds its own arguments
        call = leaf._calls()[0]

        def bound(x: Array, out: Array, work: Array) -> None:
            call(x, out)

        function = bound
        args = ()

    def product(x: Array, out: float = 0, work: float = 0, guard: float = _guarded.GUARD) -> Array:
        outputs = {
            "out": np.full(leaf.shape[0], out, leaf.dtype),
            "work": np.full(leaf._work_size, work, leaf.dtype),
        }
        answer, outputs = _guarded.run(function, {"x": x}, outputs, args, guard)
        if is_jitted(function) and answer is not None:
            raise Failure("full_output", "it returns a value. Fill `out` and return nothing.")
        return outputs["out"]

    return product


def check_forward(leaf: Operator, where: str, report: Report) -> None:
    """Check the forward function of an operator that has no parts."""
    dense = random_vector(np.random.default_rng(0), leaf, leaf.shape[1])
    ends = np.zeros_like(dense)
    ends[[0, -1]] = 1
    # The solver's vectors are mostly zeros, and a function may take another branch for those.
    for x in (dense, ends, np.zeros_like(dense)):
        clean = None
        with report.checking(where, *CHECKS):
            product = _product(leaf)
            first = product(x)
            if not np.isfinite(first).all():
                raise Failure(
                    "full_output",
                    f"it puts NaN or infinity in out[{np.argmin(np.isfinite(first))}] for a "
                    "finite x. Look for a division by zero, or for such an entry in its data.",
                )
            if not same(first, product(x), leaf):
                raise Failure(
                    "deterministic",
                    "two calls on one x differ. Draw random numbers once, in the function that "
                    "builds the operator, and keep no state between calls.",
                )
            if not same(first, product(x, guard=np.nan), leaf):
                raise blame(IndexError("its result depends on the memory next to one"))
            clean = first
        if clean is None:
            return
        for array, failure in STALE.items():
            with report.checking(where):
                if not all(same(clean, product(x, **{array: v}), leaf) for v in LEFTOVERS):
                    raise Failure(*failure)
