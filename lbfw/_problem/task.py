"""The problem, in the form that kernels take."""

from typing import NamedTuple

from lbfw._penalties.norm import Norm
from lbfw._problem.fit import Fit
from lbfw._types import Address, Array


class Task(NamedTuple):
    """Minimise the `norm` of x, subject to the `fit` of A x to b."""

    forward: Address
    adjoint: Address
    b: Array
    scale: float  # what residuals are relative to: ‖b‖, less what costs nothing to explain
    fit: Fit
    norm: Norm
