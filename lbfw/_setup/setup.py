"""All of a call but its data and their fit."""

from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._penalties import binding
from lbfw._problem.analysis import Analysis
from lbfw._problem.model import Model
from lbfw._problem.survey import Survey, power_of_two
from lbfw._setup.layout import Layout
from lbfw._setup.samples import rows_of
from lbfw._types import Array

#: The tolerance by default.
TOL = 1e-4

# The most vectors of length m + n that a matrix-free solve holds at once.
_VECTORS = 16

# From this tolerance on, single precision data is iterated on with single precision transforms.
_NARROW_TOL = 1e-4


class Setup:
    """A checked `Model`, which serves one thread for any number of b."""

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
        self.layout, self.keep, penalty = layout, keep, layout.penalty
        self._options = {"weights": weights, "nonneg": nonneg, "real": real, "tol": tol}
        self._dtype, operator = (
            dtype,
            layout.operator if keep is None else rows_of(layout.operator, keep),
        )
        nonneg, real = _checks.flag(nonneg, "nonneg"), _checks.flag(real, "real")
        complex_x, complex_y = (
            operator._domains or (operator.dtype.kind == "c" or dtype.kind == "c",) * 2
        )
        x_width, y_width = (
            1 + (complex_x and not (real or nonneg)),
            1 + (complex_y or dtype.kind == "c"),
        )
        _checks.require_memory(
            8.0 * _VECTORS * y_width * sum(operator.shape), f"A of shape {operator.shape}"
        )

        analysis = None if penalty._operator is None else Analysis(penalty, x_width, nonneg)
        if analysis is None:
            shapes: Any = operator.input_shape, penalty._weights_shape
            groups = binding.bind(penalty, operator.shape[1], x_width, weights, nonneg, shapes)
        else:
            size, shapes = analysis.m // analysis.width, (penalty.shape, penalty._weights_shape)
            groups = binding.bind(penalty, size, analysis.width, weights, False, shapes)
        self.weight_unit = 1.0
        if weights is not None and groups.weights.any():
            self.weight_unit = power_of_two(np.median(groups.weights[groups.weights > 0])) / 2
            groups.weights /= self.weight_unit

        survey = Survey.of(operator, x_width, y_width, analysis is None and groups.count > 0)
        single = dtype.char in "fF" and (layout.ours or operator._single)
        self.model = Model(survey, groups, analysis, single, single and tol >= _NARROW_TOL)
        self.widths = x_width, y_width, 1 if analysis is None else analysis.width

    def on_rows(self, keep: Array) -> "Setup":
        """Return the same set-up on some of the rows that this one has."""
        layout = self.layout._replace(operator=self.model.survey.operator)
        other = Setup(layout, self._dtype, keep, **self._options)
        other.model.count_with(self.model)
        return other
