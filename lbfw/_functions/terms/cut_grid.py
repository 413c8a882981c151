"""Total variation with some weights of zero, whose differences are free.

They *cut* the grid, perhaps into more *pieces*, on each of which a flat x has one value.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lbfw._functions.terms.grid import GridTerm
from lbfw._kernels.vectors import EPSILON, dot
from lbfw._linear.gram import is_storable
from lbfw._types import Array

# Conjugate gradients end once they leave this share of the error,
_LEFT = 1e3 * EPSILON

# or after this many steps. A few cuts take about ten, and long ones a hundred.
_MOST_STEPS = 500


class CutGridTerm(GridTerm):
    """It has a weight for each group."""

    @property
    def has_free(self) -> bool:
        return True

    @cached_property
    def _is_charged(self) -> Array:
        """Which differences have a weight, in the shape (*points, len(axes))."""
        shape = *self.grid.points, len(self.grid.axes)
        return np.broadcast_to(self.shaped_weights(self.weights) > 0, shape)

    def weighted(self, z: Array) -> Array:
        return (self.shaped_dual(z) * self._is_charged[..., None, None]).ravel()

    def dual_norm(self, p: Array) -> float:
        return self._largest_ratio(p, np.where(self.weights > 0, self.weights, math.inf))

    def _differences(self, x: Array, slab: slice) -> Iterator[Array]:
        masks = np.moveaxis(self._on_slab(self._is_charged, slab), -1, 0)
        for difference, mask in zip(super()._differences(x, slab), masks, strict=True):
            difference *= mask[..., None, None]
            yield difference

    @cached_property
    def _pieces(self) -> Any:
        """A sparse matrix whose orthonormal rows are each constant on the points of one piece."""
        from scipy.sparse import coo_array, csgraph, csr_array

        count = math.prod(self.grid.points)
        places = np.arange(count).reshape(self.grid.points)
        edges = []
        for k, axis in enumerate(self.grid.axes):
            line = np.moveaxis(places, axis, 0)
            is_joined = np.moveaxis(self._is_charged[..., k], axis, 0)[:-1]
            edges.append([line[:-1][is_joined], line[1:][is_joined]])
        tails, heads = np.hstack(edges)
        graph = coo_array((np.ones(tails.size), (tails, heads)), shape=(count, count))
        _, labels = csgraph.connected_components(graph, directed=False)
        return csr_array((np.bincount(labels)[labels] ** -0.5, (labels, places.ravel())))

    @property
    def _planes(self) -> int:
        """The real numbers at each point."""
        return self.grid.channels * self.width

    def _on_pieces(self, x: Array) -> Array:
        return (self._pieces @ self.shaped(x).reshape(-1, self._planes)).ravel()

    def _from_pieces(self, coordinates: Array) -> Array:
        flat = np.empty(self.x_size)
        shaped = self.shaped(flat)
        shaped[...] = (self._pieces.T @ coordinates.reshape(-1, self._planes)).reshape(shaped.shape)
        return flat

    @property
    def knows_null_space(self) -> bool:
        """If there are too many pieces, it gives only the x that are flat without the cuts."""
        return is_storable(self._pieces.shape[0] * self._planes, self.x_size)

    @property
    def nullity(self) -> int:
        return self._pieces.shape[0] * self._planes if self.knows_null_space else super().nullity

    def null_coordinates(self, x: Array) -> Array:
        return self._on_pieces(x) if self.knows_null_space else super().null_coordinates(x)

    def flat_with(self, coordinates: Array) -> Array:
        flat_with = self._from_pieces if self.knows_null_space else super().flat_with
        return flat_with(coordinates)

    def _potential(self, error: Array) -> Array:
        """Solve by conjugate gradients, preconditioned by the grid without the cuts."""
        potential = np.zeros(self.x_size)
        direction = np.zeros(self.x_size)
        goal = _LEFT**2 * dot(error, error)
        last_pairing = math.inf
        for _ in range(_MOST_STEPS):
            error -= self._from_pieces(self._on_pieces(error))
            if not dot(error, error) > goal:
                break
            preconditioned = super()._potential(error.copy())
            pairing = dot(error, preconditioned)
            direction = preconditioned + pairing / last_pairing * direction
            last_pairing = pairing
            flow = self._plus_differences(np.zeros(self.size), direction)
            length = pairing / dot(flow, flow)
            potential += length * direction
            self.subtract_adjoint(error, length * flow)
        return potential
