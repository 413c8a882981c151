"""Warn of arguments that could be read in two ways. They keep the meaning that the manual gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._containers import count_entries
from lbfw._setup.entries import FROM_PAIRS, are_two_pairs
from lbfw._setup.layout import Layout, Shape


def _of_pairs(bounds: Any) -> Iterator[str]:
    """(lower, upper) for two unknowns, or (low, high) for each."""
    if not are_two_pairs(bounds):
        return
    table = _checks.as_array(bounds, "bounds")
    if table.dtype.kind not in "iuf" or table[0, 1] == table[1, 0]:  # refused, or the same
        return
    lows, highs = table.T
    is_ordered = lows < highs if isinstance(bounds, tuple) else lows <= highs  # ([0, 0], [1, 2])
    if is_ordered.all():
        yield (
            f"bounds is read as (lower, upper), with the lower bounds {table[0].tolist()}, though "
            "it could be two (low, high) pairs. For (lower, upper), pass two arrays, as "
            f"bounds=tuple(np.array(bounds)). {FROM_PAIRS}"
        )


def _of_parts(weights: Any, parts: int) -> Iterator[str]:
    """One array written as a list, or an item for each part of a sum."""
    if not (parts > 1 and isinstance(weights, list | tuple) and len(weights) == parts):
        return
    advice = (
        "To weigh parts differently, scale them, as in 2 * J + K, or put a part's weights into the "
        "operator of lbfw.penalty('analysis'), as the manual's section on sums shows"
    )
    if len(set(map(count_entries, weights))) > 1:
        raise ValueError(f"weights is one array, not a list with one for each part. {advice}")
    yield (
        "weights is read as one array, which goes to each part of the penalty that takes so many, "
        f"though it could be an item for each of the {parts} parts. For one array, pass "
        f"np.array(weights). {advice}"
    )


def _of_square(arrays: dict[str, Any], shape: Shape) -> Iterator[str]:
    """One for each row or for each channel, where there are as many of either."""
    if len(shape) != 2 or not shape[0] == shape[1] > 1:
        return
    for name, value in arrays.items():
        is_vector = count_entries(value) == shape[0] and np.ndim(value) == 1
        if is_vector and len(set(np.ravel(value).tolist())) > 1:
            yield (
                f"{name} is read as one for each row, though it could be one for each channel. "
                f"For rows, give it the shape {shape[0], 1}; for channels, {1, shape[1]}"
            )


def warn_of_readings(
    layout: Layout,
    *,
    weights: Any = None,
    bounds: Any = None,
    loss: Any = None,
    sample_weight: Any = None,
    **others: Any,
) -> None:
    """Look at a call's options before they are checked, so that a warning can explain an error."""
    of_b = {"sample_weight": sample_weight} | getattr(loss, "_parameters", {})
    of_x = {}
    if isinstance(bounds, tuple | list):
        of_x = dict(zip(("the lower bound", "the upper bound"), bounds, strict=False))
    for doubt in (
        *_of_pairs(bounds),
        *_of_parts(weights, len(layout.penalty._summands)),
        *_of_square(of_b, layout.y_shape),
        *_of_square(of_x, layout.x_shape),
    ):
        _checks.warn(doubt)
