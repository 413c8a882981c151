"""Decorators that compile with Numba and cache on disk."""

import contextlib
import functools
import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NoReturn, TypeVar, cast, overload

import numba
from numba.core import event

from lbfw._compiled import forks, internals
from lbfw._compiled.cache import Cache
from lbfw._compiled.notice import notice

F = TypeVar("F", bound=Callable[..., Any])

# Enough freedom to vectorise a sum, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


class _Stopwatch(event.Listener):
    """Times this thread's outermost holds of Numba's compiler lock."""

    def __init__(self, report: Callable[[int], None]) -> None:
        self._report = report
        self._thread = threading.get_ident()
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


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and the collector would scan them often
    try:
        with notice.timing():
            yield
    finally:
        if collecting:
            gc.enable()


_GENERAL, _BARE, _DEFERRED = internals.pipelines(_compiling)

forks.guard()


def refuse_without_jit(*arguments: Any, **keywords: Any) -> NoReturn:
    """Stand in for compiled code while Numba is switched off."""
    raise RuntimeError("lbfw's loops exist only as compiled code: unset NUMBA_DISABLE_JIT")


def _compile(function: F, pipeline: type, fastmath: Any = _FAST_MATH, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        refusal = functools.wraps(function)(functools.partial(refuse_without_jit))
        return function if pipeline is _GENERAL else cast(F, refusal)
    if pipeline is not _GENERAL:
        options |= internals.WITHOUT_RUNTIME
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath} | options
    dispatcher = numba.njit(pipeline_class=pipeline, **options)(function)
    if pipeline is _DEFERRED:
        internals.ignore_literals(dispatcher)
    else:
        internals.use_cache(dispatcher, Cache(dispatcher))
    return cast(F, dispatcher)


@overload
def kernel(function: F, *, fastmath: bool = True) -> F: ...
@overload
def kernel(*, fastmath: bool = True) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, fastmath: bool = True) -> Any:
    """Compile an operator's or a stopping rule's function with Numba.

    This is ``numba.njit(nogil=True, error_model="numpy")`` with arithmetic that may be
    reordered, and a disk cache that notices any change to what the function calls or reads.

    Parameters
    ----------
    fastmath : bool
        Let the compiler reorder sums, fuse a product with a sum, divide by multiplying, and
        ignore the sign of zero, so that loops vectorise. NaN and infinity keep their meaning.
        With ``@lbfw.kernel(fastmath=False)`` each operation is rounded as written, which
        compensated summation needs.

    Examples
    --------
    >>> @lbfw.kernel
    ... def double(x, out, work):
    ...     out[:] = 2 * x
    """
    if not isinstance(fastmath, bool):
        raise TypeError(f"fastmath must be True or False, got {fastmath!r}")
    if function is None:
        return functools.partial(kernel, fastmath=fastmath)
    return _compile(function, _GENERAL, fastmath and _FAST_MATH)


def loop(function: F) -> F:
    """Compile a function that Python calls and that cannot allocate."""
    return _compile(function, _BARE)


def with_gil(function: F) -> F:
    """Compile a `loop` that does not release the GIL by itself."""
    return _compile(function, _BARE, nogil=False)


def entry(function: F) -> F:
    """Compile a function that is only ever reached through its address."""
    return _compile(function, _BARE, no_cpython_wrapper=True)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls; it has no address and no cache."""
    return _compile(function, _DEFERRED, no_cpython_wrapper=True)


def formula(function: F) -> F:
    """Leave a function of numbers to Python, and let compiled code call it as an `inner` one."""
    dispatcher = inner(function)  # kept here, since its type refers to it only weakly
    kind = numba.types.Dispatcher(dispatcher)
    vars(function).update(dispatcher=dispatcher, _numba_type_=kind)
    return function
