"""Checks of a loss: memory first, and then that its functions describe one convex function."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._compiled.bounds import bounds_checked
from lbfw._functions.losses import agreement as loss_agreement
from lbfw._functions.losses import binding
from lbfw._functions.losses.agreement import LossFunctions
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


def accepted_data(
    loss: Loss, b: Any = None, size: int = _SAMPLES
) -> tuple[Loss, tuple[Array, ...]]:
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
            return flat, binding.checked_data(flat, data)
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


def _check_functions(loss: Loss, data: tuple[Array, ...], report: Report) -> None:
    size = data[0].size
    with report.checking(loss._name, "runs"):
        domain = binding.limits(loss._domain, data, "domain")
        slopes = binding.limits(loss._slopes, data, "slopes")
    for role, function in zip(_ROLES, () if report.failures else loss._functions, strict=False):
        with report.checking(f"{role} of {loss._name}", *_MEMORY_CHECKS):
            for r, steps in _probes(size):
                if role == "prox":
                    _check_memory(function, r, (steps, *data))
                else:
                    _check_memory(
                        function, r.clip(*slopes if role == "conjugate" else domain), data
                    )
    guarded = copy.copy(loss)
    guarded._functions = tuple(map(_guard, loss._functions))
    checks = [_prox, _slopes, _conjugate]
    checks += [_slope] * (len(loss._functions) == len(_ROLES)) + [_even] * loss._even
    for check in checks:  # each is judged by those before it
        if not report.failures:
            with report.checking(loss._name, check.__name__[1:]):
                functions = binding.functions_of(guarded, data)
                for r, steps in _probes(size):
                    check(functions, r, steps)


def _fingerprint(loss: Loss, data: tuple[Array, ...]) -> Any:
    if loss._intervals is not None:
        return binding.limits(loss._intervals, data, "intervals")
    return binding.functions_of(loss, data).prox(data[0].copy(), 1.0)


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
    flat, data = accepted_data(loss, b)
    if loss._intervals is None:
        _check_functions(flat, data, report)
    else:
        with report.checking(loss._name, "intervals"):
            try:
                _fingerprint(flat, data)
            except (TypeError, ValueError) as error:
                raise Failure("intervals", f"{error}.") from None
    if report.failures:
        return report.conclude(skipped="the checks that rely on it, and pickling")

    def agrees(revived: Loss) -> bool:
        return np.array_equal(_fingerprint(flat, data), _fingerprint(revived, data))

    _pickling.check(flat, loss._name, report, agrees)
    return report.conclude()
