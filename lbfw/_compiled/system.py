"""What compiled code needs from the system: a clock, signals, and a second thread."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from lbfw._compiled.calls import WORD, enter, load_vectors

_POINTER = cgutils.voidptr_t
_INT = ir.IntType(32)

# CPython's monotonic clock needs no GIL. From 3.13 it writes its answer; before, it returns it.
_clock = getattr(ctypes.pythonapi, "PyTime_MonotonicRaw", None)
_clock = _clock or ctypes.pythonapi._PyTime_GetMonotonicClock
binding.add_symbol("lbfw_clock", ctypes.cast(_clock, ctypes.c_void_p).value)


def _c_call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def monotonic_ns(typing: Any) -> Any:
    """In compiled code, `time.monotonic_ns()`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, WORD(0))
        returned = _c_call(builder, "lbfw_clock", WORD, slot)
        written = builder.load(slot)
        return builder.select(cgutils.is_true(builder, written), written, returned)

    return types.int64(), emit


@intrinsic
def check_signals(typing: Any) -> Any:
    """In compiled code, run pending signal handlers, so that Ctrl-C raises here."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        failed = _c_call(builder, "PyErr_CheckSignals", _INT)
        python.gil_release(gil)
        with cgutils.if_unlikely(builder, cgutils.is_true(builder, failed)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def wide_vectors(typing: Any) -> Any:
    """Let the enclosing function use 512-bit vectors where the processor has them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # llvmlite's own `add` refuses attributes that it has not heard of.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), emit


def _thread_body(context: Any, module: Any) -> Any:
    """Emit the C function that runs the frame of a (frame, lock) pair, then frees the lock."""
    kind = ir.FunctionType(ir.VoidType(), [WORD.as_pointer()])
    function = ir.Function(module, kind, module.get_unique_name("lbfw_thread"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    frame, lock = (builder.load(builder.gep(function.args[0], [WORD(i)])) for i in range(2))
    enter(context, builder, frame)
    _c_call(builder, "PyThread_release_lock", ir.VoidType(), builder.inttoptr(lock, _POINTER))
    builder.ret_void()
    return function


@intrinsic
def call_both(typing: Any, here: Any, there: Any, first: Any, second: Any) -> Any:
    """In compiled code, run two frames that cannot raise, side by side, on the same vectors.

    The second thread lives for this call alone. With no pool there is nothing for concurrent
    solves to share or for a fork to orphan.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for frame in values[:2]:
            load_vectors(context, builder, frame, signature.args[2:], values[2:])
        lock = _c_call(builder, "PyThread_allocate_lock", _POINTER)
        _c_call(builder, "PyThread_acquire_lock", _INT, lock, _INT(1))
        job = cgutils.alloca_once(builder, WORD, size=2)
        builder.store(values[1], job)
        builder.store(builder.ptrtoint(lock, WORD), builder.gep(job, [WORD(1)]))
        body = _thread_body(context, builder.module)
        thread = _c_call(builder, "PyThread_start_new_thread", _INT, body, job)
        with builder.if_then(builder.icmp_signed("==", thread, _INT(-1))):
            builder.call(body, [job])  # no thread to be had
        enter(context, builder, values[0])
        _c_call(builder, "PyThread_acquire_lock", _INT, lock, _INT(1))
        _c_call(builder, "PyThread_release_lock", ir.VoidType(), lock)
        _c_call(builder, "PyThread_free_lock", ir.VoidType(), lock)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, first, second), emit


_this_thread = threading.local()


def cores() -> int:
    """Count the cores that work started from this thread may use."""
    if getattr(_this_thread, "confined", False):
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread's solves to itself, because the other cores have solves of their own."""
    before = getattr(_this_thread, "confined", False)
    _this_thread.confined = True
    try:
        yield
    finally:
        _this_thread.confined = before


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
