"""Routines: functions that are compiled once, when they first run, and are called by address.

A routine has the one signature that its annotations declare. Python and compiled code call it
alike, and a caller holds none of its code, so it is compiled and cached once for all of them.

Its *cell* is two words: the address of its code, and the Python function that compiles it. A
caller that finds no address calls that function first. So a branch that is never taken compiles
nothing.

A call from Python releases the GIL unless it is *brief*: it is given short vectors, and can reach
nothing but numbers and arrays. So it runs no `Call`, and waits for no other thread.
"""

import array
import ctypes
import enum
import functools
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.imputils import lower_constant
from numba.extending import (
    NativeValue,
    intrinsic,
    is_jitted,
    lower_builtin,
    models,
    register_model,
    unbox,
)

from lbfw._compiled import fingerprint, internals
from lbfw._compiled.calls import WORD, call_python, propagate, word_at
from lbfw._compiled.jit import entry, refuse_without_jit, with_gil

F = TypeVar("F", bound=Callable[..., Any])

_CODE, _COMPILER = range(2)

#: All that have been defined. They last as long as the code that holds their cells' addresses.
ROUTINES: list["Routine"] = []

# A pass over this many numbers takes less time than handing the GIL to another thread and back.
_SHORT = 1 << 14

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}


def numba_type(annotation: Any) -> Any:
    """Return Numba's type for a number, a declared array, an enum, a struct or a named tuple."""
    if typing.get_origin(annotation) is typing.Annotated:
        dtype, dimensions = annotation.__metadata__
        return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if issubclass(annotation, enum.IntEnum):
        return types.IntEnumMember(annotation, types.int64)
    if issubclass(annotation, tuple):
        fields = [numba_type(each) for each in annotation.__annotations__.values()]
        return types.BaseTuple.from_types(fields, annotation)
    return annotation._numba_type_


class Word(types.Type):
    """Numba's type for an address, which Python passes as an integer."""


class Callee(types.Callable):
    """Numba's type for a word that can be called with fixed types of arguments."""

    def __init__(self, label: str, returns: Any, takes: tuple[Any, ...]) -> None:
        self.returns = returns
        self.takes = takes
        super().__init__(f"{label}:{fingerprint.of_values(returns, takes).hex()[:16]}")

    def emit(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the call. The first value is the word itself."""
        raise NotImplementedError

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or len(arguments) != len(self.takes):
            return None
        if not all(map(context.can_convert, arguments, self.takes)):
            return None
        return self.returns(*self.takes).replace(recvr=self)

    def get_call_signatures(self) -> Any:
        return [self.returns(*self.takes)], False

    def get_impl_key(self, signature: Any) -> Any:
        return Callee


class WordModel(models.PrimitiveModel):
    """Holds a value of one of our types in 64 bits."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD)


@lower_builtin(Callee, Callee, types.VarArg(types.Any))
def _lower_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return signature.args[0].emit(context, builder, signature, values)


def call_cell(context: Any, builder: Any, cell: Any, signature: Any, values: Any) -> Any:
    """Emit a call to the routine whose cell is at this address."""
    code = word_at(builder, cell, _CODE)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(code))):
        call_python(context, builder, builder.load(word_at(builder, cell, _COMPILER)))
    status, answer = internals.jump(context, builder, builder.load(code), signature, values)
    propagate(context, builder, status)
    return answer


class _Function(Callee):
    """A routine that is no method. Its word is the address of its cell."""

    def emit(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_cell(context, builder, values[0], (self.returns, self.takes), values[1:])


register_model(_Function)(WordModel)


@unbox(_Function)
def _unbox_function(kind: Any, value: Any, wrapper: Any) -> Any:
    return NativeValue(wrapper.pyapi.long_as_longlong(value))


@lower_constant(_Function)
def _lower_function(context: Any, builder: Any, kind: Any, routine: "Routine") -> Any:
    # Cached code must not hold an address, so the linker supplies it.
    module = builder.module
    cell = module.globals.get(routine.symbol) or ir.GlobalVariable(module, WORD, routine.symbol)
    return builder.ptrtoint(cell, WORD)


@intrinsic
def _run(typing: Any, routine: Any, arguments: Any, keeps_gil: Any) -> Any:
    """Call a routine whose cell is filled."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell, packed, keeps = values
        python = context.get_python_api(builder)
        thread = cgutils.alloca_once(builder, cgutils.voidptr_t)
        with builder.if_then(builder.not_(keeps)):
            builder.store(python.save_thread(), thread)
        code = builder.load(word_at(builder, cell, _CODE))
        unpacked = cgutils.unpack_tuple(builder, packed)
        kinds = routine.returns, routine.takes
        status, answer = internals.jump(context, builder, code, kinds, unpacked)
        with builder.if_then(builder.not_(keeps)):
            python.restore_thread(builder.load(thread))
        propagate(context, builder, status)
        return answer

    return routine.returns(routine, arguments, keeps_gil), emit


@with_gil
def _from_python(routine: Any, arguments: Any, keeps_gil: bool) -> Any:
    """Call a routine for Python. Unboxing takes much code, so those of one signature share it."""
    return _run(routine, arguments, keeps_gil)


def _are_short(arguments: tuple[Any, ...]) -> bool:
    """Whether the arrays among them are all short. Refuse any that is strided."""
    are_short = True
    for each in arguments:
        if type(each) is np.ndarray:
            if not each.flags.c_contiguous:
                raise TypeError("a routine takes only contiguous arrays")
            are_short = are_short and each.size <= _SHORT
    return are_short


def is_flat(kind: Any) -> bool:
    """Whether this is the type of a number or of an array of numbers."""
    item = kind.dtype if isinstance(kind, types.Array) else kind
    return isinstance(item, types.Number | types.Boolean | types.EnumMember)


class Routine:
    """A function with its cell. A method's `owner` is the type of its first argument."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self._dispatchers: list[Any] = []
        self.owner: Any = None
        self.symbol = f"{function.__module__}.{function.__qualname__}"
        self._compiler = self.compile
        self._cell = array.array("q", (0, id(self._compiler)))
        self.cell_address = self._cell.buffer_info()[0]
        self._entry: Callable[..., Any] | None = None
        self._may_be_brief = False
        ROUTINES.append(self)

    @property
    def dispatcher(self) -> Any:
        """Numba's object for the function. Making all of them would be a tenth of the import."""
        if not self._dispatchers:
            self._dispatchers.append(entry(self.function))
        return self._dispatchers[0]  # the same one, should two threads each have made one

    @functools.cached_property
    def signature(self) -> tuple[Any, tuple[Any, ...]]:
        """The types of the result and of the arguments, without a method's `self`."""
        annotations = dict(self.function.__annotations__)
        returns = annotations.pop("return") or type(None)
        return numba_type(returns), tuple(map(numba_type, annotations.values()))

    @property
    def _numba_type_(self) -> _Function:
        return _Function(self.symbol, *self.signature)

    def _takes(self) -> tuple[Any, ...]:
        takes = self.signature[1]
        return takes if self.owner is None else (self.owner, *takes)

    def compile(self) -> None:
        """Compile or load the code, and fill the cell."""
        takes = self._takes()
        self.dispatcher.compile(self.signature[0](*takes))
        self._cell[_CODE] = internals.address_of(self.dispatcher, takes)[0]

    def link_python(self) -> Callable[..., Any]:
        """Return the function that Python calls, after compiling or loading the code."""
        if not is_jitted(self.dispatcher):
            refuse_without_jit()
        self.compile()
        own = self.signature[1]
        dimensions = {each.ndim for each in own if isinstance(each, types.Array)}
        self._may_be_brief = dimensions == {1} and all(map(is_flat, own))
        takes = tuple(types.int64 if isinstance(each, Word) else each for each in self._takes())
        kinds = _Function("any", self.signature[0], takes), types.Tuple(takes), types.boolean
        self._entry = internals.python_entry(_from_python, kinds)
        return self._entry

    def __call__(self, *arguments: Any) -> Any:
        run = self._entry or self.link_python()
        return run(self.cell_address, arguments, _are_short(arguments) and self._may_be_brief)

    def as_method(self) -> Callable[..., Any]:
        """Return `__call__` as a plain function, which Python binds at a third of the cost."""

        @functools.wraps(self.function)
        def method(instance: Any, *arguments: Any) -> Any:
            run = self._entry or self.link_python()
            is_brief = _are_short(arguments) and self._may_be_brief and instance.is_flat
            return run(self.cell_address, (ctypes.addressof(instance), *arguments), is_brief)

        return method


def compiled(function: F) -> F:
    """Make a routine of a function, or of a struct's method. It cannot allocate."""
    routine = Routine(function)
    binding.add_symbol(routine.symbol, routine.cell_address)
    return cast(F, routine)
