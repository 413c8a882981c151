"""Backward elimination, for a library of few terms on many rows, in whatever units they come.

From least squares on all columns, drop the one that is missed least, again and again. With A = Q R
and wⱼ the rows of R⁻¹, dropping column j adds |wⱼ Qᴴb|² / ‖wⱼ‖² to the residual sum of squares, and
takes the part along wⱼ out of every row.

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

# A library has at most this many columns, and at least so many rows for each.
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


def by_elimination(model: LinearModel) -> Estimate | None:
    """Return least squares on a library's true terms, if they all stand clear of the rest."""
    n = model.n
    is_library = n <= _MOST_COLUMNS and model.m >= _ROWS_EACH * n and model.stored
    if not (is_library and model.linear_over_entries):
        return None
    norms = np.sqrt(model.squared_norms)
    columns = model.columns(np.arange(n)).T / norms
    b = model.b.view(model.dtype)
    triangle = _triangle(np.block([[columns, b[:, None]], [_RIDGE * np.eye(n, n + 1)]]))
    order, sums = _drops(triangle, model.unpenalised)

    def fit(count: int) -> Array:
        """Return least squares on what so many drops leave."""
        x = np.zeros(n, model.dtype)
        kept = np.delete(np.arange(n), order[:count])
        x[kept] = np.linalg.lstsq(triangle[:, kept], triangle[:, -1], rcond=0)[0]
        return x

    prior = Prior(model, np.zeros(n))
    penalties = prior.penalties(1, np.zeros(n))[order]
    count = int((sums / prior.variance(sums[0], n) - np.append(0, penalties.cumsum())).argmin())
    remark = ""
    is_negligible = sums[:-1] <= _NEGLIGIBLE_SHARE * model.m * min(model.signal_variance, b.var())
    if model.sparsity is not None:
        count = min(n - model.sparsity, len(order))
    elif model.given is None and is_negligible.any():
        steepest = int((sums[1:] / (sums[:-1] + TINY) * is_negligible).argmax())
        if steepest > count and _is_systematic(columns, b - columns @ fit(count)):
            count, remark = steepest, _REMARK

    significance = np.diff(sums)[count:] / prior.variance(sums[count], n - count)
    x = fit(count) / norms
    is_allowed = not model.nonneg or x.min() >= 0
    if not (significance.size and is_allowed) or count_marginal(significance, penalties[count:]):
        return None
    return Estimate(x, model.variance(squared_norm(model.residual(x)), n - count), remark=remark)
