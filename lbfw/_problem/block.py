"""Problems on one model, as rows of matrices. Compiled loops take the loss of one at a time."""

from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._kernels.vectors import assign, dot, update
from lbfw._linear.span import Span
from lbfw._problem.model import Model, per_model
from lbfw._problem.structure import as_plugin
from lbfw._types import Array, Matrix, Vector

# Costs are of about one size within so many powers of two.
_ALIKE_BITS = 10


class DenseConstraints(NamedTuple):
    """A few linear constraints, low ≤ C x ≤ high, with a dense C."""

    C: Array
    low: Array
    high: Array


@per_model
def dense_constraints(model: Model) -> DenseConstraints:
    term = model.constraints
    assert term is not None
    C = np.array([term.D.rmatvec(each) for each in np.eye(term.size)])
    return DenseConstraints(C, *map(np.asarray, term.h.bounds))


@struct
class Problems(Struct):
    """Weighted squares, with a radius for each problem or else a λ. At λ = 0 the penalty is void.

    A problem whose λ is NaN is left out.
    """

    b: Matrix  # a row for each, or one for all
    lams: Vector
    radii: Vector
    weights: Vector  # of the samples
    least_weight: float

    # These describe the selected problem.
    loss: Misfit
    offset: float  # as in `Misfit`
    least_curvature: float  # of the cost

    #: Whether the loss is one that the normal equations describe exactly.
    is_quadratic = True

    def __init__(
        self, model: Model, squares: Misfit, b: Matrix, lams: Vector, radii: Vector
    ) -> None:
        """`select` overwrites the data and the numbers of the loss."""
        self.loss = squares
        self._define(model, squares, b, lams, radii)

    def _define(
        self, model: Model, squares: Misfit, b: Matrix, lams: Vector, radii: Vector
    ) -> None:
        self.model = model
        self.b = b
        self.lams = lams
        self.radii = radii
        weights = squares.square_weights
        self.given_weights = weights if isinstance(weights, np.ndarray) else None
        self.weights = np.ones(b.shape[1]) if self.given_weights is None else self.given_weights
        self.least_weight = 1.0 if self.given_weights is None else self.weights.min()

    @compiled
    def select(self, j: int) -> None:
        """Make `loss` that of problem j; with neither λ nor a radius, at a λ of 1."""
        loss = self.loss
        assign(loss.b, 1.0, self.b[min(j, len(self.b) - 1)])
        loss.radius = self.radii[j]
        loss.lam = self.lams[j] if self.lams[j] + self.radii[j] > 0 else 1.0
        self.least_curvature = self.least_weight / loss.lam

    @compiled
    def slope(self, y: Vector, residual: Vector, lam: float) -> None:
        """Fill in the slope of the selected cost. For a radius, it is that of the cost at `lam`."""
        wide_vectors()
        factor = 1 / (self.loss.lam if self.loss.lam > 0 else lam if lam > 0 else 1.0)
        for i in range(y.size):
            y[i] = factor * self.weights[i] * residual[i]

    @compiled
    def length(self, residual: Vector) -> float:
        """Return the norm that a result reports."""
        wide_vectors()
        square = 0.0
        for i in range(residual.size):
            square += self.weights[i] * residual[i] * residual[i]
        return np.sqrt(square)

    @compiled
    def dual_length(self, y: Vector) -> float:
        """Return the norm that is dual to that of a radius."""
        square = 0.0
        for i in range(y.size):
            square += y[i] * y[i] / self.weights[i]
        return np.sqrt(square)

    @compiled
    def linearise(self, y: Matrix, images: Matrix, lams: Vector) -> None:
        """Turn each A x into its residual, and fill in its `slope`."""
        for j in range(lams.size):
            self.select(j)
            update(images[j], -1.0, 1.0, self.loss.b)
            self.slope(y[j], images[j], lams[j])

    def take_off(self, span: Span, y: Array, rows: Array) -> None:
        """Make these rows of y orthogonal to the span."""
        y[rows] = span.outside(y[rows])

    def confirm(self, residuals: Array, y: Array, is_proven: Array) -> None:
        """Raise ValueError if the loss contradicts itself where these proofs rely on it."""


@struct
class _OfPlugin(Problems):
    """A smooth plugin loss of real data, with a λ above zero for each problem."""

    loss: PluginLoss

    is_quadratic = False

    @compiled
    def slope(self, y: Vector, residual: Vector, lam: float) -> None:
        if not self.loss.linearise(y, residual) < np.inf:
            y[0] = np.nan

    @compiled
    def length(self, residual: Vector) -> float:
        return np.sqrt(dot(residual, residual))


@struct
class PluginPath(_OfPlugin):
    """Those of one b."""

    factors: Vector  # the loss's at a λ of 1, as is the next
    whole_offset: float

    def __init__(self, model: Model, loss: PluginLoss, lams: Vector) -> None:
        self._define(model, loss, loss.b[None], lams, np.zeros(lams.size))
        self.loss = loss.restated(loss.b)
        self.factors = loss.factors
        self.whole_offset = loss.offset

    @compiled
    def select(self, j: int) -> None:
        assign(self.loss.factors, 1 / self.lams[j], self.factors)
        self.offset = self.whole_offset / self.lams[j]

    def take_off(self, span: Span, y: Array, rows: Array) -> None:
        """Each entry moves in proportion to its room, so that it stays a slope of the loss."""
        basis = span.basis
        for j in rows[np.isfinite(y[rows].sum(axis=1))]:
            self.select(j)
            room = self.loss.room(y[j]).clip(max=np.abs(y[j]).max())
            y[j] -= room * (np.linalg.lstsq(basis * room @ basis.T, basis @ y[j])[0] @ basis)

    def confirm(self, residuals: Array, y: Array, is_proven: Array) -> None:
        """All are near one another, so the last speaks for them."""
        for j in np.flatnonzero(is_proven)[-1:]:
            self.select(j)
            self.loss.confirm(residuals[j], y[j], 1.0)


def along_path(model: Model, loss: Misfit, lams: Array) -> Problems:
    """Return the problems of a smooth loss, which is at a λ of 1. Squares lose their `lam`."""
    if loss.square_weights is None:
        return PluginPath(model, as_plugin(loss), lams)
    return Problems(model, loss, loss.b[None], lams, np.zeros(lams.size))


@struct
class PluginProblems(_OfPlugin):
    """Those with a b for each problem.

    Given are the loss of all samples in one vector and that of the first row, both at a λ of 1.
    The second is a window on the first: `select` copies in all that depends on the data. The
    squares have the same sample weights.
    """

    whole: PluginLoss
    data: Vector  # which the plugin's functions read
    whole_data: Vector
    curvature: float  # about that of the loss at a λ of 1, over the weights

    def __init__(
        self, model: Model, squares: Misfit, lams: Vector, whole: PluginLoss, row: PluginLoss
    ) -> None:
        self._define(model, squares, whole.b.reshape(lams.size, -1), lams, np.zeros(lams.size))
        self.whole = whole
        self.loss = row
        row.has_domain = whole.has_domain
        self.data = _writable(row.functions.data)
        self.whole_data = _writable(whole.functions.data)
        self.curvature = row.curvature / self.weights.mean()

    @compiled
    def select(self, j: int) -> None:
        loss = self.loss
        whole = self.whole
        first = j * loss.b.size
        assign(loss.b, 1.0, whole.b[first:])
        assign(self.data, 1.0, self.whole_data[first:])
        assign(loss.factors, 1 / self.lams[j], whole.factors[first:])
        assign(loss.minima, 1.0, whole.minima[first:])
        assign(loss.least_slopes, 1.0, whole.least_slopes[first:])
        assign(loss.most_slopes, 1.0, whole.most_slopes[first:])
        assign(loss.least_residuals, 1.0, whole.least_residuals[first:])
        assign(loss.most_residuals, 1.0, whole.most_residuals[first:])
        for i in range(loss.work.size):
            loss.work[i] = abs(loss.minima[i])
        self.offset = dot(loss.factors, loss.work)

    def confirm(self, residuals: Array, y: Array, is_proven: Array) -> None:
        """Take rows of about one size at a time, since the allowance grows with the largest."""
        slopes = y * self.lams[:, None]
        sizes = np.frexp(np.vecdot(residuals, slopes))[1] // _ALIKE_BITS
        for size in np.unique(sizes[is_proven]):
            is_chosen = (is_proven & (sizes == size))[:, None]
            chosen = np.where(is_chosen, [residuals, slopes], 0.0).reshape(2, -1)
            self.whole.confirm(chosen[0], chosen[1], 1.0)


def _writable(array: Array) -> Array:
    """Return a writable view, as a struct needs, of an array that a plugin must only read."""
    array.flags.writeable = True
    view = array[:]
    array.flags.writeable = False
    return view
