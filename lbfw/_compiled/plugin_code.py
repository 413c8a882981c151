"""The functions and fixed arguments that an operator or a rule is made of."""

import importlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._types import Array


def frozen_args(args: Any, compiled: bool) -> tuple[Any, ...]:
    """Return `args` in the forms that a frame can carry, or say which one it cannot."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}")
    return tuple(_freeze(value) for value in args) if compiled else args


def _freeze(value: Any) -> Any:
    if np.ma.is_masked(value):
        raise ValueError("the args of a compiled function must have no masked entries")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        if value.ndim == 0:
            return value.item()
        return np.require(value, value.dtype.newbyteorder("="), ["C", "A", "E"])
    if isinstance(value, tuple):
        return tuple(_freeze(item) for item in value)
    if type(value) in (bool, int, float, complex):
        return value
    raise TypeError(
        "the args of a compiled function must be numbers, numeric arrays or tuples of them, "
        f"got {type(value).__name__}"
    )


def _copied(given: object, frozen: object) -> Iterator[Array]:
    """Yield the caller's arrays that freezing has copied."""
    if isinstance(given, tuple) and isinstance(frozen, tuple):
        for pair in zip(given, frozen, strict=True):
            yield from _copied(*pair)
    elif isinstance(given, np.ndarray) and not np.may_share_memory(given, np.asarray(frozen)):
        yield given


def consistent(given: tuple[Any, ...], frozen: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return `frozen`, with a copy of each array that overlaps one that freezing has copied.

    Of ``(M, M.T)`` only one is contiguous. If the other alone were copied, a change to M would
    reach a product and not its adjoint.
    """
    copied = list(_copied(given, frozen))

    def detach(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(detach, value))
        if isinstance(value, np.ndarray) and any(np.may_share_memory(value, c) for c in copied):
            return value.copy()
        return value

    return detach(frozen) if copied else frozen


def _find(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class _ByName:
    """Unpickles as the module's own compiled function."""

    def __init__(self, function: Any) -> None:
        self._where = function.__module__, function.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, self._where


def portable(value: Any) -> Any:
    """Make an importable compiled function pickle by name.

    Numba pickles it by value, and the copy has no disk cache, so every worker would compile.
    """
    if is_jitted(value) and value.__module__ != "__main__":
        module = sys.modules.get(value.__module__)
        if getattr(module, value.__name__, None) is value:
            return _ByName(value)
    return value
