"""A norm that a plugin gives as three functions: its value, its prox and its dual norm."""

from lbfw._compiled.calls import Call, evaluate
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._functions.regularisers.agreement import Functions, require_agreement_at
from lbfw._functions.regularisers.base import Regulariser
from lbfw._types import Address, Vector


@struct
class PluginNorm(Regulariser):
    """The norm times a factor. `functions` has the three for Python, and keeps them alive."""

    value_frame: Address
    prox_frame: Address
    dual_norm_frame: Address
    factor: float

    has_free = False

    def __init__(
        self, name: str, size: int, factor: float, value: Call, prox: Call, dual_norm: Call
    ) -> None:
        super().__init__(size)
        self.is_norm = True
        self.factor = factor
        self.value_frame = value.address
        self.prox_frame = prox.address
        self.dual_norm_frame = dual_norm.address
        self.functions = Functions.of(value, prox, dual_norm)
        self._name = name

    @compiled
    def value(self, x: Vector) -> float:
        return self.factor * evaluate(self.value_frame, x, x, 0.0)

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        evaluate(self.prox_frame, z, out, self.factor * step)
        value = 0.0  # (z − x) / step is a subgradient at x, which spares a call
        for j in range(self.size):
            value += out[j] * (z[j] - out[j])
        return value / step

    @compiled
    def relaxed_dual_norm(self, v: Vector, level: float) -> float:
        return evaluate(self.dual_norm_frame, v, v, 0.0) / self.factor

    def confirm(self, x: Vector, v: Vector) -> None:
        require_agreement_at(self._name, self.functions, x, v)
