"""Backward elimination, for a library of few terms on many rows, in whatever units they come.

From least squares on the columns that another estimate has kept, drop the one that is missed least,
again and again. With A = Q R and wⱼ the rows of R⁻¹, dropping column j adds |wⱼ Qᴴb|² / ‖wⱼ‖² to
the residual sum of squares, and takes the part along wⱼ out of every row.

The terms that stay are those that stand out of the noise. But the errors of b may be a function of
the columns, as a finite difference's are. Small terms then fit them, and seem significant. Those go
too, up to the drop at which the sum rises most steeply (Boninsegna, Nüske and Clementi, "Sparse
learning of stochastic dynamical equations", 2018).
"""

import numpy as np

from lbfw._denoising.linear import Estimate, LinearModel, squared_norm
from lbfw._denoising.prior import Prior, count_marginal
from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._types import Array

# At most this many columns are tried, from a library that has so many rows for each of its own.
_MOST_COLUMNS = 500
_ROWS_EACH = 4

# R is made anew after this share of the columns has gone, since each drop costs it digits.
_REFACTORED_SHARE = 0.25

# This ridge on columns of norm one keeps R invertible.
_RIDGE = 100 * EPSILON

# Significant terms may go only while all that is left of b has under this share of its variance.
_NEGLIGIBLE_SHARE = 1e-4

# Errors are no noise if those of the most alike rows differ by under this share of their size.
_SYSTEMATIC_SHARE = 0.5

# So many rows are compared with all others.
_COMPARED_ROWS = 50

_REMARK = (
    "the errors of b are no white noise but vary with the columns, so terms that only fit them are "
    "left out"
)


def _triangle(columns: Array) -> Array:
    """Return R, and Qᴴb as its last column, given b as theirs."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _drops(triangle: Array, is_free: Array) -> tuple[list[int], Array]:
    """Return the order in which the columns go, and the sum of squares after each count of them."""
    left = np.arange(is_free.size)
    order: list[int] = []
    sums = [abs(triangle[-1, -1]) ** 2]
    while not is_free[left].all():
        rows = np.linalg.inv(triangle[:-1, :-1])
        stays = np.ones(left.size, bool)
        for _ in range(1 + int(_REFACTORED_SHARE * np.count_nonzero(~is_free[left]))):
            squares = np.linalg.norm(rows, axis=1) ** 2 + TINY
            rises = np.abs(rows @ triangle[:-1, -1]) ** 2 / squares
            j = np.where(stays & ~is_free[left], rises, np.inf).argmin()
            rows -= np.outer(rows @ rows[j].conj(), rows[j] / squares[j])
            stays[j] = False
            order.append(left[j])
            sums.append(sums[-1] + rises[j])
        left = left[stays]
        triangle = _triangle(triangle[:, np.append(stays, True)])
    return order, np.array(sums)


def _is_systematic(columns: Array, residual: Array) -> bool:
    """Whether rows that are alike in these columns have like residuals."""
    chosen = np.arange(0, len(columns), max(len(columns) // _COMPARED_ROWS, 1))
    distances = np.linalg.norm(columns, axis=1) ** 2 - 2 * (columns[chosen].conj() @ columns.T).real
    distances[np.arange(chosen.size), chosen] = np.inf
    differences = residual[chosen] - residual[distances.argmin(axis=1)]
    return bool(np.median(np.abs(differences)) < _SYSTEMATIC_SHARE * np.median(np.abs(residual)))


class _Elimination:
    """Least squares on a support, and the `sums` of squares after each count of drops."""

    def __init__(self, model: LinearModel, support: Array) -> None:
        k = support.size
        self._model = model
        self._norms = np.sqrt(model.squared_norms[support])
        self._columns = model.columns(support).T / self._norms
        self._b = model.b.view(model.dtype)
        ridge = _RIDGE * np.eye(k, k + 1)
        self._triangle = _triangle(np.block([[self._columns, self._b[:, None]], [ridge]]))
        self.order, self.sums = _drops(self._triangle, model.unpenalised[support])

    def _values(self, count: int) -> Array:
        """Return those of the columns of norm one."""
        values = np.zeros(self._norms.size, self._model.dtype)
        kept = np.delete(np.arange(values.size), self.order[:count])
        values[kept] = np.linalg.lstsq(self._triangle[:, kept], self._triangle[:, -1], rcond=0)[0]
        return values

    def fit(self, count: int) -> Array:
        """Return least squares on what so many drops leave."""
        return np.asarray(self._values(count) / self._norms)

    def beyond_systematic_errors(self, count: int) -> int:
        """Return a larger count of drops, if the next terms only fit errors that are no noise."""
        model, sums = self._model, self.sums
        variance = min(model.signal_variance, self._b.var())
        is_negligible = sums[:-1] <= _NEGLIGIBLE_SHARE * model.m * variance
        if model.given is not None or not is_negligible.any():
            return count
        steepest = int((sums[1:] / (sums[:-1] + TINY) * is_negligible).argmax())
        if steepest <= count:
            return count
        residual = self._b - self._columns @ self._values(count)
        return steepest if _is_systematic(self._columns, residual) else count


def by_elimination(model: LinearModel, support: Array) -> Estimate | None:
    """Return least squares on the true terms among these, if they all stand clear of the rest."""
    k = support.size
    is_library = model.stored and model.linear_over_entries and model.m >= _ROWS_EACH * model.n
    if not (is_library and 0 < k <= _MOST_COLUMNS):
        return None
    elimination = _Elimination(model, support)
    sums = elimination.sums
    x = np.zeros(model.n, model.dtype)
    prior = Prior(model, x)
    penalties = prior.penalties(1, x)[support[elimination.order]]
    costs = sums / prior.variance(sums[0], k) - np.append(0, penalties.cumsum())
    insignificant = int(costs.argmin())
    count = elimination.beyond_systematic_errors(insignificant)

    x[support] = elimination.fit(count)
    significance = np.diff(sums)[count:] / prior.variance(sums[count], k - count)
    is_clear = significance.size and not count_marginal(significance, penalties[count:])
    if not is_clear or (model.nonneg and x.min() < 0):
        return None
    variance = model.variance(squared_norm(model.residual(x)), k - count)
    return Estimate(x, variance, remark=_REMARK if count > insignificant else "")
