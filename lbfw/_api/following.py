"""Fill in a `Path`. Each λ takes the quickest route that proves it.

Those are the route of a regression, the normal equations of a small operator, and last a walk with
the general methods.
"""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._api.report import describe, status_of
from lbfw._containers import count_entries
from lbfw._deadline import heeding
from lbfw._estimation.extent import first_lam, loss_gradient, smoothing_lam
from lbfw._estimation.walk import RemoteWalk, Walk
from lbfw._methods.normal import follows_paths
from lbfw._monitor.monitor import Monitor
from lbfw._progress import progress_bar
from lbfw._results.path import Path
from lbfw._results.result import Status, proven
from lbfw._schedule.lanes import Found
from lbfw._setup.block import solve_block, suits_blocks
from lbfw._setup.regression import Route
from lbfw._setup.statement import Statement
from lbfw._types import Array

# By default there are this many values of λ, down to `_DEPTH` of the first, as in scikit-learn.
_COUNT = 100
_DEPTH = 1e-3

# More values than this would take hours, and can only be a slip.
_MOST_LAMS = 1_000_000


def checked_lams(lams: Any) -> Array | int:
    """Return a count, or the values of λ, falling."""
    if lams is None or isinstance(lams, numbers.Integral):
        count = _COUNT if lams is None else _checks.integer(lams, "lams", least=1)
        if count > _MOST_LAMS:
            raise ValueError(
                f"lams={count} is a count of values, and may be at most {_MOST_LAMS:,}; for one "
                "value of lam, pass a list"
            )
        return count
    if (count := count_entries(lams)) > _MOST_LAMS:
        raise ValueError(f"lams has {count:,} values, and may have at most {_MOST_LAMS:,}")
    values = _checks.numeric_array(lams, "lams")
    if values.ndim > 1 or values.size == 0 or values.dtype.kind == "c":
        raise ValueError(f"lams must be a count or a list of real numbers, got {lams!r}")
    for value in values.ravel().tolist():
        _checks.number(value, "each of lams")
    return np.sort(values.astype(float).ravel())[::-1]


def default_lams(
    statement: Statement, count: int, depth: float, monitor: Monitor, route: Route | None
) -> Array:
    """Return so many values, from the first that moves x down to a share of that."""
    scaled = statement.scaled
    # Under squares, free columns may leave only rounding to fit, which `first_lam` can tell.
    may_be_explained = scaled.model.g.has_free and scaled.setup.loss is None
    if route is not None and not may_be_explained and (first := route.first_lam):
        return np.geomspace(first, depth * first, count)
    scaled = statement.written_out().scaled if route is None else scaled
    if not (first := first_lam(scaled, monitor)):
        return np.geomspace(1, depth, count)
    last = depth * min(first, smoothing_lam(scaled, loss_gradient(scaled)))
    return np.geomspace(first, last, count)


def _empty_path(statement: Statement, count: int, needs_y: bool) -> Path:
    (_, x_dtype), (y_shape, y_dtype), *of_p = statement.scaled.setup.forms
    of_p = [(np.empty(shape, bool)[statement.own_p].shape, dtype) for shape, dtype in of_p]
    forms = [(statement.layout.x_shape, x_dtype), (y_shape if needs_y else (0,), y_dtype), *of_p]
    size = count * sum(math.prod(shape) * dtype.itemsize for shape, dtype in forms)
    _checks.require_memory(size, f"a path of {count} values")
    found = Path(*(np.empty((*shape, count), dtype, "F") for shape, dtype in forms))
    found.intercept = found.intercept.astype(np.result_type(x_dtype, float))
    found._shape = statement.layout.own_shape
    found._part_forms = statement.layout.part_forms
    return found


def _take_rows(path: Path, statement: Statement, found: Found, lams: Array, tol: float) -> None:
    """Take in the proven answers of the route of a regression."""
    places, proofs, rounds = found
    scaled = statement.scaled
    units = scaled.units
    path.x.T[places], path.intercept[places] = statement.split(proofs.x * units.of_x)
    keep = scaled.setup.keep
    for y in (path.y[:, place] for place in places if path.y.size):
        if keep is not None:  # the route has filled its first entries
            y[keep] = y[: scaled.samples.size].copy()
            y[~keep] = 0
        if units.y != 1:
            y *= units.y
        statement.centre(y)
    if proofs.p is not None:
        path.p.T[places] = (proofs.p * units.p)[:, statement.own_p]
    path.status[places] = Status.PROVEN
    path.message[places] = proven(statement.layout.penalty._name, tol)
    path.residual_norm[places] = proofs.residual_norm * scaled.data_term.residual_unit
    path.gap[places] = proofs.gap
    path.lam[places] = lams[places]
    path.penalty[places] = proofs.penalty * scaled.data_term.penalty_unit
    path.objective[places] = proofs.objective * scaled.data_term.penalty_unit * lams[places]
    path.nit[places] = rounds
    path.n_matvec[places] = path.n_rmatvec[places] = path.nit[places] + 1


def _suits_normal_equations(statement: Statement, count: int) -> bool:
    setup = statement.scaled.setup
    is_plain = statement.layout is setup.layout and setup.loss is None
    return is_plain and follows_paths(setup.model) and suits_blocks(setup, count)


def _by_regression(
    path: Path, statement: Statement, route: Route, lams: Array, tol: float, warm_start: Any
) -> Iterator[int]:
    """Yield how many more values have a proof, now and then."""
    scaled = statement.scaled
    start = scaled.start(statement.start(warm_start)).x
    y = path.y.T[:, : scaled.samples.size] if path.y.size else None
    for found in route.answers(lams, tol, start, y):
        (rows,) = (found.proofs.error <= tol).nonzero()
        if rows.size:
            _take_rows(path, statement, found.some(rows), lams, tol)
            yield rows.size


def _walk(
    path: Path,
    statement: Statement,
    lams: Array,
    tol: float,
    warm_start: Any,
    limits: tuple[Any, Any],
) -> Iterator[int]:
    """Solve for each λ that has no proof yet, and yield 1 after each."""
    scaled = statement.scaled
    start = scaled.start(statement.start(warm_start))
    is_remote = scaled.model.A.properties.is_remote
    walk = RemoteWalk(scaled, tol, start, lams) if is_remote else Walk(scaled, tol, start)
    is_done = path.success
    for j in np.flatnonzero(~is_done).tolist():
        if j and is_done[j - 1]:
            walk = Walk(scaled, tol, scaled.start(statement.start(path[j - 1])))
        lam = float(lams[j])
        with Monitor(*limits) as monitor, heeding(monitor) as deadline:
            outcome = walk.step(lam, monitor)
        proof, ending = scaled.unless_cut(outcome, deadline)
        status = status_of(ending)
        message = describe(scaled, walk.problem, status, proof, tol)
        values = scaled.values(proof, None if walk.problem.loss.is_constraint else lam)
        result = statement.restored(
            scaled.result(monitor, proof, status, message, lam=lam, **values)
        )
        path._set_column(j, result if path.y.size else dataclasses.replace(result, y=np.empty(0)))
        path.intercept[..., j] = result.intercept
        yield 1


def _fill(
    path: Path,
    statement: Statement,
    lams: Array | int,
    tol: float,
    warm_start: Any,
    limits: tuple[Any, Any],
) -> Iterator[int]:
    """Yield how many more values are done, now and then. The limits are for each on its own."""
    scaled = statement.scaled
    count = len(path)
    max_iter, max_time = limits
    first = Monitor(*limits)
    is_block = bool(path.y.size) and _suits_normal_equations(statement, count)
    is_tiny = is_block and scaled.model.A.properties.fits_in_cache
    with Monitor(max_time=max_time and max_time * count) as shared:
        is_suited = not (is_tiny or first.halt) and Route.suits(scaled)
        route = Route(scaled, shared, count, first.max_iter) if is_suited else None
        if isinstance(lams, int):
            with first:
                lams = default_lams(statement, count, _DEPTH, first, route)
        if route is not None:
            yield from _by_regression(path, statement, route, lams, tol, warm_start)
        elif is_block and not first.halt:
            untimed = Monitor(max_iter)
            answers = solve_block(scaled.setup, scaled.samples[None], lams, 0 * lams, tol, untimed)
            path._set_all(answers.attributes())
            yield int(path.success.sum())
    del route  # and its copies
    if path.failed.size:
        yield from _walk(path, statement.written_out(), lams, tol, warm_start, limits)


def follow(
    statement: Statement,
    lams: Array | int,
    tol: float,
    warm_start: Any = None,
    max_iter: Any = None,
    max_time: Any = None,
    progress: bool = False,
    needs_y: bool = True,
) -> Path:
    """Solve at falling values, or at so many. Unless it `needs_y`, the path's has no rows."""
    path = _empty_path(statement, lams if isinstance(lams, int) else lams.size, needs_y)
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(progress_bar(total=len(path), unit="lam")) if progress else None
        for count in _fill(path, statement, lams, tol, warm_start, (max_iter, max_time)):
            if bar is not None:
                bar.update(count)
    return path
