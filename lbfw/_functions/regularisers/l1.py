"""The weighted ℓ1 norm of real entries, whose prox is soft thresholding: the paper's shrink."""

from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.regularisers.base import Response
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import TINY
from lbfw._types import Vector


@inner
def soft_threshold(z: float, threshold: float, lower: float) -> float:
    return larger(z - larger(smaller(z, threshold), -threshold), lower)


@struct
class L1(Separable):
    """Σ wⱼ |xⱼ| for x ≥ lower."""

    @compiled
    def measure(self, norms: Vector, v: Vector) -> None:
        wide_vectors()
        lower = self.lower
        for j in range(self.count):
            norms[j] = abs(larger(v[j], lower))

    @compiled
    def prox(self, out: Vector, z: Vector, step: float) -> float:
        wide_vectors()
        lower = self.lower
        value = 0.0
        for j in range(self.count):
            weight = self.weights[j]
            x = soft_threshold(z[j], step * weight, lower)
            out[j] = x
            value += weight * abs(x)
        return value

    @compiled
    def prox_conjugate(self, p: Vector, step: float) -> None:
        wide_vectors()
        lower = self.lower
        for j in range(self.count):
            weight = self.weights[j]
            clipped = smaller(p[j], weight)
            p[j] = larger(clipped, -weight) if lower < 0 else clipped

    @compiled
    def prox_response(self, z: Vector, x: Vector, step: float, u: Vector, t: float) -> Response:
        wide_vectors()
        lower = self.lower
        change = 0.0
        derivative = 0.0
        for j in range(self.count):
            moved = soft_threshold(z[j] + t * u[j], step * self.weights[j], lower)
            # Where the entry keeps its sign, the difference is known without cancellation.
            difference = t * u[j] if x[j] * moved > 0 else moved - x[j]
            change += difference * u[j]
            derivative += u[j] * u[j] if moved != 0 else 0.0
        return Response(change, derivative)

    @compiled
    def kick(self, x: Vector, v: Vector, u: Vector, threshold: float) -> float:
        wide_vectors()
        fastest = 0.0  # the largest 1 / steps
        for j in range(self.count):
            sign = 1.0 if u[j] > 0 else -1.0
            distance = larger(threshold * self.weights[j] - sign * v[j], TINY)
            is_zero = 1.0 if x[j] == 0 else 0.0
            fastest = larger(fastest, is_zero * abs(u[j]) / distance)
        return 1 / fastest
