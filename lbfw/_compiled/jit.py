"""Decorators that compile with Numba and cache on disk."""

import os
import threading
import time
import types
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys
from numba.core.types import unliteral

F = TypeVar("F", bound=Callable[..., Any])

# Enough freedom to vectorise a sum, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

# Without Numba's runtime an allocation does not compile, and no reference is counted.
_BARE = {"_nrt": False, "no_cfunc_wrapper": True}


def _source_files(function: Any, seen: set[Any]) -> Iterator[str]:
    """Yield the files of `function` and of all the compiled code that it names."""
    seen.add(function)
    yield function.__code__.co_filename
    names = function.__code__.co_names
    found = [function.__globals__.get(name) for name in names]
    modules = [vars(item) for item in found if isinstance(item, types.ModuleType)]
    for item in found + [module.get(name) for module in modules for name in names]:
        if type(item).__module__.startswith("numba."):
            callee = getattr(item, "py_func", None) or getattr(item, "_defn", None)
            if isinstance(callee, types.FunctionType) and callee not in seen:
                yield from _source_files(callee, seen)


class _Cache(caching.NullCache):
    """Numba's disk cache, made to notice edited callees and to do without a writable folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> Any:
        try:
            disk = caching.FunctionCache(self._function)
            files = sorted(set(_source_files(self._function, set())))
            stats = [os.stat(file) for file in files]
        except (RuntimeError, OSError):  # nowhere to write, or no source file
            return None
        disk._cache_file._source_stamp = [(stat.st_mtime, stat.st_size) for stat in stats]
        return disk

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._disk is None:
            return None
        # Numba would first import its whole compiler, which is a fifth of start-up.
        # Cached code needs only the symbols that these two register.
        import numba.cpython.hashing  # noqa: F401

        rtsys.initialize(target_context)
        try:
            return self._disk._load_overload(sig, target_context)
        except OSError:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._disk is not None:
            try:
                self._disk.save_overload(sig, data)
            except OSError:  # a full disk costs the next process time, not this one its answer
                self._disk = None


class _Stopwatch(event.Listener):
    """Times this thread's outermost holds of Numba's compiler lock."""

    def __init__(self, report: Callable[[int], None]) -> None:
        self._report, self._thread = report, threading.get_ident()
        self._starts: list[int] = []

    def on_start(self, details: Any) -> None:
        if threading.get_ident() == self._thread:
            self._starts.append(time.monotonic_ns())

    def on_end(self, details: Any) -> None:
        if threading.get_ident() == self._thread and self._starts:
            start = self._starts.pop()
            if not self._starts:
                self._report(time.monotonic_ns() - start)


def after_compiling(report: Callable[[int], None]) -> AbstractContextManager[Any]:
    """In this context, report the nanoseconds of each compilation that this thread awaits."""
    return event.install_listener("numba:compiler_lock", _Stopwatch(report))


def _compile(function: F, cache: bool, **options: Any) -> F:
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)(
        function
    )
    if cache:
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile an operator's or a stopping rule's function with Numba.

    This is ``numba.njit(nogil=True, cache=True)`` with sums free to vectorise, and a cache
    that also works in a notebook or a read-only install and notices edits to callees.
    """
    return _compile(function, cache=True)


def loop(function: F) -> F:
    """Compile a function that Python calls and that cannot allocate."""
    return _compile(function, cache=True, **_BARE)


def entry(function: F) -> F:
    """Compile a function that is only ever reached through its address."""
    return _compile(function, cache=True, no_cpython_wrapper=True, **_BARE)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls; it is cached inside its callers."""
    dispatcher: Any = _compile(function, cache=False, no_cpython_wrapper=True, **_BARE)
    # Numba would compile it again for each constant that a caller passes.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(unliteral, args)), kws)
    return cast(F, dispatcher)
