"""A digest of all that decides a function's machine code, as this process has it in memory.

Files would not do: they can change after they are imported, and a constant that Numba freezes
into the code can come from anywhere.
"""

import contextlib
import enum
import functools
import hashlib
import pickle
import sys
import types
import weakref
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from lbfw._compiled import internals

# What these packages hold is told by its name and their version.
_TRUSTED = {"numba", "numpy", "llvmlite", "scipy", *sys.stdlib_module_names} - {"__main__"}

_PLAIN = int, float, complex, str, bytes, slice, range, enum.Enum, np.dtype, types.NoneType

# The options of a compiled function that can change what it computes.
_OPTIONS = "boundscheck", "error_model", "fastmath", "parallel", *internals.WITHOUT_RUNTIME

_first_seen: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


class Changed(Exception):
    """A constant has changed in this process, so code compiled here may hold either value."""


def digest(*parts: Any) -> bytes:
    """Hash values whose `repr` is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).digest()


def names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the globals and attributes that `code` and the functions inside it name."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def _package(module: Any) -> tuple[str, str]:
    name = str(module).partition(".")[0]
    return name, str(getattr(sys.modules.get(name), "__dict__", {}).get("__version__"))


@functools.lru_cache(maxsize=1024)  # callees are met again under each caller
def _read(code: types.CodeType) -> tuple[bytes, list[str]]:
    """Return a hash of `code` that ignores its file and lines, and the names that it uses."""
    constants = _Walk().describe(code.co_consts)
    found = digest(code.co_code, code.co_names, code.co_varnames, constants)
    return found, list(dict.fromkeys(names_in(code)))


class _Walk:
    """Describes values, and lists the functions that they lead to."""

    def __init__(self) -> None:
        self.functions: list[Any] = []
        self._names: list[str] = []
        self._compiled = True

    def describe(self, value: Any, path: tuple[Any, ...] = ()) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple):
            return getattr(value, "_fields", None), [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, types.CodeType):
            return _read(value)[0]
        if isinstance(value, types.ModuleType):
            return value.__name__, _package(value.__name__), self._members(value, path)
        if isinstance(value, numba.types.Type):
            parts = getattr(value, "instance_class", None), getattr(value, "types", None)
            return str(value), self.describe(parts)
        if isinstance(value, type):
            members: Any = tuple(value) if isinstance(value, enum.EnumMeta) else None
            layout = getattr(value, "_fields", members), getattr(value, "_field_defaults", None)
            return value.__module__, value.__qualname__, repr(layout)
        if hasattr(type(value), "link_python"):
            return self.describe(value._numba_type_)  # a routine: callers know only its signature
        function = internals.definition(value) or value
        if isinstance(function, types.FunctionType):
            return self._refer(value, function)
        if self._compiled:  # a constant of an extension's type
            with contextlib.suppress(Exception):
                return pickle.dumps(value)
        return type(value).__qualname__

    def _members(self, module: types.ModuleType, path: tuple[Any, ...]) -> Any:
        if module in path or _package(module.__name__)[0] in _TRUSTED:
            return None
        return self._named(vars(module), (*path, module))

    def _named(self, scope: dict[str, Any], path: tuple[Any, ...] = ()) -> list[Any]:
        return [(name, self.describe(scope[name], path)) for name in self._names if name in scope]

    def _refer(self, value: Any, function: types.FunctionType) -> Any:
        package = _package(function.__module__)
        if package[0] not in _TRUSTED and value not in self.functions:
            self.functions.append(value)
        return package, function.__qualname__

    def body(self, value: Any) -> bytes:
        """Hash one function's own code and constants."""
        function = internals.definition(value) or value
        self._names = _read(function.__code__)[1]
        self._compiled = numba.extending.is_jitted(value)
        options = getattr(value, "targetoptions", {})
        own = function.__code__, function.__defaults__, *map(options.get, _OPTIONS)
        overloads = internals.overloads_of(function) if function is value else ()
        found = digest(
            self.describe((*own, *overloads, *_cells(function))),
            self._named(function.__globals__),
            getattr(value, "locals", None),
        )
        if self._compiled and _first_seen.setdefault(function, found) != found:
            raise Changed
        return found


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that was never assigned
            yield cell.cell_contents


def of_values(*values: Any) -> bytes:
    """Hash constants and types."""
    return digest(_Walk().describe(values))


def of_variant(function: types.FunctionType, takes: tuple[Any, ...]) -> bytes:
    """Tell apart the closures and signatures of one piece of source."""
    return of_values(*takes, *_cells(function))


def of_code(dispatcher: Any) -> bytes:
    """Hash a compiled function with all that it calls and reads, or raise `Changed`."""
    walk = _Walk()
    walk.functions.append(dispatcher)
    return digest([walk.body(function) for function in walk.functions])  # the list grows
