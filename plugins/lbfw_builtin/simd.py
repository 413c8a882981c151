"""Arithmetic on several complex numbers at once, emitted as LLVM vector instructions.

Numba does not vectorise a butterfly, since it cannot tell that the many streams of one array are
apart. Here Python's operators write the instructions, so a formula reads as it would on numbers.
"""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from llvmlite import ir

#: The width of a vector. LLVM splits it where the processor's are narrower.
VECTOR_BYTES = 32

WORD = ir.IntType(64)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


class Pack(NamedTuple):
    """One complex number in each lane."""

    unit: "Unit"
    real: ir.Value
    imag: ir.Value

    def __add__(self, other: Any) -> "Pack":
        add = self.unit.add
        return Pack(self.unit, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: "Pack") -> "Pack":
        sub = self.unit.sub
        return Pack(self.unit, sub(self.real, other.real), sub(self.imag, other.imag))

    def __mul__(self, other: Any) -> "Pack":
        """Multiply by a pack, a real vector or a Python number."""
        unit = self.unit
        a, b = self[1:]
        if isinstance(other, float):
            other = unit.constant(other)
        elif isinstance(other, complex):
            other = Pack(unit, unit.constant(other.real), unit.constant(other.imag))
        if not isinstance(other, Pack):
            return Pack(unit, unit.mul(a, other), unit.mul(b, other))
        real = unit.sub(unit.mul(a, other.real), unit.mul(b, other.imag))
        return Pack(unit, real, unit.add(unit.mul(a, other.imag), unit.mul(b, other.real)))

    def times_i(self) -> "Pack":
        return Pack(self.unit, self.unit.builder.fneg(self.imag), self.real)


class Unit:
    """Emits the operations on vectors of one precision."""

    def __init__(self, builder: ir.IRBuilder, bits: int) -> None:
        self.builder = builder
        self.lanes = 8 * VECTOR_BYTES // bits
        self.align = bits // 8
        self.number = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.vector = ir.VectorType(self.number, self.lanes)

    def outlined(self, body: Callable[["Unit", Any], None], **values: Any) -> None:
        """Emit a call to a function of its own, whose body finds `values` by name.

        Inlined, the set-up of every loop would be hoisted in front of whichever one runs.
        """
        module = self.builder.module
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values.values()])
        function = ir.Function(module, kind, module.get_unique_name("lbfw_simd"))
        function.linkage = "internal"
        for attribute in ("noinline", "optsize", "nounwind"):  # the loops are too short to unroll
            function.attributes.add(attribute)
        builder = ir.IRBuilder(function.append_basic_block())
        named = SimpleNamespace(**dict(zip(values, function.args, strict=True)))
        body(Unit(builder, 8 * self.align), named)
        builder.ret_void()
        self.builder.call(function, list(values.values()))

    def add(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fadd(a, b, flags=_FUSE)

    def sub(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fsub(a, b, flags=_FUSE)

    def mul(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fmul(a, b, flags=_FUSE)

    def constant(self, value: float) -> ir.Value:
        return ir.Constant(self.vector, [value] * self.lanes)

    def shuffle(self, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
        mask = ir.Constant(ir.VectorType(_INDEX, len(picks)), list(picks))
        return self.builder.shuffle_vector(a, b, mask)

    def pointer(self, base: ir.Value, index: ir.Value, numbers: int) -> ir.Value:
        """Point at `numbers` real numbers, from entry `index` of an array of complex ones."""
        kind = ir.VectorType(self.number, numbers)
        return self.builder.bitcast(self.builder.gep(base, [index]), kind.as_pointer())

    def read(self, base: ir.Value, index: ir.Value, numbers: int) -> ir.Value:
        return self.builder.load(self.pointer(base, index, numbers), align=self.align)

    def write(self, value: ir.Value, base: ir.Value, index: ir.Value) -> None:
        self.builder.store(value, self.pointer(base, index, value.type.count), align=self.align)

    def splat(self, number: ir.Value) -> ir.Value:
        """Put one real number in every lane."""
        first = self.builder.insert_element(self.constant(0.0), number, _INDEX(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def broadcast(self, base: ir.Value, index: ir.Value) -> Pack:
        """Put one entry of a complex array in every lane."""
        parts = (self.builder.gep(base, [index, _INDEX(k)]) for k in range(2))
        return Pack(self, *(self.splat(self.builder.load(part)) for part in parts))

    def halves(self, slot: ir.Value, swap: ir.Value | None) -> tuple[ir.Value, ir.Value]:
        b = self.builder
        half = WORD(self.lanes // 2)
        first = b.mul(slot, WORD(self.lanes))
        real = WORD(0) if swap is None else b.select(swap, half, WORD(0))
        return b.add(first, real), b.add(first, b.sub(half, real))

    def get(self, tile: ir.Value, slot: ir.Value, swap: ir.Value | None = None) -> Pack:
        """Read from an array of packs: the real parts and then the imaginary ones, or swapped."""
        return Pack(self, *(self.read(tile, at, self.lanes) for at in self.halves(slot, swap)))

    def put(self, pack: Pack, tile: ir.Value, slot: ir.Value, swap: ir.Value | None = None) -> None:
        for part, at in zip(pack[1:], self.halves(slot, swap), strict=True):
            self.write(part, tile, at)

    def places(self) -> list[int]:
        """Return where each lane's real part is in two vectors of complex numbers.

        In this order no number crosses the middle of a vector, which is slow.
        """
        half = self.lanes // 2
        return [at + k for at in (0, self.lanes, half, 3 * half) for k in range(0, half, 2)]

    def gather(self, base: ir.Value, starts: Sequence[ir.Value]) -> Pack:
        """Read a complex array in two or more equal runs, which together fill the lanes."""
        runs = [self.read(base, start, 2 * self.lanes // len(starts)) for start in starts]
        while len(runs) > 2:
            both = range(2 * runs[0].type.count)
            runs = [self.shuffle(a, b, both) for a, b in zip(runs[::2], runs[1::2], strict=True)]
        parts = ([at + part for at in self.places()] for part in range(2))
        return Pack(self, *(self.shuffle(runs[0], runs[1], part) for part in parts))

    def scatter(self, pack: Pack, base: ir.Value, starts: Sequence[ir.Value]) -> None:
        """The reverse of `gather`."""
        places = self.places()
        size = 2 * self.lanes // len(starts)
        picks = [places.index(at - at % 2) + at % 2 * self.lanes for at in range(2 * self.lanes)]
        halves = [
            self.shuffle(pack.real, pack.imag, picks[at : at + self.lanes])
            for at in (0, self.lanes)
        ]
        for k, start in enumerate(starts):
            half = halves[k * size // self.lanes]
            at = k * size % self.lanes
            self.write(self.shuffle(half, half, range(at, at + size)), base, start)

    def together(self, start: Any) -> list[ir.Value]:
        """Return the `starts` of entries that follow one another."""
        return [start, self.builder.add(start, WORD(self.lanes // 2))]
