"""What an operator is made of, what is known of it, and how it becomes calls."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.calls import Call
from lbfw._compiled.plugin_code import frozen_args, portable
from lbfw._operators import wiring
from lbfw._operators.wiring import Calls, DType, Scratch, Stage

# Longer names, as of a thousand factors, lose their middle.
_NAME_LENGTH = 200


def _in_single(value: Any, done: dict[int, Any]) -> Any:
    """Cast the floating-point arrays in nested tuples, each once however often it appears."""
    if isinstance(value, tuple):
        return tuple(_in_single(item, done) for item in value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc" and id(value) not in done:
        done[id(value)] = value.astype(wiring.single_dtype(value.dtype))
    return done.get(id(value), value)


class Node:
    """A leaf, which has two functions, or a composite, which has parts and a rule to wire them.

    `Operator` adds the public face; the algebra needs only this, and so need not import it.
    """

    # A leaf.
    _forward: Any = None
    _adjoint: Any = None
    _setup: Callable[[DType, int], tuple[Any, ...]] | None = None
    _adjoint_fixed: tuple[Any, ...] | None = None  # in place of `_fixed`, if they differ
    _divisible = False
    _work_size = 0

    # A composite. Its parts and `_fixed` describe it as it was before any `_flipped`.
    _wiring: Callable[[Any, DType, Scratch], Calls] | None = None
    _parts: tuple[Any, ...] = ()
    _depth = 0
    _repeats: tuple[Any, int] | None = None  # (A, k), if this is A on each of k columns

    _fixed: tuple[Any, ...] = ()
    _flipped = False  # this is the adjoint of what was defined
    _row_norm: float | None = None  # c such that A Aᴴ = c² I
    _isometry: float | None = None  # c such that Aᴴ A = c² I
    _bound: float | None = None
    _domains: tuple[bool, bool] | None = None  # if only real-linear: whether x, and A x, is complex
    _single = False  # products are good to single precision only
    _narrow = False  # runs in single precision, whatever its vectors
    _stores = False  # a column is cheap to read
    _compiled = True
    _concurrent = True  # any thread may run it
    _nanoseconds = 0.0

    def _define(
        self, output_shape: tuple[int, ...], input_shape: tuple[int, ...], dtype: DType, name: str
    ) -> None:
        if len(name) > _NAME_LENGTH:
            name = f"{name[: _NAME_LENGTH // 4]} ... {name[-_NAME_LENGTH // 4 :]}"
        self._output_shape = output_shape
        self._input_shape = input_shape
        self._shape = math.prod(output_shape), math.prod(input_shape)
        self._dtype = dtype
        self._name = name
        self._takes: str = dtype.char  # the dtypes of the vectors that it runs on without help
        self._memo: dict[Any, Any] = {}  # what solves have learned, for later solves
        self._cache: dict[Any, Any] = {}  # what is derived from this very object, never a copy

    def _claim(self, rows: float | None, columns: float | None, bound: float | None) -> None:
        """Record what is known, and what follows from it."""
        if self._shape[0] == self._shape[1]:
            rows = columns = rows or columns
        self._row_norm = rows
        self._isometry = columns
        self._bound = rows or columns or bound

    @staticmethod
    def _blank() -> Any:
        """Return an undefined object of the class that composites have."""
        return object.__new__(Node)

    def _cost(self) -> float:
        """Guess the nanoseconds of one product, on one core, on vectors of its own dtype."""
        return self._nanoseconds

    def _flip(self) -> Self:
        """Return the adjoint."""
        if "adjoint" not in self._cache:
            other = self._variant()
            other._forward = self._adjoint
            other._adjoint = self._forward
            other._output_shape = self._input_shape
            other._input_shape = self._output_shape
            other._shape = self._shape[::-1]
            other._name = f"({self._name}).H"
            other._row_norm = self._isometry
            other._isometry = self._row_norm
            other._flipped = not self._flipped
            other._domains = self._domains and self._domains[::-1]
            other._repeats = self._repeats and (self._repeats[0]._flip(), self._repeats[1])
            self._cache["adjoint"] = other
        return self._cache["adjoint"]

    def _data(self, dtype: DType) -> tuple[tuple[Any, ...], ...]:
        """Return the fixed arguments of a leaf's two functions, in the precision of `dtype`."""
        both = (self._fixed,) if self._adjoint_fixed is None else (self._fixed, self._adjoint_fixed)
        if dtype.char in "fF":
            if "single" not in self._cache:
                self._cache["single"] = _in_single(both, {})
            both = self._cache["single"]
        return (both[-1], both[0]) if self._flipped else (both[0], both[-1])

    def _plan(self, dtype: DType, cores: int) -> tuple[Any, ...]:
        """Return the arguments that a leaf makes anew for each thread."""
        if self._setup is None:
            return ()
        made = self._setup(dtype, cores)
        if not isinstance(made, tuple):
            raise TypeError(f"the setup of {self._name} must return a tuple, got {made!r}")
        return frozen_args(made, is_jitted(self._forward) or is_jitted(self._adjoint))

    @property
    def _args(self) -> tuple[Any, ...]:
        """The arguments with which a leaf's `_forward` makes a whole product of its own dtype."""
        return self._data(self._dtype)[0] + self._plan(self._dtype, 1) + self._piece(0, 1)

    def _piece(self, piece: int, pieces: int) -> tuple[int, ...]:
        """Return the last arguments of a leaf's functions."""
        return (piece, pieces) if self._divisible else ()

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        """Make the calls of a leaf, on a dtype that it takes."""
        dtype = self._dtype if dtype is None else dtype
        rows = dtype, self._shape[0]
        columns = dtype, self._shape[1]
        cores = wiring.threads(self._nanoseconds) if self._divisible or self._setup else 1
        pieces = cores if self._divisible and self._concurrent else 1
        data = self._data(dtype)
        forwards = []
        adjoints = []
        for piece in range(pieces):
            space = scratch if scratch and not piece else Scratch()
            work = space.take(self._work_size, dtype)
            own = self._plan(dtype, cores // pieces) + self._piece(piece, pieces)
            forwards.append(Call(self._forward, columns, rows, work, data[0] + own))
            adjoints.append(Call(self._adjoint, rows, columns, work, data[1] + own))
        return wiring.side_by_side(forwards), wiring.side_by_side(adjoints)

    def _lines(self, dtype: DType, before: int, after: int, scratch: Scratch) -> Calls | None:
        """Make calls along the middle axis of (before, n, after), if better than line by line."""
        return None

    def _stage(self, dtype: DType, scratch: Scratch) -> Stage:
        """Make calls on vectors of the kind of `dtype`, in the precision that this runs in."""
        if self._narrow:
            dtype = wiring.single_dtype(dtype)
        if dtype.char not in self._takes:
            real = wiring.real_dtype(dtype)
            halves = self._stage(real, scratch.below).calls
            return Stage(wiring.by_parts(halves, real, self._shape, scratch), dtype, self._shape)
        if self._wiring is None:
            return Stage(self._calls(dtype, scratch), dtype, self._shape)
        forward, adjoint = self._wiring(self, dtype, scratch)
        return Stage(
            (adjoint, forward) if self._flipped else (forward, adjoint), dtype, self._shape
        )

    def _bind(self, dtype: DType, scratch: Scratch | None = None) -> Calls:
        """Make forward and adjoint calls on vectors of `dtype`, for one thread."""
        scratch = scratch or Scratch()
        if not self._narrow:
            return self._stage(dtype, scratch).calls
        return wiring.chain([self._stage(dtype, scratch.below)], dtype, dtype, scratch)

    def _variant(self) -> Self:
        """Return a copy that is about to become another map, and so has learned nothing."""
        other = self.__copy__()
        other._memo = {}
        return other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _cache={})
        return other

    def __getstate__(self) -> dict[str, Any]:
        state = {key: portable(value) for key, value in vars(self).items()}
        return state | {"_memo": {}, "_cache": {}}
