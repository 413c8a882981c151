"""The penalty class."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._compiled.plugin_code import frozen_args, portable
from lbfw._functions.penalties.groups import group_labels, index_lists, numbered, shape_of_labels
from lbfw._labels import Labels
from lbfw._linear.grid import Grid
from lbfw._operators.base import Operator
from lbfw._operators.convert import as_operator
from lbfw._types import Array


class Penalty:
    """A norm J for `lbfw.solve` to minimise, given by three functions.

    For a sum of the lengths of groups, perhaps of a transform of x, use `Penalty.of_groups`,
    which needs no functions and is solved faster. ``c * J`` and ``J + K`` make new penalties.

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

    # A sum over groups.
    _groups: int | Array = 1  # a common length, or for each entry its group's number
    _operator: Operator | None = None
    _gram: tuple[Operator, Array] | None = None
    _grid: Grid | None = None  # if the operator is its gradient
    _weights_shape: tuple[int, ...] | None = None
    _channels = False
    _listed = 0  # how many entries of x itself the labels or lists name
    _squared = False  # whether it is Σ |xⱼ|² / 2 instead

    # A sum of others, each with its factor.
    _parts: tuple[tuple[float, Penalty], ...] = ()

    # Any other norm.
    _functions: tuple[Callable[..., Any], ...] = ()
    _args: tuple[Any, ...] = ()
    _work_size = 0

    # A penalty that waits to learn the shape of x.
    _build: Callable[[tuple[int, ...]], Penalty] | None = None
    _shape: tuple[int, ...] | None = None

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
        self._functions = value, shrink, dual_norm
        for role, function in zip(("value", "shrink", "dual_norm"), self._functions, strict=True):
            if not callable(function):
                raise TypeError(f"{role} must be a function, got {type(function).__name__}")
        self._args = frozen_args(args, compiled=any(map(is_jitted, self._functions)))
        self._work_size = _checks.length(work_size, "work_size")
        self._define(_checks.as_shape(shape), name or "penalty")

    def _define(self, shape: tuple[int, ...] | None, name: str) -> None:
        self._shape = shape
        self._name = name
        self._labels: Labels = {}
        self._memo: dict[Any, Any] = {}  # what solves have learned, for later solves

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
        if shape is None and (lists := index_lists(groups)):
            options = {"operator": operator, "gram": gram, "channels": channels, "name": name}
            copied = dict(zip(groups, lists, strict=True)) if isinstance(groups, Mapping) else lists
            build = functools.partial(cls.of_groups, groups=copied, **options)
            self = cls._deferred(build, name or "penalty")
            self._labels = group_labels(copied)
            self._listed = sum(each.size for each in lists) if operator is None else 0
            return self
        shape = _checks.as_shape(shape_of_labels(groups) if shape is None else shape)
        size = math.prod(shape)
        self = object.__new__(cls)
        self._define(shape, name or "penalty")
        self._channels = _checks.flag(channels, "channels")
        if operator is not None:
            self._operator = operator = as_operator(operator)
            if operator.shape[1] != size:
                raise ValueError(f"operator has shape {operator.shape}, but x has shape {shape}")
            shape = operator.output_shape
            size = operator.shape[0]
        if gram is not None:
            self._gram = _checked_gram(gram, self._operator)
        if not np.iterable(groups):
            self._groups = _checks.integer(groups, "groups", least=1)
            if size % self._groups:
                raise ValueError(f"groups={self._groups} does not divide the {size} entries")
            self._weights_shape = shape[:-1] if shape[-1] == self._groups > 1 else shape
        else:
            self._groups = numbered(groups, shape)
            self._labels = group_labels(groups)
            self._weights_shape = shape
            self._listed = size if operator is None else 0
        return self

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
        return cls._of_grid(Grid.of(shape, spacing, channel_axis, isotropic), name)

    @classmethod
    def _of_grid(cls, grid: Grid, name: str | None) -> Penalty:
        self = cls.of_groups(grid.shape, grid.group_length, operator=grid.operator(), name=name)
        self._grid = grid
        if grid.channel_axis is not None:
            self._weights_shape = grid.groups_shape
        return self

    @classmethod
    def of_squares(cls, shape: int | tuple[int, ...], *, name: str | None = None) -> Penalty:
        """Return J(x) = ‖x‖² / 2.

        Examples
        --------
        >>> import lbfw
        >>> lbfw.solve(None, [2.0, 4.0], penalty=lbfw.Penalty.of_squares(2), lam=1.0).x.round(1)
        array([1., 2.])
        """
        self = cls.of_groups(_checks.as_shape(shape), name=name)
        self._squared = True
        return self

    @classmethod
    def _plain(cls) -> Penalty:
        """Return the ℓ1 norm, for any shape."""
        return cls._deferred(None, "l1")

    @classmethod
    def _deferred(cls, build: Callable[[tuple[int, ...]], Penalty] | None, name: str) -> Penalty:
        self = object.__new__(cls)
        self._define(None, name)
        self._build = build
        return self

    def _for_shape(self, shape: tuple[int, ...]) -> Penalty:
        """Return this penalty, built for `shape` if it has none of its own."""
        if self._build is None:
            return self
        if shape not in self._memo:
            self._memo[shape] = self._build(shape)
        return self._memo[shape]

    def _for_channels(self, shape: tuple[int, ...]) -> Penalty:
        """The same where the last axis counts channels, which groups of rows then span."""
        if self._parts:
            return _sum([(factor, part._for_channels(shape)) for factor, part in self._parts])
        if shape[-1] == 1 or self._listed != math.prod(shape[:-1]):
            return self._for_shape(shape)
        labels = np.repeat(self._for_shape(shape[:-1])._groups, shape[-1]).reshape(shape)
        return Penalty.of_groups(shape, labels, channels=True, name=self._name)

    @property
    def _summands(self) -> tuple[tuple[float, Penalty], ...]:
        return self._parts or ((1.0, self),)

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            raise TypeError(f"a penalty adds only to another, from lbfw.penalty, got {other!r}")
        return _sum([*self._summands, *other._summands])

    def __radd__(self, other: Any) -> Penalty:
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from 0

    def __mul__(self, factor: float) -> Penalty:
        factor = _checks.number(factor, "the factor of a penalty")
        return _sum([(factor * own, part) for own, part in self._summands])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Penalty:
        return self * (1 / _checks.number(divisor, "the divisor of a penalty", positive=True))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of x, or None if the penalty takes it from A."""
        return self._shape

    @property
    def compiled(self) -> bool:
        """Whether the penalty runs without calling Python."""
        own = all(map(is_jitted, self._functions)) and all(part.compiled for _, part in self._parts)
        return own and (self._operator is None or self._operator.compiled)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": tuple(map(portable, self._functions)), "_memo": {}}

    def __repr__(self) -> str:
        return f"<Penalty {self._name}" + (f", {self._shape}>" if self._shape else ">")


def _sum(parts: list[tuple[float, Penalty]]) -> Penalty:
    """Return the sum of these multiples, which waits for the shape of x if any of them does."""
    if any(factor for factor, _ in parts):
        parts = [(factor, part) for factor, part in parts if factor]
    shapes = [part.shape for _, part in parts if part.shape is not None]
    name = " + ".join(f"{factor:g} * " * (factor != 1) + part._name for factor, part in parts)
    total = Penalty._deferred(None, name)
    total._parts = tuple(parts)
    total._shape = max(shapes, key=len, default=None)
    for _, part in parts:
        total._labels |= part._labels
    total._channels = any(part._channels for _, part in parts)
    if len(shapes) < len(parts):
        total._build = functools.partial(_sum_for_shape, parts)
    return total


def _sum_for_shape(parts: list[tuple[float, Penalty]], shape: tuple[int, ...]) -> Penalty:
    return _sum([(factor, part._for_shape(shape)) for factor, part in parts])


def _checked_gram(gram: Any, operator: Operator | None) -> tuple[Operator, Array]:
    if operator is None:
        raise ValueError("gram describes an operator, and none was given")
    if not (isinstance(gram, tuple) and len(gram) == 2 and isinstance(gram[0], Operator)):
        raise TypeError(f"gram must be a pair of an Operator and its eigenvalues, got {gram!r}")
    n = operator.shape[1]
    eigenvalues = _checks.as_array(gram[1], "gram").astype(float).ravel()
    if gram[0].shape != (n, n) or eigenvalues.size != n or not (eigenvalues >= 0).all():
        raise ValueError(f"gram must be an operator of shape {n, n}, and {n} numbers of at least 0")
    return gram[0], eigenvalues
