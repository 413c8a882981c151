"""Each conformance check, proven by an operator, a penalty or a rule that is broken in that way."""

import itertools
import re
import tracemalloc
import types

import numba
import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numba.extending import register_jitable
from numpy.lib.stride_tricks import as_strided

import lbfw
import lbfw_builtin
from lbfw.testing import check_operator, check_penalty, check_stopping_rule, example_operators
from tests import norms

N = 12
FAR = 1 << 40  # an index that would end the process if it were ever used
ticks = itertools.count()


def failures(check, subject):
    """Return the advice for each check that fails, by name."""
    with pytest.raises(AssertionError) as caught:
        check(subject)
    return dict(re.findall(r"^- (\w+): (.*)", str(caught.value), re.MULTILINE))


def identity(x, out, work, *args):
    out[:] = x


def scale(x, out, work, factor):
    out[:] = factor * x


def operator(forward, adjoint=identity, **details):
    return lbfw.Operator(forward, adjoint, **{"input_shape": N, "work_size": N} | details)


def double(x, out, work):
    out[:] = 2 * x


def roll(x, out, work):
    out[:] = np.roll(x, 1)


def rectify(x, out, work):
    out[:] = np.maximum(x, 0)


def clip(x, out, work):
    out[:] = np.clip(x, -100, 100)


def conjugate(x, out, work):
    out[:] = x.conj()


def through_float32(x, out, work):
    out[:] = x.astype(np.float32)


def rotate(x, out, work):
    out[:] = 1j * x


def clear_input(x, out, work):
    out[:] = x
    x[:] = 0


def scale_input(x, out, work):
    x *= 2
    out[:] = x


def scratch_in_args(x, out, work, buffer):
    buffer[:] = x
    out[:] = buffer


def skip_last(x, out, work):
    out[:-1] = x[:-1]


def skip_zeros(x, out, work):
    out[x != 0] = x[x != 0]


def accumulate(x, out, work):
    out += x


def returns(x, out, work):
    return x.copy()


def stale_work(x, out, work):
    work += x
    out[:] = work


def noisy(x, out, work):
    out[:] = x + next(ticks)


def read_by_pointer(x, out, work):
    out[:] = as_strided(x, (x.size + 1,))[1:]


def write_by_pointer(x, out, work):
    as_strided(out, (out.size + 1,))[:] = np.append(x, 0)


def read_past_end(x, out, work):
    for i in range(out.size):
        out[i] = x[i + 1]


def write_far(x, out, work):
    out[FAR] = x[0]


def overrun_work(x, out, work):
    work[work.size] = x[0]


def stray_on_large_input(x, out, work):
    for i in range(out.size):
        out[i] = x[FAR if abs(x[i]) > 1e4 else i]


def unknown_name(x, out, work):
    out[0] = missing  # noqa: F821


@numba.njit
def far_entry(x):
    return x[FAR]


@register_jitable
def jitable_far_entry(x):
    return x[FAR]


helpers = types.ModuleType("helpers")
helpers.far_entry = far_entry


def through_callee(x, out, work):
    out[0] = far_entry(x)


def through_module(x, out, work):
    out[0] = helpers.far_entry(x)


def through_jitable(x, out, work):
    out[0] = jitable_far_entry(x)


def through_closure(callee):
    def forward(x, out, work):
        out[0] = callee(x)

    return forward


def compiled(function, **details):
    return operator(lbfw.kernel(function), **details)


ONE_LARGE = np.append(np.linspace(0, 1, 99_999), 1.01)

BROKEN_OPERATORS = {
    "wrong adjoint": (operator(roll), "adjoint", "ends of loops"),
    "unscaled adjoint": (operator(double), "adjoint", "Multiply it by 2."),
    "transpose": (operator(rotate, rotate, dtype=complex), "adjoint", "conjugate"),
    "rectifier": (operator(rectify), "linearity", "threshold"),
    "nonlinear adjoint": (operator(identity, clip), "linearity", "threshold"),
    "antilinear": (operator(conjugate, conjugate, dtype=complex), "linearity", "conj"),
    "single precision": (operator(through_float32), "dtypes", "single precision"),
    "undeclared complex": (operator(rotate), "dtypes", "dtype=complex"),
    "undeclared complex, compiled": (compiled(rotate), "dtypes", "dtype=complex"),
    "input": (operator(clear_input), "untouched_input", "`x`"),
    "input, compiled": (compiled(clear_input), "untouched_input", "Copy it"),
    "input in place, compiled": (compiled(scale_input), "untouched_input", "Copy it"),
    "args": (operator(scratch_in_args, args=(np.ones(N),)), "untouched_input", "args"),
    "args, compiled": (compiled(scratch_in_args, args=(np.ones(N),)), "untouched_input", "args"),
    "last entry": (operator(identity, skip_last), "full_output", "Assign every entry"),
    "zeros skipped": (operator(skip_zeros), "full_output", "Assign every entry"),
    "sum not cleared": (compiled(accumulate), "full_output", "out[:] = 0"),
    "result returned": (operator(returns), "full_output", "returned array"),
    "result returned, compiled": (compiled(returns), "full_output", "return nothing"),
    "NaN": (np.array([[1.0, np.nan]]), "full_output", "NaN"),
    "leftovers": (operator(stale_work), "scratch", "before reading"),
    "state": (operator(noisy), "deterministic", "no state"),
    "read": (compiled(read_past_end), "bounds", f"index {N} is out of bounds"),
    "write": (compiled(write_far), "bounds", "test_conformance.py, line"),
    "work": (compiled(overrun_work), "bounds", "declared"),
    "callee": (compiled(through_callee), "bounds", "outside"),
    "callee of Python": (operator(through_callee), "bounds", "outside"),
    "callee in a module": (compiled(through_module), "bounds", "outside"),
    "jitable callee": (compiled(through_jitable), "bounds", "outside"),
    "callee in a closure": (operator(through_closure(far_entry)), "bounds", "outside"),
    "rare branch": (compiled(stray_on_large_input), "bounds", "outside"),
    "pointer read": (operator(read_by_pointer), "bounds", "depends on the memory"),
    "pointer write": (operator(write_by_pointer), "bounds", "next to `out`"),
    "does not compile": (compiled(unknown_name), "runs", "cannot compile"),
    "args missing": (operator(scale), "runs", "factor"),
    "lambda": (operator(lambda x, out, work: identity(x, out, work)), "pickling", "top level"),
    "rows": (operator(double, double, orthonormal_rows=True), "orthonormal_rows", "by 2,"),
    "rows of a matrix": (
        lbfw.as_operator(np.triu(np.ones((3, 5))), orthonormal_rows=True),
        "orthonormal_rows",
        "Drop the claim",
    ),
    "norm 1% too small": (
        operator(scale, scale, input_shape=ONE_LARGE.size, args=(ONE_LARGE,), norm_bound=1.0),
        "norm_bound",
        "at least 1.0",
    ),
}


@pytest.mark.parametrize("case", BROKEN_OPERATORS)
def test_a_broken_operator_fails_its_own_check_alone(case):
    op, check, advice = BROKEN_OPERATORS[case]
    failed = failures(check_operator, op)
    assert list(failed) == [check]
    assert advice in failed[check]


def test_several_faults_come_in_one_error():
    failed = failures(check_operator, operator(skip_last, stale_work))
    assert set(failed) == {"full_output", "scratch"}


@pytest.mark.parametrize(("forward", "check"), [(roll, "adjoint"), (read_past_end, "bounds")])
def test_the_part_at_fault_is_named(forward, check):
    part = operator(forward, name="culprit")
    whole = lbfw.hstack([2 * lbfw.operator("dct", shape=N) @ part.H, np.eye(N)])[::2]
    assert re.match(r"(function \w+ of )?\(culprit\).H:", failures(check_operator, whole)[check])


MATRIX = np.random.default_rng(0).standard_normal((7, N))

SOUND_OPERATORS = {
    "list": [[1, 2, 3]],
    "zero": np.zeros((2, 3)),
    "float32": MATRIX.astype(np.float32),
    "complex, by columns": np.asfortranarray(MATRIX + 1j * MATRIX[::-1]),
    "sparse": scipy.sparse.csr_array(np.triu(MATRIX)),
    "SciPy, float32": scipy.sparse.linalg.aslinearoperator(MATRIX.astype(np.float32)),
    "PyLops": pylops.FirstDerivative((3, 4)),
    "Python": operator(identity, orthonormal_rows=True),
    "composite": lbfw.hstack([2j * lbfw.operator("dft", shape=N).T, operator(identity)])[[0, 3, 3]],
}


@pytest.mark.parametrize("case", SOUND_OPERATORS)
def test_whatever_converts_to_an_operator_can_pass(case):
    assert {"bounds", "adjoint", "pickling"} <= set(check_operator(SOUND_OPERATORS[case]))


def test_only_claims_that_are_made_are_reported():
    plain = set(check_operator(operator(identity)))
    claiming = set(check_operator(operator(identity, orthonormal_rows=True)))
    assert claiming - plain == {"orthonormal_rows", "orthonormal_columns", "norm_bound"}


def test_memory_grows_with_the_vectors_and_not_with_the_matrix():
    n = 20_000
    check_operator(operator(identity))
    tracemalloc.start()
    try:
        check_operator(operator(identity, input_shape=n, orthonormal_rows=True))
        assert tracemalloc.get_traced_memory()[1] < 100 * 8 * n
    finally:
        tracemalloc.stop()


def late(x, residual, memory, progress):
    return progress.nit > 20


def number(x, residual, memory, progress):
    return progress.residual_norm


def sometimes_none(x, residual, memory, progress):
    if progress.nit < 100:
        return False


def clear_residual(x, residual, memory, progress):
    residual[0] = 0
    return False


def rewind(x, residual, memory, progress):
    progress.nit = 0
    return False


def history(x, residual, memory, progress):
    memory[progress.nit * FAR] = progress.residual_norm
    return False


def misspelt(x, residual, memory, progress):
    return progress.iteration > 20


def keep_entry(x, residual, memory, progress):
    memory[0] = x[0]
    return False


def largest_entry(x, residual, memory, progress):
    return residual[0].item() < 1e-3


def counting(x, residual, memory, progress, counter):
    return next(counter) > 20


def rule(test, **details):
    return lbfw.StoppingRule(test, memory_size=1, **details)


BROKEN_RULES = {
    "number": (rule(lbfw.kernel(number)), "verdict", "returned float"),
    "None": (rule(sometimes_none), "verdict", "at iteration 100"),
    "residual": (rule(clear_residual), "untouched_input", "`residual`"),
    "residual, compiled": (rule(lbfw.kernel(clear_residual)), "untouched_input", "Copy it"),
    "progress": (rule(rewind), "untouched_input", "`progress`"),
    "progress, compiled": (rule(lbfw.kernel(rewind)), "untouched_input", "`progress`"),
    "memory": (rule(lbfw.kernel(history)), "bounds", "declared"),
    "a part": (rule(late) | rule(history), "bounds", "history:"),
    "field": (rule(misspelt), "runs", "iteration"),
    "cast": (rule(keep_entry), "dtypes", "abs()"),
    "cast, compiled": (rule(lbfw.kernel(keep_entry)), "dtypes", "abs()"),
    "order": (rule(largest_entry), "dtypes", "abs()"),
    "state": (rule(counting, args=(itertools.count(),)), "deterministic", "`memory`"),
    "lambda": (rule(lambda x, residual, memory, progress: False), "pickling", "top level"),
}


@pytest.mark.parametrize("case", BROKEN_RULES)
def test_a_broken_rule_fails_its_own_check_alone(case):
    broken, check, advice = BROKEN_RULES[case]
    failed = failures(check_stopping_rule, broken)
    assert list(failed) == [check]
    assert advice in failed[check]


def near(x, residual, memory, progress, truth):
    return np.abs(x - truth).max() < 0.1


def test_a_rule_built_for_one_size_is_checked_at_that_size():
    sized = rule(near, args=(np.zeros(5),)) & rule(late)
    assert "pickling" in check_stopping_rule(sized, shape=(3, 5))


def test_only_a_rule_is_checked_as_one():
    with pytest.raises(TypeError, match="StoppingRule, got function"):
        check_stopping_rule(late)


@pytest.mark.parametrize("name", lbfw_builtin.lbfw_operators())
def test_bundled_operators_pass(name):
    for op in example_operators(f"lbfw:{name}", 64):
        assert op.compiled
        assert "adjoint" in check_operator(op)


@pytest.mark.parametrize("name", lbfw_builtin.lbfw_stopping_rules())
def test_bundled_rules_pass(name):
    for parameters in lbfw_builtin.lbfw_examples(256)[name]:
        bundled = lbfw.stopping(f"lbfw:{name}", **parameters)
        assert bundled.compiled
        assert "verdict" in check_stopping_rule(bundled)


def first_half(x, out, work):
    out[:] = x[: N // 2]


def pad_with_zeros(y, out, work):
    out[:] = np.append(y, 0 * y)


def real_parts_only(x, out, work):
    out[:] = x.real


def piece_of(x, out, work, overlap, piece, pieces):
    own = slice(piece * N // pieces, (piece + 1) * N // pieces + overlap)
    out[own] = x[own]


def even_pieces(x, out, work, piece, pieces):
    own = slice(piece * (N // pieces), (piece + 1) * (N // pieces))
    out[own] = x[own]


def unit_factor(dtype, cores):
    return (1.0,)


def new_factor(dtype, cores):
    return (float(next(ticks) + 1),)


FALSE_OFFERS = {
    "orthonormal_columns": [
        operator(first_half, pad_with_zeros, output_shape=N // 2, orthonormal_columns=True)
    ],
    "dtypes": [operator(real_parts_only, dtypes=(complex,))],
    "divisible": [
        operator(piece_of, piece_of, args=(1,), divisible=True),
        operator(even_pieces, even_pieces, divisible=True),
    ],
    "adjoint": [operator(scale, scale, dtype=complex, args=(1j,), adjoint_args=(1j,))],
    "setup": [operator(scale, scale, setup=new_factor)],
}


@pytest.mark.parametrize("check", FALSE_OFFERS)
def test_a_false_option_of_an_operator_fails_its_own_check(check):
    for op in FALSE_OFFERS[check]:
        assert list(failures(check_operator, op)) == [check]


def test_true_options_of_an_operator_pass():
    every = np.float32, complex, np.complex64
    divided = operator(piece_of, piece_of, args=(0,), divisible=True, dtypes=every)
    assert "divisible" in check_operator(divided)
    assert "setup" in check_operator(operator(scale, scale, setup=unit_factor))
    assert check_operator(operator(scale, scale, dtype=complex, args=(1j,), adjoint_args=(-1j,)))


def soften(z, out, work, threshold):
    out[:] = z * (1 - threshold / np.maximum(np.abs(z), threshold))


def soften_twice(z, out, work, threshold):
    soften(z, out, work, 2 * threshold)


def soften_real(z, out, work, threshold):
    out[:] = z - np.clip(z.real, -threshold, threshold)


def soften_in_place(z, out, work, threshold):
    soften(z, z, work, threshold)
    out[:] = z


def soften_survivors(z, out, work, threshold):
    kept = np.abs(z) > threshold
    out[kept] = z[kept] * (1 - threshold / np.abs(z[kept]))


@lbfw.kernel
def total_and_beyond(x, work):
    return abs(x[0]) + abs(x[FAR])


def all_but_one(v, work):
    return np.abs(np.delete(v, N // 2)).max()


def l1(value=norms.total, shrink=soften, dual_norm=norms.largest, shape=N):
    return lbfw.Penalty(value, shrink, dual_norm, shape=shape, work_size=1)


BROKEN_PENALTIES = {
    "small dual norm": ("dual_norm", l1(dual_norm=lambda v, work: 0.9999 * np.abs(v).max())),
    "large dual norm": ("dual_norm", l1(dual_norm=norms.total)),
    "forgotten entry": ("dual_norm", l1(dual_norm=all_but_one)),
    "forgotten phase": ("dual_norm", l1(dual_norm=lambda v, work: np.abs(v.real).max())),
    "doubled threshold": ("shrink", l1(shrink=soften_twice)),
    "real shrink": ("shrink", l1(shrink=soften_real)),
    "square": ("norm", l1(lambda x, work: np.vdot(x, x).real)),
    "not convex": ("norm", l1(lambda x, work: np.sqrt(np.abs(x)).sum() ** 2)),
    "seminorm": ("norm", l1(lambda x, work: np.abs(x[1:]).sum())),
    "stray index": ("bounds", l1(total_and_beyond)),
    "in place": ("untouched_input", l1(shrink=soften_in_place)),
    "zeros unwritten": ("full_output", l1(shrink=soften_survivors)),
    "no number": ("full_output", l1(lambda x, work: np.abs(x))),
    "stale work": ("scratch", l1(lambda x, work: np.abs(x).sum() + abs(work[0]))),
    "lambda": ("pickling", l1(lambda x, work: np.abs(x).sum())),
    "wrong adjoint": ("adjoint", lbfw.Penalty.of_groups(N, operator=operator(roll))),
    "wrong gram": (
        "gram",
        lbfw.Penalty.of_groups(N, operator=np.tri(N), gram=(operator(identity), np.ones(N))),
    ),
}


@pytest.mark.parametrize("name", BROKEN_PENALTIES)
def test_a_broken_penalty_fails_its_own_check_alone(name):
    check, penalty = BROKEN_PENALTIES[name]
    assert list(failures(check_penalty, penalty)) == [check]


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, (check, _) in BROKEN_PENALTIES.items()
        if check in ("dual_norm", "shrink", "norm")
    ],
)
def test_solve_refuses_functions_that_disagree(name):
    with pytest.raises(ValueError, match="disagree"):
        lbfw.solve(None, np.arange(N) * (1 + 1j), penalty=BROKEN_PENALTIES[name][1], lam=1.0)


def test_sound_penalties_pass():
    for penalty in (l1(), norms.peak((3, 4)), norms.blocks(7)):
        assert {"bounds", "norm", "shrink", "dual_norm"} < set(check_penalty(penalty))
    with pytest.raises(ValueError, match="no shape"):
        check_penalty(lbfw.penalty("tv"))


@pytest.mark.parametrize("name", lbfw_builtin.lbfw_penalties())
def test_bundled_penalties_pass(name):
    for parameters in lbfw_builtin.lbfw_examples(64).get(name, [{"shape": 64}]):
        bundled = lbfw.penalty(f"lbfw:{name}", **parameters)
        assert bundled.compiled
        assert "pickling" in check_penalty(bundled)
