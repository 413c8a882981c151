"""Weak duality, in NumPy alone. With r = b − A x, and v = Aᴴy − Σ Dᴴp, every x that is allowed has

    loss(r) / λ + g(x) + Σ h(D x)  ≥  Re⟨b, y⟩ − loss*(λ y) / λ − g*(v) − Σ h*(p).

A star marks a conjugate. Where a vector lies outside the domain of one, the part that is outside
must be rounding, and what it could cost at x is taken off the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, Any]
Function = Callable[[Array], Any]


class Map(NamedTuple):
    """A linear map of flat vectors."""

    forward: Function
    adjoint: Function


class Conjugate(NamedTuple):
    value: float
    outside: Array  # for each entry of the vector, how far it is from the domain


def _times(weights: Array, sizes: Array) -> float:
    """An infinite weight on a size of zero costs nothing."""
    return float(np.sum(np.where(sizes > 0, weights, 0.0) * sizes))


def gradient(shape: tuple[int, ...], factors: dict[int, float], channel_axis: int | None) -> Map:
    """Return forward differences along the axes that have factors, as (*points, axis, channel)."""
    shape, channel_axis = (
        ((*shape, 1), len(shape)) if channel_axis is None else (shape, channel_axis)
    )
    points = shape[:channel_axis] + shape[channel_axis + 1 :]

    def forward(x: Array) -> Array:
        x = np.moveaxis(x.reshape(shape), channel_axis, -1)
        steps = [c * np.diff(x, axis=a, append=x.take([-1], a)) for a, c in factors.items()]
        return np.stack(steps, axis=-2).ravel()

    def adjoint(p: Array) -> Array:
        planes = np.moveaxis(p.reshape(*points, len(factors), -1), -2, 0)
        x = sum(
            -c * np.diff(np.delete(plane, -1, a), axis=a, prepend=0, append=0)
            for plane, (a, c) in zip(planes, factors.items(), strict=True)
        )
        return np.moveaxis(np.asarray(x), -1, channel_axis).ravel()

    return Map(forward, adjoint)


@dataclass
class Lengths:
    """Σ w ‖z_g‖, where each entry has the number of its group."""

    weights: Array
    numbers: Array

    def _lengths(self, z: Array) -> Array:
        unit = np.abs(z).max() or 1.0
        return np.asarray(unit * np.sqrt(np.bincount(self.numbers, np.abs(z / unit) ** 2)))

    def value(self, z: Array) -> float:
        return _times(self.weights, self._lengths(z))

    def conjugate(self, p: Array) -> Conjugate:
        lengths = self._lengths(p)
        shares = np.maximum(lengths - self.weights, 0) / np.where(lengths > 0, lengths, 1.0)
        return Conjugate(0.0, shares[self.numbers] * np.abs(p))


@dataclass
class Norm:
    """N(w z), for a plugin's norm N."""

    weights: Array
    norm: Function
    dual_norm: Function

    def value(self, z: Array) -> float:
        return float(self.norm(self.weights * z))

    def conjugate(self, p: Array) -> Conjugate:
        is_free = self.weights == 0
        size = self.dual_norm(np.where(is_free, 0, p) / np.where(is_free, 1, self.weights))
        return Conjugate(0.0, np.abs(p) * np.where(is_free, 1, 1 - 1 / max(size, 1)))


@dataclass
class Net:
    """Σ w |z| + ρ |z|² / 2, for z between two bounds."""

    weights: Any = 0.0
    ridges: Any = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf

    def value(self, z: Array) -> float:
        return _times(self.weights, np.abs(z)) + _times(self.ridges, np.abs(z) ** 2) / 2

    def conjugate(self, p: Array, rounding: Array | float = 0.0) -> Conjugate:
        """A pull that is within `rounding` is not followed to a bound, which may be very far."""
        p = np.abs(p) if np.iscomplexobj(p) else p
        pull = p - np.clip(p, -self.weights, self.weights)
        end = np.where(pull > 0, self.upper, self.lower)
        is_linear = np.broadcast_to(self.ridges == 0, p.shape)
        is_outside = is_linear & (np.isinf(end) | (np.abs(pull) <= rounding))
        unbounded = np.where(is_linear, end, pull / np.where(is_linear, 1, self.ridges))
        z = np.clip(np.where(is_outside, 0, unbounded), self.lower, self.upper)
        return Conjugate(float(p @ z) - self.value(z), np.where(is_outside, np.abs(pull), 0.0))


@dataclass
class Cost:
    """A plugin's loss of each residual, less the least that it can be."""

    values: Function
    conjugates: Function
    slopes: tuple[Array, Array]
    domain: tuple[Array, Array]
    size: int  # the number of samples

    def __post_init__(self) -> None:
        self._least = -self.conjugates(np.zeros(self.size))

    def value(self, r: Array) -> Array:
        r = np.abs(r) if np.iscomplexobj(r) else r
        return np.asarray(self.values(r.clip(*self.domain)) - self._least)

    def miss(self, r: Array) -> Array:
        return np.asarray(r.real - r.real.clip(*self.domain))

    def conjugate(self, q: Array) -> tuple[Array, Array]:
        q = np.abs(q) if np.iscomplexobj(q) else q
        inside = q.clip(*self.slopes)
        return self.conjugates(inside) + self._least, np.abs(q - inside)


@dataclass
class Squares:
    """Half the squared distance from each residual to an interval, by default that of zero."""

    least: Any = 0.0
    most: Any = 0.0

    def miss(self, r: Array) -> Array:
        return np.asarray(r - r.real.clip(self.least, self.most))

    def value(self, r: Array) -> Array:
        return np.asarray(np.abs(self.miss(r)) ** 2 / 2)

    def support(self, q: Array) -> tuple[Array, Array]:
        """Return the largest q r within the interval, and how far q is from making that finite."""
        end = np.where(q.real > 0, self.most, self.least)
        is_finite = np.isfinite(end)
        return q.real * np.where(is_finite, end, 0), np.abs(q.real) * ~is_finite

    def conjugate(self, q: Array) -> tuple[Array, Array]:
        support, outside = self.support(q)
        return np.abs(q) ** 2 / 2 + support, outside
