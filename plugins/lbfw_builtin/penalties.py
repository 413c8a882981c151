"""The bundled penalties. Most add up the lengths of groups, of x or of a transform of it."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.parameters import (
    chosen_axes,
    count,
    nonnegative,
    one_axis,
    per_axis,
    switch,
    warn,
)
from lbfw_builtin.trend import trend

Shape = int | tuple[int, ...]

# The channels of RGB and of RGBA.
_COLOURS = 3, 4


def l1(shape: Shape) -> lbfw.Penalty:
    """Σ |xⱼ|, the penalty by default, here to be scaled or added to others."""
    return lbfw.Penalty.of_groups(shape, name="l1")


def ridge(shape: Shape) -> lbfw.Penalty:
    """Σ |xⱼ|² / 2, which with "l1" makes the elastic net."""
    return lbfw.Penalty.of_squares(shape, name="ridge")


def group(groups: ArrayLike | Mapping[Any, ArrayLike]) -> lbfw.Penalty:
    """Σ ‖x_g‖₂, where `groups` has a label for each entry, or is a list or a dict of indices."""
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


def _spacings(spacing: Any, axes: tuple[int, ...], dimensions: int) -> dict[int, float]:
    """Return that of each axis, given one for all, for each of `axes`, or for each of x's."""
    spacing = lbfw.as_array(spacing, "spacing")
    if spacing.size == dimensions > len(axes):
        spacing = spacing.ravel()[list(axes)]
    steps = [nonnegative(step, "spacing") for step in per_axis(spacing, "spacing", len(axes))]
    if not all(steps):
        raise ValueError(f"spacing must be above zero, got {spacing}")
    spacings = dict(zip(axes, steps, strict=True))
    if len(axes) == dimensions and spacings != dict(enumerate(steps)):
        warn(
            f"spacing is read in the order of axes={axes}, though it could be in the order of x's "
            "axes. Leave axes out, and give the spacing in the order of x's"
        )
    return spacings


def _warn_of_colour(shape: tuple[int, ...]) -> None:
    every = tuple(range(len(shape)))
    warn(
        f"the last axis of shape {shape} looks like colour, and total variation will smooth across "
        f"it; pass lbfw.penalty('tv', channel_axis=-1), or axes={every[:-1]} to keep the channels "
        f"apart, or axes={every} if that is meant"
    )


def tv(
    shape: Shape,
    isotropic: bool = True,
    axes: Shape | None = None,
    channel_axis: int | None = None,
    spacing: ArrayLike = 1.0,
    order: int = 1,
) -> lbfw.Penalty:
    """Total variation along `axes`, or all, by forward differences that are zero past the edge.

    It sums the length of each gradient, or unless `isotropic`, the sizes of its components. Each
    spans the `channel_axis`. Differences of this `order` are divided by that power of `spacing`.
    """
    shape = lbfw.as_shape(shape)
    isotropic = switch(isotropic, "isotropic")
    if axes is None and channel_axis is None and _looks_like_colour(shape):
        _warn_of_colour(shape)
    channel_axis = None if channel_axis is None else one_axis(channel_axis, "channel_axis", shape)
    if axes is None:
        axes = tuple(axis for axis in range(len(shape)) if axis != channel_axis)
    is_empty = isinstance(axes, tuple) and not axes
    if is_empty or channel_axis in (axes := chosen_axes(axes, shape)):
        raise ValueError(
            f"total variation needs axes of shape {shape} other than channel_axis={channel_axis}, "
            f"got axes={axes}"
        )
    steps = _spacings(spacing, axes, len(shape))
    if count(order, "order") > 1:
        return trend(shape, steps, order, isotropic, channel_axis)
    return lbfw.Penalty.of_gradient(
        shape, steps, isotropic=isotropic, channel_axis=channel_axis, name="tv"
    )


def analysis(operator: Any) -> lbfw.Penalty:
    """‖W x‖₁ for W = `operator`. It is fastest for a tight frame, where Wᴴ W is a multiple of I."""
    operator = lbfw.as_operator(operator)
    return lbfw.Penalty.of_groups(operator.input_shape, operator=operator, name="analysis")
