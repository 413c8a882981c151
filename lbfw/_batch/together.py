"""Solve the columns of a block together, on the normal equations."""

from collections.abc import Set
from typing import Any

import numpy as np

from lbfw._estimation.columns import can_choose, chooser
from lbfw._estimation.holdout import NO_SIGNAL
from lbfw._monitor.monitor import Monitor
from lbfw._results.result import BUT
from lbfw._setup.block import Answers, solve_block, suits_blocks
from lbfw._setup.setup import TOL, Setup
from lbfw._types import Array

# Columns come in about this many blocks, whatever the executor, so that
# their rounding does not depend on it.
_BLOCKS = 16

# Such a block has at least so many columns, to repay its handling; but no more than fit in so many
# bytes, unless that is fewer than make a product quick.
_LEAST_COLUMNS = 64
_MOST_BYTES = 2 << 20
_FEWEST_FOR_BLAS = 16


def block_size(count: int, shape: tuple[int, int]) -> int:
    fitting = max(_MOST_BYTES // (8 * sum(shape)), _FEWEST_FOR_BLAS)
    return min(max(count // _BLOCKS, _LEAST_COLUMNS), fitting)


def go_together(setup: Setup, count: int, options: dict[str, Any], by_column: Set[str]) -> bool:
    """Whether so many columns should. Exact data has methods of its own."""
    given = {name for name, value in options.items() if value is not None} | by_column
    if len(given & {"lam", "noise_norm"}) != 1 or options.get("noise_norm") == 0:
        return False
    if options.get("reweight"):
        return False
    if isinstance(options.get("lam"), str) and not can_choose(setup):
        return False
    return suits_blocks(setup, count, has_radii="noise_norm" in given)


def _numbers(values: Any, count: int) -> Array:
    """Return an option for each column, with NaN for all but a number that is at least zero."""
    array = np.asanyarray(values)
    if array.dtype.kind not in "iuf" or array.ndim > 1:
        return np.full(count, np.nan)
    numbers = np.full(count, np.ma.filled(array.astype(float), np.nan))
    return np.where(numbers >= 0, numbers, np.nan)


def solve_together(setup: Setup, data: Array, options: dict[str, Any], monitor: Monitor) -> Answers:
    """Solve for each row of the data. The options are `solve`'s, perhaps with an item for each."""
    count = len(data)
    if setup.keep is not None:
        data = data[:, setup.keep]
    lams = noise_norms = np.zeros(count)
    has_signal = np.ones(count, bool)
    if isinstance(options.get("lam"), str):
        lams, has_signal = chooser(setup).choose(data)
    elif options.get("lam") is not None:
        lams = _numbers(options["lam"], count)
    else:
        noise_norms = _numbers(options["noise_norm"], count)
        noise_norms[noise_norms == 0] = np.nan
    answers = solve_block(setup, data, lams, noise_norms, float(options.get("tol", TOL)), monitor)
    answers.message[~has_signal] += BUT + NO_SIGNAL
    return answers
