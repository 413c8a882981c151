"""One function φ(K z + c) of the augmented Lagrangian, where z is x on the working set.

Its gradient is Kᵀp, with p the prox of σ φ* at v = p₀ + σ (K z + c). Its Hessian is σ Kᵀ J K, with
J the derivative of that prox. Differences give J, so a function needs to say nothing more.
"""

import numpy as np

from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.base import Regulariser
from lbfw._kernels.vectors import TINY
from lbfw._linear.dense_factors import gram_matrix
from lbfw._methods.splitting import Multiplier
from lbfw._types import Array

# Differences are taken over this share of the size of the numbers.
_DIFFERENCE = 1e-6

# A derivative under this is their rounding.
_FLAT = 1e-9


class Block:
    """`dual` is the p of `argument`, which is v."""

    def __init__(self, function: Misfit | Regulariser, dual: Array, step: float) -> None:
        self.function = function
        self.dual = dual
        self.step = step
        self.matrix = np.empty((dual.size, 0))  # K

    def apply(self, z: Array) -> Array:
        return self.matrix @ z

    def adjoint(self, p: Array) -> Array:
        return p @ self.matrix

    @property
    def multiplier(self) -> Multiplier:
        return Multiplier(self.dual, self.step)

    def dual_at(self, argument: Array) -> Array:
        """Return the prox, in the memory of its argument."""
        self.function.prox_conjugate(argument, self.step)
        return argument

    def centre(self, image: Array) -> None:
        """Take the present dual as p₀, where K z + c is this."""
        self.last_dual = self.dual
        self.argument = self.dual
        self.move(image)

    def move(self, change: Array) -> None:
        """Follow a change of K z. Adding it up keeps the rounding of σ K z out of the gradient."""
        self.argument = self.argument + self.step * change
        self.dual = self.dual_at(self.argument.copy())

    def _typical(self) -> float:
        return float(np.abs(self.dual if self.dual.any() else self.argument).mean()) + TINY

    def _diagonal(self) -> Array:
        """Return J, which has no other entries."""
        change = _DIFFERENCE * (np.abs(self.argument) + self._typical())
        return (self.dual_at(self.argument + change) - self.dual) / change

    def _response(self, direction: Array, size: float) -> Array:
        """Return J times a direction."""
        length = size / (np.abs(direction).max() + TINY)
        ahead = self.dual_at(self.argument + length * direction)
        return (ahead - self.dual_at(self.argument - length * direction)) / (2 * length)

    def _by_columns(self, columns: Array) -> Array:
        size = _DIFFERENCE * np.sqrt(self._typical() * np.abs(self.argument).max()) + TINY
        return np.array([self._response(column, size) for column in columns])

    def add_hessian(self, hessian: Array) -> None:
        if self.function.is_entrywise:
            diagonal = self._diagonal()
            curved = np.flatnonzero(diagonal > _FLAT)
            rows = self.matrix[curved]
            rows *= np.sqrt(self.step * diagonal[curved])[:, None]
            hessian += gram_matrix(rows)
        else:
            product = self._by_columns(self.matrix.T) @ self.matrix
            hessian += self.step / 2 * (product + product.T)


class OwnBlock(Block):
    """g, whose K puts z among zeros."""

    entries: Array

    def apply(self, z: Array) -> Array:
        x = np.zeros(self.dual.size)
        x[self.entries] = z
        return x

    def adjoint(self, p: Array) -> Array:
        return p[self.entries]

    def add_hessian(self, hessian: Array) -> None:
        if self.function.is_entrywise:
            diagonal = self._diagonal()[self.entries]
            hessian[np.diag_indices_from(hessian)] += self.step * diagonal * (diagonal > _FLAT)
        else:
            units = np.zeros((self.entries.size, self.dual.size))
            units[np.arange(self.entries.size), self.entries] = 1
            product = self._by_columns(units)[:, self.entries]
            hessian += self.step / 2 * (product + product.T)
