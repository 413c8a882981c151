"""The grid on which total variation takes its differences."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._linear.differences import channels_last, differences
from lbfw._operators.base import Operator
from lbfw._operators.convert import kron
from lbfw._types import Array

Shape = tuple[int, ...]


def _checked_axis(value: Any, shape: Shape, name: str) -> int:
    axis = _checks.integer(value, name, least=-len(shape))
    if axis >= len(shape):
        raise ValueError(f"{name} is {axis}, but shape {shape} has only {len(shape)} axes")
    return axis % len(shape)


@dataclasses.dataclass(frozen=True)
class Grid:
    """x has `shape`: that of the *points*, with perhaps one more axis for their channels.

    D x has shape (*points, len(axes), channels). A group is all that belongs to one point, or
    unless `isotropic`, to one point and axis.
    """

    shape: Shape
    channel_axis: int | None
    axes: Shape  # rising, and counted among those of the points
    factors: tuple[float, ...]  # of the differences along each
    isotropic: bool

    @classmethod
    def of(cls, shape: Any, spacing: Any, channel_axis: Any, isotropic: Any) -> "Grid":
        """Check a caller's arguments."""
        shape = _checks.as_shape(shape)
        if not (isinstance(spacing, Mapping) and spacing):
            raise TypeError(f"spacing must map one or more axes to lengths, got {spacing!r}")
        factors = {}
        for axis, step in spacing.items():
            length = _checks.number(step, "spacing", positive=True)
            factors[_checked_axis(axis, shape, "an axis")] = 1 / length
        if len(factors) < len(spacing):
            raise ValueError(f"spacing names an axis twice: {spacing!r}")
        others = list(range(len(shape)))
        if channel_axis is not None:
            channel_axis = _checked_axis(channel_axis, shape, "channel_axis")
            if channel_axis in factors:
                raise ValueError(f"channel_axis={channel_axis} is also an axis of differences")
            others.remove(channel_axis)
        return cls(
            shape,
            channel_axis,
            axes=tuple(others.index(axis) for axis in sorted(factors)),
            factors=tuple(factors[axis] for axis in sorted(factors)),
            isotropic=_checks.flag(isotropic, "isotropic"),
        )

    @functools.cached_property
    def points(self) -> Shape:
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def group_length(self) -> int:
        return self.channels * (len(self.axes) if self.isotropic else 1)

    @property
    def groups_shape(self) -> Shape:
        return self.points if self.isotropic else (*self.points, len(self.axes))

    @property
    def largest_factor(self) -> float:
        """That of an axis which has any differences, or else 1."""
        pairs = zip(self.axes, self.factors, strict=True)
        return max((factor for axis, factor in pairs if self.points[axis] > 1), default=1.0)

    def scaled(self, gain: float) -> "Grid":
        return dataclasses.replace(self, factors=tuple(gain * factor for factor in self.factors))

    def operator(self) -> Operator:
        """Return D."""
        D = differences(self.points, self.axes, self.factors)
        if self.channel_axis is None:
            return D
        D = kron([D, self.channels])
        is_last = self.channel_axis == len(self.points)
        return D if is_last else D @ channels_last(self.shape, self.channel_axis)

    @property
    def own_axes(self) -> Shape:
        """`axes`, counted among those of x."""
        others = [axis for axis in range(len(self.shape)) if axis != self.channel_axis]
        return tuple(others[axis] for axis in self.axes)

    def eigenvalues(self) -> Array:
        """Return those of DᴴD, which the cosine transform along `own_axes` diagonalises.

        They broadcast to `shape`.
        """
        spectra = [np.zeros(1)] * len(self.shape)
        for axis, factor in zip(self.own_axes, self.factors, strict=True):
            n = self.shape[axis]
            spectra[axis] = (2 * factor * np.sin(math.pi / 2 * np.arange(n) / n)) ** 2
        return functools.reduce(np.add.outer, spectra)
