"""A set-up with its data, and the way back to the caller's terms."""

import math
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._problem.fit import Fit
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._problem.start import usable
from lbfw._problem.survey import power_of_two
from lbfw._problem.units import Units, interleaved
from lbfw._proof.certificate import Certificate
from lbfw._results.result import Result, Status
from lbfw._setup.layout import is_vector
from lbfw._setup.setup import Setup
from lbfw._types import Array

# Beyond this factor of the problem's own scale, the square of λ leaves the range of a float.
_EXTREME = 1e140


class Posed:
    """`problem` is that of fitting the checked data b exactly."""

    def __init__(self, setup: Setup, b: Array) -> None:
        self.setup, model = setup, setup.model
        self._before = model.products()
        b = b.reshape(-1) if setup.keep is None else b.reshape(-1)[setup.keep]
        self.samples, data = b, interleaved(b, setup.widths[1])
        b_unit, gain = power_of_two(max(data.max(), -data.min())), model.survey.gain
        y_unit = setup.weight_unit * gain / (1.0 if model.analysis is None else model.analysis.gain)
        if not 0 < b_unit * gain < math.inf:
            raise ValueError("the scales of A and b are so far apart that x is beyond float64")
        self.units = Units(
            b_unit * gain, y_unit, setup.weight_unit, b_unit, setup.widths, model.single
        )
        data = data / b_unit
        b_norm = math.sqrt(np.einsum("i,i", data, data))
        self.problem = Problem(model, data, b_norm, Fit(), self.units.as_returned)

    def fitted(self, noise_norm: float = 0.0, lam: float = 0.0) -> Problem:
        """Return the problem with this fit, which is in the caller's units."""
        if not (noise_norm or lam):
            return self.problem
        if lam and lam / self.units.lam < 1 / _EXTREME:
            raise ValueError(f"lam={lam:g} is as good as zero for this A and b; leave it out")
        return self.problem.changed(
            fit=Fit(noise_norm / self.units.b, min(lam / self.units.lam, _EXTREME))
        )

    def start(self, value: Any) -> Point:
        """Return a caller's warm start in our terms, less any part that would mislead."""
        if value is None:
            return Point()
        layout, analysis, keep = self.setup.layout, self.setup.model.analysis, self.setup.keep
        x, y, p = (value.x, value.y, value.p) if isinstance(value, Result) else (value, None, None)
        x, shape = _checks.numeric_array(x, "warm_start"), layout.operator.input_shape
        if not (is_vector(x.shape, shape) or x.shape in (layout.x_shape, layout.penalty.shape)):
            raise ValueError(f"warm_start has shape {x.shape}, but x has shape {layout.x_shape}")
        _checks.require_finite(x, "warm_start")
        if y is not None and value.status is Status.INFEASIBLE:  # it proves only that
            y = p = None
        if y is not None:  # measurements may have been added, or the penalty changed
            y = y.reshape(-1)[... if keep is None else keep] if y.shape == layout.y_shape else None
            p = p if analysis and p is not None and p.size * analysis.width == analysis.m else None
        with np.errstate(over="ignore", invalid="ignore"):
            return usable(self.problem, self.units.take(Point(x, y, p)))

    def result(
        self, monitor: Monitor, proof: Certificate, status: Status, message: str, **more: Any
    ) -> Result:
        """Return the result, in the caller's units."""
        setup, layout, (x, y, p) = self.setup, self.setup.layout, self.units.export(proof.point)
        if setup.keep is not None:
            kept, y = y, np.zeros(setup.keep.size, y.dtype)
            y[setup.keep] = kept
        # The survey of an `Operator` belongs to it, not to the run that happened to come first.
        surveyed, now = (
            (0, 0) if layout.ours else setup.model.survey.products,
            setup.model.products(),
        )
        counts = [surveyed[k] + now[k] - self._before[k] for k in range(2)]
        self._before = now
        return Result(
            x=x.reshape(layout.x_shape),
            y=y.reshape(layout.y_shape),
            p=p,
            status=status,
            message=message,
            residual_norm=proof.residual_norm * self.units.b,
            gap=proof.gap,
            nit=monitor.nit,
            n_matvec=counts[0],
            n_rmatvec=counts[1],
            history=monitor.history(self.units.b),
            _shape=layout.penalty.shape or layout.operator.input_shape,
            **more,
        )
