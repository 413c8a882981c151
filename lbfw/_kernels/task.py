"""The problem, in the form that kernels take."""

from typing import NamedTuple

from lbfw._types import Address, Array


class Task(NamedTuple):
    """Minimise Σⱼ wⱼ |xⱼ| subject to ‖A x − b‖ ≤ noise; see `vectors` for `width`."""

    forward: Address
    adjoint: Address
    b: Array
    b_norm: float
    noise: float
    weights: Array
    width: int
    nonneg: bool
