"""The public class, which is a sum of multiples of parts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._compiled.plugin_code import frozen_args
from lbfw._functions.penalties.analysis import AnalysisPart, checked_claim, composed
from lbfw._functions.penalties.gradient import GradientPart
from lbfw._functions.penalties.grouping import Grouping, Shape
from lbfw._functions.penalties.groups import GroupsPart
from lbfw._functions.penalties.labels import group_labels, index_lists, shape_of_labels
from lbfw._functions.penalties.part import Part, Summands, described
from lbfw._functions.penalties.pending import PendingPart
from lbfw._functions.penalties.plugin import PluginPart
from lbfw._functions.penalties.ridge import RidgePart
from lbfw._labels import Labels
from lbfw._linear.grid import Grid
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator

# What messages call a penalty that has no name.
_NAMELESS = "penalty"


class Penalty:
    """A norm J for `lbfw.solve` to minimise, given by three functions.

    For a sum of the lengths of groups, perhaps of a transform of x, use `Penalty.of_groups`,
    which needs no functions and is solved faster. ``c * J`` and ``J + K`` make new penalties,
    and ``J @ D`` is J(D x) for an operator or a matrix D.

    Parameters
    ----------
    value : callable
        ``value(x, work, *args)`` returns J(x).
    shrink : callable
        ``shrink(z, out, work, threshold, *args)`` fills `out` with the x that minimises
        ½‖x − z‖² + threshold J(x).
    dual_norm : callable
        ``dual_norm(v, work, *args)`` returns the largest Re⟨v, x⟩ / J(x).
    shape : int or tuple of int
        The shape of x. The functions get it flat, as float64 or complex128.
    args : tuple
        Read-only data for the functions: numbers, arrays and tuples of them.
    work_size : int
        The length of `work`, scratch space of x's dtype that no other thread shares.
    name : str, optional
        What messages call the penalty.

    Examples
    --------
    The Euclidean norm, whose minimiser is the pseudoinverse's answer:

    >>> import numpy as np, lbfw
    >>> def length(x, work):
    ...     return np.linalg.norm(x)
    >>> def shorten(z, out, work, threshold):
    ...     out[:] = z * (1 - threshold / max(np.linalg.norm(z), threshold))
    >>> l2 = lbfw.Penalty(length, shorten, length, shape=2)
    >>> lbfw.solve([[3.0, 4.0]], [25.0], penalty=l2, tol=1e-8).x.round(3)
    array([3., 4.])
    """

    __array_ufunc__ = None  # NumPy leaves `c * J` to this class

    def __init__(
        self,
        value: Callable[..., float],
        shrink: Callable[..., None],
        dual_norm: Callable[..., float],
        *,
        shape: int | tuple[int, ...],
        args: tuple[Any, ...] = (),
        work_size: int = 0,
        name: str | None = None,
    ) -> None:
        functions = value, shrink, dual_norm
        for role, function in zip(("value", "shrink", "dual_norm"), functions, strict=True):
            if not callable(function):
                raise TypeError(f"{role} must be a function, got {type(function).__name__}")
        args = frozen_args(args, compiled=any(map(is_jitted, functions)))
        work_size = _checks.length(work_size, "work_size")
        part = PluginPart(name or _NAMELESS, _checks.as_shape(shape), functions, args, work_size)
        self._set_summands(((1.0, part),))

    def _set_summands(self, summands: Summands) -> None:
        """Every solve reads these attributes, so they are found once."""
        parts = [part for _, part in summands]
        shapes = [part.shape for part in parts if part.shape is not None]
        names = [part.name if c == 1 else f"{c:g} * {part.name}" for c, part in summands]
        only_part = parts[0] if len(parts) == 1 else None
        self._summands = summands
        self._shape = max(shapes, key=len, default=None)
        self._name = " + ".join(names)
        self._channels = any(part.has_channels for part in parts)
        self._is_pending = any(part.is_pending for part in parts)
        self._only_part = only_part
        self._only_gradient = only_part if isinstance(only_part, GradientPart) else None
        self._built: dict[Shape, Penalty] = {}

    @classmethod
    def _of(cls, part: Part) -> Self:
        return cls._of_sum([(1.0, part)])

    @classmethod
    def _of_sum(cls, summands: list[tuple[float, Part]]) -> Self:
        """Parts with a factor of zero are left out, unless all have one."""
        self = object.__new__(cls)
        self._set_summands(tuple([each for each in summands if each[0]] or summands))
        return self

    @classmethod
    def of_groups(
        cls,
        shape: int | tuple[int, ...] | None,
        groups: int | ArrayLike | Mapping[Any, ArrayLike] = 1,
        *,
        operator: Any = None,
        gram: tuple[Operator, ArrayLike] | None = None,
        channels: bool = False,
        name: str | None = None,
    ) -> Penalty:
        """Return J(x) = Σ ‖z_g‖₂, a sum over groups of the entries of z = `operator` x.

        Parameters
        ----------
        shape : int or tuple of int or None
            The shape of x. None stands for that of the labels or, for lists, of A's input.
        groups : int or array_like or dict
            The length of each run of consecutive entries of z, a label for each entry, or a list
            or a dict of the flat indices in each group. What could be either is labels if it has
            z's shape, and draws a warning.
        operator : Operator or matrix, optional
            D, in z = D x. By default z is x.
        gram : (Operator, array_like), optional
            An orthonormal Q and numbers e such that DᴴD = Qᴴ diag(e) Q. They make solving much
            faster, but a tight frame needs none. Give exact zeros for the null space of D.
        channels : bool
            The last axis of `shape` counts the columns of b, and A acts on each.
        name : str, optional
            What messages call the penalty.

        Examples
        --------
        >>> import lbfw
        >>> pairs = lbfw.Penalty.of_groups(4, groups=2)
        >>> lbfw.solve(None, [3.0, 4.0, 0.3, 0.4], penalty=pairs, lam=1.0).x.round(2)
        array([2.4, 3.2, 0. , 0. ])
        """
        name = name or _NAMELESS
        if shape is None and (lists := index_lists(groups)):
            options = {"operator": operator, "gram": gram, "channels": channels, "name": name}
            copied = dict(zip(groups, lists, strict=True)) if isinstance(groups, Mapping) else lists
            build = functools.partial(cls.of_groups, groups=copied, **options)
            listed = sum(each.size for each in lists) if operator is None else 0
            pending = PendingPart(name, build, listed)
            pending.labels = group_labels(copied)
            return cls._of(pending)
        shape = _checks.as_shape(shape_of_labels(groups) if shape is None else shape)
        channels = _checks.flag(channels, "channels")
        part = _part_of_groups(name, shape, groups, operator, gram, channels)
        if np.iterable(groups):
            part.labels = group_labels(groups)
        return cls._of(part)

    @classmethod
    def of_gradient(
        cls,
        shape: int | tuple[int, ...],
        spacing: Mapping[int, float],
        *,
        isotropic: bool = True,
        channel_axis: int | None = None,
        name: str | None = None,
    ) -> Penalty:
        """Return total variation, by forward differences that are zero past the edge.

        It is solved much faster than the same penalty from `of_groups`.

        Parameters
        ----------
        shape : int or tuple of int
            The shape of x.
        spacing : dict
            For each axis that has differences, the distance that they are divided by.
        isotropic : bool
            Sum the length of each gradient, or if False, the sizes of its components.
        channel_axis : int, optional
            An axis that each length or size also spans.
        name : str, optional
            What messages call the penalty.

        Examples
        --------
        >>> import lbfw
        >>> steps = lbfw.Penalty.of_gradient(2, {0: 0.5})
        >>> lbfw.solve(None, [0.0, 5.0], penalty=steps, lam=0.5).x.round(2)
        array([1., 4.])
        """
        grid = Grid.of(shape, spacing, channel_axis, isotropic)
        return cls._of(GradientPart(name or _NAMELESS, grid))

    @classmethod
    def of_squares(cls, shape: int | tuple[int, ...], *, name: str | None = None) -> Penalty:
        """Return J(x) = ‖x‖² / 2.

        Examples
        --------
        >>> import lbfw
        >>> lbfw.solve(None, [2.0, 4.0], penalty=lbfw.Penalty.of_squares(2), lam=1.0).x.round(1)
        array([1., 2.])
        """
        return cls._of(RidgePart(name or _NAMELESS, _checks.as_shape(shape)))

    @classmethod
    def _plain(cls) -> Penalty:
        """Return the ℓ1 norm, for any shape."""
        return cls._of(GroupsPart("l1", None, Grouping()))

    @classmethod
    def _pending(cls, name: str, build: Callable[[Shape], Penalty]) -> Penalty:
        """Return a penalty that will be built once the shape of x is known."""
        return cls._of(PendingPart(name, build))

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            raise TypeError(f"a penalty adds only to another, from lbfw.penalty, got {other!r}")
        return Penalty._of_sum([*self._summands, *other._summands])

    def __radd__(self, other: Any) -> Penalty:
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from 0

    def __mul__(self, factor: float) -> Penalty:
        factor = _checks.number(factor, "the factor of a penalty")
        return Penalty._of_sum([(factor * own, part) for own, part in self._summands])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Penalty:
        return self * (1 / _checks.number(divisor, "the divisor of a penalty", positive=True))

    def __matmul__(self, operator: Any) -> Penalty:
        D = as_operator(operator)
        if not self._is_pending:
            return _composed(self, D, D.input_shape)
        name = self._name if self._only_part else f"({self._name})"
        return Penalty._pending(f"{name} @ {D._name}", functools.partial(_composed, self, D))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of x, or None if the penalty takes it from A."""
        return self._shape

    @property
    def compiled(self) -> bool:
        """Whether the penalty runs without calling Python."""
        return all(part.compiled for _, part in self._summands)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def __repr__(self) -> str:
        return described(self._name, self._shape)

    @functools.cached_property
    def _labels(self) -> Labels:
        return {key: each for _, part in self._summands for key, each in part.labels.items()}

    @property
    def _weights_shape(self) -> Shape | None:
        part = self._only_part
        return None if part is None else part.weights_shape

    def _for_shape(self, shape: Shape) -> Penalty:
        """Return this penalty, with any part that has no shape of its own built for this one."""
        if not self._is_pending:
            return self
        if shape not in self._built:
            self._built[shape] = _expanded((c, part.for_shape(shape)) for c, part in self._summands)
        return self._built[shape]

    def _for_channels(self, shape: Shape) -> Penalty:
        """The same where the last axis counts channels, which groups of rows then span."""
        return _expanded((c, part.for_channels(shape)) for c, part in self._summands)


def _expanded(sums: Iterable[tuple[float, Summands]]) -> Penalty:
    """Return the sum of these multiples of sums."""
    return Penalty._of_sum([(outer * inner, part) for outer, each in sums for inner, part in each])


def _part_of_groups(
    name: str, shape: Shape, groups: Any, operator: Any, gram: Any, has_channels: bool
) -> Part:
    if operator is None:
        if gram is not None:
            raise ValueError("gram describes an operator, and none was given")
        return GroupsPart(name, shape, Grouping.of(groups, shape), has_channels)
    D = as_operator(operator)
    if D.shape[1] != math.prod(shape):
        raise ValueError(f"operator has shape {D.shape}, but x has shape {shape}")
    claim = None if gram is None else checked_claim(gram, D)
    lengths = GroupsPart(name, D.output_shape, Grouping.of(groups, D.output_shape))
    return AnalysisPart(name, shape, lengths, D, has_channels, claim)


def _composed(penalty: Penalty, D: Operator, shape: Shape) -> Penalty:
    """Return J(D x) for an x of this shape. If D fits only its columns, it acts on each."""
    n = D.shape[1]
    is_by_columns = math.prod(shape) != n and math.prod(shape[:-1]) == n
    if is_by_columns:
        penalty = penalty._for_channels((*D.output_shape, shape[-1]))
        D = algebra.columnwise(D._variant(), shape[-1])
    else:
        penalty = penalty._for_shape(D.output_shape)
    for _, part in penalty._summands:
        if math.prod(part.shape or D.shape[:1]) != D.shape[0]:
            raise ValueError(f"in J @ D, {part!r} does not fit the {D.shape[0]} rows of {D!r}")
    return Penalty._of_sum([(c, composed(part, D)) for c, part in penalty._summands])
