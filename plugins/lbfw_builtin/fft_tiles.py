"""Fourier transforms of several lines at once, one in each lane of a vector.

The lines are copied into a *tile* that fits in cache, and transformed there in place by
decimation in frequency (Gentleman and Sande, "Fast Fourier transforms, for fun and profit", 1966).
That leaves the frequencies in another order, which the copy back undoes.
"""

import cmath
import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

import lbfw
from lbfw_builtin.simd import VECTOR_BYTES, WORD, Pack, Unit

Array = NDArray[Any]

#: The radices with a butterfly of their own. Any other must be odd, and takes a loop.
UNROLLED = (8, 4, 2, 3, 5)

#: The most lanes, which are those of single precision.
LANES = VECTOR_BYTES // 4

_PACK_BYTES = 2 * VECTOR_BYTES


def _butterfly(v: list[Pack]) -> list[Pack]:
    """Return the DFT of a few packs."""
    r = len(v)
    if r % 2 == 0:
        evens, odds = _butterfly(v[::2]), _butterfly(v[1::2])
        for q in range(1, r // 2):
            turn = cmath.exp(-2j * math.pi * q / r)
            odds[q] = odds[q].times_i() * -1.0 if 4 * q == r else odds[q] * turn
        pairs = list(zip(evens, odds, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    # Entries j and r − j meet the same cosine and opposite sines.
    half = range(1, r // 2 + 1)
    sums = [v[j] + v[-j] for j in half]
    differences = [v[j] - v[-j] for j in half]
    out = [sum(sums, v[0])] * r
    for q in half:
        angles = [-2 * math.pi * j * q / r for j in half]
        even = sum((s * math.cos(t) for s, t in zip(sums, angles, strict=True)), v[0])
        first, *rest = (d * math.sin(t) for d, t in zip(differences, angles, strict=True))
        odd = sum(rest, first).times_i()
        out[q], out[-q] = even + odd, even - odd
    return out


def _odd_butterfly(unit: Unit, a: SimpleNamespace, read: Callable[..., Pack], write: Any) -> None:
    """Emit `_butterfly` as loops, for a radix known only at run time.

    Two frequencies go together, which gives the processor eight independent sums.
    """
    b = unit.builder
    half = b.lshr(a.radix, WORD(1))
    stride = b.udiv(a.n, a.radix)
    end = b.add(half, WORD(1))
    sums = [[cgutils.alloca_once(b, unit.vector) for _ in range(2)] for _ in range(4)]
    turns = [cgutils.alloca_once(b, WORD) for _ in range(2)]

    def held(k: int) -> Pack:
        return Pack(unit, *map(b.load, sums[k]))

    def hold(k: int, pack: Pack) -> None:
        for part, slot in zip(pack[1:], sums[k], strict=True):
            b.store(part, slot)

    def spare(j: Any, k: int) -> Any:  # a slot after the tile's own
        return b.add(b.add(a.n, b.shl(j, WORD(1))), WORD(k - 2))

    first = read(WORD(0))
    hold(0, first)
    with cgutils.for_range(b, end, start=WORD(1)) as j:
        low, high = read(j.index), read(b.sub(a.radix, j.index))
        unit.put(low + high, a.tile, spare(j.index, 0))
        unit.put(low - high, a.tile, spare(j.index, 1))
        hold(0, held(0) + (low + high))
    write(WORD(0), held(0))
    with cgutils.for_range_slice(b, WORD(1), end, WORD(2)) as (q, _):
        pair = q, b.add(q, b.zext(b.icmp_signed("<", q, half), WORD))
        for k in range(2):
            hold(2 * k, first)
            hold(2 * k + 1, Pack(unit, unit.constant(0.0), unit.constant(0.0)))
            b.store(WORD(0), turns[k])
        with cgutils.for_range(b, end, start=WORD(1)) as j:
            total, difference = (unit.get(a.tile, spare(j.index, k)) for k in range(2))
            for k in range(2):
                turn = b.add(b.load(turns[k]), b.mul(pair[k], stride))
                turn = b.select(b.icmp_signed("<", turn, a.n), turn, b.sub(turn, a.n))
                b.store(turn, turns[k])
                root = unit.broadcast(a.roots, turn)
                hold(2 * k, held(2 * k) + total * root.real)
                hold(2 * k + 1, held(2 * k + 1) + difference * root.imag)
        for k in range(2):
            even, odd = held(2 * k), held(2 * k + 1).times_i()
            write(pair[k], even + odd)
            write(b.sub(a.radix, pair[k]), even - odd)


def _emitter(body: Callable[..., None], names: str, kinds: tuple[Any, ...]) -> Any:
    """Define an intrinsic whose body takes its arguments by name, each array as its address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        named = {
            name: context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for name, kind, value in zip(names.split(), kinds, values, strict=True)
        }
        body(Unit(builder, kinds[0].dtype.bitwidth // 2), **named)
        return context.get_dummy_value()

    return types.none(*kinds), emit


def _emit_sweep(radix: int | None, twiddled: bool, unit: Unit, a: SimpleNamespace) -> None:
    """Emit all the butterflies of a stage. Those of the last need no twiddles."""
    b = unit.builder
    span = a.span if twiddled else WORD(1)
    with (
        cgutils.for_range_slice(b, WORD(0), a.n, b.mul(a.radix, span)) as (start, _),
        cgutils.for_range(b, span) as k,
    ):
        at = b.add(start, k.index)
        turn = b.mul(k.index, a.count)

        def read(j: Any) -> Pack:
            return unit.get(a.tile, b.add(at, b.mul(j, span)))

        def write(q: Any, pack: Pack) -> None:
            if twiddled and q != WORD(0):
                pack *= unit.broadcast(a.roots, b.mul(q, turn))
            unit.put(pack, a.tile, b.add(at, b.mul(q, span)))

        if radix is None:
            _odd_butterfly(unit, a, read, write)
        else:
            for q, pack in enumerate(_butterfly([read(WORD(j)) for j in range(radix)])):
                write(WORD(q), pack)


def _emit_stage(unit: Unit, **values: Any) -> None:
    b = unit.builder
    done = b.append_basic_block()
    other = b.append_basic_block()
    switch = b.switch(values["radix"], other)
    for radix in (*UNROLLED, None):
        block = other if radix is None else b.append_basic_block()
        if radix is not None:
            switch.add_case(WORD(radix), block)
        b.position_at_end(block)
        with b.if_else(b.icmp_signed(">", values["span"], WORD(1))) as branches:
            for branch, twiddled in zip(branches, (True, False), strict=True):
                with branch:
                    unit.outlined(functools.partial(_emit_sweep, radix, twiddled), **values)
        b.branch(done)
    b.position_at_end(done)


@intrinsic
def _stage(typing: Any, tile: Any, roots: Any, n: Any, count: Any, radix: Any, span: Any) -> Any:
    """Split each of the `count` transforms in the tile into `radix` of length `span`."""
    kinds = tile, roots, n, count, radix, span
    return _emitter(_emit_stage, "tile roots n count radix span", kinds)


def _outlining(body: Callable[[Unit, Any], None]) -> Callable[..., None]:
    return lambda unit, **values: unit.outlined(body, **values)


def _emit_copy(unit: Unit, a: SimpleNamespace, move: Callable[[Any, Any, list[Any]], None]) -> None:
    """Emit ``move(tile, j, starts)`` for each sample j of each tile.

    `a.place` is the first line's start, the distances between samples and between lines, the
    number of lines, and the distance between tiles. Lanes past the last line repeat that line.
    """
    b = unit.builder
    lanes = WORD(unit.lanes)
    at, step, gap, count, pitch = cgutils.unpack_tuple(b, a.place)
    last = b.sub(count, WORD(1))
    tiles = b.add(b.udiv(last, lanes), WORD(1))
    whole = b.select(b.icmp_signed("==", gap, WORD(1)), b.udiv(count, lanes), WORD(0))
    # Neighbouring lines fill several tiles in one sweep, so memory is read in longer runs.
    with (
        b.if_then(cgutils.is_true(b, whole)),
        cgutils.for_range(b, a.n) as j,
        cgutils.for_range(b, whole) as t,
    ):
        start = b.add(b.add(at, b.mul(j.index, step)), b.mul(t.index, lanes))
        move(b.gep(a.tile, [b.mul(t.index, pitch)]), j.index, unit.together(start))
    with cgutils.for_range(b, tiles, start=whole) as t:
        lines = (b.add(b.mul(t.index, lanes), WORD(k)) for k in range(unit.lanes))
        apart = [b.mul(b.select(b.icmp_signed("<", k, last), k, last), gap) for k in lines]
        with cgutils.for_range(b, a.n) as j:
            start = b.add(at, b.mul(j.index, step))
            starts = [b.add(start, offset) for offset in apart]
            move(b.gep(a.tile, [b.mul(t.index, pitch)]), j.index, starts)


@intrinsic
def _load(typing: Any, tile: Any, x: Any, n: Any, place: Any, swap: Any) -> Any:
    """Fill tiles with lines. To swap real and imaginary parts around a DFT inverts it."""

    def body(unit: Unit, a: SimpleNamespace) -> None:
        _emit_copy(unit, a, lambda tile, j, at: unit.put(unit.gather(a.x, at), tile, j, a.swap))

    return _emitter(_outlining(body), "tile x n place swap", (tile, x, n, place, swap))


@intrinsic
def _store(
    typing: Any, tile: Any, out: Any, n: Any, place: Any, swap: Any, slots: Any, scale: Any
) -> Any:
    """The reverse of `_load`, taking sample j from ``slots[j]`` and scaling it."""

    def body(unit: Unit, a: SimpleNamespace) -> None:
        b = unit.builder
        scale = unit.splat(b.load(a.scale))

        def move(tile: Any, j: Any, starts: list[Any]) -> None:
            pack = unit.get(tile, b.load(b.gep(a.slots, [j])), a.swap)
            unit.scatter(pack * scale, a.out, starts)

        _emit_copy(unit, a, move)

    kinds = tile, out, n, place, swap, slots, scale
    return _emitter(_outlining(body), "tile out n place swap slots scale", kinds)


@intrinsic
def _twist(typing: Any, tile: Any, twists: Any, n: Any, line: Any, slots: Any) -> Any:
    """Multiply ``slots[j]`` of the tile that starts at `line` by its twists for sample j."""

    def body(unit: Unit, a: SimpleNamespace) -> None:
        b = unit.builder
        lane = b.urem(a.line, WORD(LANES))
        first = b.add(b.mul(b.sub(a.line, lane), a.n), lane)
        with cgutils.for_range(b, a.n) as j:
            slot = b.load(b.gep(a.slots, [j.index]))
            twist = unit.gather(a.twists, unit.together(b.add(first, b.mul(j.index, WORD(LANES)))))
            unit.put(unit.get(a.tile, slot) * twist, a.tile, slot)

    return _emitter(_outlining(body), "tile twists n line slots", (tile, twists, n, line, slots))


@lbfw.kernel
def transform(
    x: Array, out: Array, work: Array, plan: Any, inverse: bool, piece: int, pieces: int
) -> None:
    """Transform one piece of the lines that `fft_plan` describes, or apply the adjoint."""
    roots, stages, slots, twists, scale, layout = plan
    blocks, block_gap, lines, x_gap, x_step, out_gap, out_step, tiles, room = layout
    if inverse:
        x_gap, x_step, out_gap, out_step = out_gap, out_step, x_gap, x_step
    n = roots.size
    lanes = _PACK_BYTES // work.itemsize
    aligned = work[-np.int64(work.ctypes.data) % _PACK_BYTES // work.itemsize :]
    unsorted = slots[n:]
    width = tiles * lanes
    pitch = room * lanes
    groups = (lines + width - 1) // width
    first = blocks * groups * piece // pieces
    last = blocks * groups * (piece + 1) // pieces
    block = first // groups
    line = first % groups * width
    for _ in range(first, last):
        start = block * block_gap
        count = min(width, lines - line)
        _load(aligned, x, n, (start + line * x_gap, x_step, x_gap, count, pitch), inverse)
        for lane in range(0, count, lanes):
            tile = aligned[lane * room :]
            if twists.size and inverse:
                _twist(tile, twists, n, line + lane, unsorted)
            for k in range(0, stages.size, 3):
                _stage(tile, roots, n, stages[k], stages[k + 1], stages[k + 2])
            if twists.size and not inverse:
                _twist(tile, twists, n, line + lane, slots)
        place = start + line * out_gap, out_step, out_gap, count, pitch
        _store(aligned, out, n, place, inverse, slots, scale)
        line += width
        if line >= lines:
            block = block + 1
            line = 0


@lbfw.kernel
def transform_pairs(
    x: Array, out: Array, work: Array, plan: Any, inverse: bool, piece: int, pieces: int
) -> None:
    """The same on real arrays, which hold each complex number as a pair."""
    dtype = plan[0].dtype
    source = np.frombuffer(x, dtype)
    target = np.frombuffer(out, dtype)
    transform(source, target, np.frombuffer(work, dtype), plan, inverse, piece, pieces)
