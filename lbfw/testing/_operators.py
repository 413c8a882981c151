"""The order of an operator's checks: memory first, so that the rest are safe to run."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lbfw._compiled.bounds import bounds_checked
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator
from lbfw.testing import _algebra, _memory, _options, _pickling
from lbfw.testing._report import Report


def _twin(op: Operator) -> Operator:
    twin = copy.copy(op)
    twin._forward = bounds_checked(op._forward)
    twin._adjoint = bounds_checked(op._adjoint)
    twin._parts = tuple(map(_twin, op._parts))
    return twin


def _walk(op: Operator) -> Iterator[Operator]:
    """Yield parts before what they make up, so that a fault is first seen where it lies."""
    for part in op._parts:
        yield from _walk(part)
    yield op


def _applicable(op: Operator, report: Report) -> Iterator[Callable[..., None]]:
    yield _algebra.dtypes
    yield _algebra.linearity
    if not report.failures.keys() & {"dtypes", "linearity"}:  # the rest would only echo these
        yield _algebra.adjoint
        if op._row_norm is not None and "adjoint" not in report.failures:
            yield _algebra.orthonormal_rows
        if op._isometry is not None and not report.failures.keys() & {
            "adjoint",
            "orthonormal_rows",
        }:
            yield _algebra.orthonormal_columns
        if op.norm_bound is not None and not report.failures.keys() - {"norm_bound"}:
            yield _algebra.norm_bound


def _agrees(op: Operator, twin: Operator, revived: Operator, rng: np.random.Generator) -> bool:
    for safe, real in ((twin, revived), (twin.H, revived.H)):
        x = _algebra.random_vector(rng, op, safe.shape[1])
        expected = safe @ x  # unchecked code only gets an input that its twin has survived
        if not _algebra.same(expected, real @ x, op):
            return False
    return True


def _sides(op: Operator) -> Iterator[tuple[Operator, str]]:
    """Yield each leaf and its adjoint, with what to call its forward function."""
    for leaf in (part for part in _walk(op) if not part._parts):
        for role, side in (("forward", leaf), ("adjoint", leaf.H)):
            # `A.H` swaps the roles, so the function's own name is the better guide.
            yield side, f"function {getattr(side._forward, '__name__', role)} of {leaf._name}"


def check_all(op: Operator, report: Report) -> None:
    """Add an operator's checks to a report."""
    twin = _twin(op)
    rng = np.random.default_rng(0)
    for side, where in _sides(twin):
        _memory.check_forward(side, where, report)
    if report.failures:
        return
    for side, where in _sides(op):
        for option in _options.offered(side):
            with report.checking(where, option.__name__):
                option(side, _algebra.random_vector(rng, side, side.shape[1]))
    if report.failures:
        return
    for part in _walk(twin):
        for check in _applicable(part, report):
            with report.checking(part._name, check.__name__):
                check(part, rng)
    _pickling.check(op, op._name, report, lambda revived: _agrees(op, twin, revived, rng))


def check_operator(op: Any) -> list[str]:
    """Check that an operator keeps the contract of `lbfw.Operator`, and every claim it makes.

    Compiled functions are first compiled again with Numba's bounds checks, so a stray
    index fails a check and harms nothing. No matrix is formed.

    Parameters
    ----------
    op : Operator, or anything that `lbfw.as_operator` accepts
        A composition is checked part by part, and then as a whole.

    Returns
    -------
    list of str
        The checks that passed: runs, bounds, untouched_input, deterministic, full_output,
        scratch, dtypes, linearity, adjoint and pickling; and where the operator has them, setup,
        divisible, orthonormal_rows, orthonormal_columns and norm_bound.

    Raises
    ------
    AssertionError
        Naming each check that failed, and what to change.

    Examples
    --------
    >>> import numpy as np, lbfw.testing
    >>> "adjoint" in lbfw.testing.check_operator(np.tri(3))
    True
    """
    __tracebackhide__ = True
    op = as_operator(op)
    report = Report(op)
    check_all(op, report)
    unsafe = report.failures.keys() & {*_memory.CHECKS, "setup"}
    return report.conclude("the checks of dtypes, algebra, claims and pickling" if unsafe else "")
