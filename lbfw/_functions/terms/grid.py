"""Total variation as a term that holds no vector, so that a volume can be proven in little memory.

It works through x slab by slab. Its p may have single precision; the arithmetic never has.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.terms.base import OperatorForm, Term
from lbfw._linear.gram import is_storable
from lbfw._linear.grid import Grid
from lbfw._memory import usable_memory
from lbfw._types import Array

# A slab has about this many numbers of x, so that what is made of it stays in cache.
_SLAB_SIZE = 1 << 15

# Slabs are cut along the first axis that is this long, or else along the longest.
_LONG_AXIS = 16

# The general methods hold about this many vectors like x, and like p.
_GENERAL_VECTORS = 40
_GENERAL_DUALS = 10

Index = tuple[Any, ...]


def _at(axis: int, part: slice) -> Index:
    return (slice(None),) * axis + (part,)


def _along(array: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return array[_at(axis, slice(start, stop))]


def _is_constant(x: Array) -> bool:
    return bool(x[0] == x[-1] and x.min() == x.max())


def _squares(part: Array) -> Array:
    """Return the sum of squares at each point, in double precision."""
    if part.shape[-2:] == (1, 1):  # for which this is the quicker
        return np.square(part[..., 0, 0], dtype=float)
    return np.einsum("...cw,...cw->...", part, part, dtype=float)


class GridTerm(Term):
    """Σ w_g ‖(D x)_g‖ with weights above zero, for entries of `width` real numbers.

    `weights` has one for each group, or one for all. `general` makes the same term from an operator
    and a norm, which only the general methods ask for.
    """

    def __init__(
        self,
        grid: Grid,
        gain: float,
        width: int,
        weights: Array,
        general: Callable[[], OperatorForm],
    ) -> None:
        x_size = math.prod(grid.shape) * width
        super().__init__(x_size, x_size * len(grid.axes), gain, is_norm=True)
        self.grid = grid.scaled(gain)
        self.width = width
        self.weights = weights
        self.groups_at_point = 1 if grid.isotropic else len(grid.axes)
        self.is_line = math.prod(grid.points) == max(grid.points)
        self._general = general
        self._slab_axis = int(np.minimum(grid.points, _LONG_AXIS).argmax())

    @property
    def _general_bytes(self) -> int:
        return 8 * (_GENERAL_VECTORS * self.x_size + _GENERAL_DUALS * self.size)

    @property
    def has_room_in_general(self) -> bool:
        """Whether the general methods would fit in memory."""
        return self._general_bytes <= usable_memory()

    @cached_property
    def _in_general(self) -> OperatorForm:
        _checks.require_memory(self._general_bytes, f"this problem of shape {self.grid.shape}")
        general = self._general()
        general.first = self.first
        return general

    def as_operators(self) -> OperatorForm:
        return self._in_general

    @property
    def has_free(self) -> bool:
        return False

    @property
    def cross_section(self) -> float:
        return self.x_size / max(self.grid.points)

    def shaped(self, x: Array) -> Array:
        """Return a view of shape (*points, channels, width)."""
        grid = self.grid
        if grid.channel_axis is None:
            return x.reshape(*grid.shape, 1, self.width)
        return np.moveaxis(x.reshape(*grid.shape, self.width), grid.channel_axis, -2)

    def shaped_dual(self, p: Array) -> Array:
        """Return a view of shape (*points, len(axes), channels, width)."""
        grid = self.grid
        return p.reshape(*grid.points, len(grid.axes), grid.channels, self.width)

    def shaped_weights(self, weights: Array) -> Array:
        """Return a view of shape (*points, groups_at_point)."""
        shape = (*self.grid.points, self.groups_at_point)
        return np.broadcast_to(weights, shape) if weights.size == 1 else weights.reshape(shape)

    def _slabs(self) -> Iterator[slice]:
        length = self.grid.points[self._slab_axis]
        thickness = max(_SLAB_SIZE * length // self.x_size, 1)
        return (slice(first, first + thickness) for first in range(0, length, thickness))

    def _on_slab(self, array: Array, slab: slice) -> Array:
        """Return a view of an array whose first axes are those of the points."""
        return array[_at(self._slab_axis, slab)]

    def _differences(self, x: Array, slab: slice) -> Iterator[Array]:
        """Yield D x on a slab, axis by axis."""
        here = self._on_slab(self.shaped(x), slab)
        for axis, factor in zip(self.grid.axes, self.grid.factors, strict=True):
            if axis == self._slab_axis:
                ahead = _along(self.shaped(x), axis, slab.start + 1, slab.stop + 1)
            else:
                ahead = _along(here, axis, 1, None)
            inside = _at(axis, slice(ahead.shape[axis]))
            difference = np.zeros(here.shape)
            np.subtract(ahead, here[inside], out=difference[inside])
            difference *= factor
            yield difference

    def _parts(self, p: Array, slab: slice) -> Array:
        """Return a view of p on a slab, axis by axis."""
        return np.moveaxis(self._on_slab(self.shaped_dual(p), slab), -3, 0)

    def _square_norms(
        self, parts: Iterator[Array] | Array, weights: Array, slab: slice
    ) -> Iterator[tuple[Array, Array]]:
        """Yield those of a slab's groups, given their parts by axis, with their weights."""
        squares = [_squares(part) for part in parts]
        while self.grid.isotropic and len(squares) > 1:
            squares[0] += squares.pop()
        if weights.size == 1:
            return ((each, weights[0]) for each in squares)
        weights = self._on_slab(self.shaped_weights(weights), slab)
        return ((each, weights[..., k]) for k, each in enumerate(squares))

    def value(self, x: Array) -> float:
        if _is_constant(x):
            return 0.0
        return sum(
            float((np.sqrt(squares, out=squares) * weights).sum())
            for slab in self._slabs()
            for squares, weights in self._square_norms(
                self._differences(x, slab), self.weights, slab
            )
        )

    def _largest_ratio(self, p: Array, limits: Array) -> float:
        ratios = [
            np.max(np.sqrt(squares if limit.ndim else squares.max()) / limit)
            for slab in self._slabs()
            for squares, limit in self._square_norms(self._parts(p, slab), limits, slab)
        ]
        return float(np.max(ratios))

    def dual_norm(self, p: Array) -> float:
        return self._largest_ratio(p, self.weights)

    def subtract_adjoint(self, v: Array, p: Array) -> None:
        grid = self.grid
        for slab in self._slabs():
            here = self._on_slab(self.shaped(v), slab)
            parts = self._parts(p, slab)
            for axis, factor, part in zip(grid.axes, grid.factors, parts, strict=True):
                if axis == self._slab_axis:
                    ahead = _along(self.shaped(v), axis, slab.start + 1, slab.stop + 1)
                else:
                    ahead = _along(here, axis, 1, None)
                inside = _at(axis, slice(ahead.shape[axis]))
                flow = np.multiply(part[inside], factor, dtype=float)
                here[inside] += flow
                ahead -= flow

    def adjoint_scale(self, p: Array) -> float:
        square = 0.0
        for slab in self._slabs():
            for factor, part in zip(self.grid.factors, self._parts(p, slab), strict=True):
                square += 2 * factor**2 * np.square(part, dtype=float).sum()
        return math.sqrt(square)

    def vanishes_at(self, x: Array, rounding: float) -> bool:
        return _is_constant(x) or not any(
            np.abs(difference).max() > rounding * math.sqrt(2) * factor
            for slab in self._slabs()
            for factor, difference in zip(
                self.grid.factors, self._differences(x, slab), strict=True
            )
        )

    @property
    def _flat_size(self) -> int:
        """The number of points that a flat x makes equal."""
        return math.prod(self.grid.points[axis] for axis in self.grid.axes)

    @property
    def nullity(self) -> int:
        return self.x_size // self._flat_size

    @property
    def knows_null_space(self) -> bool:
        return is_storable(self.nullity, self.x_size)

    def null_space(self) -> Array:
        return np.array([self.flat_with(unit) for unit in np.eye(self.nullity)])

    def null_coordinates(self, x: Array) -> Array:
        return self.shaped(x).sum(axis=self.grid.axes).ravel() / math.sqrt(self._flat_size)

    def flat_with(self, coordinates: Array) -> Array:
        flat = np.empty(self.x_size)
        shaped = self.shaped(flat)
        lengths = [1 if axis in self.grid.axes else n for axis, n in enumerate(shaped.shape)]
        shaped[...] = coordinates.reshape(lengths) / math.sqrt(self._flat_size)
        return flat

    def _potential(self, error: Array) -> Array:
        """Return the pseudoinverse of DᴴD times the error, in the memory of that."""
        from scipy import fft

        grid = self.grid
        options = {"axes": grid.own_axes, "norm": "ortho", "overwrite_x": True}
        spectrum = fft.dctn(error.reshape(*grid.shape, -1), **options)
        eigenvalues = grid.eigenvalues()
        eigenvalues.flat[0] = math.inf
        spectrum /= eigenvalues[..., None]
        return fft.idctn(spectrum, **options).ravel()

    def _plus_differences(self, p: Array, x: Array) -> Array:
        """p += D x"""
        for slab in self._slabs():
            for part, change in zip(self._parts(p, slab), self._differences(x, slab), strict=True):
                part += change
        return p

    def balanced(self, p: Array, error: Array) -> Array:
        potential = self._potential(error)
        return self._plus_differences(p.copy(), potential)

    @property
    def condition(self) -> float:
        grid = self.grid
        pairs = zip(grid.axes, grid.factors, strict=True)
        axes = [(grid.points[axis], factor) for axis, factor in pairs if grid.points[axis] > 1]
        least = min(((math.pi * factor / n) ** 2 for n, factor in axes), default=1.0)
        return sum(4 * factor**2 for _, factor in axes) / least
