"""Random Gaussian matrices."""

from typing import Any

import numpy as np

import lbfw
from lbfw_builtin.parameters import count, scalar, switch


def gaussian(m: int, n: int, seed: Any = None, orthonormal: bool = False) -> lbfw.Operator:
    """``default_rng(seed).standard_normal((m, n))``, its rows orthonormalised if asked."""
    m, n = lbfw.as_shape((count(m, "m"), count(n, "n")))
    if switch(orthonormal, "orthonormal") and m > n:
        raise ValueError(f"orthonormal rows need m <= n, got m={m} and n={n}")
    matrix = np.random.default_rng(scalar(seed, "seed")).standard_normal((m, n))
    if orthonormal:
        matrix = np.linalg.qr(matrix.T).Q.T
    return lbfw.as_operator(matrix, orthonormal_rows=orthonormal)
