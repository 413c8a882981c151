"""Structs: objects with typed fields, which Python and compiled code share.

    @struct
    class Squares(Loss):
        lam: float

        @compiled
        def value(self, residual: Vector) -> float:
            return dot(residual, residual) / (2 * self.lam)

Compiled code holds a struct as one address, and reaches its methods through a table. So a loop
that is compiled for a `Loss` runs any subclass of it, and is never compiled again.

Each field is one word. Numbers and enums start at zero, and either side may set them. Only Python
sets the others: arrays, calls, structs and tuples of structs. Attributes without an annotation are
Python's alone.
"""

import array
import ctypes
import enum
import functools
import inspect
import typing
from struct import Struct as Format
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    register_model,
)

from lbfw._compiled import fingerprint
from lbfw._compiled.calls import WORD, Call, Reference, emit_call, unpack, word_at
from lbfw._compiled.routines import Callee, Routine, Word, WordModel, call_cell, is_flat, numba_type

_WORD_BYTES = 8

# In NumPy's C interface, these words of an array's object point to its data and to its shape.
_DATA_WORD = object.__basicsize__ // _WORD_BYTES
_SHAPE_WORD = _DATA_WORD + 2

# What an array field holds until it is set.
_EMPTY = np.empty((0, 0))

_store_word = Format("q").pack_into

_NUMBERS = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_int64}

_BY_NAME: dict[str, "_Pointer"] = {}


class _Field(NamedTuple):
    kind: Any  # its type for Numba
    word: int
    settable: bool  # by compiled code


if TYPE_CHECKING:  # to a type checker, a ctypes structure would have every attribute
    _Memory = object
else:
    _Memory = ctypes.Structure


class Struct(_Memory):
    """The base of all structs. Its one word is the address of its class's table of methods."""

    _fields_ = (("_table", ctypes.c_int64),)

    fields: ClassVar[dict[str, _Field]] = {}
    methods: ClassVar[dict[str, Routine]] = {}
    constants: ClassVar[dict[str, int]] = {}
    table: ClassVar[array.array]  # type: ignore[type-arg]
    _numba_type_: ClassVar[Any]
    blank: ClassVar[bytes]  # the memory of a new instance
    is_flat: ClassVar[bool]  # whether it holds no call and no other struct

    __hash__ = object.__hash__  # which ctypes takes away

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        return cls.from_buffer_copy(cls.blank)  # type: ignore[attr-defined, no-any-return]

    def __index__(self) -> int:
        """Return the address, which is all that compiled code receives."""
        return ctypes.addressof(cast(Any, self))

    def reference(self, base: type["Struct"]) -> Reference:
        """Return this struct as a fixed argument of a `Call`, which will see it as a `base`."""
        return Reference(base._numba_type_, int(self))


S = TypeVar("S", bound=type[Struct])


class _Pointer(Word):
    """Numba's type for a struct. Its name changes with the layout, and so does the disk cache."""

    def __init__(self, cls: type[Struct]) -> None:
        self.cls = cls
        signatures = [(name, method.signature) for name, method in cls.methods.items()]
        layout = fingerprint.digest(cls.fields, signatures, cls.constants)
        super().__init__(f"{cls.__module__}.{cls.__qualname__}:{layout.hex()[:16]}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        is_base = isinstance(other, _Pointer) and issubclass(self.cls, other.cls)
        return Conversion.safe if is_base else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


def _named(name: str) -> _Pointer:
    return _BY_NAME[name]


class _Method(Callee):
    """A method that has been looked up. Its word is the address of the struct."""

    def __init__(self, slot: int, returns: Any, takes: tuple[Any, ...]) -> None:
        self.slot = slot
        super().__init__(f"method {slot}", returns, takes)

    def emit(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.load(word_at(builder, values[0], 0))
        cell = builder.load(word_at(builder, table, self.slot))
        return call_cell(context, builder, cell, (self.returns, signature.args), values)


class _FrameCallee(Callee):
    """A `Call` on two vectors. Its word is the address of the frame."""

    def emit(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_call(context, builder, signature, values)


_FRAME = _FrameCallee("frame", types.boolean, (types.float64[::1],) * 2)

for _kind in (_Pointer, _Method, _FrameCallee):
    register_model(_kind)(WordModel)


@lower_cast(_Pointer, _Pointer)
def _to_base(context: Any, builder: Any, source: Any, target: Any, address: Any) -> Any:
    return address


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:
        cls = pointer.cls
        if name in cls.methods:
            return _Method(list(cls.methods).index(name), *cls.methods[name].signature)
        return cls.fields[name].kind if name in cls.fields else None


@lower_getattr_generic(_Pointer)
def _get(context: Any, builder: Any, pointer: _Pointer, address: Any, name: str) -> Any:
    cls = pointer.cls
    if name in cls.methods:
        return address
    if name in cls.constants:
        return WORD(cls.constants[name])
    field = cls.fields[name]

    def load(base: Any, index: int) -> Any:
        word = builder.load(word_at(builder, base, index))
        if not field.settable:  # so that a loop reads it once, whatever the loop writes
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    words = [load(address, field.word)]
    if isinstance(field.kind, types.Array):  # the word is the address of NumPy's object
        shape = load(words[0], _SHAPE_WORD)
        words = [load(words[0], _DATA_WORD), *(load(shape, k) for k in range(field.kind.ndim))]
    return unpack(context, builder, field.kind, iter(words))


@lower_setattr_generic(_Pointer)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    pointer, source = signature.args
    field = pointer.cls.fields[name]
    if not field.settable:
        raise TypeError(f"only Python can set {pointer.cls.__name__}.{name}")
    value = context.cast(builder, values[1], source, field.kind)
    is_truth = value.type == cgutils.bool_t
    word = builder.zext(value, WORD) if is_truth else builder.bitcast(value, WORD)
    builder.store(word, word_at(builder, values[0], field.word))


class _Held:
    """A field that refers to a Python object. Python reads it from the instance's dictionary."""

    def __init__(self, name: str, kind: Any, word: int) -> None:
        self.kind = kind
        self._name = name
        self._offset = word * _WORD_BYTES


class _HeldArray(_Held):
    def __init__(self, name: str, annotation: Any, word: int) -> None:
        super().__init__(name, numba_type(annotation), word)
        self._dtype = np.dtype(annotation.__metadata__[0])
        self._ndim = self.kind.ndim

    def __set__(self, instance: Any, value: Any) -> None:
        if not (
            isinstance(value, np.ndarray)
            and value.dtype == self._dtype
            and value.ndim == self._ndim
            and value.flags.carray
        ):
            raise TypeError(f"{self._name} must be a writable, contiguous {self.kind}")
        instance.__dict__[self._name] = value
        _store_word(instance, self._offset, id(value))


class _HeldCall(_Held):
    def __set__(self, instance: Any, value: Call) -> None:
        instance.__dict__[self._name] = value
        _store_word(instance, self._offset, value.address)


class _HeldStruct(_Held):
    def __set__(self, instance: Any, value: Any) -> None:
        if not isinstance(value, self.kind.cls):
            raise TypeError(f"{self._name} must be a {self.kind.cls.__name__}, got {value!r}")
        instance.__dict__[self._name] = value
        _store_word(instance, self._offset, ctypes.addressof(value))


class _HeldTuple(_Held):
    def __set__(self, instance: Any, value: tuple[Struct, ...]) -> None:
        addresses = np.array([*map(int, value)], np.int64)
        instance.__dict__.update({self._name: value, f"{self._name} addresses": addresses})
        _store_word(instance, self._offset, id(addresses))


def _held(name: str, annotation: Any, word: int) -> _Held:
    if annotation is Call:
        return _HeldCall(name, _FRAME, word)
    if typing.get_origin(annotation) is tuple:
        return _HeldTuple(name, types.Array(numba_type(annotation.__args__[0]), 1, "C"), word)
    if typing.get_origin(annotation) is typing.Annotated:
        return _HeldArray(name, annotation, word)
    return _HeldStruct(name, numba_type(annotation), word)


def _as_enum(members: type[enum.IntEnum], stored: Any) -> property:
    by_value = {member.value: member for member in members}  # quicker than calling the class
    return property(lambda self: by_value[stored.__get__(self)], stored.__set__)


def _lay_out(cls: type[Struct]) -> None:
    """Place the class's own fields after those of its base. It may narrow the type of those."""
    cls.fields = dict(cls.fields)
    word = ctypes.sizeof(cls.__mro__[1]) // _WORD_BYTES
    layout: list[tuple[str, Any]] = []
    accessors: dict[str, Any] = {}
    annotations = inspect.get_annotations(cls)
    for name, annotation in annotations.items():
        is_enum = isinstance(annotation, enum.EnumType)
        if is_enum or annotation in _NUMBERS:
            layout.append((name, _NUMBERS.get(annotation, ctypes.c_int64)))
            cls.fields[name] = _Field(numba_type(annotation), word, settable=True)
            word += 1
            continue
        is_new = name not in cls.fields
        start = word if is_new else cls.fields[name].word
        accessors[name] = held = _held(name, annotation, start)
        cls.fields[name] = _Field(held.kind, start, settable=False)
        if is_new:
            layout.append((name, ctypes.c_int64))
            word += 1
    cls._fields_ = layout  # type: ignore[assignment]
    for name, annotation in annotations.items():
        if isinstance(annotation, enum.EnumType):
            accessors[name] = _as_enum(annotation, getattr(cls, name))  # type: ignore[arg-type]
    for name, accessor in accessors.items():
        setattr(cls, name, accessor)


def struct(cls: S) -> S:
    """Give a subclass of `Struct` its fields, its table of methods and its type for Numba."""
    _lay_out(cls)
    own = {name: value for name, value in vars(cls).items() if isinstance(value, Routine)}
    for name in own.keys() & cls.methods.keys():
        if own[name].signature != cls.methods[name].signature:
            raise TypeError(f"{cls.__name__}.{name} must have the signature of its base's")
    cls.methods = cls.methods | own  # an override keeps its place
    cls.table = array.array("q", [method.cell_address for method in cls.methods.values()])
    arrays = [isinstance(field.kind, types.Array) for field in cls.fields.values()]
    words = [cls.table.buffer_info()[0], *(id(_EMPTY) if each else 0 for each in arrays)]
    cls.is_flat = all(is_flat(field.kind) for field in cls.fields.values())
    cls.blank = array.array("q", words).tobytes()
    cls._numba_type_ = pointer = _Pointer(cls)
    pointer.cls = cls  # Numba gives equal types one object, and the class may be a redefinition
    _BY_NAME[pointer.name] = pointer
    for name, method in own.items():
        method.owner = pointer
        setattr(cls, name, method.as_method())
    return cls


@functools.cache
def specialised(cls: S, **constants: int) -> S:
    """Return a subclass whose own methods are compiled anew, with these fields as constants."""
    members: dict[str, Any] = {"constants": constants, "__module__": cls.__module__}
    for name, method in cls.methods.items():
        if name in vars(cls):
            members[name] = Routine(method.function)
    metaclass: Any = type(cls)
    return struct(metaclass(cls.__name__, (cls,), members))
