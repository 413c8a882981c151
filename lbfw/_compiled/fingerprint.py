"""A digest of all that decides a function's machine code.

It follows the names that the code uses, to functions, classes and constants as this process has
them in memory, since a file can change after it is imported and a constant can come from anywhere.
For what names do not show, it adds the `sources` of every package that they lead to.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import pickle
import sys
import types
import weakref
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from lbfw._compiled import internals, sources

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


def _file_of(value: Any) -> str | None:
    """Return where a function, class or module is defined, or None if it is built in."""
    if isinstance(value, types.FunctionType):
        return value.__code__.co_filename
    module = sys.modules.get(value.__module__) if isinstance(value, type) else value
    if getattr(module, "__name__", None) in sys.builtin_module_names:
        return None
    return getattr(module, "__file__", None) or "<no file>"


def _is_editable(value: Any) -> bool:
    file = _file_of(value)
    return file is not None and not sources.is_released(file)


class _Walk:
    """Describes values, and lists the functions, files and names that they lead to."""

    def __init__(self) -> None:
        self.functions: list[Any] = []
        self.files: set[str] = set()
        self.names: set[str] = set()
        self._classes: set[type] = set()
        self._names: list[str] = []  # of the function in hand
        self._compiled = True

    def describe(self, value: Any, path: tuple[Any, ...] = ()) -> Any:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple):
            return self._class(type(value)), [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, types.CodeType):
            return _read(value)[0]
        if isinstance(value, types.ModuleType):
            return value.__name__, _package(value.__name__), self._members(value, path)
        if members := internals.jitclass_members(value):
            return self.describe(members)
        if isinstance(value, numba.types.Type):
            self._note(type(value))
            parts = getattr(value, "instance_class", None), getattr(value, "types", None)
            return str(value), self.describe(parts)
        if isinstance(value, type):
            return self._class(value)
        if hasattr(type(value), "link_python"):
            return self.describe(value._numba_type_)  # a routine: callers know only its signature
        value = _behind_descriptor(value)
        function = internals.definition(value) or value
        self.names.add(str(getattr(function, "__name__", "")))
        if isinstance(function, types.FunctionType):
            return self._refer(value, function)
        if self._compiled:  # a constant of an extension's type
            with contextlib.suppress(Exception):
                return self._class(type(value)), pickle.dumps(value)
        return self._class(type(value))

    def _note(self, value: Any) -> bool:
        """Note the file of a function, class or module, unless a version stands for it."""
        if is_editable := _is_editable(value):
            self.files.add(str(_file_of(value)))
        return is_editable

    def _class(self, cls: type) -> Any:
        name = cls.__module__, cls.__qualname__
        is_stamped = str(cls.__module__).startswith(("builtins", "lbfw."))  # with Python, or lbfw
        if is_stamped or cls in self._classes or not self._note(cls):
            return name
        self._classes.add(cls)
        own = tuple(
            (key, each)
            for key, each in vars(cls).items()
            if isinstance(each, (*_PLAIN, tuple)) or inspect.isfunction(_behind_descriptor(each))
        )
        members: Any = tuple(cls) if isinstance(cls, enum.EnumMeta) else None
        defaults = getattr(cls, "_field_defaults", None)
        return name, repr(defaults), self.describe((members, cls.__bases__, own))

    def _members(self, module: types.ModuleType, path: tuple[Any, ...]) -> Any:
        if module in path or not self._note(module):
            return None
        return self._named(vars(module), (*path, module))

    def _named(self, scope: dict[str, Any], path: tuple[Any, ...] = ()) -> list[Any]:
        return [(name, self.describe(scope[name], path)) for name in self._names if name in scope]

    def _refer(self, value: Any, function: types.FunctionType) -> Any:
        if self._note(function) and value not in self.functions:
            self.functions.append(value)
        return _package(function.__module__), function.__qualname__

    def body(self, value: Any) -> bytes:
        """Hash one function's own code and constants."""
        function = internals.definition(value) or value
        self._names = _read(function.__code__)[1]
        self.names.update(self._names)
        self._compiled = numba.extending.is_jitted(value)
        options = getattr(value, "targetoptions", {})
        own = function.__code__, function.__defaults__, *map(options.get, _OPTIONS)
        overloads = internals.overloads_of(function) if function is value else ()
        found = digest(
            self.describe((*own, *overloads, *_cells(function))),
            self._named(function.__globals__),
            getattr(value, "locals", None),
        )
        self._classes.clear()  # so that a function's hash does not depend on what came before
        if self._compiled and _first_seen.setdefault(function, found) != found:
            raise Changed
        return found


def _behind_descriptor(value: Any) -> Any:
    if isinstance(value, property):
        return value.fget
    return value.__func__ if isinstance(value, staticmethod | classmethod) else value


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


def _is_installed_extension(function: types.FunctionType) -> bool:
    """The cache goes by the version of such a one, which need not have been imported yet."""
    package = _package(function.__module__)[0]
    return any(package == _package(point.module)[0] for point in internals.entry_points())


def _attached_to(names: set[str]) -> list[Any]:
    """Return what users have registered with Numba under these names, in any module."""
    found = [each for name, each in internals.attachments() if name in names]
    own = [each for each in found if inspect.isfunction(each) and _is_editable(each)]
    return [each for each in own if not _is_installed_extension(each)]


def of_code(dispatcher: Any, takes: tuple[Any, ...]) -> bytes:
    """Hash a compiled function with all that it calls and reads, or raise `Changed`."""
    walk = _Walk()
    walk.describe(dispatcher)
    is_ours = _package(dispatcher.py_func.__module__)[0] == "lbfw"  # and uses no one's overloads
    bodies: list[bytes] = []
    while len(bodies) < len(walk.functions):
        bodies.append(walk.body(walk.functions[len(bodies)]))
        if len(bodies) == len(walk.functions) and not is_ours:
            walk.describe((*takes, *_attached_to(walk.names)))
    return digest(bodies, sorted({sources.of_package(file) or b"" for file in walk.files}))
