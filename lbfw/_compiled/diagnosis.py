"""Why a plugin's function does not compile, found by trying it on other types."""

import inspect
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from numba import types

# How Numba and NumPy report a field that a record lacks, as an attribute or as an index.
_NO_FIELD = re.compile(
    r"Unknown attribute '(\w+)' of type Record|Field '(\w+)' was not found"
    r"|'record' object has no attribute '(\w+)'|no field of name (\w+)"
    r"|^KeyError: '(\w+)'$"
)


class Fault(NamedTuple):
    kind: Literal["writes", "dtypes", "other"]
    advice: str


def wrong_count(function: Callable[..., Any], count: int) -> str | None:
    """Say so if `function` cannot take `count` arguments."""
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*range(count))
    except TypeError:
        return f"it takes ({', '.join(signature.parameters)}), but gets {count} arguments."
    return None


def unknown_field(error: Exception, fields: Any) -> str | None:
    """List the fields of `progress`, if `error` is about one that it lacks."""
    found = _NO_FIELD.search(f"{type(error).__name__}: {error}")
    if found is None or not fields:
        return None
    return f"`progress` has no field {found[found.lastindex or 0]!r}; it has {', '.join(fields)}."


def compile_error(function: Any, takes: tuple[Any, ...]) -> Exception | None:
    try:
        function.compile(takes)
    except Exception as error:  # not always Numba's own: `x *= 2` on a read-only x is not
        return error
    return None


def _writable(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([_writable(item) for item in kind])
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


def diagnose(function: Any, takes: tuple[Any, ...], vectors: int, error: Exception) -> Fault:
    """Explain `error`. The first `vectors` arguments have the dtype that the author declared."""
    fields = [name for kind in takes if isinstance(kind, types.Record) for name in kind.fields]
    if advice := wrong_count(function, len(takes)) or unknown_field(error, fields):
        return Fault("other", advice)
    if compile_error(function, tuple(map(_writable, takes))) is None:
        return Fault("writes", "it writes to its input or to an array in args.")
    real = all(kind.dtype == types.float64 for kind in takes[:vectors])
    other = [kind.copy(types.complex128 if real else types.float64) for kind in takes[:vectors]]
    if compile_error(function, (*other, *takes[vectors:])) is not None:
        return Fault("other", f"Numba cannot compile it for its arguments. {error}")
    advice = (
        "it compiles only for complex vectors. An operator with complex entries needs "
        "dtype=complex; anywhere else, take abs() or .real."
        if real
        else "it compiles only for real vectors. An operator with real entries needs "
        "dtype=float; anywhere else, take abs() or .real."
    )
    return Fault("dtypes", f"{advice} {error}")
