"""The hot loops compile to vector instructions."""

import platform
import re

import numpy as np
import pytest

from lbfw._compiled.jit import inner
from lbfw._compiled.structs import specialised
from lbfw._functions.regularisers.groups import GroupNorm
from lbfw._functions.regularisers.l1 import L1
from lbfw._kernels import matrix
from lbfw._kernels.vectors import dot
from lbfw._methods.normal.active_set import NormalActiveSet
from lbfw._methods.normal.descent import Descent
from lbfw._methods.owlqn.face import Face
from lbfw._methods.owlqn.group_face import GroupFace

pytestmark = pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly"
)

PAIRS = specialised(GroupNorm, length=2)
PAIR_FACE = specialised(GroupFace, length=2, has_l1=0)
FOURS_FACE = specialised(GroupFace, length=4, has_l1=0)
METHODS = [
    (L1, "prox", "max|min"),
    (L1, "prox_response", "max|min"),
    (L1, "kick", "div"),
    (L1, "largest_ratio", "div"),
    (PAIRS, "measure", "sqrt"),
    (PAIRS, "prox", "div"),
    (PAIRS, "prox_conjugate", "sqrt"),
    (Face, "activate", "max|min"),
    (Face, "propose", "max"),
    (Face, "accept", "div"),
    (PAIR_FACE, "activate", "sqrt"),
    (PAIR_FACE, "propose", "sqrt"),
    (PAIR_FACE, "precondition", "div"),
    (FOURS_FACE, "activate", "sqrt"),
    (NormalActiveSet, "_worst_entry", "max"),
    (Descent, "_sweep", "sqrt"),
    (Descent, "_sums", "sqrt"),
]

DOUBLE = np.zeros(8)
SINGLE = np.zeros(8, np.float32)
PRODUCTS = [
    (matrix.dot_rows, (np.zeros((8, 8)), DOUBLE, DOUBLE, 0, 8)),
    (matrix.combine_rows, (np.zeros((8, 8)), DOUBLE, DOUBLE, 0, 8)),
    (matrix.combine_rows, (np.zeros((8, 8), np.int8), SINGLE, SINGLE, 0, 8)),
]


def assembly(function, types):
    fresh = inner(function)
    fresh.compile(types)
    return fresh.inspect_asm(fresh.signatures[0])


def has_packed(operation, function, types):
    return re.search(rf"({operation})\d*p[sd]\s", assembly(function, types))


@pytest.fixture(scope="module", autouse=True)
def wide_registers():
    """Before AVX2, which came with fused products, packing a group's entries does not pay."""
    if "vfmadd" not in assembly(dot.dispatcher.py_func, dot.signature[1]):
        pytest.skip("needs AVX2")


@pytest.mark.parametrize(("struct", "name", "operation"), METHODS)
def test_a_method_has_packed_arithmetic(struct, name, operation):
    method = struct.methods[name]
    assert has_packed(operation, method.dispatcher.py_func, (method.owner, *method.signature[1]))


@pytest.mark.parametrize(("function", "arguments"), PRODUCTS)
def test_a_product_has_packed_arithmetic(function, arguments):
    assert has_packed("mul|madd", function.py_func, tuple(map(function.typeof_pyval, arguments)))
