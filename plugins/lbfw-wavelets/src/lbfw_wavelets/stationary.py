"""The undecimated transform, as a tree of periodic convolutions.

Each level uses the same two filters, their taps twice as far apart as at the level before
(Holschneider and others' "algorithme à trous"). Scaled by 1/√2, the pair keeps the energy.
"""

import numpy as np
from numpy.typing import NDArray

import lbfw


def _pair(
    shape: tuple[int, ...], axis: int, bank: NDArray[np.float64], level: int
) -> list[lbfw.Operator]:
    """Return the low-pass and the high-pass filter of one level, along one axis."""
    taps = np.zeros((2, bank.shape[1] << level))
    taps[:, :: 1 << level] = bank[:, ::-1] * 0.5**0.5
    layout = [-1 if each == axis else 1 for each in range(len(shape))]
    return [
        lbfw.operator("lbfw:convolve", shape=shape, kernel=row.reshape(layout), boundary="periodic")
        for row in taps
    ]


def build(
    shape: tuple[int, ...], axes: list[int], bank: NDArray[np.float64], depth: int
) -> lbfw.Operator:
    """Return the analysis, whose bands run from the approximation to the finest details."""
    nothing = whole = lbfw.operator("lbfw:identity", shape=shape)
    for level in reversed(range(depth)):
        # `whole` follows the branch that is low-pass on every axis, and `rest` any other.
        rest = nothing
        for axis in reversed(axes):
            low, high = _pair(shape, axis, bank, level)
            whole, rest = (lbfw.vstack([first @ low, rest @ high]) for first in (whole, rest))
    return lbfw.as_operator(whole, output_shape=(whole.shape[0] // whole.shape[1], *shape))
