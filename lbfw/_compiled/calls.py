"""Calls through an address, so that one cached loop can run any operator or rule.

A function of two vectors and some fixed arguments is packed into a *frame* of 64-bit words:

    entry, target, calls so far, a number, (address, length) of each vector, fixed arguments...

`call` fills in the two addresses and jumps to the entry; `evaluate` also passes the number in
and out. For a compiled function the entry
unpacks the words and jumps to the target; for a Python function it takes the GIL and calls it.
Exceptions pass through either way. A frame is written on every call, so it serves one thread.
"""

import array
import ctypes
import functools
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted, models, register_model

from lbfw._compiled.diagnosis import compile_error, diagnose, wrong_count
from lbfw._compiled.internals import address_of, fail, jump, python_entry
from lbfw._compiled.jit import entry, loop, refuse_without_jit
from lbfw._types import Address, Array

_ENTRY, _TARGET, _CALLS, _NUMBER, _FIRST, _FIRST_LENGTH, _SECOND, _SECOND_LENGTH = range(8)
WORD = ir.IntType(64)
_REAL = np.dtype(np.float64)

# In NumPy's C interface an array's data pointer follows the object header. Reading it there is
# ten times quicker than asking, and set-up is a large part of a small solve.
_DATA_OFFSET = object.__basicsize__


def data_address(array: Array) -> int:
    """Return the address of an array's first entry."""
    return ctypes.c_int64.from_address(id(array) + _DATA_OFFSET).value


class Reference(NamedTuple):
    """A struct as a fixed argument. It is not kept alive, so the struct may own the call."""

    kind: Any  # its type for Numba
    address: int


class Form(NamedTuple):
    """How a function takes the two vectors and the number, and what it returns."""

    second: Literal["written", "read", "absent"]
    takes_number: bool  # after `work`
    returns: type | None
    duty: str  # completes "it must ..."
    parameters: str = "x, out, work"  # those before `*args`, for messages
    may_be_infinite: bool = False  # in what it writes


#: ``f(x, out, work, *args)``: an operator's product.
FILL = Form("written", False, None, "fill `out` and return nothing")
#: ``f(x, residual, memory, *args)``: a stopping rule.
TEST = Form("read", False, bool, "return True or False", "x, residual, memory, progress")
#: ``f(x, work, *args)``: a norm.
MEASURE = Form("absent", False, float, "return a float", "x, work")
#: ``f(z, out, work, threshold, *args)``: a shrink.
SHRINK = Form("written", True, None, "fill `out` and return nothing", "z, out, work, threshold")
#: ``f(r, out, b, *args)``: a function of each sample.
MAP = FILL._replace(parameters="r, out, b", may_be_infinite=True)

_RETURNS: dict[type | None, Any] = {None: types.none, bool: types.boolean, float: types.float64}


class _Frame(types.Type):
    """Numba's type for the address of a frame whose target has a known signature."""

    def __init__(self, form: Form, takes: tuple[Any, ...]) -> None:
        self.form = form
        self.returns = _RETURNS[form.returns]
        self.takes = takes
        super().__init__(f"Frame({self.returns}, {takes}, {form.second}, {form.takes_number})")

    def words(self) -> Iterator[int]:
        """Yield the places of the target's arguments in a frame, in order."""
        yield from range(_FIRST, _SECOND if self.form.second == "absent" else _SECOND_LENGTH + 1)
        after_work = _SECOND_LENGTH + 2 + self.takes[1 + (self.form.second != "absent")].ndim
        yield from range(_SECOND_LENGTH + 1, after_work)
        if self.form.takes_number:
            yield _NUMBER
        yield from itertools.count(after_work)


@register_model(_Frame)
class _FrameModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frame_type: _Frame) -> None:
        super().__init__(manager, frame_type, WORD)


def word_at(builder: Any, frame: Any, index: int) -> Any:
    """Emit a pointer to one of the words that start at the address `frame`."""
    return builder.gep(builder.inttoptr(frame, WORD.as_pointer()), [WORD(index)])


def _unpack_array(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit an array from its address and shape. Numba's `populate_array` takes far more code."""
    data = builder.inttoptr(next(words), context.get_data_type(kind.dtype).as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [cgutils.sizeof(builder, data.type)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    fields = {
        "data": data,
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": strides[-1],
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    model = context.data_model_manager[kind]
    view = model.get_value_type()(None)  # all zero: no owner
    for name, value in fields.items():
        view = model.set(builder, view, value, name)
    return view


def unpack(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the value of type `kind` from the words that `_pack` made of it."""
    if isinstance(kind, types.BaseTuple):
        items = [unpack(context, builder, item, words) for item in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Record):
        return builder.inttoptr(next(words), context.get_value_type(kind))
    if isinstance(kind, types.Array):
        return _unpack_array(context, builder, kind, words)
    if kind == types.complex128:
        parts = [unpack(context, builder, types.float64, words) for _ in range(2)]
        return cgutils.make_anonymous_struct(builder, parts, context.get_value_type(kind))
    if kind == types.float64:
        return builder.bitcast(next(words), ir.DoubleType())
    if kind == types.boolean:
        return cgutils.is_true(builder, next(words))
    return next(words)


def _pack(values: tuple[Any, ...], words: list[int]) -> list[Any]:
    """Append the words of the values, and return a cheap description of the type of each."""
    descriptions: list[Any] = []
    for value in values:
        if type(value) is int:
            words.append(value)
            descriptions.append((int,))
        elif isinstance(value, np.ndarray):
            words.append(data_address(value))
            words += value.shape
            descriptions.append((value.dtype, value.ndim))
        elif type(value) is Reference:
            words.append(value.address)
            descriptions.append((value.kind,))
        elif type(value) is Call:
            words.append(value.address)
            descriptions.append((int,))
        elif isinstance(value, tuple):
            descriptions.append((tuple, *_pack(value, words)))
        else:
            words += _words_of(value)
            descriptions.append((type(value),))
    return descriptions


def _words_of(number: Any) -> tuple[int, ...]:
    if isinstance(number, float):
        return struct.unpack("q", struct.pack("d", number))
    if isinstance(number, complex):
        return struct.unpack("2q", struct.pack("2d", number.real, number.imag))
    return (number,)


def _numba_type(description: Any, readonly: bool = True) -> Any:
    head, *rest = description
    if head is tuple:
        return types.BaseTuple.from_types([_numba_type(item) for item in rest])
    if not rest:
        return head if isinstance(head, types.Type) else numba.typeof(head(0))
    item = numba.from_dtype(head)
    return types.Array(item, rest[0], "C", readonly=readonly) if rest[0] else item


def propagate(context: Any, builder: Any, status: Any) -> None:
    """Emit a return with a callee's error, if it had one."""
    with cgutils.if_unlikely(builder, status.is_error):
        fail(context, builder, status)


@intrinsic
def _run_compiled(typing: Any, frame: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = (builder.load(word_at(builder, values[0], i)) for i in frame.words())
        arguments = [unpack(context, builder, kind, words) for kind in frame.takes]
        target = builder.load(word_at(builder, values[0], _TARGET))
        status, answer = jump(context, builder, target, (frame.returns, frame.takes), arguments)
        propagate(context, builder, status)
        if frame.returns == types.float64:
            builder.store(builder.bitcast(answer, WORD), word_at(builder, values[0], _NUMBER))
        return answer if frame.returns == types.boolean else cgutils.false_bit

    return types.boolean(frame), emit


def call_python(context: Any, builder: Any, address: Any) -> Any:
    """Emit a call of the Python object at `address`, with no arguments; return its truth."""
    python = context.get_python_api(builder)
    gil = python.gil_ensure()
    answer = python.call_function_objargs(builder.inttoptr(address, python.pyobj), [])
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
        python.gil_release(gil)
        fail(context, builder)
    truth = python.object_istrue(answer)
    python.decref(answer)
    python.gil_release(gil)
    return cgutils.is_true(builder, truth)


@intrinsic
def _run_python(typing: Any, frame: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_python(context, builder, builder.load(word_at(builder, values[0], _TARGET)))

    return types.boolean(frame), emit


@entry
def _compiled_entry(frame: Address) -> bool:
    return _run_compiled(frame)


@entry
def _python_entry(frame: Address) -> bool:
    return _run_python(frame)


def load_vectors(context: Any, builder: Any, frame: Any, kinds: Any, vectors: Any) -> None:
    """Emit the stores that point `frame` at two vectors and count the call."""
    for index, kind, vector in zip((_FIRST, _SECOND), kinds, vectors, strict=True):
        data = context.data_model_manager[kind].get(builder, vector, "data")
        builder.store(builder.ptrtoint(data, WORD), word_at(builder, frame, index))
    calls = word_at(builder, frame, _CALLS)
    builder.store(builder.add(builder.load(calls), WORD(1)), calls)


def enter(context: Any, builder: Any, frame: Any) -> tuple[Any, Any]:
    """Emit the jump to a frame's entry; return its status and its result."""
    address = builder.load(word_at(builder, frame, _ENTRY))
    return jump(context, builder, address, (types.boolean, (types.int64,)), [frame])


def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit a run of the frame that is the first value on the two vectors that follow."""
    load_vectors(context, builder, values[0], signature.args[1:], values[1:])
    status, answer = enter(context, builder, values[0])
    propagate(context, builder, status)
    return answer


@intrinsic
def call(typing: Any, frame: Any, first: Any, second: Any) -> Any:
    """In compiled code, run a frame on two contiguous vectors. Lengths are not checked."""
    return types.boolean(types.int64, first, second), emit_call


@intrinsic
def evaluate(typing: Any, frame: Any, first: Any, second: Any, number: Any) -> Any:
    """`call`, for a function that takes or returns a float."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = word_at(builder, values[0], _NUMBER)
        builder.store(builder.bitcast(values[3], WORD), slot)
        load_vectors(context, builder, values[0], signature.args[1:3], values[1:3])
        propagate(context, builder, enter(context, builder, values[0])[0])
        return builder.bitcast(builder.load(slot), ir.DoubleType())

    return types.float64(types.int64, first, second, types.float64), emit


@loop
def _call_from_python(frame: Address, first: Array, second: Array) -> bool:
    return call(frame, first, second)


@functools.cache
def _python_caller() -> Callable[[Address, Array, Array], bool]:
    """Return that without Numba's dispatch, whose first use imports every extension."""
    if not is_jitted(_call_from_python):
        refuse_without_jit()
    return python_entry(_call_from_python, (types.int64, types.float64[::1], types.float64[::1]))


def _locate(function: Any, takes: tuple[Any, ...]) -> tuple[int, Any]:
    """Compile or load `function`; return its address and its return type."""
    if not is_jitted(function):
        refuse_without_jit()
    function.compile(takes)
    address, returns = address_of(function, takes)
    if not address:
        raise TypeError(f"{function.__name__} has no address: compile it with `entry`")
    return address, returns


def _misfit(function: Any, form: Form, advice: str) -> TypeError:
    name = getattr(function, "__name__", "function")
    return TypeError(
        f"{name} does not work as {name}({form.parameters}, *args): {advice}\n"
        "`lbfw check`, or lbfw.testing for what is not registered, tests the whole contract."
    )


def _link(function: Any, descriptions: tuple[Any, ...], form: Form) -> tuple[int, int]:
    """Return a frame's entry and target, remembered on the function."""
    links = vars(function).setdefault("_lbfw_links", {})
    found = links.get((descriptions, form))
    if found is None:
        first, second, work, *fixed = descriptions
        takes = (
            _numba_type(first),
            *[_numba_type(second, readonly=form.second == "read")] * (form.second != "absent"),
            _numba_type(work, readonly=False),
            *[types.float64] * form.takes_number,
            *map(_numba_type, fixed),
        )
        if error := compile_error(function, takes):
            vectors = 3 if form == FILL else 1 + (form.second != "absent")
            raise _misfit(function, form, diagnose(function, takes, vectors, error).advice)
        target, returns = _locate(function, takes)
        if types.unliteral(returns) != _RETURNS[form.returns]:
            raise TypeError(
                f"{function.__name__} returns {types.unliteral(returns)}; it must {form.duty}"
            )
        found = _locate(_compiled_entry, (_Frame(form, takes),))[0], target
        links[descriptions, form] = found
    return found


def _python_target(
    function: Callable[..., Any], frame: Any, dtypes: Any, fixed: Any, form: Form
) -> Callable[[], bool]:
    """Wrap `function` so that it gets arrays of its own, never the loop's memory."""
    dtype_in, dtype_out = dtypes
    number = memoryview(frame).cast("B").cast("d")

    def borrow(index: int, dtype: Any) -> Array:
        size = frame[index + 1] * dtype.itemsize
        return np.frombuffer((ctypes.c_char * size).from_address(frame[index]), dtype)

    def run(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except TypeError:
            if advice := wrong_count(function, len(arguments)):
                raise _misfit(function, form, advice) from None
            raise

    def target() -> bool:
        first = borrow(_FIRST, dtype_in).copy()
        second = borrow(_SECOND, dtype_out)
        rest = fixed[0], *[number[_NUMBER]] * form.takes_number, *fixed[1:]
        if form.second != "written":
            answer = run(first, *[second.copy()] * (form.second == "read"), *rest)
            if form.returns is float:
                number[_NUMBER] = float(answer)
            return bool(answer)
        out = np.full_like(second, np.nan)
        run(first, out, *rest)
        is_valid = ~np.isnan(out) if form.may_be_infinite else np.isfinite(out)
        if not is_valid.all() and np.isfinite(first).all():
            raise ValueError(
                f"{getattr(function, '__name__', function)} left NaN or infinity at index "
                f"{is_valid.argmin()} of its output, for a finite input"
            )
        second[:] = out
        return False

    return target


class Call:
    """``function(first, second, work, *args)``, ready for compiled code to run by address.

    Parameters
    ----------
    first, second
        The dtype and the length of the two vectors that each call supplies.
    work
        An array that the function may write, kept between calls.
    args
        Python numbers, C-contiguous arrays, tuples of those, and other `Call` objects, which
        arrive as addresses. An array without dimensions arrives as a record.
    form
        The function's signature, if it is not that of an operator.
    """

    __slots__ = ("_alive", "_frame", "address")

    def __init__(
        self,
        function: Callable[..., Any],
        first: tuple[np.dtype[Any], int],
        second: tuple[np.dtype[Any], int],
        work: Array,
        args: tuple[Any, ...] = (),
        form: Form = FILL,
    ) -> None:
        words = [0, 0, 0, 0, 0, first[1], 0, second[1]]
        target: Any = function
        if hasattr(function, "_lbfw_links") or is_jitted(function):
            fixed = _pack((work, *args), words)
            words[:2] = _link(function, ((first[0], 1), (second[0], 1), *fixed), form)
            self._frame = array.array("q", words)
        else:
            self._frame = array.array("q", words)
            dtypes = first[0], second[0]
            target = _python_target(function, self._frame, dtypes, (work, *args), form)
            self._frame[_ENTRY] = _locate(_python_entry, (types.int64,))[0]
            self._frame[_TARGET] = id(target)
        self._alive = target, work, args
        self.address: Address = self._frame.buffer_info()[0]

    @property
    def counter(self) -> memoryview:
        """One integer: how many times this has been run. It keeps none of the arrays alive."""
        return memoryview(self._frame)[_CALLS : _CALLS + 1]

    def __call__(self, first: Array, second: Array) -> bool:
        """Run on two contiguous, writable double-precision vectors of the declared lengths."""
        if first.dtype is not _REAL or second.dtype is not _REAL:
            first, second = first.view(_REAL), second.view(_REAL)
        if not first.ndim == second.ndim == 1:
            raise TypeError("a call takes only vectors")
        return _python_caller()(self.address, first, second)

    def evaluate(self, first: Array, second: Array, number: float = 0.0) -> float:
        """The same, for a function that takes or returns a float."""
        slots = memoryview(self._frame).cast("B").cast("d")
        slots[_NUMBER] = number
        self(first, second)
        return slots[_NUMBER]
