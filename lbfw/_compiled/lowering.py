"""Short LLVM code for an array's entries and size, and for loops over a range.

Numba copies a whole array to the stack for each entry that it reads, in about thirty instructions
that the optimiser then removes. Making, printing and parsing those is 4% of a first solve.
These overrides reach into Numba as `internals` does, and lbfw works without them.
"""

from typing import Any

from numba.core import cgutils, compiler_machinery, ir_utils, lowering, typed_passes, types

_PAIR_FIELDS = {"pair_first": "first", "pair_second": "second"}


def _is_plain(kind: Any) -> bool:
    """Whether this is the type of a contiguous array of numbers."""
    if not isinstance(kind, types.Array):
        return False
    return kind.layout == "C" and kind.aligned and isinstance(kind.dtype, types.Number)


class _Lower(lowering.Lower):
    def _field(self, variable: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        return model.get(self.builder, self.loadvar(variable.name), name)

    def _is_one_entry(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        if self.context.enable_boundscheck or not _is_plain(kind):
            return False
        index_kind = self.typeof(index.name)
        kinds = index_kind.types if isinstance(index_kind, types.BaseTuple) else [index_kind]
        return len(kinds) == kind.ndim > 0 and all(isinstance(k, types.Integer) for k in kinds)

    def _pointer(self, array: Any, index: Any) -> Any:
        """Emit the address of ``array[index]``."""
        builder = self.builder
        kind = self.typeof(index.name)
        value = self.loadvar(index.name)
        positions = [(kind, value)]
        if isinstance(kind, types.BaseTuple):
            positions = list(zip(kind, cgutils.unpack_tuple(builder, value), strict=True))

        shape = self._field(array, "shape")
        offset = None
        for axis, (kind, value) in enumerate(positions):
            length = builder.extract_value(shape, axis)
            position = self.context.cast(builder, value, kind, types.intp)
            if kind.signed:
                is_from_end = cgutils.is_neg_int(builder, position)
                position = builder.select(is_from_end, builder.add(position, length), position)
            offset = builder.add(builder.mul(offset, length), position) if axis else position
        # Unless LLVM knows that addresses do not wrap, it leaves loops over short groups scalar.
        return builder.gep(self._field(array, "data"), [offset], inbounds=True)

    def _counts_by_one(self, variable: Any) -> bool:
        """Whether this is a `range` that was made without a step."""
        made = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        if getattr(made, "op", None) != "call" or made.vararg or len(made.args) > 2:
            return False
        return getattr(self.typeof(made.func.name), "typing_key", None) is range

    def _iterator(self, numbers: Any, kind: Any) -> Any:
        """Emit the iterator of such a range, which needs no division to find its length."""
        builder = self.builder
        start = self._field(numbers, "start")
        stop = self._field(numbers, "stop")
        iterator = self.context.make_helper(builder, kind)
        iterator.iter = cgutils.alloca_once_value(builder, start)
        iterator.count = cgutils.alloca_once_value(builder, builder.sub(stop, start))
        iterator.step = start.type(1)
        return iterator._getvalue()

    def lower_getitem(self, wanted: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if not self._is_one_entry(array, index):
            return super().lower_getitem(wanted, expr, array, index, signature)
        entry = self.builder.load(self._pointer(array, index))
        return self.context.cast(self.builder, entry, self.typeof(array.name).dtype, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if not self._is_one_entry(array, index):
            return super().lower_setitem(array, index, value, signature)
        kinds = self.typeof(value.name), self.typeof(array.name).dtype
        entry = self.context.cast(self.builder, self.loadvar(value.name), *kinds)
        return self.builder.store(entry, self._pointer(array, index))

    def lower_expr(self, wanted: Any, expr: Any) -> Any:
        if expr.op in _PAIR_FIELDS:
            member = self._field(expr.value, _PAIR_FIELDS[expr.op])
            self.incref(wanted, member)
            return member
        if expr.op == "getiter" and self._counts_by_one(expr.value):
            return self._iterator(expr.value, wanted)
        if expr.op == "getattr" and expr.attr == "size" and _is_plain(self.typeof(expr.value.name)):
            size = self._field(expr.value, "nitems")
            return self.context.cast(self.builder, size, types.intp, wanted)
        return super().lower_expr(wanted, expr)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(typed_passes.NativeLowering):
    """Takes the place of Numba's last pass over a function."""

    _name = "lbfw_lowering"
    lowering_class = _Lower
