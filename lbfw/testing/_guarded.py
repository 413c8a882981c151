"""Call a plugin's function on copies of its arrays, and see what it did to them.

Each copy lies between two guard zones, which catch what a bounds-checked twin cannot see: a
pointer that is handed to C, an intrinsic, or compiled code behind an object.
"""

import traceback
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.diagnosis import compile_error, diagnose
from lbfw._types import Array
from lbfw.testing._report import Failure, blame

#: What guard zones hold: a number that no stray store, sum or product is likely to leave as it is.
GUARD = 0.7310585

# A zone is longer than its array, so as to hold an index that is off by a whole length.
_EXTRA_GUARD = 64


class _Guarded:
    """A copy of an array between two guard zones."""

    def __init__(self, name: str, original: Array, guard: float) -> None:
        self.name = name
        self._original = original
        margin = original.size + _EXTRA_GUARD
        self._fence = np.full(margin, guard if original.dtype.kind in "fc" else 0, original.dtype)
        whole = np.empty(original.size + 2 * margin, original.dtype)
        self._zones = whole[:margin], whole[-margin:]
        whole[:margin] = whole[-margin:] = self._fence
        self.array = whole[margin:-margin].reshape(original.shape)
        self.array[...] = original

    def overrun(self) -> bool:
        return any(zone.tobytes() != self._fence.tobytes() for zone in self._zones)

    def changed(self) -> bool:
        return self.array.tobytes() != self._original.tobytes()


def _map_arrays(value: Any, change: Callable[[Array], Array]) -> Any:
    if type(value) is tuple:
        return tuple(_map_arrays(item, change) for item in value)
    return change(value) if type(value) is np.ndarray and value.dtype.kind in "biufc" else value


def _written(what: str) -> Failure:
    return Failure(
        "untouched_input",
        f"it writes to {what}, which the solver still needs. Copy it to an array that may be "
        "written (an operator's `out` or `work`, a rule's `memory`) and change that.",
    )


def _require_compiles(function: Any, values: tuple[Any, ...], vectors: int) -> None:
    takes = tuple(map(numba.typeof, values))
    if error := compile_error(function, takes):
        kind, advice = diagnose(function, takes, vectors, error)
        if kind == "writes":
            raise _written("its input or an array in args")
        raise Failure("dtypes" if kind == "dtypes" else "runs", advice)


def _located(function: Any, values: tuple[Any, ...], error: IndexError) -> IndexError:
    """Add the index and the line, which compiled code does not report, by running as Python."""
    try:
        getattr(function, "py_func", function)(*values)
    except IndexError as again:
        place = traceback.extract_tb(again.__traceback__)[-1]
        return IndexError(f"{again}, in {place.filename}, line {place.lineno}")
    except Exception:  # not all compiled code runs as Python
        pass
    return error


def run(
    function: Callable[..., Any],
    inputs: dict[str, Array],
    outputs: dict[str, Array],
    args: tuple[Any, ...],
    guard: float = GUARD,
) -> tuple[Any, dict[str, Array]]:
    """Return ``function(*inputs, *outputs, *args)`` and the new outputs, or raise `Failure`."""
    protected = [_Guarded(f"`{name}`", array, guard) for name, array in inputs.items()]
    writable = [_Guarded(f"`{name}`", array, guard) for name, array in outputs.items()]
    vectors = [each.array for each in protected + writable]

    def protect(array: Array) -> Array:
        protected.append(_Guarded("an array in args", array, guard))
        return protected[-1].array

    values = (*vectors, *_map_arrays(args, protect))
    if is_jitted(function):
        for each in protected:
            each.array.flags.writeable = False  # as the solver hands them over
        _require_compiles(function, values, len(vectors) - ("memory" in outputs))
    try:
        answer = function(*values)
    except IndexError as error:
        raise blame(_located(function, values, error)) from None
    for each in protected + writable:
        if each.overrun():
            raise blame(IndexError(f"memory next to {each.name} was written"))
    for each in protected:
        if each.changed():
            raise _written(each.name)
    return answer, {name: each.array for name, each in zip(outputs, writable, strict=True)}
