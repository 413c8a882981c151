"""The bundled penalties. Most add up the lengths of groups, of x or of a transform of it."""

import functools
import warnings
from collections.abc import Sized
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.differences import differences
from lbfw_builtin.parameters import chosen_axes, switch

Shape = int | tuple[int, ...]

# The channels of RGB and of RGBA.
_COLOURS = 3, 4


def l1(shape: Shape) -> lbfw.Penalty:
    """Σ |xⱼ|, the penalty by default, here to be scaled or added to others."""
    return lbfw.Penalty.of_groups(shape, name="l1")


def ridge(shape: Shape) -> lbfw.Penalty:
    """Σ |xⱼ|² / 2, which with "l1" makes the elastic net."""
    return lbfw.Penalty.of_squares(shape, name="ridge")


def group(groups: ArrayLike) -> lbfw.Penalty:
    """Σ ‖x_g‖₂, where `groups` has a label for each entry, or a list of indices for each group."""
    if not np.iterable(groups) or isinstance(groups, str) or not len(cast(Sized, groups)):
        raise ValueError(
            f"groups must have a label for each entry of x, or lists of indices, got {groups!r}"
        )
    return lbfw.Penalty.of_groups(None, groups, name="group")


def joint(shape: Shape) -> lbfw.Penalty:
    """Σ ‖x[j, :]‖₂ for x of shape (n, k) and b of shape (m, k): one support for all k channels."""
    shape = lbfw.as_shape(shape)
    if len(shape) < 2:
        raise ValueError(
            f"joint needs x of shape (n, k), got {shape}; give b a column for each channel"
        )
    return lbfw.Penalty.of_groups(shape, shape[-1], channels=True, name="joint")


def _looks_like_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] in _COLOURS and min(shape[-3:-1]) > max(_COLOURS)


def tv(shape: Shape, isotropic: bool = True, axes: Shape | None = None) -> lbfw.Penalty:
    """Total variation along `axes`, or all, by forward differences that are zero past the edge.

    It sums the length of each gradient, or unless `isotropic`, the sizes of its components.
    """
    shape = lbfw.as_shape(shape)
    if axes is None and _looks_like_colour(shape):
        every = tuple(range(len(shape)))
        warnings.warn(
            f"the last axis of shape {shape} looks like colour, and total variation will smooth "
            f"across it; pass lbfw.penalty('tv', axes={every[:-1]}) to keep the channels apart, or "
            f"axes={every} if that is meant",
            stacklevel=2,
        )
    axes = tuple(sorted(chosen_axes(axes, shape)))
    # The cosine transform diagonalises the Laplacian with these edges.
    spectra = [
        4 * np.sin(np.pi / 2 * np.arange(n) / n) ** 2 if axis in axes else np.zeros(n)
        for axis, n in enumerate(shape)
    ]
    basis = lbfw.operator("lbfw:dct", shape=shape, axes=axes)
    return lbfw.Penalty.of_groups(
        shape,
        len(axes) if switch(isotropic, "isotropic") else 1,
        operator=differences(shape, axes),
        gram=(basis, functools.reduce(np.add.outer, spectra)),
        name="tv",
    )


def analysis(operator: Any) -> lbfw.Penalty:
    """‖W x‖₁ for W = `operator`. It is fastest for a tight frame, where Wᴴ W is a multiple of I."""
    operator = lbfw.as_operator(operator)
    return lbfw.Penalty.of_groups(operator.input_shape, operator=operator, name="analysis")
