"""Total variation of a higher order, which leaves polynomial pieces: trend filtering."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lbfw
from lbfw_builtin.differences import along, differences
from lbfw_builtin.parameters import require_room

Shape = tuple[int, ...]

# Up to this length, an axis of a picture gets a dense basis, which takes a second to find.
_LONGEST_DECOMPOSED = 1500

# Beyond this order, rounding is larger than the differences of any smooth signal.
_HIGHEST_ORDER = 10

# Building D takes the room of up to this many numbers for each of its nonzeros, as measured.
_ROOM_PER_NONZERO = 8


def _operator(shape: Shape, lines: dict[int, Any], channel_axis: int | None) -> lbfw.Operator:
    """Return D, with its rows in the order (*points, axis, channel)."""
    from scipy import sparse

    stacked = sparse.vstack(
        [along(shape, axis, lines[axis]) for axis in sorted(lines)], format="csr"
    )
    rows = np.moveaxis(np.arange(stacked.shape[0]).reshape(len(lines), *shape), 0, -1)
    if channel_axis is not None:
        rows = np.moveaxis(rows, channel_axis, -1)
    return lbfw.as_operator(stacked[rows.ravel()], input_shape=shape, output_shape=rows.shape)


def _gram(shape: Shape, lines: dict[int, Any], order: int) -> tuple[lbfw.Operator, NDArray[Any]]:
    """Return the basis that diagonalises DᴴD, axis by axis, and the eigenvalues."""
    bases: list[Any] = list(shape)
    spectra = [np.zeros(n) for n in shape]
    for axis, matrix in lines.items():
        _, values, rows = np.linalg.svd(matrix.toarray())
        values[-order:] = 0
        bases[axis] = lbfw.as_operator(rows, orthonormal_rows=True)
        spectra[axis] = values**2
    return lbfw.kron(bases), functools.reduce(np.add.outer, spectra)


def trend(
    shape: Shape, steps: dict[int, float], order: int, isotropic: bool, channel_axis: int | None
) -> lbfw.Penalty:
    """Return the penalty "tv" of this order, given its checked parameters."""
    if order > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, got {order}")
    nonzeros = math.prod(shape) * len(steps) * (order + 1)
    require_room(_ROOM_PER_NONZERO * nonzeros, f"total variation of order {order} on shape {shape}")
    lines = {axis: differences(shape[axis], order, step) for axis, step in steps.items()}
    channels = 1 if channel_axis is None else shape[channel_axis]
    group_length = channels * (len(lines) if isotropic else 1)
    is_banded = len(lines) == 1 and channels == 1  # which lbfw solves directly
    has_basis = not is_banded and max(shape[axis] for axis in lines) <= _LONGEST_DECOMPOSED
    return lbfw.Penalty.of_groups(
        shape,
        group_length,
        operator=_operator(shape, lines, channel_axis),
        gram=_gram(shape, lines, order) if has_basis else None,
        name="tv",
    )
