"""Checks of a loss: memory first, and then that its functions describe one convex function."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._compiled.bounds import bounds_checked
from lbfw._functions.losses import agreement as loss_agreement
from lbfw._functions.losses.agreement import LossFunctions
from lbfw._functions.losses.kinds.base import Data, Given, LossKind
from lbfw._functions.losses.kinds.intervals import IntervalsKind
from lbfw._functions.losses.kinds.plugin import PluginKind
from lbfw._functions.losses.loss import Loss
from lbfw._types import Array
from lbfw.testing import _guarded, _memory, _pickling
from lbfw.testing._report import Failure, Report, blame

_SAMPLES = 200

_ROLES = "value", "prox", "conjugate", "slope"
_MEMORY_CHECKS = tuple(check for check in _memory.CHECKS if check != "scratch")

# A slope found from the prox, by subtraction, is good to this share.
_SLOPE_TOLERANCE = 1e-6


def _trial_data(size: int) -> Iterator[Array]:
    """Yield real numbers, counts, and two kinds of label."""
    rng = np.random.default_rng(0)
    yield 3 * rng.standard_normal(size)
    yield 1.0 * rng.poisson(10 ** rng.uniform(-1, 2, size))
    yield rng.choice([-1.0, 1.0], size)
    yield rng.choice([0.0, 1.0], size)


def accepted_data(loss: Loss, b: Any = None, size: int = _SAMPLES) -> tuple[Loss, Given]:
    """Return the loss with flat parameters, and the first data that it accepts."""
    shape = np.broadcast_shapes(*(each.shape for each in loss._parameters.values()))
    if b is None:
        shape = shape or (size,)
        candidates = list(_trial_data(int(np.prod(shape))))
    else:
        shape = np.shape(b)
        candidates = [_checks.real_array(b, "b").ravel()]
    flat = loss._with_parameters(lambda value, name: np.broadcast_to(value, shape).flatten())
    for data in candidates:
        try:
            return flat, flat._given(data)
        except ValueError as error:
            refusal = error
    raise ValueError(f"{loss!r} refuses the data to check it on; pass others as b. {refusal}")


def _guard(function: Any, left: float = 0.0, guard: float = _guarded.GUARD) -> Callable[..., None]:
    """Return a bounds-checked function; the keywords say what memory holds beforehand."""
    checked = bounds_checked(function)

    def run(r: Array, out: Array, *args: Array) -> None:
        answer, outputs = _guarded.run(
            checked, {"r": r}, {"out": np.full(r.size, left)}, args, guard
        )
        if is_jitted(function) and answer is not None:
            raise Failure("full_output", "it returns a value. Fill `out` and return nothing.")
        out[:] = outputs["out"]

    return run


def _check_memory(function: Any, r: Array, args: tuple[Array, ...]) -> None:
    def result(**memory: float) -> Array:
        out = np.empty(r.size)
        _guard(function, **memory)(r, out, *args)
        return out

    clean = result()
    if np.isnan(clean).any():
        raise Failure("full_output", f"it gives NaN at {r[np.isnan(clean)][0]:g}.")
    if not np.array_equal(clean, result()):
        raise Failure("deterministic", "two calls on one input differ. Keep no state between them.")
    if not np.array_equal(clean, result(guard=np.nan)):
        raise blame(IndexError("its result depends on the memory next to one"))
    if not all(np.array_equal(clean, result(left=each)) for each in _memory.LEFTOVERS):
        raise Failure(*_memory.STALE["out"])


def _probes(size: int) -> Iterator[tuple[Array, Array]]:
    """Yield residuals and steps, each over several decades."""
    rng = np.random.default_rng(1)
    yield np.zeros(size), np.ones(size)
    for scale in (0.01, 1.0, 100.0):
        yield scale * rng.standard_normal(size), 10 ** rng.uniform(-2, 2, size)


def _require(check: str, faults: Iterable[str], advice: str) -> None:
    for fault in faults:
        raise Failure(check, f"{fault}. {advice}")


def _first(is_wrong: Array, text: str, *arrays: Array) -> Iterator[str]:
    for i in np.flatnonzero(is_wrong)[:1]:
        yield text.format(*(f"{each[i]:.9g}" for each in arrays))


def _prox(loss: LossFunctions, r: Array, steps: Array) -> None:
    u = loss.prox(r, steps)
    slack = _SLOPE_TOLERANCE * (np.abs(r) + np.abs(u))
    is_outside = np.abs(u - u.clip(*loss.domain)) > slack
    _require("prox", _first(is_outside, "it takes {} to {}", r, u), "That is outside the domain.")
    least = (u - r) ** 2 / 2 + steps * loss.value(u)
    for share in (-1, -0.1, -1e-3, 1e-3, 0.1, 1):
        w = (u + share * (np.abs(r - u) + np.abs(u) + steps)).clip(*loss.domain)
        other = (w - r) ** 2 / 2 + steps * loss.value(w)
        is_lower = ~(other >= least - loss_agreement.TOLERANCE * np.abs(least))
        faults = _first(
            is_lower, "with a step of {} it takes {} to {}, but {} is better", steps, r, u, w
        )
        _require("prox", faults, "It must give the u that minimises (u - r)^2 / 2 + step value(u).")


def _slopes(loss: LossFunctions, r: Array, steps: Array) -> None:
    q = (r - loss.prox(r, steps)) / steps
    is_outside = np.abs(q - q.clip(*loss.slopes)) > _SLOPE_TOLERANCE * (
        np.abs(q) + np.abs(r) / steps
    )
    _require("slopes", _first(is_outside, "the loss has the slope {}", q), "Widen `slopes`.")


def _conjugate(loss: LossFunctions, r: Array, steps: Array) -> None:
    advice = "It must give the largest q r - value(r), and `slopes` must say where that is finite."
    _require("conjugate", loss_agreement.conjugate_faults(loss, r, steps), advice)
    _require("conjugate", loss_agreement.understatements(loss, r, 0 * r, 1e3 * steps), advice)


def _slope(loss: LossFunctions, r: Array, steps: Array) -> None:
    u = loss.prox(r, steps)
    q = (r - u) / steps
    is_inside = (u > loss.domain[0]) & (u < loss.domain[1])
    given = loss.slope(u)
    allowed = _SLOPE_TOLERANCE * (np.abs(q) + (np.abs(r) + np.abs(loss.data)) / steps)
    is_wrong = is_inside & ~(np.abs(given - q) <= allowed)
    faults = _first(is_wrong, "at {} it is {}, but the prox implies {}", u, given, q)
    _require("slope", faults, "Correct it; or leave it out, if the loss has a corner.")


def _even(loss: LossFunctions, r: Array, steps: Array) -> None:
    differs = ~np.isclose(loss.prox(r, steps), -loss.prox(-r, steps), atol=0)
    _require("even", _first(differs, "its prox differs at +/-{}", np.abs(r)), "Drop even=True.")


@functools.singledispatch
def _check_kind(kind: LossKind, name: str, given: Given, report: Report) -> None:
    """A kind that runs none of the caller's code is right by construction."""


@_check_kind.register
def _check_intervals(kind: IntervalsKind, name: str, given: Given, report: Report) -> None:
    with report.checking(name, "intervals"):
        try:
            kind.ends(given)
        except (TypeError, ValueError) as error:
            raise Failure("intervals", f"{error}.") from None


@_check_kind.register
def _check_functions(kind: PluginKind, name: str, given: Given, report: Report) -> None:
    data = given.arrays
    size = data[0].size
    with report.checking(name, "runs"):
        domain = given.limits(kind.domain, "domain")
        slopes = given.limits(kind.slopes, "slopes")
    for role, function in zip(_ROLES, () if report.failures else kind.code, strict=False):
        with report.checking(f"{role} of {name}", *_MEMORY_CHECKS):
            for r, steps in _probes(size):
                if role == "prox":
                    _check_memory(function, r, (steps, *data))
                else:
                    _check_memory(
                        function, r.clip(*slopes if role == "conjugate" else domain), data
                    )
    guarded = dataclasses.replace(kind, code=tuple(map(_guard, kind.code)))
    checks = [_prox, _slopes, _conjugate]
    checks += [_slope] * (len(kind.code) == len(_ROLES)) + [_even] * kind.is_even
    for check in checks:  # each is judged by those before it
        if not report.failures:
            with report.checking(name, check.__name__[1:]):
                functions = guarded.functions(given)
                for r, steps in _probes(size):
                    check(functions, r, steps)


def _fingerprint(loss: Loss, given: Given) -> Array:
    """Return what the solver would find of the loss at a few vectors."""
    b = given.arrays[0].copy()
    misfit = loss._loss_kind.bind(Data(b, unit=1.0, width=1, weights=None), given).cost(1.0)
    slopes = np.array([r for r, _ in _probes(b.size)])
    for each in slopes:
        misfit.prox_conjugate(each, 1.0)
    return slopes


def check_loss(loss: Loss, b: ArrayLike | None = None) -> list[str]:
    """Check that a loss keeps the contract of `lbfw.Loss`.

    Compiled functions are first compiled again with Numba's bounds checks, so a stray index fails
    a check and harms nothing.

    Parameters
    ----------
    loss : Loss
    b : array_like, optional
        Data to check it on. By default they are the first that its `check` accepts of real numbers,
        counts, labels ±1, and labels 0 and 1.

    Returns
    -------
    list of str
        The checks that passed: runs, bounds, untouched_input, deterministic, full_output, prox,
        slopes, conjugate, slope, even and pickling; or for intervals, intervals and pickling.

    Raises
    ------
    AssertionError
        Naming each check that failed, and what to change.

    Examples
    --------
    >>> import lbfw.testing
    >>> "conjugate" in lbfw.testing.check_loss(lbfw.loss("huber", delta=2.0))
    True
    """
    __tracebackhide__ = True
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an lbfw.Loss, got {type(loss).__name__}")
    report = Report(loss)
    flat, given = accepted_data(loss, b)
    _check_kind(flat._loss_kind, loss._name, given, report)
    if report.failures:
        return report.conclude(skipped="the checks that rely on it, and pickling")

    def agrees(revived: Loss) -> bool:
        return np.array_equal(_fingerprint(flat, given), _fingerprint(revived, given))

    _pickling.check(flat, loss._name, report, agrees)
    return report.conclude()
