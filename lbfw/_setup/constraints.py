"""Check the caller's linear constraints, and make them one term."""

import math
import reprlib
from typing import Any, NamedTuple

import numpy as np

from lbfw import _checks
from lbfw._functions.terms.constraints import Constraints
from lbfw._problem.rows import powers_of_two
from lbfw._remote.operator import is_sparse
from lbfw._setup.layout import Layout
from lbfw._types import Array


class LinearConstraints(NamedTuple):
    """low ≤ C x ≤ high, for all rows and the flat x. The fields are named as SciPy names them."""

    A: Any  # sparse
    lb: Array
    ub: Array

    @classmethod
    def of(cls, given: Any, layout: Layout) -> "LinearConstraints | None":
        if given is None or isinstance(given, cls):
            return given
        from scipy import sparse

        listed = given if isinstance(given, list | tuple) else [given]
        if not listed:
            return None
        matrices, lows, highs = zip(*(_checked(each, layout) for each in listed), strict=True)
        matrix = sparse.vstack(matrices, format="csr")
        low = np.concatenate(lows)
        high = np.concatenate(highs)
        crossed = np.flatnonzero(low > high)  # each becomes two rows, which no x meets
        if not crossed.size:
            return cls(matrix, low, high)
        return cls(
            sparse.vstack([matrix, matrix[crossed]], format="csr"),
            np.append(low, np.full(crossed.size, -math.inf)),
            np.append(np.where(low > high, math.inf, high), high[crossed]),
        )

    def term(self, entry_units: Array | float, p_width: int) -> Constraints:
        """Return them for an x in these units, with rows of about the length 1."""
        from scipy import sparse

        matrix = sparse.csr_array(self.A * np.atleast_2d(entry_units))
        low = self.lb
        high = self.ub
        if p_width == 2:  # another term is complex, so each row has an idle imaginary part
            matrix = sparse.kron(matrix, [[1.0], [0.0]], format="csr")
            low = np.column_stack([low, np.full(low.size, -math.inf)]).ravel()
            high = np.column_stack([high, np.full(high.size, math.inf)]).ravel()
        largest = abs(matrix).max(axis=1).toarray().ravel()
        gains = powers_of_two(1 / np.where(largest > 0, largest, 1.0))  # so that no square is lost
        squares = (matrix * gains[:, None]).power(2).sum(axis=1)
        gains *= powers_of_two(np.where(squares > 0, squares, 1.0) ** -0.5)
        matrix = sparse.csr_array(matrix * gains[:, None])
        return Constraints(matrix, low * gains, high * gains, gains)


def _limits(given: Any, name: str, count: int, impossible: float) -> Array:
    limits = _checks.real_array(given, f"the {name} limit of constraints")
    if limits.size not in (1, count) or (limits == impossible).any():
        raise ValueError(
            f"the {name} limit of constraints must be one number or {count}, and not "
            f"{impossible}; got {reprlib.repr(given)}"
        )
    return np.full(count, limits.ravel(), float)


def _checked(given: Any, layout: Layout) -> tuple[Any, Array, Array]:
    """Return one constraint for the flat x. One that is for a single channel holds for each."""
    from scipy import sparse

    if not all(hasattr(given, name) for name in LinearConstraints._fields):
        raise TypeError(
            "constraints must be a scipy.optimize.LinearConstraint(C, low, high) or a list of "
            f"them, got {reprlib.repr(given)}; for limits on x itself, pass bounds"
        )
    name = "the matrix of constraints"
    matrix = given.A if is_sparse(given.A) else np.atleast_2d(_checks.real_array(given.A, name))
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {matrix.dtype}")
    n = layout.operator.shape[1]
    if matrix.ndim != 2 or not matrix.shape[0] or matrix.shape[1] not in (n, layout.x_shape[0]):
        order = ", those of the components one after another" * bool(layout.members)
        raise ValueError(f"{name} has shape {matrix.shape}, but x has {n} entries{order}")
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} has NaN or infinity")
    low = _limits(given.lb, "lower", matrix.shape[0], math.inf)
    high = _limits(given.ub, "upper", matrix.shape[0], -math.inf)
    if (channels := n // matrix.shape[1]) > 1:
        matrix = sparse.kron(matrix, sparse.eye_array(channels), format="csr")
    return matrix, low.repeat(channels), high.repeat(channels)
