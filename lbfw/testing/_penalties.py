"""Checks of a penalty: memory first, and then that its three functions describe one norm."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.bounds import bounds_checked
from lbfw._functions.penalties.analysis import AnalysisPart
from lbfw._functions.penalties.part import Part, Unknowns
from lbfw._functions.penalties.penalty import Penalty
from lbfw._functions.penalties.plugin import PluginPart
from lbfw._functions.regularisers import agreement
from lbfw._functions.regularisers.agreement import TOLERANCE, Functions
from lbfw._types import Array
from lbfw.testing import _guarded, _memory, _operators, _pickling
from lbfw.testing._report import Failure, Report, blame

# Up to this many entries, each is tried on its own.
_FEW = 512

# Thresholds, as shares of the one that would clear z if it were a multiple of its subgradient.
_SHARES = 0.01, 0.5, 0.99, 30.0


def _guarded_functions(
    part: PluginPart, dtype: type, out: float = 0, work: float = 0, guard: float = _guarded.GUARD
) -> Functions:
    """Return bounds-checked functions; the keywords say what memory holds beforehand."""
    value, shrink, dual_norm = map(bounds_checked, part.functions)

    def run(function: Any, z: Array, outputs: dict[str, Array], *first: float) -> Any:
        outputs["work"] = np.full(part.work_size, work, dtype)
        args = *first, *part.args
        return _guarded.run(function, {"x": z.view(dtype)}, outputs, args, guard)

    def measure(function: Any) -> Callable[[Array], float]:
        def measured(z: Array) -> float:
            if not isinstance(answer := run(function, z, {})[0], numbers.Real):
                raise Failure("full_output", f"it returns {answer!r}. Return one real number.")
            return float(answer)

        return measured

    def shrunk(z: Array, threshold: float) -> Array:
        answer, outputs = run(shrink, z, {"out": np.full_like(z.view(dtype), out)}, threshold)
        if is_jitted(shrink) and answer is not None:
            raise Failure("full_output", "it returns a value. Fill `out` and return nothing.")
        return outputs["out"].view(float)

    return Functions(measure(value), shrunk, measure(dual_norm))


def _same(first: Any, second: Any) -> bool:
    return bool(np.abs(first - second).max() <= TOLERANCE * np.abs(first).max())


def _neutral(z: Array) -> float:
    """A threshold that needs no penalty to find, and under most keeps a part of z."""
    return float(np.abs(z).max()) / 2 or 1.0


def _check_memory(part: PluginPart, dtype: type, role: str, z: Array) -> None:
    def result(**memory: float) -> Any:
        function = getattr(_guarded_functions(part, dtype, **memory), role)
        return function(z, _neutral(z)) if role == "shrink" else function(z)

    if not np.isfinite(clean := result()).all():
        raise Failure(
            "full_output",
            f"it gives NaN or infinity for a finite input{'' if z.any() else ' of zeros'}. Look "
            "for a division by zero.",
        )
    if not _same(clean, result()):
        raise Failure(
            "deterministic", "two calls on one input differ. Keep no state between calls."
        )
    if not _same(clean, result(guard=np.nan)):
        raise blame(IndexError("its result depends on the memory next to one"))
    for array, failure in _memory.STALE.items():
        if not all(_same(clean, result(**{array: left})) for left in _memory.LEFTOVERS):
            raise Failure(*failure)


def _require(check: str, faults: Iterable[str], advice: str) -> None:
    for fault in faults:
        raise Failure(check, f"{fault}. {advice}")


def _norm(norm: Functions, vectors: list[Array]) -> None:
    value = norm.value
    advice = "Only a norm has a dual norm, and so a proof."
    for x, w in itertools.pairwise(vectors):
        size = value(x)
        w = w * np.abs(x).max() / np.abs(w).max()
        if not size > 0:
            raise Failure("norm", f"value is {size} for an x that is not zero. {advice}")
        if not all(_same(abs(c) * size, value(c * x)) for c in (0.0, -1.0, 1e-4, 37.0)):
            raise Failure("norm", f"value(c x) is not |c| value(x). {advice}")
        if not value(x + w) <= (size + value(w)) * (1 + TOLERANCE):
            raise Failure("norm", f"value(x + w) exceeds value(x) + value(w). {advice}")


def _shrink(norm: Functions, vectors: list[Array]) -> None:
    advice = "It must give the x that minimises |x - z|^2 / 2 + t value(x)."
    for z, share in itertools.product(vectors, _SHARES):
        faults = agreement.shrink_faults(norm, z, share * (z @ z) / norm.value(z), (z, vectors[0]))
        _require("shrink", faults, advice)


def _dual_norm(norm: Functions, vectors: list[Array]) -> None:
    advice = "It must give the largest Re<v, x> / value(x); one too small makes false proofs."
    for z in vectors:
        _require("dual_norm", agreement.dual_faults(norm, z, norm.dual_norm(z)), advice)


def _check_functions(part: PluginPart, size: int, dtype: type, report: Report) -> None:
    size *= 1 + (dtype is complex)
    vectors = list(agreement.probes(size, _FEW))
    on = ", on complex data" * (dtype is complex)
    for role in Functions._fields:
        with report.checking(f"{role} of {part.name}{on}", *_memory.CHECKS):
            for z in (vectors[0], vectors[-1], np.zeros(size)):
                _check_memory(part, dtype, role, z)
    for check in (_norm, _shrink, _dual_norm):  # each is judged by those before it
        if not report.failures:
            with report.checking(part.name + on, check.__name__[1:]):
                check(_guarded_functions(part, dtype), vectors)


@functools.singledispatch
def _check_part(part: Part, size: int, report: Report) -> None:
    """A part that runs none of the caller's code is right by construction."""


@_check_part.register
def _check_plugin(part: PluginPart, size: int, report: Report) -> None:
    for dtype in (float, complex):
        if not report.failures:
            _check_functions(part, size, dtype, report)


@_check_part.register
def _check_analysis(part: AnalysisPart, size: int, report: Report) -> None:
    _operators.check_all(part.operator, report)
    _check_part(part.inner, part.operator.shape[0], report)
    if part.claim is not None and not report.failures:
        _operators.check_all(part.claim[0], report)
    if part.claim is not None and not report.failures:
        with report.checking(part.name, "gram"):
            try:
                part.gram(part.linear_map(1, 2 if part.operator.dtype.kind == "c" else 1))
            except ValueError as error:
                raise Failure("gram", f"{error}. Correct it, or leave it out.") from None


def _fingerprint(penalty: Penalty, size: int) -> Any:
    """Return what the solver would find at one vector, for a penalty of one part."""
    ((_, part),) = penalty._summands
    x = next(agreement.probes(size))
    z = x if part.operator is None else np.abs(part.operator @ x)
    weights = part.checked_weights(None, Unknowns(size, (), channels=1, width=1, p_width=1))
    inner = part.inner if isinstance(part, AnalysisPart) else part
    return inner.regulariser(weights, z.size, width=1).value(z)


def check_penalty(penalty: Penalty) -> list[str]:
    """Check that a penalty keeps the contract of `lbfw.Penalty`, on real and complex data.

    Compiled functions are first compiled again with Numba's bounds checks, so a stray index fails
    a check and harms nothing.

    Parameters
    ----------
    penalty : Penalty
        With a shape. For one from `Penalty.of_groups`, its operators get the checks of
        `check_operator`, and its `gram` is tested. Of a sum, each part is checked.

    Returns
    -------
    list of str
        The checks that passed: runs, bounds, untouched_input, deterministic, full_output,
        scratch, norm, shrink, dual_norm and pickling.

    Raises
    ------
    AssertionError
        Naming each check that failed, and what to change.

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> from lbfw.testing import check_penalty
    >>> def total(x, work):
    ...     return np.abs(x).sum()
    >>> def soften(z, out, work, threshold):
    ...     out[:] = z * (1 - threshold / np.maximum(np.abs(z), threshold))
    >>> try:  # the dual of this norm is not itself
    ...     check_penalty(lbfw.Penalty(total, soften, total, shape=5, name="l1"))
    ... except AssertionError as error:
    ...     print(str(error).splitlines()[0])
    <Penalty l1, (5,)> failed dual_norm
    """
    __tracebackhide__ = True
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be an lbfw.Penalty, got {type(penalty).__name__}")
    if penalty.shape is None:
        raise ValueError(f"{penalty!r} has no shape yet; build it with shape=... to check it")
    (factor, part), *others = penalty._summands
    if others or factor != 1:
        parts = (Penalty._of(each) for _, each in penalty._summands)
        return list(dict.fromkeys(check for each in parts for check in check_penalty(each)))
    report = Report(penalty)
    size = math.prod(penalty.shape)
    _check_part(part, size, report)
    if report.failures:
        return report.conclude(skipped="the checks that rely on it, and pickling")

    def agrees(revived: Penalty) -> bool:
        return _same(_fingerprint(penalty, size), _fingerprint(revived, size))

    _pickling.check(penalty, penalty._name, report, agrees)
    return report.conclude()
