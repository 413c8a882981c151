"""Routines and structs: typed state that Python and compiled code share, compiled on first use."""

import enum

import numba
import numpy as np
import pytest

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, specialised, struct
from lbfw._kernels.vectors import dot
from lbfw._types import Vector


class Sign(enum.IntEnum):
    UNKNOWN = 0
    NEGATIVE = 1
    POSITIVE = 2


@struct
class Form(Struct):
    weights: Vector
    calls: int
    sign: Sign
    is_large: bool

    @compiled
    def value(self, x: Vector) -> float:
        raise NotImplementedError

    @compiled
    def record(self, x: Vector) -> float:
        value = self.value(x)
        self.calls += 1
        self.sign = Sign.POSITIVE if value > 0 else Sign.NEGATIVE
        self.is_large = abs(value) > 10
        return value


@struct
class Affine(Form):
    offset: int

    def __init__(self, weights, offset):
        self.weights = np.array(weights, float)
        self.offset = offset

    @compiled
    def value(self, x: Vector) -> float:
        return dot(self.weights, x) + self.offset


@struct
class Total(Form):
    parts: tuple[Form, ...]

    @compiled
    def value(self, x: Vector) -> float:
        total = 0.0
        for part in self.parts:
            total += part.record(x)
        return total


X = np.array([1.0, 2.0])


def test_one_compiled_method_serves_every_subclass():
    parts = Affine([3, 4], 1), Affine([-1, 0], 0)
    total = Total()
    total.parts = parts
    assert total.record(X) == 11
    assert [(each.calls, each.sign, bool(each.is_large)) for each in parts] == [
        (1, Sign.POSITIVE, True),
        (1, Sign.NEGATIVE, False),
    ]
    assert len(Form.methods["record"].dispatcher.signatures) == 1


def test_compiled_code_sees_a_field_that_python_replaces():
    form = Affine([3, 4], 0)
    assert form.record(X) == 11
    form.weights = np.array([1.0, 1.0])
    form.offset = 2
    assert form.record(X) == 5


def test_a_specialised_field_is_a_constant():
    assert specialised(Affine, offset=7)([3, 4], 0).record(X) == 18
    assert Affine([3, 4], 0).record(X) == 11


def test_an_error_passes_through_compiled_callers():
    with pytest.raises(NotImplementedError):
        Form().record(X)


@pytest.mark.parametrize("array", [np.ones(2, np.float32), np.ones(4)[::2], np.ones(2, int)])
def test_a_field_refuses_another_layout(array):
    with pytest.raises(TypeError, match="weights must be"):
        Affine([3, 4], 0).weights = array


def test_a_routine_refuses_a_strided_array():
    with pytest.raises(TypeError, match="contiguous"):
        dot(np.ones(4)[::2], X)


def test_an_override_keeps_its_signature():
    with pytest.raises(TypeError, match="signature"):

        @struct
        class Wrong(Form):
            @compiled
            def value(self, x: Vector) -> int:
                return 0


def test_a_branch_that_is_not_taken_compiles_nothing():
    assert guarded(False) == 0
    assert not unneeded.dispatcher.signatures
    assert guarded(True) == 1


@compiled
def unneeded() -> int:
    return 1


@compiled
def guarded(needed: bool) -> int:
    return unneeded() if needed else 0


holds_gil = numba.types.ExternalFunction("PyGILState_Check", numba.int32())


@struct
class Probe(Form):
    @compiled
    def value(self, x: Vector) -> float:
        return holds_gil()


@struct
class WideProbe(Probe):
    other: Form


def test_only_a_brief_call_keeps_the_gil():
    assert Probe().value(X)
    assert not Probe().value(np.ones(100_000))
    assert not WideProbe().value(X)
    with pytest.raises(NotImplementedError):  # which must take the GIL back
        Form().record(np.ones(100_000))
