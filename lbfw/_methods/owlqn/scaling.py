"""Scale each column by the curvature of the loss where it reaches, as bright and faint stars need.

The Hessian's diagonal is Σᵢ aᵢⱼ² F″ᵢ, the mean of (Aᴴ √F″ ξ)ⱼ² over random signs ξ. Its ratio to
the same without F″ is exact wherever F″ is even, so that a few probes are enough.
"""

import numpy as np

from lbfw._kernels.vectors import TINY
from lbfw._linear.stored import DenseMatrix
from lbfw._problem.problem import Problem
from lbfw._types import Array

_PROBES = 8

# Curvatures are even if the largest is within this factor of their mean.
_EVEN = 2.0

# A column counts as at least this share of the median one in use.
_LEAST_SHARE = 0.05


def column_curvatures(problem: Problem, x: Array, residual: Array) -> Array | None:
    """Return about the mean F″ that each group's columns meet; None if all meet the same."""
    A = problem.A
    g = problem.structure.groupwise
    assert g is not None
    if isinstance(A.properties.matrix, DenseMatrix) or not x.any():
        return None
    curvatures = problem.loss.curvatures(residual)
    if curvatures is None or curvatures.max() <= _EVEN * curvatures.mean():
        return None
    roots = np.sqrt(curvatures)
    weighted = np.zeros(A.n)
    plain = np.zeros(A.n)
    for signs in np.random.default_rng(0).integers(2, size=(_PROBES, A.m), dtype=np.int8) - 0.5:
        weighted += A.rmatvec(roots * signs) ** 2
        plain += A.rmatvec(signs) ** 2
    means = g.sums(weighted) / (g.sums(plain) + TINY)
    least = _LEAST_SHARE * np.median(means[g.norms(x) > 0])
    return np.maximum(means, least) if least > 0 else None
