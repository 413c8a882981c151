"""All of a call but its data and their loss."""

import math
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.bound import Bound
from lbfw._functions.regulariser import Regulariser
from lbfw._functions.separable import Separable
from lbfw._kernels.vectors import EPSILON
from lbfw._operators.base import Operator
from lbfw._penalties import binding
from lbfw._penalties.penalty import Penalty
from lbfw._problem.gram import Gram, decompose
from lbfw._problem.linear_map import LinearMap
from lbfw._problem.model import Model
from lbfw._problem.properties import Properties, power_of_two
from lbfw._problem.term import Term
from lbfw._problem.units import Widths
from lbfw._setup.layout import Layout
from lbfw._setup.samples import rows_of
from lbfw._types import Array

#: The tolerance by default.
TOL = 1e-4

# The most vectors of length m + n that a matrix-free solve holds at once.
_VECTORS = 16

# From this tolerance on, single precision data is iterated on with single precision transforms.
_NARROW_TOL = 1e-4

# A weight under this share of the median one is rounding, as a constant's deviation is.
_NEGLIGIBLE_WEIGHT = 8 * EPSILON


def _widths(operator: Operator, dtype: np.dtype[Any], real: bool) -> tuple[int, int]:
    """Return the real numbers in an entry of x, and in one of b."""
    complex_b = dtype.kind == "c"
    complex_x = complex_y = operator.dtype.kind == "c" or complex_b
    if operator._domains:
        complex_x, complex_y = operator._domains
    return 2 if complex_x and not real else 1, 2 if complex_y or complex_b else 1


def analysis_map(penalty: Penalty, x_width: int) -> tuple[LinearMap, Gram]:
    """Return a penalty's D, having tested its adjoint, and DᴴD, having tested any claim on it."""
    operator = penalty._operator
    assert operator is not None
    D = LinearMap(Properties.of(operator, x_width, 2 if operator.dtype.kind == "c" else x_width))
    key = "gram", x_width
    if key not in penalty._memo:
        penalty._memo[key] = decompose(D, penalty._gram, repr(penalty))
    return D, Gram(penalty._memo[key], D.n)


def _neglect_tiny_weights(g: Separable, model: Model) -> None:
    """Make a group free if no y could show its weight, unless its columns are as small."""
    is_tiny = (g.weights > 0) & (g.weights < _NEGLIGIBLE_WEIGHT)
    if is_tiny.any():
        sizes = model.group_norms / model.A.properties.column_norm
        is_tiny &= g.weights < _NEGLIGIBLE_WEIGHT * sizes * math.sqrt(model.A.m)
        g.neglected_weight = float(g.weights[is_tiny].max(initial=0.0))
        g.weights[is_tiny] = 0


class Setup:
    """A checked `Model`, which serves one thread for any number of b.

    Attributes
    ----------
    keep : ndarray or None
        Which samples of b are used, unless all are.
    weight_unit : float
        What the caller's weights have been divided by.
    """

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype[Any],
        keep: Array | None = None,
        *,
        weights: Any = None,
        nonneg: Any = False,
        real: Any = False,
        tol: float = 0.0,
    ) -> None:
        self.layout = layout
        self.keep = keep
        self.weight_unit = 1.0
        self._dtype = dtype
        self._options = {"weights": weights, "nonneg": nonneg, "real": real, "tol": tol}
        operator = layout.operator if keep is None else rows_of(layout.operator, keep)
        nonneg = _checks.flag(nonneg, "nonneg")
        x_width, y_width = _widths(operator, dtype, _checks.flag(real, "real") or nonneg)
        size = 8.0 * _VECTORS * y_width * sum(operator.shape)
        _checks.require_memory(size, f"A of shape {operator.shape}")

        g, terms = self._penalty(operator, x_width, 0.0 if nonneg else -math.inf)
        properties = Properties.of(operator, x_width, y_width, isinstance(g, Separable))
        single = dtype.char in "fF" and (layout.ours or properties.is_single)
        A = LinearMap(properties, narrow=single and tol >= _NARROW_TOL)
        self.model = Model(A, g, terms, single)
        self.widths = Widths(x_width, y_width, terms[0].D.properties.y_width if terms else 1)
        if weights is not None and self.model.separable is not None:
            _neglect_tiny_weights(self.model.separable, self.model)

    def _penalty(
        self, operator: Operator, width: int, lower: float
    ) -> tuple[Regulariser, tuple[Term, ...]]:
        """Return g and the terms."""
        penalty = self.layout.penalty
        n = operator.shape[1]
        if penalty._functions:
            if self._options["weights"] is not None or lower == 0:
                name = "nonneg" if self._options["weights"] is None else "weights"
                raise ValueError(f"{name} has no meaning with {penalty!r}; leave it out")
            return binding.plugin_norm(penalty, n, width), ()
        if penalty._operator is None:
            weights = self._weights(n, operator.input_shape)
            return binding.group_norm(penalty, width, weights, lower), ()
        D, gram = analysis_map(penalty, width)
        weights = self._weights(penalty._operator.shape[0], penalty.shape)
        h = binding.group_norm(penalty, D.properties.y_width, weights, -math.inf)
        return Bound(D.n, lower), (Term(h, D, gram),)

    def _weights(self, size: int, shape: tuple[int, ...] | None) -> Array:
        """Return a weight for each group, in a unit that brings their median near 1."""
        penalty = self.layout.penalty
        given = self._options["weights"]
        weights = binding.group_weights(penalty, size, given, (shape, penalty._weights_shape))
        if given is not None and weights.any():
            self.weight_unit = power_of_two(np.median(weights[weights > 0])) / 2
            weights /= self.weight_unit
        return weights

    def on_rows(self, keep: Array) -> "Setup":
        """Return the same set-up on some of the rows that this one has."""
        layout = self.layout._replace(operator=self.model.A.properties.operator)
        other = Setup(layout, self._dtype, keep, **self._options)
        other.model.A.count_with(self.model.A)
        return other
