"""Twins of compiled functions that raise IndexError where the originals would stray.

Numba's `boundscheck` covers one function and is no part of its cache's key, so each twin is
compiled afresh, and the functions that it names are replaced by their own twins.
"""

import functools
import types
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import is_jitted

from lbfw._compiled import internals
from lbfw._compiled.fingerprint import names_in

# The options that can change what a function computes. Parallel loops are never bounds-checked.
_KEPT_OPTIONS = ("error_model", "fastmath", "inline")


def _is_jitable(function: Any) -> bool:
    """Whether this is a plugin's function that `register_jitable` has marked."""
    return (
        isinstance(function, types.FunctionType)
        and not str(function.__module__).startswith("numba.")
        and internals.is_jitable(function)
    )


def _swap(value: Any, names: set[str], twins: dict[Any, Any], path: tuple[Any, ...] = ()) -> Any:
    """Return what stands in for a global `value`: itself, unless it leads to compiled code."""
    if is_jitted(value) or _is_jitable(value):
        return twins.get(value) or _twin(value, twins, compiled=True)
    if isinstance(value, types.ModuleType) and value not in path:
        members = vars(value)
        swaps = {n: _swap(members[n], names, twins, (*path, value)) for n in names & set(members)}
        if any(swap is not members[name] for name, swap in swaps.items()):
            value = types.ModuleType(value.__name__)
            vars(value).update(members | swaps)
    return value


def _twin(original: Any, twins: dict[Any, Any], compiled: bool) -> Any:
    source = getattr(original, "py_func", original)
    scope = dict(source.__globals__)
    names = set(names_in(source.__code__))
    cells = tuple(types.CellType() for _ in source.__closure__ or ())
    twin: Any = types.FunctionType(source.__code__, scope, None, source.__defaults__, cells)
    twin.__kwdefaults__ = source.__kwdefaults__
    if compiled:
        options = getattr(original, "targetoptions", {})
        kept = {key: options[key] for key in _KEPT_OPTIONS if key in options}
        twin = numba.njit(boundscheck=True, locals=getattr(original, "locals", {}), **kept)(twin)
    twins[original] = twin  # before its callees, one of which may be itself
    for name in names & set(scope):
        scope[name] = _swap(scope[name], names, twins)
    for cell, old in zip(cells, source.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that was never assigned
            cell.cell_contents = _swap(old.cell_contents, names, twins)
    return twin


@functools.lru_cache(maxsize=64)  # a plugin's examples share their functions
def _compiled_twin(function: Any) -> Any:
    return _twin(function, {}, compiled=True)


def is_own(function: Any) -> bool:
    """Whether this is one of lbfw's functions, whose indices are checked as it is bound."""
    return is_jitted(function) and str(function.__module__).startswith("lbfw._")


def bounds_checked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with every index in its compiled code tested."""
    if is_jitted(function):
        return function if is_own(function) else _compiled_twin(function)
    if not isinstance(function, types.FunctionType):
        return function
    twins: dict[Any, Any] = {}
    twin = _twin(function, twins, compiled=False)
    return twin if len(twins) > 1 else function  # Python tests its own indices
