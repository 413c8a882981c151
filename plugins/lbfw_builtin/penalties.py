"""The bundled penalties. Each is a sum of the lengths of groups, of x or of a transform of it."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.differences import differences
from lbfw_builtin.parameters import switch

Shape = int | tuple[int, ...]


def group(groups: ArrayLike) -> lbfw.Penalty:
    """Σ ‖x_g‖₂, where `groups` has a label for each entry, in any order."""
    if np.ndim(groups) == 0 or np.size(groups) == 0:
        raise ValueError(f"groups must have a label for each entry of x, got {groups!r}")
    return lbfw.Penalty.of_groups(np.shape(groups), groups, name="group")


def joint(shape: Shape) -> lbfw.Penalty:
    """Σ ‖x[j, :]‖₂ for x of shape (n, k) and b of shape (m, k): one support for all k channels."""
    shape = lbfw.as_shape(shape)
    if len(shape) < 2:
        raise ValueError(
            f"joint needs x of shape (n, k), got {shape}; give b a column for each channel"
        )
    return lbfw.Penalty.of_groups(shape, shape[-1], channels=True, name="joint")


def tv(shape: Shape, isotropic: bool = True) -> lbfw.Penalty:
    """Total variation, by forward differences that are zero past the edge.

    It sums the length of each gradient, or unless `isotropic`, the sizes of its components.
    """
    shape = lbfw.as_shape(shape)
    # The cosine transform diagonalises the Laplacian with these edges.
    spectra = [4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in shape]
    gram = lbfw.operator("lbfw:dct", shape=shape), functools.reduce(np.add.outer, spectra)
    size = len(shape) if switch(isotropic, "isotropic") else 1
    return lbfw.Penalty.of_groups(shape, size, operator=differences(shape), gram=gram, name="tv")


def analysis(operator: Any) -> lbfw.Penalty:
    """‖W x‖₁ for W = `operator`. It is fastest for a tight frame, where Wᴴ W is a multiple of I."""
    operator = lbfw.as_operator(operator)
    return lbfw.Penalty.of_groups(operator.input_shape, operator=operator, name="analysis")
