"""What compiled code needs from the system: a clock, signals, and more threads."""

import ctypes
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from lbfw._compiled.calls import WORD, enter, load_vectors, word_at
from lbfw._compiled.internals import fail
from lbfw._compiled.limits import cores as cores
from lbfw._compiled.limits import one_core as one_core
from lbfw._compiled.limits import physical_memory as physical_memory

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
            fail(context, builder)
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def wide_vectors(typing: Any) -> Any:
    """Let the enclosing function use 512-bit vectors where the processor has them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # llvmlite's own `add` refuses attributes that it has not heard of.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        builder.function.attributes.add("noinline")  # a caller would impose its own width
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def prefetch(typing: Any, array: Any, place: Any) -> Any:
    """In compiled code, ask for a contiguous array's flat entry in the cache; any place will do."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        address = builder.bitcast(builder.gep(view.data, [values[1]]), _POINTER)
        kind = ir.FunctionType(ir.VoidType(), [_POINTER, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [_POINTER], kind)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # read, keep near, data
        return context.get_dummy_value()

    return types.none(array, types.uint64), emit


def _extreme(typing: Any, a: Any, b: Any, which: str) -> Any:
    common = typing.unify_types(types.unliteral(a), types.unliteral(b))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(common, types.Integer):
            above = builder.icmp_signed(">" if which == "max" else "<", *values)
            return builder.select(above, *values)
        kind = ir.FunctionType(values[0].type, [values[0].type] * 2)
        function = builder.module.declare_intrinsic(f"llvm.{which}num", [values[0].type], kind)
        return builder.call(function, values, fastmath=("nnan", "nsz"))

    return common(common, common), emit


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """`max` of two numbers that are not NaN. Unlike `max`, it vectorises, and compiles at once."""
    return _extreme(typing, a, b, "max")


@intrinsic
def smaller(typing: Any, a: Any, b: Any) -> Any:
    """The same for `min`."""
    return _extreme(typing, a, b, "min")


def _frame_runner(context: Any, module: Any) -> Any:
    """Emit the C function that runs a job: four words, of which three are addresses.

    They are the frames, their count, a lock or null, and a word to set if a frame raises. It gives
    half of its frames to a new thread and recurses on the rest, so that starting k threads takes
    the time of log k. It frees the job's lock when all have finished.
    """
    kind = ir.FunctionType(ir.VoidType(), [WORD.as_pointer()])
    run = ir.Function(module, kind, module.get_unique_name("lbfw_run_frames"))
    run.linkage = "internal"
    builder = ir.IRBuilder(run.append_basic_block())
    words = (builder.load(builder.gep(run.args[0], [WORD(i)])) for i in range(4))
    start, count, done, failed = words
    with builder.if_else(builder.icmp_signed("==", count, WORD(1))) as (one, several):
        with one:
            status, _ = enter(context, builder, builder.load(word_at(builder, start, 0)))
            with cgutils.if_unlikely(builder, status.is_error):
                builder.store_atomic(WORD(1), word_at(builder, failed, 0), "monotonic", 8)
        with several:
            half = builder.lshr(count, WORD(1))
            middle = builder.add(start, builder.mul(half, WORD(WORD.width // 8)))
            lock = _c_call(builder, "PyThread_allocate_lock", _POINTER)
            _c_call(builder, "PyThread_acquire_lock", _INT, lock, _INT(1))
            rest = builder.sub(count, half)
            job = _job(builder, middle, rest, builder.ptrtoint(lock, WORD), failed)
            thread = _c_call(builder, "PyThread_start_new_thread", _INT, run, job)
            with builder.if_then(builder.icmp_signed("==", thread, _INT(-1))):
                builder.call(run, [job])  # no thread to be had
            builder.call(run, [_job(builder, start, half, WORD(0), failed)])
            _c_call(builder, "PyThread_acquire_lock", _INT, lock, _INT(1))
            _c_call(builder, "PyThread_release_lock", ir.VoidType(), lock)
            _c_call(builder, "PyThread_free_lock", ir.VoidType(), lock)
    with builder.if_then(cgutils.is_true(builder, done)):
        _c_call(builder, "PyThread_release_lock", ir.VoidType(), builder.inttoptr(done, _POINTER))
    builder.ret_void()
    return run


def _job(builder: Any, *words: Any) -> Any:
    """Emit an array of these words on the stack."""
    job = cgutils.alloca_once(builder, WORD, size=len(words))
    for index, word in enumerate(words):
        builder.store(word, builder.gep(job, [WORD(index)]))
    return job


@intrinsic
def call_all(typing: Any, frames: Any, first: Any, second: Any) -> Any:
    """In compiled code, run frames side by side on two vectors; return whether none raised.

    `frames` is a contiguous int64 array of distinct addresses. The threads live for this call
    alone: with no pool there is nothing for concurrent solves to share or for a fork to orphan.
    An exception cannot leave its thread, so it is forgotten.
    """
    if (frames.dtype, frames.ndim, frames.layout) != (types.int64, 1, "C"):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(frames)(context, builder, values[0])
        with cgutils.for_range(builder, view.nitems) as each:
            frame = builder.load(builder.gep(view.data, [each.index]))
            load_vectors(context, builder, frame, (first, second), values[1:])
        flag = _job(builder, WORD(0))
        with builder.if_then(cgutils.is_true(builder, view.nitems)):
            start = builder.ptrtoint(view.data, WORD)
            job = _job(builder, start, view.nitems, WORD(0), builder.ptrtoint(flag, WORD))
            builder.call(_frame_runner(context, builder.module), [job])
        failed = cgutils.is_true(builder, builder.load(flag))
        with cgutils.if_unlikely(builder, failed):
            python = context.get_python_api(builder)
            gil = python.gil_ensure()
            python.err_clear()
            python.gil_release(gil)
        return builder.not_(failed)

    return types.boolean(frames, first, second), emit
