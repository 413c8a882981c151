"""`path`: the proven answers along falling λ."""

from __future__ import annotations

import math
import numbers
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.report import describe, status_of
from lbfw._containers import count_entries
from lbfw._deadline import heeding
from lbfw._estimation.extent import first_lam, loss_gradient, smoothing_lam
from lbfw._estimation.walk import RemoteWalk, Walk
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._labels import warn_of_order
from lbfw._methods.normal import follows_paths
from lbfw._monitor.monitor import Monitor
from lbfw._progress import progress_bar
from lbfw._results.path import Path
from lbfw._results.result import ConvergenceWarning, Result
from lbfw._setup.block import solve_block, suits_blocks
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import TOL
from lbfw._types import Array

# By default there are this many values of λ, down to `_DEPTH` of the first, as in scikit-learn.
_COUNT = 100
_DEPTH = 1e-3

# More values than this would take hours, and can only be a slip.
_MOST_LAMS = 1_000_000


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
        As for `solve`, as are `warm_start` and `progress`.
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
    scaled = ScaledProblem.of(A, b, penalty, nan_policy, tol=tol, **of_x, **of_b)
    is_remote = scaled.problem.A.properties.is_remote
    with Monitor(max_iter, max_time) as monitor:
        values = _values(lams, scaled, monitor)
    start = scaled.start(warm_start)
    found = _empty_path(scaled, values.size)
    is_suited = scaled.setup.loss is None and follows_paths(scaled.setup.model)
    if is_suited and suits_blocks(scaled.setup, values.size) and not monitor.halt:
        zeros = np.zeros(values.size)
        untimed = Monitor(max_iter)  # since `max_time` is for each λ on its own
        answers = solve_block(scaled.setup, scaled.samples[None], values, zeros, tol, untimed)
        found._set_all(answers.attributes())
    walk = RemoteWalk(scaled, tol, start, values) if is_remote else Walk(scaled, tol, start)
    is_done = found.success
    for j in progress_bar(range(values.size), unit="lam") if progress else range(values.size):
        if is_done[j]:
            continue
        if j and is_done[j - 1]:
            walk = Walk(scaled, tol, scaled.start(found[j - 1]))
        lam = float(values[j])
        with Monitor(max_iter, max_time) as monitor, heeding(monitor) as deadline:
            outcome = walk.step(lam, monitor)
        proof, ending = scaled.unless_cut(outcome, deadline)
        status = status_of(ending)
        message = describe(scaled, walk.problem, status, proof, tol)
        found._set_column(j, scaled.result(monitor, proof, status, message, lam=lam))
        found.penalty[j] = proof.penalty * scaled.data_term.penalty_unit
    if found.failed.size:
        warnings.warn(repr(found), ConvergenceWarning, stacklevel=2)
    return found


def _empty_path(scaled: ScaledProblem, count: int) -> Path:
    forms = scaled.setup.forms
    size = count * sum(math.prod(shape) * dtype.itemsize for shape, dtype in forms)
    _checks.require_memory(size, f"a path of {count} values")
    found = Path(*(np.empty((*shape, count), dtype, "F") for shape, dtype in forms))
    found._part_forms = scaled.setup.layout.part_forms
    return found


def _values(lams: Any, scaled: ScaledProblem, monitor: Monitor) -> Array:
    """Return the values of λ, falling."""
    if lams is None or isinstance(lams, numbers.Integral):
        count = _COUNT if lams is None else _checks.integer(lams, "lams", least=1)
        if count > _MOST_LAMS:
            raise ValueError(
                f"lams={count} is a count of values, and may be at most {_MOST_LAMS:,}; for one "
                "value of lam, pass a list"
            )
        first = first_lam(scaled, monitor)
        if not first:
            return np.geomspace(1, _DEPTH, count)
        last = _DEPTH * min(first, smoothing_lam(scaled, loss_gradient(scaled)))
        return np.geomspace(first, last, count)
    if (count := count_entries(lams)) > _MOST_LAMS:
        raise ValueError(f"lams has {count:,} values, and may have at most {_MOST_LAMS:,}")
    values = _checks.numeric_array(lams, "lams")
    if values.ndim > 1 or values.size == 0 or values.dtype.kind == "c":
        raise ValueError(f"lams must be a count or a list of real numbers, got {lams!r}")
    for value in values.ravel().tolist():
        _checks.number(value, "each of lams")
    return np.sort(values.astype(float).ravel())[::-1]
