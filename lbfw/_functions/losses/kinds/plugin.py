"""Any convex cost of each residual, which a plugin gives as its value, prox and conjugate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw._compiled.calls import MAP, Call
from lbfw._compiled.plugin_code import portable
from lbfw._functions.losses.agreement import LossFunctions
from lbfw._functions.losses.ball import Equality
from lbfw._functions.losses.kinds.base import Data, Forms, Given, Limits, LossKind
from lbfw._functions.losses.plugin import PluginLoss
from lbfw._operators.wiring import REAL

_PROX = MAP._replace(parameters="r, out, steps, b")


@dataclass(eq=False)
class PluginKind(LossKind):
    """The fields are the arguments of `Loss`, checked."""

    code: tuple[Callable[..., None], ...]  # value, prox, conjugate and perhaps slope
    slopes: Limits | None
    domain: Limits | None
    is_even: bool

    def __post_init__(self) -> None:
        self.takes_complex_b = self.is_even
        self.takes_complex_residual = self.is_even
        self.has_domain = self.domain is not None
        _, _, _, *slope = self.code
        self.has_slope = bool(slope)

    @property
    def compiled(self) -> bool:
        return all(map(is_jitted, self.code))

    def functions(self, given: Given) -> LossFunctions:
        b, *parameters = given.arrays
        vector = REAL, b.size

        def bound(function: Callable[..., None]) -> Call:
            return Call(function, vector, vector, b, tuple(parameters), MAP)

        value, prox, conjugate, *slope = self.code
        steps = np.empty(b.size)
        slopes = given.limits(self.slopes, "slopes")
        if slopes[0].max() > 0 or slopes[1].min() < 0:
            raise ValueError(f"{given.name} must have a least value, so slopes that include zero")
        return LossFunctions(
            name=given.name,
            value_call=bound(value),
            prox_call=Call(prox, vector, vector, steps, given.arrays, _PROX),
            conjugate_call=bound(conjugate),
            slope_call=bound(slope[0]) if slope else None,
            steps=steps,
            domain=given.limits(self.domain, "domain"),
            slopes=slopes,
            data=b,
        )

    def bind(self, data: Data, given: Given) -> Forms:
        functions = self.functions(given)
        weights = data.sample_weights()

        def cost(lam: float) -> PluginLoss:
            with np.errstate(over="ignore"):
                factors = weights / (lam * data.unit) / data.unit
            if not 0 < factors.min() <= factors.max() < math.inf:
                raise ValueError(
                    f"b reaches about {data.unit:.0e}, where this loss is beyond float64; rescale "
                    "b, or if that is a fill value, make it NaN and pass nan_policy='omit'"
                )
            return PluginLoss(data.b, functions, data.unit, factors)

        def constraint(radius: float) -> Equality:
            assert not radius
            return Equality(data.b - cost(1.0).least_residual())

        return Forms(cost, constraint)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"code": tuple(map(portable, self.code))}
