"""A plugin author's mistake is named, by a solve and by the checks alike."""

import math

import numpy as np
import pytest

import lbfw


def without_work(x, out):
    out[:] = x


def turn(x, out, work):
    for i in range(x.size):
        out[i] = 1j * x[i]


def clip(x, out, work):
    for i in range(x.size):
        out[i] = math.floor(x[i])


def misspelt(x, out, work):
    out[0] = x.sighs


def overwrite(x, out, work):
    x[0] = 0


@pytest.mark.parametrize(
    ("function", "dtype", "advice"),
    [
        (without_work, float, r"takes \(x, out\), but gets 3"),
        (turn, float, "needs dtype=complex"),
        (clip, complex, "needs dtype=float"),
        (misspelt, complex, "Numba cannot compile it.*sighs"),
        (overwrite, float, "writes to its input"),
    ],
)
def test_a_kernel_that_does_not_compile(function, dtype, advice):
    A = lbfw.Operator(*[lbfw.kernel(function)] * 2, input_shape=4, dtype=dtype)
    expected = rf"(?s){function.__name__}\(x, out, work, \*args\).*{advice}.*lbfw check"
    with pytest.raises(TypeError, match=expected):
        lbfw.solve(A, np.ones(4))
    with pytest.raises(AssertionError, match=f"(?s){advice}") as caught:
        lbfw.testing.check_operator(A)
    assert ("dtype=complex" in str(caught.value)) == (function is turn)


def test_a_python_function_without_work():
    with pytest.raises(TypeError, match=r"without_work\(x, out, work, \*args\).*gets 3"):
        lbfw.solve(lbfw.Operator(without_work, without_work, input_shape=4), np.ones(4))


def by_attribute(x, residual, memory, progress):
    return progress.iteration > 3


def by_index(x, residual, memory, progress):
    return progress["iteration"] > 3


def counting(x, residual, memory, progress):
    memory[0] += 1
    return memory[0] > 3


@pytest.mark.parametrize("prepare", [lbfw.kernel, lambda test: test], ids=["compiled", "python"])
@pytest.mark.parametrize(
    ("test", "advice"),
    [
        (by_attribute, "no field 'iteration'; it has nit, residual_norm"),
        (by_index, "no field 'iteration'; it has nit, residual_norm"),
        (counting, "memory_size"),
    ],
)
def test_a_rule_s_mistake(prepare, test, advice, easy):
    rule = lbfw.StoppingRule(prepare(test))
    with pytest.raises((TypeError, AttributeError, IndexError, ValueError), match=advice):
        lbfw.linearized_bregman(*easy[:2], stop=rule)
    with pytest.raises(AssertionError, match=advice):
        lbfw.testing.check_stopping_rule(rule)


def test_a_rule_may_look_at_a_memory_that_it_was_not_given(easy):
    def optional(x, residual, memory, progress):
        return progress.nit >= (memory[0] if memory.size else 3)

    rule = lbfw.StoppingRule(lbfw.kernel(optional))
    assert lbfw.linearized_bregman(*easy[:2], stop=rule).nit == 3


def test_fastmath_can_be_switched_off():
    def rounding_error(a, b):
        return ((a + b) - a) - b

    assert lbfw.kernel(rounding_error)(1e16, 1.0) == 0
    assert lbfw.kernel(fastmath=False)(rounding_error)(1e16, 1.0) == -1
    with pytest.raises(TypeError, match="fastmath must be True or False"):
        lbfw.kernel(fastmath="no")
