"""An operator's products, bound for one thread and counted."""

import math
from functools import cached_property
from operator import itemgetter

import numpy as np

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._kernels.vectors import dot
from lbfw._linear.properties import Properties, not_finite
from lbfw._linear.stored import DenseMatrix
from lbfw._operators.wiring import Calls, Scratch
from lbfw._remote.operator import Remote
from lbfw._types import Array

_count = itemgetter(0)


class LinearMap:
    """The real m x n matrix that `properties` describes."""

    def __init__(self, properties: Properties, narrow: bool = False) -> None:
        self.properties = properties
        self.m = properties.m
        self.n = properties.n
        self._counters: tuple[list[memoryview], list[memoryview]] = [], []
        self._scratch = Scratch()
        self._is_narrow = narrow
        self._exact: Calls | None = None

    @property
    def exact(self) -> Calls:
        """The products in full precision, which alone may serve a proof."""
        if self._exact is None:  # some routes need none
            self._exact = self.counted(self.properties.bind(None, self._scratch))
        return self._exact

    @property
    def forward(self) -> Call:
        return self.exact[0]

    @property
    def adjoint(self) -> Call:
        return self.exact[1]

    @property
    def fast(self) -> Calls:
        """The products that iterations may use: `narrow` if that was asked for."""
        return self.narrow if self._is_narrow else self.exact

    @cached_property
    def narrow(self) -> Calls:
        """The products with their large transforms in single precision."""
        if self.properties.narrowed is None:
            return self.exact
        return self.counted(self.properties.bind(self.properties.narrowed, self._scratch))

    def counted(self, calls: Calls) -> Calls:
        """Include a product and its adjoint in `products`, and return them."""
        self._counters[0].append(calls[0].counter)
        self._counters[1].append(calls[1].counter)
        return calls

    def count_adjoint(self, call: Call) -> None:
        self._counters[1].append(call.counter)

    def count_with(self, other: "LinearMap") -> None:
        """Add this map's products, past and future, to another's."""
        for mine, theirs in zip(self._counters, other._counters, strict=True):
            theirs += mine
        self._counters = other._counters

    def products(self) -> tuple[int, int]:
        """Count the products with A and with Aᴴ so far, on all columns or on some."""
        forwards, adjoints = self._counters
        return sum(map(_count, forwards)), sum(map(_count, adjoints))

    def matvec(self, x: Array) -> Array:
        """Return A x."""
        return self._apply(self.forward, x, self.m)

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy."""
        return self._apply(self.adjoint, y, self.n)

    def _apply(self, call: Call, vector: Array, length: int) -> Array:
        out = np.empty(length)
        call(vector, out)
        if math.isfinite(dot(out, out)):  # the quickest test
            return out
        if not np.isfinite(out).all() and np.isfinite(vector).all():
            raise not_finite(self.properties.operator)
        return out

    @property
    def column_cost(self) -> float:
        """Roughly the nanoseconds that `columns` takes for each."""
        if self.properties.has_cheap_columns:
            return _costs.FETCH * self.m + self.n
        return self.properties.product_cost + _costs.CALL

    def columns(self, entries: Array) -> Array:
        """Return these columns, as the rows of a matrix."""
        properties = self.properties
        matrix = properties.remote or properties.matrix
        dtype = properties.operator.dtype
        is_whole = properties.channels == 1 and (dtype.kind == "c") == (properties.y_width == 2)
        if isinstance(matrix, DenseMatrix | Remote) and is_whole:
            chosen, parts = np.divmod(entries, properties.x_width)
            phases = np.array([1, 1j][: properties.x_width])[parts, None]
            factors = properties.gain * phases
            return np.multiply(matrix.columns(chosen), factors, dtype=dtype, order="C").view(float)
        if properties.design is not None:
            chosen, places = np.unique(entries, return_inverse=True)
            part = properties.design.on_columns(chosen).times(properties.gain)
            return part.matvecs(np.eye(chosen.size)[places])
        rows = np.empty((entries.size, self.m))
        unit = np.zeros(self.n)
        for row, j in zip(rows, entries.tolist(), strict=True):
            unit[j] = 1
            self.forward(unit, row)
            unit[j] = 0
        return rows
