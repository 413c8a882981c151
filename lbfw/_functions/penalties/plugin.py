"""Any other norm of x, which a plugin gives as its value, its prox and its dual norm."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.calls import MEASURE, SHRINK, Call
from lbfw._compiled.plugin_code import portable
from lbfw._functions.penalties.grouping import Shape
from lbfw._functions.penalties.part import Part, Unknowns
from lbfw._functions.regularisers.agreement import require_agreement
from lbfw._functions.regularisers.plugin import PluginNorm
from lbfw._operators.wiring import COMPLEX, REAL
from lbfw._types import Array

_FORMS = MEASURE, SHRINK, MEASURE


class PluginPart(Part):
    """The arguments are those of `Penalty`, checked. Its one weight is a factor on the norm."""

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

    @property
    def compiled(self) -> bool:
        return all(map(is_jitted, self.functions))

    def checked_weights(self, given: Any, x: Unknowns) -> Array:
        if given is not None:
            raise ValueError(f"weights has no meaning with {self!r}; leave it out")
        return np.ones(1)

    def regulariser(
        self, weights: Array, size: int, width: int, lower: float = -math.inf
    ) -> PluginNorm:
        """The first time for each dtype, see that the functions agree."""
        assert lower == -math.inf
        dtype = REAL if width == 1 else COMPLEX
        work = np.zeros(self.work_size, dtype)
        value, prox, dual_norm = (
            Call(function, (dtype, size), (dtype, size), work, self.args, form)
            for function, form in zip(self.functions, _FORMS, strict=True)
        )
        norm = PluginNorm(repr(self), size * width, float(weights[0]), value, prox, dual_norm)
        if width not in self._memo:
            require_agreement(repr(self), norm.functions, norm.size)
            self._memo[width] = True
        return norm

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"functions": tuple(map(portable, self.functions))}
