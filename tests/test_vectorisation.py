"""The hot loops compile to vector instructions."""

import platform
import re

import numpy as np
import pytest

from lbfw._compiled.jit import inner
from lbfw._kernels import matrix
from lbfw._methods.orthant import face
from lbfw._penalties import norm
from lbfw._penalties.binding import Groups

V, SINGLE, FACE = np.zeros(8), np.zeros(8, np.float32), face.Face.allocate(8)
REAL, PAIRS = (Groups.even(V, length, -np.inf).norm for length in (1, 2))
LOOPS = [
    (norm.step_and_shrink, (REAL, V, V, 1.0, V, V, 1.0, 1.0, 1.0), "max|min"),
    (norm.step_and_shrink, (PAIRS, V, V, 1.0, V, V, 1.0, 1.0, 1.0), "sqrt"),
    (norm.response, (REAL, V, 1.0, V, V), "max|min"),
    (norm.kick, (REAL, V, V, V, 1.0), "sqrt"),
    (norm.dual_norm, (REAL, V, 1.0), "max"),
    (face.wake, (REAL, FACE, 1.0, 1.0), "div"),
    (face.wake, (PAIRS, FACE, 1.0, 1.0), "sqrt"),
    (face.propose, (PAIRS, FACE, 1.0, 1.0, 1.0), "sqrt"),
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
