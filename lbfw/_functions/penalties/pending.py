"""A penalty that waits to learn the shape of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from lbfw._functions.penalties.grouping import Shape
from lbfw._functions.penalties.groups import lists_rows
from lbfw._functions.penalties.part import Part, Summands


class Built(Protocol):
    """What it needs of a `Penalty`, which is made of parts and so comes after them."""

    _summands: Summands

    def _for_shape(self, shape: Shape) -> Built: ...

    def _for_channels(self, shape: Shape) -> Built: ...


class PendingPart(Part):
    """It stands for what `build` returns, which may be a sum, or wait in its turn."""

    is_pending = True

    def __init__(self, name: str, build: Callable[[Shape], Built], listed: int = 0) -> None:
        super().__init__(name, None)
        self._build = build
        self.listed = listed

    def _built(self, shape: Shape) -> Built:
        if shape not in self._memo:
            self._memo[shape] = self._build(shape)._for_shape(shape)
        return self._memo[shape]

    def for_shape(self, shape: Shape) -> Summands:
        return self._built(shape)._summands

    def for_channels(self, shape: Shape) -> Summands:
        if lists_rows(self, shape):
            return self._built(shape[:-1])._for_channels(shape)._summands
        return self.for_shape(shape)
