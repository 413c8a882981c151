"""Match A, the penalty and the shape of the data."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lbfw._functions.penalties.part import Part
from lbfw._functions.penalties.penalty import Penalty
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert, identity
from lbfw._plugins import registry

Shape = tuple[int, ...]

_L1 = Penalty._plain()


def as_penalty(value: Any) -> Penalty:
    if value is None or isinstance(value, Penalty):
        return value or _L1
    if isinstance(value, str):
        return _L1 if value == "l1" else registry.penalty(value)
    raise TypeError(f"penalty must be a name or come from lbfw.penalty, got {value!r}")


def is_vector(shape: Shape, own: Shape) -> bool:
    size = math.prod(own)
    return shape in ((size,), (size, 1), (1, size), own) or (shape == () and size == 1)


def _for_channels(penalty: Penalty, operator: Operator, shape: Shape) -> Penalty | None:
    """Return the penalty for an x with channels, if it has them and b has one in each column."""
    if shape[:-1] not in (operator.shape[:1], operator.output_shape):
        return None
    if shape == operator.output_shape:
        return None
    built = penalty._for_channels((*operator.input_shape, shape[-1]))
    size = operator.shape[1] * shape[-1]
    labels_all = shape[-1] > 1 and any(part.listed == size for _, part in built._summands)
    return built if built._channels or labels_all else None


def _own_shape(operator: Operator, shape: Shape) -> str:
    """Say what shape A x has unless it is flat, and whether data have its axes reordered."""
    own = operator.output_shape
    if len(own) == 1:
        return ""
    hint = ", and the data look transposed" if sorted(own) == sorted(shape) else ""
    return f"; A x has shape {own}{hint}"


def _require_one_vector(operator: Operator, shape: Shape, batch: Shape) -> None:
    m = operator.shape[0]
    if batch and shape not in ((m,), operator.output_shape):
        raise ValueError(
            f"B has shape {batch}, but A has shape {operator.shape}: expected ({m}, k), with a "
            "problem in each of k columns; np.moveaxis(B, 0, -1) turns frames into columns"
            + _own_shape(operator, shape)
        )
    if not is_vector(shape, operator.output_shape):
        message = f"b has shape {shape}, but A has shape {operator.shape}: expected {m} entries"
        message += _own_shape(operator, shape)
        if len(shape) == 2 and shape[0] == m:
            message += "; for a problem in each column, call solve_many, or pass penalty='joint'"
        raise ValueError(message)


def _merges_axes(a: Shape, b: Shape) -> bool:
    """Whether either shape comes from the other by merging neighbouring axes."""
    cuts_a, cuts_b = ({1, *itertools.accumulate(shape, int.__mul__)} for shape in (a, b))
    return cuts_a <= cuts_b or cuts_b <= cuts_a


def _require_same_x(part: Part, operator: Operator) -> None:
    own = part.shape
    shape = operator.input_shape
    if own is None or own == shape:
        return
    n = operator.shape[1]
    if math.prod(own) != n:
        raise ValueError(f"{part!r} is for {math.prod(own)} entries, but x has {n}")
    is_reordered = sorted(own) == sorted(shape) or _merges_axes(own[::-1], shape)
    if is_reordered and not _merges_axes(own, shape):
        raise ValueError(
            f"{part!r} has its axes in another order than x, whose shape is {shape}; if that is "
            f"meant, say so with lbfw.as_operator(A, input_shape={own})"
        )


def is_mapping(A: Any) -> bool:
    return isinstance(A, Mapping) and not hasattr(A, "shape")  # one kind of sparse matrix is a dict


@contextlib.contextmanager
def naming(name: Any) -> Iterator[None]:
    """Have an error in the arguments say which component it is about, unless that is None."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if name is None or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in the component {name!r}, {error}") from None


class Member(NamedTuple):
    """A checked component, or the whole of a problem that has none."""

    layout: "Layout"
    weights: Any
    box: Any
    name: Any = None
    unit: float = 1.0  # its x is this multiple of its entries of the whole
    has_intercept: bool = False  # whether x has a row beyond its layout, though not beyond its box

    @property
    def size(self) -> int:
        return self.layout.operator.shape[1]


class Layout(NamedTuple):
    """The operator that takes all of x to all of b, and the shapes that results have."""

    operator: Operator
    penalty: Penalty
    x_shape: Shape
    y_shape: Shape
    ours: bool  # the caller passed an `Operator`, or none
    members: tuple[Member, ...] = ()
    before_intercept: "Layout | None" = (
        None  # the caller's, if x has gained a last row that is free
    )

    @property
    def own_shape(self) -> Shape:
        """That of x as a picture, say, and not flat."""
        return max(self.penalty.shape or (), self.operator.input_shape, self.x_shape, key=len)

    @property
    def part_forms(self) -> dict[Any, tuple[Shape, bool]] | None:
        """The shape of each component's x and whether that must be real, if there are any."""
        forms = {m.name: (m.layout.operator.input_shape, m.box.bounded) for m in self.members}
        return forms or None

    @classmethod
    def of(cls, A: Any, shape: Shape, penalty: Any, batch: Shape = ()) -> "Layout":
        """Match A and the penalty to data of this shape, which may be one column of a `batch`."""
        if is_mapping(A):
            raise TypeError("A is a dict, but only solve, path and solve_many take components")
        penalty = as_penalty(penalty)
        may_have_channels = len(shape) > 1 and penalty is not _L1
        operator: Operator
        if A is None:
            operator = identity(shape or (1,))
        elif may_have_channels and not hasattr(A, "shape"):
            operator = convert(A, rows=shape[0], output_shape=shape)
        else:
            operator = convert(A, rows=math.prod(shape), output_shape=shape or 1)
        ours = A is None or A is operator
        of_channels = _for_channels(penalty, operator, shape) if may_have_channels else None
        if A is None and may_have_channels:
            penalty = penalty._for_channels(shape)
        elif of_channels is None:
            penalty = penalty._for_shape(operator.input_shape)
            _require_one_vector(operator, shape, batch)
        else:
            penalty = of_channels
            if shape[-1] not in operator._memo:  # kept, so that its properties last
                operator._memo[shape[-1]] = algebra.columnwise(operator._variant(), shape[-1])
            operator = operator._memo[shape[-1]]
        m, n = operator.shape
        for _, part in penalty._summands:
            _require_same_x(part, operator)
        if of_channels is not None or (penalty._channels and A is None):
            k = shape[-1]
            return cls(operator, penalty, x_shape=(n // k, k), y_shape=(m // k, k), ours=ours)
        return cls(operator, penalty, x_shape=(n,), y_shape=(m,), ours=ours)
