"""Any other norm of x, which a plugin gives as its value, its prox and its dual norm."""

import functools
import hashlib
import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.calls import MEASURE, SHRINK, Call
from lbfw._compiled.plugin_code import portable
from lbfw._functions.penalties.grouping import Shape
from lbfw._functions.penalties.part import Part, Unknowns, one_row_longer
from lbfw._functions.regularisers.absolute import AbsoluteNorm
from lbfw._functions.regularisers.agreement import Traits, require_agreement, traits_of
from lbfw._functions.regularisers.base import Regulariser
from lbfw._functions.regularisers.plugin import PluginNorm
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._types import Array

_FORMS = MEASURE, SHRINK, MEASURE


@functools.lru_cache
def _shared_memo(functions: tuple[Any, ...], args_digest: bytes, size: int) -> dict[Any, Any]:
    """Compiled functions have no state, so a penalty that is built again needs no new probes."""
    return {}


class PluginPart(Part):
    """The arguments are those of `Penalty`, checked. With weights w it is N(w x)."""

    def __init__(
        self,
        name: str,
        shape: Shape,
        functions: tuple[Callable[..., Any], ...],
        args: tuple[Any, ...],
        work_size: int,
    ) -> None:
        super().__init__(name, shape)
        self.functions = functions
        self.args = args
        self.work_size = work_size
        self._size = math.prod(shape)  # of what the functions take, which leaves out a free row
        if self.compiled:
            digest = hashlib.sha256(pickle.dumps(args)).digest()
            self._memo = _shared_memo(functions, digest, self._size)

    @property
    def compiled(self) -> bool:
        return all(map(is_jitted, self.functions))

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        if given is not None and not self._traits(x.width).is_absolute:
            raise ValueError(
                f"weights has no meaning with {self!r}, which does not depend on the sizes of the "
                "entries alone; leave it out"
            )
        return super().checked_weights(given, x)

    def sizes(self, x: Array) -> Array | None:
        return np.abs(x) if self._traits(width=1 + np.iscomplexobj(x)).is_sparse else None

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> Regulariser:
        if self._traits(width).is_sparse or not 0 < weights.min() == weights.max():
            return AbsoluteNorm.of(self._norm(width, 1.0), weights, width, lower)
        assert lower == -math.inf
        return self._norm(width, float(weights[0]))

    def with_free_row(self, own: Shape) -> "PluginPart | None":
        if not self._traits(width=1).is_absolute:
            return None
        longer = PluginPart(self.name, own, self.functions, self.args, self.work_size)
        longer.shape = one_row_longer(own)
        longer._memo = self._memo
        return longer

    def _norm(self, width: int, factor: float) -> PluginNorm:
        size = self._size
        dtype = REAL if width == 1 else COMPLEX
        work = np.zeros(self.work_size, dtype)
        value, prox, dual_norm = (
            Call(function, (dtype, size), (dtype, size), work, self.args, form)
            for function, form in zip(self.functions, _FORMS, strict=True)
        )
        return PluginNorm(repr(self), size * width, factor, value, prox, dual_norm)

    def _traits(self, width: int) -> Traits:
        """The first time for each dtype, also see that the functions agree."""
        if width not in self._memo:
            functions = self._norm(width, 1.0).functions
            require_agreement(repr(self), functions, self._size * width)
            self._memo[width] = traits_of(functions, self._size * width, width)
        return self._memo[width]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"functions": tuple(map(portable, self.functions))}
