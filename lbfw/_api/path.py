"""`path`: the proven answers along falling λ."""

from __future__ import annotations

import warnings
from typing import Any, Literal

from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.following import checked_lams, follow
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._monitor.monitor import Monitor
from lbfw._results.path import Path
from lbfw._results.result import ConvergenceWarning, Result
from lbfw._setup.setup import TOL
from lbfw._setup.standardised import statement_of


def path(
    A: Any,
    b: ArrayLike,
    lams: ArrayLike | int | None = None,
    *,
    tol: float = TOL,
    penalty: Penalty | str | None = None,
    loss: Loss | str | None = None,
    weights: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    nonneg: bool = False,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    constraints: Any = None,
    real: bool = False,
    intercept: bool = False,
    standardize: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    warm_start: Result | ArrayLike | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    progress: bool = False,
) -> Path:
    """Minimise ½‖A x − b‖², or another loss, plus λ J(x) for one λ after another, with proofs.

    Parameters
    ----------
    A, b, tol, penalty, loss, weights, sample_weight, nonneg, bounds, constraints, real, nan_policy
        As for `solve`, as are `intercept`, `standardize`, `warm_start` and `progress`.
    lams : array_like or int, optional
        The values of λ, which are taken from the largest down. An integer, by default 100, asks
        for that many, evenly spaced in their logarithm from where the penalty leaves zero, over
        three decades or, under total variation, as many more as broad shapes outlast detail.
        There may be up to a million.
    max_iter, max_time
        Limits for each λ on its own.

    Returns
    -------
    Path
        One `ConvergenceWarning` names the columns that are not proven.

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> found = lbfw.path(A, 2 * A[:, 7] - A[:, 30], lams=5)
    >>> np.count_nonzero(found.x, axis=0).tolist()
    [0, 2, 2, 2, 2]
    """
    tol = _checks.tolerance(tol)
    Monitor(max_iter, max_time, progress=progress)  # which checks them
    of_x = {"weights": weights, "nonneg": nonneg, "bounds": bounds, "real": real}
    of_x["constraints"] = constraints
    of_b = {"loss": loss, "sample_weight": sample_weight}
    warn_of_order(A=A, b=b, penalty=penalty, warm_start=warm_start, **of_x, **of_b)
    options = {"tol": tol, **of_x, **of_b}
    statement = statement_of(A, b, penalty, nan_policy, intercept, standardize, **options)
    found = follow(statement, checked_lams(lams), tol, warm_start, max_iter, max_time, progress)
    if found.failed.size:
        warnings.warn(repr(found), ConvergenceWarning, stacklevel=2)
    return found
