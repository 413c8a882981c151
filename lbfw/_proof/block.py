"""The certificate of many answers at once, for a penalty that is a sum over groups.

It is `certificate` for that case, with the same fresh products and the same bound on rounding, in
one compiled loop. Where that needs a search or a probe, this makes a stricter test instead. What it
cannot prove is left to that.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.losses.base import LowerBound
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.elastic import Elastic
from lbfw._kernels.vectors import EPSILON, TINY, combine, dot, norm, rescale, update
from lbfw._linear.design import Design
from lbfw._linear.span import Span
from lbfw._linear.stacked import Stacked
from lbfw._problem.block import Problems, dense_constraints
from lbfw._problem.feasible import at_anchor, is_forced
from lbfw._problem.free import free_span
from lbfw._problem.model import Model, per_model
from lbfw._problem.rows import ORDINARY_SPREAD
from lbfw._proof.certificate import Certificate, largest_column_ratio
from lbfw._proof.measures import least_unit_share, rounding_share
from lbfw._types import Array, Matrix, Vector


class Certificates(NamedTuple):
    """The fields of a `Certificate`, with a row or an entry for each problem."""

    x: Array
    y: Array
    p: Array | None
    residual_norm: Array
    violation: Array
    objective: Array
    gap: Array
    gap_unit: Array
    error: Array
    lam: Array
    penalty: Array
    is_free: Array

    def of(self, j: int) -> Certificate:
        *numbers, is_free = (measure.item(j) for measure in self[3:])
        p = None if self.p is None else self.p[j]
        return Certificate._make((self.x[j], self.y[j], p, *numbers, bool(is_free), 0.0))

    def some(self, rows: Array | list[int]) -> "Certificates":
        if len(rows) == len(self.x):
            return self
        return Certificates._make(None if each is None else each[rows] for each in self)


class Products(NamedTuple):
    """Answers as the caller will receive them, with their fresh products, a row for each."""

    x: Array
    residuals: Array
    y: Array
    v: Array  # Aᴴy
    p: Array | None


class _Pull(NamedTuple):
    """Of v on some entries, but for those that it pushes against a bound."""

    size: float  # in the units of y
    hidden: float  # what it could add to the gap


# Under this penalty, the squares of x and of a violation may be lost.
_LEAST_UNIT = 1e-100

# The rows of `_Judge.measures`, in the order of `Certificates`.
_RESIDUAL_NORM, _VIOLATION, _OBJECTIVE, _GAP, _GAP_UNIT, _ERROR, _LAM, _PENALTY, _IS_FREE = range(9)

# The rows of `_Judge.entries`. The last two are masks.
_LOWER, _UPPER, _COLUMN_NORM, _EVERY, _FREE = range(5)


@struct
class _Judge(Struct):
    problems: Problems
    g: Regulariser  # the whole penalty
    box: Regulariser  # whose conjugate is that of the bounds alone
    entries: Matrix
    is_norm: bool  # whether the model is
    has_free: bool
    least_penalty: float
    column_ratio: float
    rounding: float
    residual_share: float  # to which a pull is rounding
    optimal_share: float  # the same at an x of the least penalty
    fit_share: float
    may_scale: bool  # whether y loses nothing by it
    tol: float
    work: Vector  # for an x or a y
    spare: Vector
    measures: Matrix  # with a column for each problem

    # These describe the problem at hand.
    y_norm: float
    support: float  # the conjugate of any linear constraints at its p

    def __init__(self, problems: Problems, tol: float) -> None:
        model = problems.model
        structure = model.structure
        g = structure.groupwise or structure.constrained or structure.sparse_groups
        assert g is not None
        self.problems = problems
        self.is_norm = model.is_norm
        self.g = self.box = g
        self.entries = entries = np.zeros((_FREE + 1, g.size))
        entries[_LOWER], entries[_UPPER] = g.bounds
        entries[_COLUMN_NORM] = model.A.properties.column_norms
        entries[_EVERY] = 1
        if g.has_free:
            self.has_free = True
            entries[_FREE, g.free_entries] = 1
        if not g.is_norm:
            self.least_penalty = g.least_value
            zeros = np.zeros(g.size)
            self.box = Elastic(zeros, zeros, entries[_LOWER], entries[_UPPER], g.far)
        self.column_ratio = largest_column_ratio(model)
        self.rounding = model.rounding
        self.residual_share = rounding_share(model)
        if problems.loss.unevenness <= ORDINARY_SPREAD:  # else the rows would need other units
            self.optimal_share = self.residual_share
        self.fit_share = model.fit_share
        self.may_scale = not model.single
        self.tol = tol
        self.work = np.empty(max(problems.b.shape[1], g.size))
        self.spare = np.empty(g.size)
        self.measures = np.zeros((_IS_FREE + 1, problems.lams.size))

    @compiled
    def _dual_norm(self, j: int, v: Vector) -> float:
        return self.g.relaxed_dual_norm(v, 0.0)

    @compiled
    def _meets_constraints(self, j: int, x: Vector, v: Vector) -> bool:
        return True

    @compiled
    def _gap_unit(self, j: int, residual: Vector, y: Vector, multiple: float) -> float:
        """Return that of an x which has more than the least penalty."""
        return self.measures[_PENALTY, j] - self.least_penalty

    @compiled
    def _is_within_bounds(self, x: Vector) -> bool:
        wide_vectors()
        entries = self.entries
        count = 0
        for i in range(x.size):
            count += (x[i] >= entries[_LOWER, i]) & (x[i] <= entries[_UPPER, i])
        return count == x.size

    @compiled
    def _pull(self, x: Vector, v: Vector, mask: Vector) -> _Pull:
        wide_vectors()
        entries = self.entries
        far = self.g.far  # the conjugate ignores a bound beyond this, so such a one holds nothing
        square = hidden = 0.0
        for i in range(x.size):
            may_rise = (x[i] < entries[_UPPER, i]) | (x[i] > far)
            may_fall = (x[i] > entries[_LOWER, i]) | (x[i] < -far)
            up = larger(v[i], 0.0) * (1.0 if may_rise else 0.0)
            down = larger(-v[i], 0.0) * (1.0 if may_fall else 0.0)
            pull = mask[i] * (up + down)
            size = pull / (entries[_COLUMN_NORM, i] + TINY)
            square += size * size
            hidden += pull * abs(x[i])
        return _Pull(math.sqrt(square), hidden)

    @compiled
    def _is_optimal(self, pull: _Pull, residual: Vector, y: Vector) -> bool:
        """Whether this pull, and the distance from y to the loss's slope, are only rounding."""
        y_norm = self.y_norm
        of_pull = pull.size / (self.optimal_share * y_norm + TINY)
        if self.may_scale and not self.has_free:  # then nothing has moved y
            return of_pull <= 1
        problems = self.problems
        work = self.work[: y.size]
        of_product = self.fit_share * math.sqrt(combine(work, 1.0, problems.loss.b, -1.0, residual))
        problems.slope(work, residual, 1.0)
        distance = math.sqrt(update(work, 1.0, -1.0, y))
        of_slope = self.residual_share * y_norm + problems.least_curvature * of_product
        return of_pull + distance / (of_slope + TINY) <= 1

    @compiled
    def _stays(self, x: Vector, v: Vector) -> bool:
        """Whether a step along v and the prox leave the entries that are not free where they are.

        At a corner, λ may be larger by the tolerance.
        """
        step = 1 + norm(x) / larger(norm(v), self.rounding)
        share = 1.0 if self.least_penalty > 0 else 1 / (1 + self.tol / 2)
        combine(self.spare, 1.0, x, share * step, v)
        self.g.prox(self.work, self.spare, step)
        moved = 0.0
        for i in range(x.size):
            moved += (1 - self.entries[_FREE, i]) * abs(self.work[i] - x[i])
        return moved == 0

    @compiled
    def _bound(self, x: Vector, y: Vector, v: Vector, dual_norm: float) -> LowerBound:
        loss = self.problems.loss
        if self.g.is_norm and not self.may_scale and loss.lam > 0:
            return loss.bound_at(y, 1 / larger(dual_norm, 1.0))
        return self.g.lower_bound(loss, x, y, v, dual_norm, 1.0)

    @compiled
    def _hidden(self, x: Vector, y_error: float, cost: float, unit: float) -> float:
        """Return how much of the relative gap rounding could hide."""
        problems = self.problems
        hidden = y_error * norm(problems.loss.b)
        hidden += self.rounding * (cost + problems.offset + self.least_penalty)
        size = unit
        if not self.is_norm:
            size = 0.0
            for i in range(x.size):
                size += abs(x[i])
        return (hidden + y_error * self.column_ratio * size) / unit

    @compiled
    def _judge_radius(self, j: int, residual: Vector, y: Vector, bound: LowerBound) -> float:
        """Return the violation, over that of the best free x or else over a lower bound on that."""
        problems = self.problems
        loss = problems.loss
        length = bound.multiple * problems.dual_length(y)
        self.measures[_LAM, j] = smaller(loss.radius, self.measures[_RESIDUAL_NORM, j]) / length
        b_length = problems.length(loss.b)
        shortfall = b_length - loss.radius
        hidden = 0.0
        if self.has_free or self.least_penalty > 0:
            shortfall = smaller(shortfall, (bound.value - self.least_penalty) / length)
            hidden = self.rounding * b_length
        self.measures[_VIOLATION, j] = (loss.violation(residual) + hidden) / shortfall
        return self.measures[_VIOLATION, j] if shortfall > 0 else math.inf

    @compiled
    def _judge_minimiser(self, j: int, x: Vector, residual: Vector, y: Vector, v: Vector) -> float:
        """Return the least tolerance that is proven."""
        loss = self.problems.loss
        bound = self._bound(x, y, v, self._dual_norm(j, v))
        pull = self._pull(x, v, self.entries[_FREE]) if self.has_free else _Pull(0.0, 0.0)
        penalty = self.measures[_PENALTY, j]
        cost = loss.value(residual)
        is_free = self.measures[_IS_FREE, j] > 0
        self.measures[_OBJECTIVE, j] = cost + penalty
        unit = cost if is_free else self._gap_unit(j, residual, y, bound.multiple)
        self.measures[_GAP_UNIT, j] = unit
        self.measures[_GAP, j] = gap = (cost + penalty - bound.value) / unit
        error = abs(gap) + bound.multiple * pull.hidden / unit
        y_norm = self.y_norm
        if is_free:
            is_sound = self._stays(x, v) and self._is_optimal(pull, residual, y)
            error = larger(error, 2 * self.rounding * y_norm * self.column_ratio)
        else:
            is_sound = pull.size <= self.residual_share * y_norm and unit > _LEAST_UNIT
            error += self._hidden(x, bound.multiple * self.rounding * y_norm, cost, unit)
        if loss.radius > 0:
            is_sound &= self._judge_radius(j, residual, y, bound) <= self.tol
        else:
            is_sound &= loss.violation(residual) == 0
        if self.may_scale:
            rescale(y, bound.multiple)
            self._scale_p(j, bound.multiple)
        return error if is_sound else math.inf

    @compiled
    def _scale_p(self, j: int, multiple: float) -> None:
        """Only a penalty with a term has one."""

    @compiled
    def _judge_fit(self, j: int, x: Vector, residual: Vector, y: Vector, v: Vector) -> float:
        """The same for the loss alone, at λ = 1. One that may be zero needs another proof."""
        loss = self.problems.loss
        pull = self._pull(x, v, self.entries[_EVERY])
        b_norm = norm(loss.b)
        may_be_exact = self.measures[_RESIDUAL_NORM, j] <= self.tol * self.problems.length(loss.b)
        if may_be_exact or not self._is_optimal(pull, residual, y):
            return math.inf
        self.measures[_OBJECTIVE, j] = self.measures[_GAP_UNIT, j] = cost = loss.value(residual)
        self.measures[_IS_FREE, j] = True
        bound = loss.bound_at(y, 1.0).value - self.box.conjugate(v, 1.0) - self.support
        self.measures[_GAP, j] = gap = 1 - bound / cost
        return (
            abs(gap) + (pull.hidden + self.rounding * self.y_norm * b_norm) / cost + self.rounding
        )

    @compiled
    def _needs_no_bound(self, j: int, residual: Vector) -> bool:
        """Whether x has the least penalty and the least loss, so that none costs less."""
        is_least = self.measures[_IS_FREE, j] > 0
        fits = self.measures[_RESIDUAL_NORM, j] <= self.problems.loss.radius
        return is_least and fits and self.problems.loss.value(residual) + self.problems.offset == 0

    @compiled
    def judge_all(self, found: Vector, x: Matrix, residuals: Matrix, y: Matrix, v: Matrix) -> None:
        problems = self.problems
        measures = self.measures
        for j in range(found.size):
            problems.select(j)
            measures[_RESIDUAL_NORM, j] = residual_norm = problems.length(residuals[j])
            measures[_PENALTY, j] = self.g.value(x[j])
            measures[_OBJECTIVE, j] = measures[_PENALTY, j]
            measures[_IS_FREE, j] = measures[_PENALTY, j] <= self.least_penalty
            measures[_LAM, j] = problems.lams[j]
            self.y_norm = norm(y[j])
            is_allowed = self._is_within_bounds(x[j]) and self._meets_constraints(j, x[j], v[j])
            # NaN would slip through a maximum, but not through a sum.
            total = found[j] + dot(v[j], v[j]) + self.y_norm + residual_norm
            if not (math.isfinite(total) and is_allowed):
                measures[_ERROR, j] = math.inf
            elif self._needs_no_bound(j, residuals[j]):
                if problems.radii[j] > 0 and self.g.is_norm and self.y_norm > 0:
                    factor = residual_norm / problems.dual_length(y[j])
                    measures[_LAM, j] = factor * self._dual_norm(j, v[j])  # the least with this x
                rescale(y[j], 0.0)
                self._scale_p(j, 0.0)
            elif problems.lams[j] + problems.radii[j] > 0:
                measures[_ERROR, j] = self._judge_minimiser(j, x[j], residuals[j], y[j], v[j])
            else:
                measures[_ERROR, j] = self._judge_fit(j, x[j], residuals[j], y[j], v[j])


@struct
class _JudgeWithTerm(_Judge):
    """For ℓ1 and a group norm, which share v as the p that the caller receives has it."""

    l1: Regulariser
    groups: Regulariser
    p: Matrix

    def __init__(self, problems: Problems, tol: float, p: Matrix) -> None:
        super().__init__(problems, tol)
        self.l1 = problems.model.g
        self.groups = problems.model.terms[0].as_operators().h
        self.p = p

    @compiled
    def _dual_norm(self, j: int, v: Vector) -> float:
        combine(self.spare, 1.0, v, -1.0, self.p[j])
        of_l1 = self.l1.relaxed_dual_norm(self.spare, 0.0)
        return larger(of_l1, self.groups.relaxed_dual_norm(self.p[j], 0.0))

    @compiled
    def _scale_p(self, j: int, multiple: float) -> None:
        rescale(self.p[j], multiple)


@struct
class _JudgeWithConstraints(_Judge):
    """For a few linear constraints. It takes Cᵀp off each v, having made p a slope at x."""

    p: Matrix
    C: Matrix
    low: Vector
    high: Vector
    far: float  # their conjugate ignores a limit beyond this
    least_p: float  # over ‖y‖. A smaller one is rounding, which a column of zeros cannot balance

    # These serve `gap_unit`, if the constraints force a penalty.
    is_forced: bool
    anchor_image: Vector
    anchor_penalty: float
    least_unit_share: float

    def __init__(self, problems: Problems, tol: float, p: Matrix) -> None:
        super().__init__(problems, tol)
        model = problems.model
        assert model.constraints is not None
        self.p = p
        self.C, self.low, self.high = dense_constraints(model)
        self.far = model.constraints.h.far
        norms = self.entries[_COLUMN_NORM]
        typical = model.A.properties.column_norm
        np.minimum(norms, typical, out=norms)  # `optimality` measures every pull by that one
        self.least_p = self.residual_share * typical / 2
        self.is_forced = bool(problems.lams.any()) and is_forced(model)
        if self.is_forced:
            self.anchor_image, self.anchor_penalty = at_anchor(model)
            self.least_unit_share = least_unit_share(model)

    @compiled
    def _meets_constraints(self, j: int, x: Vector, v: Vector) -> bool:
        """Allow half of what `Model.unmet` does, whose sums round in another way."""
        wide_vectors()
        p = self.p[j]
        self.support = 0.0
        is_met = True
        for row in range(p.size):
            image = size = 0.0
            for i in range(x.size):
                image += self.C[row, i] * x[i]
                size += abs(self.C[row, i] * x[i])
            rounding = self.fit_share * size / 2
            is_met &= self.low[row] - image <= rounding and image - self.high[row] <= rounding
            limit = self.high[row] if p[row] > 0 else self.low[row]
            binds = abs(image - limit) <= rounding and abs(limit) <= self.far
            if binds and abs(p[row]) > self.least_p * self.y_norm:
                self.support += p[row] * limit + EPSILON * abs(p[row]) * size
                update(v, 1.0, -p[row], self.C[row])
            else:
                p[row] = 0.0
        return is_met

    @compiled
    def _bound(self, x: Vector, y: Vector, v: Vector, dual_norm: float) -> LowerBound:
        """Try the two multiples that `Dual` does."""
        best = LowerBound(0.0, 0.0)
        divisor = larger(dual_norm, 1.0)
        as_norm = divisor if self.g.is_norm else self.g.dual_norm_at(x, v, 1.0)
        for _ in range(2 if as_norm > divisor else 1):
            value, multiple = self.problems.loss.bound_at(y, 1 / divisor)
            value -= self.g.conjugate(v, multiple) + multiple * self.support
            if value > best.value:
                best = LowerBound(value, multiple)
            divisor = as_norm
        return best

    @compiled
    def _gap_unit(self, j: int, residual: Vector, y: Vector, multiple: float) -> float:
        penalty = self.measures[_PENALTY, j]
        if not self.is_forced:
            return penalty - self.least_penalty
        b = self.problems.loss.b
        gain = multiple * (dot(y, b) - dot(y, self.anchor_image) - dot(y, residual))
        gain = larger(gain, self.anchor_penalty - penalty)
        least = self.least_unit_share * self.measures[_OBJECTIVE, j]
        return smaller(penalty - self.least_penalty, larger(gain, least))

    @compiled
    def _scale_p(self, j: int, multiple: float) -> None:
        rescale(self.p[j], multiple)


@compiled
def _to_best_multiples(problems: Problems, g: Regulariser, x: Matrix, y: Matrix, v: Matrix) -> None:
    """Scale each y and v to give their best bound. An x of no penalty needs the slope itself."""
    for j in range(len(x)):
        problems.select(j)
        if g.value(x[j]) > 0:
            dual_norm = g.relaxed_dual_norm(v[j], 0.0)
            multiple = g.lower_bound(problems.loss, x[j], y[j], v[j], dual_norm, 1.0).multiple
            rescale(y[j], multiple)
            rescale(v[j], multiple)


@per_model
def free_columns(model: Model) -> Span | None:
    """Return the `free_span`, also where ℓ1 and a group norm leave the same entries free."""
    joint = model.structure.sparse_groups if model.terms else None
    return free_span(model if joint is None else Model(model.A, joint))


def _take_off_free_columns(problems: Problems, x: Array, y: Array, is_rough: bool) -> None:
    """Make each y orthogonal to those that no bound holds. An exact x near a bound has no need."""
    model = problems.model
    span = free_columns(model)
    if span is None:
        return
    g = model.structure.groupwise or model.structure.sparse_groups
    assert g is not None
    free = g.free_entries
    lower, upper = (np.broadcast_to(end, g.size)[free] for end in g.bounds)
    is_inside = (x[:, free] > lower) & (x[:, free] < upper)
    are_inside = is_inside.all(axis=1)
    problems.take_off(span, y, np.flatnonzero(are_inside))
    for j in np.flatnonzero(is_inside.any(axis=1) & ~are_inside) if is_rough else ():
        problems.take_off(span.part(is_inside[j]), y, np.array([j]))


def _rounded(rows: Array) -> Array:
    return rows.astype(np.float32).astype(float)


def _rounded_within(g: Regulariser, x: Array) -> Array:
    """Round to single precision, inward at a bound."""
    rounded = x.astype(np.float32)
    if not g.is_norm:
        lower, upper = g.bounds
        np.nextafter(rounded, np.inf, out=rounded, where=rounded < lower)
        np.nextafter(rounded, -np.inf, out=rounded, where=rounded > upper)
    return rounded.astype(float)


def _has_surplus(model: Model, x: Array) -> Array | None:
    """Return which x use a weight that is not the caller's, if any weight is not."""
    g = model.structure.groupwise or model.structure.constrained
    if g is None or g.surplus is None:
        return None
    return np.count_nonzero(x[:, g.spread_out(g.surplus) > 0], axis=1) > 0


def products_at(
    problems: Problems, A: Stacked | Design, x: Array, p: Array | None, found: Array, is_rough: bool
) -> Products:
    """Give each x a y. It was `found` for a λ, unless that is NaN.

    Its y is the best multiple of the loss's slope. That is 1 unless x `is_rough`. Only linear
    constraints come with a p.
    """
    model = problems.model
    joint = model.structure.sparse_groups if model.terms else None
    residuals = A.matvecs(x)
    y = np.empty(residuals.shape)
    problems.linearise(y, residuals, found)
    if model.g.has_free:
        _take_off_free_columns(problems, x, y, is_rough)
    v = None
    if joint is not None or (is_rough and model.single):
        v = A.rmatvecs(y)
        _to_best_multiples(problems, joint or model.g, x, y, v)
        p = None if joint is None else joint.group_dual(v)
    if model.single:
        x = _rounded_within(model.g, x)
        y = _rounded(y)
        p = None if p is None else _rounded(p)
        residuals = problems.b - A.matvecs(x)
        v = None
    return Products(x, residuals, y, A.rmatvecs(y) if v is None else v, p)


def judge_all(
    problems: Problems, products: Products, found: Array, tol: float, rounding: float = 0.0
) -> Certificates:
    """Measure each answer, and scale its duals in place. Products may have more `rounding`."""
    model = problems.model
    x, residuals, y, v, p = products
    with_p = _JudgeWithTerm if model.constraints is None else _JudgeWithConstraints
    judge = _Judge(problems, tol) if p is None else with_p(problems, tol, p)
    judge.rounding = max(judge.rounding, rounding)
    judge.judge_all(found, x, residuals, y, v)
    proofs = Certificates(x, y, p, *judge.measures)
    if (has_surplus := _has_surplus(model, x)) is not None:
        proofs.error[has_surplus] = math.inf
    problems.confirm(residuals, y, proofs.error <= tol)
    return proofs
