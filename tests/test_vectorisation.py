"""The hot loops compile to vector instructions."""

import platform
import re

import numpy as np
import pytest

from lbfw._compiled.jit import inner
from lbfw._kernels import matrix, shrink, vectors

V, SINGLE = np.zeros(8), np.zeros(8, np.float32)
LOOPS = [
    (shrink.step_and_shrink, (V, V, 1.0, V, V, V, 1.0, 1.0, 1.0, 1, False), "max|min"),
    (shrink.response, (V, 1.0, V, V, V, 1, False), "max|min"),
    (shrink.steps_to_wake, (V, V, V, 1.0, 1), "sqrt"),
    (vectors.dual_norm, (V, V, 1, False, 1.0), "max"),
    (matrix.dot_rows, (np.zeros((8, 8)), V, V, 0, 8), "mul|madd"),
    (matrix.combine_rows, (np.zeros((8, 8)), V, V, 0, 8), "mul|madd"),
    (matrix.combine_rows, (np.zeros((8, 8), np.int8), SINGLE, SINGLE, 0, 8), "mul|madd"),
]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(("function", "arguments", "operation"), LOOPS)
def test_the_assembly_has_packed_arithmetic(function, arguments, operation):
    fresh = inner(function.py_func)
    fresh.compile(tuple(map(fresh.typeof_pyval, arguments)))
    assert re.search(rf"({operation})\d*p[sd]\s", fresh.inspect_asm(fresh.signatures[0]))
