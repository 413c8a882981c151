"""Match A, the penalty and the shape of the data."""

import math
from typing import Any, NamedTuple

from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._penalties.penalty import Penalty
from lbfw._plugins import registry

_L1 = Penalty._plain()


def _as_penalty(value: Any) -> Penalty:
    if value is None or isinstance(value, Penalty):
        return value or _L1
    if isinstance(value, str):
        return _L1 if value == "l1" else registry.penalty(value)
    raise TypeError(f"penalty must be a name or come from lbfw.penalty, got {value!r}")


def is_vector(shape: tuple[int, ...], own: tuple[int, ...]) -> bool:
    size = math.prod(own)
    return shape in ((size,), (size, 1), (1, size), own) or (shape == () and size == 1)


class Layout(NamedTuple):
    """The operator that takes all of x to all of b, and the shapes that results have."""

    operator: Operator
    penalty: Penalty
    x_shape: tuple[int, ...]
    y_shape: tuple[int, ...]
    ours: bool  # the caller passed an `Operator`, or none

    @classmethod
    def of(
        cls, A: Any, shape: tuple[int, ...], penalty: Any, batch: tuple[int, ...] = ()
    ) -> "Layout":
        """Match A and the penalty to data of this shape, which may be one column of a `batch`."""
        penalty, size = _as_penalty(penalty), math.prod(shape)
        wide = len(shape) > 1 and penalty is not _L1
        operator: Operator
        if A is None:
            operator = algebra.scaling(Operator._blank(), shape or (1,), 1.0)
        else:
            operator = convert(A, rows=shape[0] if wide and not hasattr(A, "shape") else size)
        (m, n), unknown, ours = operator.shape, operator.input_shape, A is None or A is operator
        columns = (
            wide and shape[:-1] in ((m,), operator.output_shape) and shape != operator.output_shape
        )
        if penalty is not _L1:
            several = penalty._for_shape((*unknown, shape[-1])) if columns else None
            columns = several is not None and several._channels
            penalty = several if several and columns else penalty._for_shape(unknown)
        if columns:
            operator = operator._memo.get(shape[-1]) or algebra.columnwise(operator, shape[-1])
            if ours:  # so that its survey lasts
                A._memo[shape[-1]] = operator
        elif batch and shape not in ((m,), operator.output_shape):
            raise ValueError(
                f"B has shape {batch}, but A has shape {operator.shape}: expected ({m}, k), with a "
                "problem in each of k columns; np.moveaxis(B, 0, -1) turns frames into columns"
            )
        elif not is_vector(shape, operator.output_shape):
            many = "; for a problem in each column, call solve_many, or pass penalty='joint'"
            raise ValueError(
                f"b has shape {shape}, but A has shape {operator.shape}: expected {m} entries"
                + many * (len(shape) == 2 and shape[0] == m)
            )
        m, n = operator.shape
        if penalty.shape is not None and math.prod(penalty.shape) != n:
            raise ValueError(
                f"{penalty!r} is for {math.prod(penalty.shape)} entries, but x has {n}"
            )
        if penalty._channels and (columns or A is None):
            return cls(
                operator, penalty, (n // shape[-1], shape[-1]), (m // shape[-1], shape[-1]), ours
            )
        return cls(operator, penalty, (n,), (m,), ours)
