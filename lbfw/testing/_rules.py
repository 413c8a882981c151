"""Checks of a stopping rule, on a made-up run that converges."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.linalg import norm

from lbfw import _checks
from lbfw._compiled.bounds import bounds_checked
from lbfw._rules import PROGRESS, StoppingRule
from lbfw._types import Array
from lbfw.testing import _guarded, _pickling
from lbfw.testing._report import Failure, Report, blame

Run = list[tuple[Array, Array, Array]]

# Errors fall to rounding in the first third, so every tolerance is met and then stays met.
_ITERATIONS = 150
_RATE = 0.5

# The dtypes of x and of the residual. The last is a real signal under a complex operator.
_DTYPES = ((float, float), (complex, complex), (float, complex))


def _made_up_run(m: int, n: int, x_dtype: type, b_dtype: type) -> Run:
    """Return (x, residual, progress) for each iteration; x starts at zero, with no gap known."""
    rng = np.random.default_rng(0)

    def draw(size: int, dtype: type) -> Array:
        return rng.standard_normal(size * np.dtype(dtype).itemsize // 8).view(dtype)

    limit = draw(n, x_dtype) * (np.arange(n) % 8 == 0)
    b = draw(m, b_dtype)
    run: Run = []
    before = np.zeros_like(limit)
    for k in range(_ITERATIONS):
        error = _RATE ** max(k - 1, 0)
        x = (1 - error) * limit
        residual = error * b
        norms = (norm(vector) for vector in (residual, b, x, x - before))
        progress = np.zeros((), PROGRESS)
        fields = ("residual_norm", "b_norm", "x_norm", "step_norm")
        for field, value in zip(fields, norms, strict=True):
            progress[field] = value
        progress["nit"] = k + 1
        progress["gap"] = error if error < 1 else np.inf
        run.append((x, residual, progress))
        before = x
    return run


def _guarded_verdicts(leaf: StoppingRule, run: Run, guard: float) -> list[bool]:
    test = bounds_checked(leaf._test)
    verdicts = []
    outputs = {"memory": np.zeros(leaf._memory_size)}
    for x, residual, progress in run:
        shown = progress.copy()
        record: Any = shown[()] if is_jitted(test) else shown.view(np.recarray)[()]
        inputs = {"x": x, "residual": residual}
        try:
            verdict, outputs = _guarded.run(test, inputs, outputs, (record, *leaf._args), guard)
        except Exception as error:
            failure = blame(error)
            cause = IndexError() if failure.check == "bounds" else error
            if advice := leaf._advice(cause):
                raise Failure(failure.check, f"{failure} {advice}") from None
            raise
        if shown.tobytes() != progress.tobytes():
            raise Failure("untouched_input", "it writes to `progress`. Keep state in `memory`.")
        if not isinstance(verdict, bool | np.bool_):
            raise Failure(
                "verdict",
                f"it returned {type(verdict).__name__} at iteration {progress['nit']}. Return "
                "True or False on every path.",
            )
        verdicts.append(bool(verdict))
    return verdicts


def _check_leaf(leaf: StoppingRule, run: Run) -> None:
    verdicts = _guarded_verdicts(leaf, run, _guarded.GUARD)
    if verdicts != _guarded_verdicts(leaf, run, _guarded.GUARD):
        raise Failure(
            "deterministic",
            "it gave other verdicts on a second, identical run. Keep all state in `memory`, "
            "which starts each run at zero, and draw no random numbers.",
        )
    if verdicts != _guarded_verdicts(leaf, run, np.nan):
        raise blame(IndexError("its verdict depends on the memory next to one"))


def _verdicts(rule: StoppingRule, run: Run) -> list[bool]:
    """Run the rule as the solver does."""
    x, residual, shown = copy.deepcopy(run[0])
    call = rule._bind((x.dtype, x.size), (residual.dtype, residual.size), shown)
    verdicts = []
    for x, residual, progress in run:
        shown[...] = progress
        verdicts.append(call(x, residual))
    return verdicts


def _leaves(rule: StoppingRule) -> Iterator[StoppingRule]:
    for part in rule._parts:
        yield from _leaves(part)
    if not rule._parts:
        yield rule


def check_stopping_rule(rule: StoppingRule, shape: tuple[int, int] = (128, 256)) -> list[str]:
    """Check that a rule keeps the contract of `lbfw.StoppingRule`, on real and complex data.

    Parameters
    ----------
    rule : StoppingRule
        A combination is checked part by part.
    shape : (int, int)
        The lengths (m, n) of the residual and of x, for a rule that is built for one size.

    Returns
    -------
    list of str
        The checks that passed: runs, bounds, untouched_input, verdict, deterministic, dtypes
        and pickling.

    Raises
    ------
    AssertionError
        Naming each check that failed, and what to change.

    Examples
    --------
    >>> import lbfw.testing
    >>> "verdict" in lbfw.testing.check_stopping_rule(lbfw.stopping("gap", tol=1e-3))
    True
    """
    __tracebackhide__ = True
    if not isinstance(rule, StoppingRule):
        raise TypeError(f"rule must be an lbfw.StoppingRule, got {type(rule).__name__}")
    if len(lengths := _checks.as_shape(shape)) != 2:
        raise ValueError(f"shape must be (m, n), got {shape}")
    report = Report(rule)
    real, *others = (_made_up_run(lengths[0], lengths[1], *dtypes) for dtypes in _DTYPES)
    checks = "runs", "bounds", "untouched_input", "verdict", "deterministic"
    for leaf in _leaves(rule):
        with report.checking(leaf._name, *checks):
            _check_leaf(leaf, real)
    if report.failures:
        return report.conclude(skipped="dtypes and pickling")
    for leaf in _leaves(rule):
        with report.checking(f"{leaf._name}, on complex data", "dtypes"):
            try:
                for run in others:
                    _check_leaf(leaf, run)
            except (TypeError, ValueError) as error:
                advice = f"it raised {error!r}. Take abs() of x and of the residual."
                raise Failure("dtypes", advice) from None
    _pickling.check(
        rule, rule._name, report, lambda revived: _verdicts(revived, real) == _verdicts(rule, real)
    )
    return report.conclude()
