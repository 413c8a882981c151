"""A set-up with its data in internal units, and the way back to the caller's terms."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._deadline import Deadline
from lbfw._functions.losses.ball import Equality
from lbfw._functions.terms.base import Term
from lbfw._kernels.vectors import extremes, norm
from lbfw._linear.properties import power_of_two
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._problem.free import fit_free
from lbfw._problem.problem import Point, Problem
from lbfw._problem.units import Units, interleaved
from lbfw._proof.certificate import Certificate
from lbfw._remote.chunks import Chunks
from lbfw._remote.operator import Remote, stays_remote
from lbfw._results.result import Result, Status
from lbfw._schedule.search import Outcome
from lbfw._setup.blind import require_finite_loss
from lbfw._setup.components import joined_start, layout_of
from lbfw._setup.data_term import DataTerm
from lbfw._setup.doubts import warn_of_readings
from lbfw._setup.layout import Layout, is_mapping, is_vector
from lbfw._setup.samples import as_data, samples
from lbfw._setup.setup import Setup
from lbfw._types import Array

# Under another loss, a ridge or a box, a good start may miss b by this many times its norm.
_FOREIGN_RESIDUAL = 1e3

# A y with a dual norm above this belongs to another problem.
_FOREIGN_DUAL_NORM = 10.0


def _gains(terms: tuple[Term, ...]) -> Array | float:
    """Return the gain of each entry of p, or one for all."""
    if not terms:
        return 1.0
    gains = [term.gain for term in terms]
    if all(isinstance(gain, float) and gain == gains[0] for gain in gains):
        return gains[0]
    return np.concatenate([np.full(term.size, term.gain) for term in terms])


def checked_start(value: Any, layout: Layout) -> Array:
    """Return the x of a caller's warm start."""
    if layout.members and is_mapping(value):
        value = joined_start(value, layout.members)
    x = _checks.numeric_array(value.x if isinstance(value, Result) else value, "warm_start")
    is_shaped = x.shape in (layout.x_shape, layout.penalty.shape)
    if not (is_shaped or is_vector(x.shape, layout.operator.input_shape)):
        raise ValueError(f"warm_start has shape {x.shape}, but x has shape {layout.x_shape}")
    _checks.require_finite(x, "warm_start")
    return x


class ScaledProblem:
    """`problem` is that of fitting the checked data b exactly, in `units` that bring b near 1."""

    def __init__(self, setup: Setup, b: Array) -> None:
        self.setup = setup
        self.b = b
        A = setup.model.A
        self._products_before = A.products()
        self.samples = setup.kept(b)
        require_finite_loss(setup, self.samples)
        data = interleaved(self.samples, setup.widths.y)
        gain = A.properties.gain
        least, largest = extremes(data)
        b_unit = power_of_two(max(largest, -least, setup.least_size / gain))
        if not 0 < b_unit * gain < math.inf:
            raise ValueError("the scales of A and b are so far apart that x is beyond float64")
        model = setup.model_in(b_unit * gain)
        self.units = Units(
            x=b_unit * gain,
            y=setup.weight_unit * gain,
            p=setup.weight_unit * _gains(model.terms),
            b=b_unit,
            widths=setup.widths,
            single=model.single,
            entries=setup.entry_units,
        )
        data = data / b_unit
        self.data_term = DataTerm(setup.loss, setup.sample_weights, self.samples, data, self.units)
        self.model = model
        self._data = data

    @cached_property
    def problem(self) -> Problem:
        """Its free fit may take long, so it waits until the clock runs."""
        free_fit = fit_free(self.model, self._data)
        return Problem(self.model, Equality(self._data), free_fit, self.units.as_returned)

    def unless_cut(self, outcome: Outcome, deadline: Deadline) -> Outcome:
        """Trust no work that was cut short, neither for this answer nor for a later one."""
        if not deadline.has_cut:
            return outcome
        self.model.memo.clear()
        proof = outcome.proof
        if outcome.ending is Ending.CONVERGED:
            proof = proof._replace(gap=math.inf, error=math.inf)
        return Outcome(proof, Ending.MAX_TIME)

    @classmethod
    def of(cls, A: Any, b: Any, penalty: Any, nan_policy: Any, **options: Any) -> "ScaledProblem":
        """Check a caller's arguments. The options are those of `Setup`."""
        data = as_data(b)
        if stays_remote(A):
            layout = Layout.of(Remote(Chunks(A)), data.shape, penalty)._replace(ours=False)
        else:
            layout = layout_of(A, data.shape, penalty, **options)
        warn_of_readings(layout, **options)
        data, keep = samples(data, nan_policy, layout, options.get("sample_weight"))
        return cls(Setup(layout, data.dtype, keep, **options), data)

    def fitted(self, noise_norm: float = 0.0, lam: float | None = None) -> Problem:
        """Return the problem with this loss, which is in the caller's units."""
        if lam:
            return self.problem.with_loss(self.data_term.cost(lam))
        if not (noise_norm or self.data_term.has_loss):
            return self.problem
        loss = self.data_term.constraint(noise_norm)
        if loss.b is self.problem.b:
            return self.problem.with_loss(loss)
        return self.problem.on(self.problem.model, loss, rounds=True)

    def start(self, value: Any) -> Point:
        """Return a caller's warm start in our terms, less any part that would mislead."""
        if value is None:
            return Point()
        x = checked_start(value, self.setup.layout)
        point = Point(x, *self._duals_of(value)) if isinstance(value, Result) else Point(x)
        with np.errstate(over="ignore", invalid="ignore"):  # the scales may be very far apart
            return self._usable(self.units.take(point))

    def _duals_of(self, earlier: Result) -> tuple[Array | None, Array | None]:
        """Return y and p, unless measurements have been added or the penalty has changed."""
        setup = self.setup
        if earlier.status is Status.INFEASIBLE or earlier.y.shape != setup.layout.y_shape:
            return None, None
        y = setup.kept(earlier.y)
        if not setup.model.terms:
            return y, None
        if earlier.p is None or earlier.p.size * setup.widths.p != setup.model.p_size:
            return None, None
        return y, earlier.p

    def _usable(self, start: Point) -> Point:
        problem = self.problem
        x = problem.g.project(problem.start_x(start))
        worst = problem.b_norm
        if not (self.data_term.is_plain and problem.model.is_norm):
            worst = _FOREIGN_RESIDUAL * max(worst, norm(problem.rest))
        fits = np.isfinite(x).all() and problem.residual_norm(x) <= worst
        start = start._replace(x=x if fits else None)
        if start.y is not None:
            v = problem.model.correlation(start.y, start.p)
            if np.isfinite(v).all() and problem.model.dual_norm(v, start.p) <= _FOREIGN_DUAL_NORM:
                return start
        return Point(start.x)

    def _count_products(self) -> list[int]:
        """Return those with A and with Aᴴ since the last result."""
        A = self.model.A
        if A.properties.remote is not None:
            return A.properties.remote.chunks.count_passes()
        now = A.products()
        # What is measured of an `Operator` belongs to it, not to the run that came first.
        measuring = (0, 0) if self.setup.layout.ours else A.properties.products
        before = self._products_before
        self._products_before = now
        return [now[0] - before[0] + measuring[0], now[1] - before[1] + measuring[1]]

    def penalty(self, proof: Certificate) -> float:
        """Return the caller's own, with what extreme weights add to the model's."""
        return (proof.penalty + self.model.neglected(proof.x)) * self.data_term.penalty_unit

    def values(
        self, proof: Certificate, lam: float | None, has_budget: bool = False
    ) -> dict[str, Any]:
        """Return a result's objective and penalty, at a caller's λ or under a constraint on b."""
        unit = self.data_term.penalty_unit
        penalty = self.penalty(proof)
        objective = penalty
        if lam == 0:
            objective = proof.objective * unit * self.data_term.lam_unit
        elif lam is not None:
            loss = (proof.objective - proof.penalty) * unit * lam
            objective = loss if has_budget else loss + lam * penalty
        return {"objective": objective, "penalty": penalty}

    def result(
        self,
        monitor: Monitor,
        proof: Certificate,
        status: Status,
        message: str,
        products: int = 0,
        **more: Any,
    ) -> Result:
        """Return the result, in the caller's units. It took so many `products` besides A's own."""
        layout = self.setup.layout
        keep = self.setup.keep
        p = proof.p
        if missing := self.model.p_size - (0 if p is None else p.size):  # as at λ = 0
            p = np.append(np.zeros(missing), () if p is None else p)
        x, y, p = self.units.export(Point(proof.x, proof.y, p))
        assert x is not None
        assert y is not None
        if self.setup.is_held is not None:  # which a start may have left nonzero
            x[self.setup.is_held] = 0
        if keep is not None:
            with_gaps = np.zeros(keep.size, y.dtype)
            with_gaps[keep] = y
            y = with_gaps
        n_matvec, n_rmatvec = (products + count for count in self._count_products())
        if self.model.A.properties.is_remote:
            message += f"; passes over A: {n_matvec + n_rmatvec}"
        return Result(
            x=x.reshape(layout.x_shape),
            y=y.reshape(layout.y_shape),
            p=p,
            status=status,
            message=message,
            residual_norm=proof.residual_norm * self.data_term.residual_unit,
            gap=proof.gap,
            time=monitor.seconds_spent,
            nit=monitor.nit,
            n_matvec=n_matvec,
            n_rmatvec=n_rmatvec,
            history=monitor.history(self.units.b),
            history_estimated=monitor.estimated_rows(),
            _shape=layout.own_shape,
            _part_forms=layout.part_forms,
            **more,
        )
