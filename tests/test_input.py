"""Input as it comes: the same answer for untidy input, and a clear error for bad input."""

import array
import fractions
import types

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lbfw
from asv_benchmarks.benchmarks.families import spikes
from tests.judges import assert_proven


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(b"." + a.tobytes(), offset=1).reshape(a.shape)


ARRAY_FORMS = {
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "unaligned": unaligned,
    "long double": lambda a: a.astype(np.longdouble),
    "objects": np.frompyfunc(fractions.Fraction, 1, 1),
    "unmasked": np.ma.array,
    "complex": lambda a: a.astype(complex),
}
OPERATOR_FORMS = {
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "lil": scipy.sparse.lil_array,
    "scipy": aslinearoperator,
    "pylops": pylops.MatrixMult,
    "bare": lambda A: types.SimpleNamespace(matvec=A.dot, rmatvec=A.T.dot),
    "ours": lbfw.as_operator,
}


@pytest.mark.parametrize("form", ARRAY_FORMS)
def test_array_forms(form, easy):
    A, b, x = easy
    convert = ARRAY_FORMS[form]
    for pair in ((convert(A), b), (A, convert(b))):
        assert_allclose(lbfw.solve(*pair, tol=1e-8).x, x, atol=1e-7)


@pytest.mark.parametrize("form", OPERATOR_FORMS)
@pytest.mark.parametrize("phase", [1, np.exp(1j)])
def test_operator_forms(form, phase, easy):
    A, b, x = easy
    result = lbfw.solve(OPERATOR_FORMS[form](A), phase * b, tol=1e-8)
    assert_allclose(result.x, phase * x, atol=1e-7)


def test_other_containers(easy, tmp_path):
    A, b, x = easy
    np.save(tmp_path / "A.npy", A)
    for data in (b[:, None], b[None], array.array("d", b), tuple(b)):
        result = lbfw.solve(np.load(tmp_path / "A.npy", mmap_mode="r"), data)
        assert_allclose(result.x, x, atol=1e-3)


def test_b_and_weights_may_have_the_operators_shapes(rng):
    A = lbfw.operator("blur", shape=(9, 12), width=0.8)
    x = spikes(rng, 108, 3)
    assert_allclose(lbfw.solve(A, A(x), weights=np.ones((9, 12))).x, x, atol=1e-3)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_integers_and_booleans(dtype, rng):
    A = rng.random((40, 100)) < 0.5
    x = np.arange(100) % 25 == 3
    result = lbfw.solve(A.astype(dtype), A.astype(int) @ x)
    assert result.x.dtype == float
    assert_allclose(result.x, x, atol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("a", "c"), [(1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12), (1e-150, 1e100), (1e200, 1e200)]
)
def test_any_scale(form, a, c, easy, rng):
    A, b, _ = easy
    for data, noise in ((b, 0.0), (b + 0.1 * rng.standard_normal(40), 0.6)):
        expected = lbfw.solve(A, data, noise_norm=noise, tol=1e-8)
        result = lbfw.solve(form(a * A), c * data, noise_norm=c * noise, tol=1e-8)
        assert_allclose(result.x * (a / c), expected.x, atol=1e-6)
        assert np.abs((a * A).T @ result.y).max() == pytest.approx(1)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, aslinearoperator])
def test_single_precision_stays_single(form, dtype, easy):
    A = easy[0].astype(dtype)
    b = easy[1].astype(dtype)
    result = lbfw.solve(form(A), b)
    assert result.x.dtype == result.y.dtype == dtype
    assert_proven(A.astype(complex), b, result, 1e-4)
    with pytest.warns(lbfw.ConvergenceWarning, match="single"):
        result = lbfw.solve(form(A), b, tol=1e-12)
    assert result.status is lbfw.Status.PRECISION
    assert_allclose(result.x, easy[2], atol=1e-5)


def test_our_operators_follow_the_precision_of_b(rows, rng):
    A = lbfw.operator("dct", shape=256, rows=rows)
    assert lbfw.solve(A, A @ spikes(rng, 256, 5).astype(np.float32)).x.dtype == np.float32


@pytest.mark.parametrize("method", [lbfw.solve, lbfw.denoise, lbfw.linearized_bregman])
def test_inputs_are_untouched(method, easy):
    def scribbling(matrix):
        def product(v):
            out = matrix @ v
            v[:] = 7
            return out

        return product

    A, b, x = easy
    copies = A.copy(), b.copy()
    rude = LinearOperator(A.shape, scribbling(A), scribbling(A.T), dtype=float)
    for operator in (A, rude):
        assert_allclose(method(operator, b).x, x, atol=1e-3)
    assert_array_equal(A, copies[0])
    assert_array_equal(b, copies[1])


def test_foreign_products_are_counted(easy):
    A, b, _ = easy
    counted = pylops.MatrixMult(A)
    result = lbfw.solve(counted, b)
    assert (result.n_matvec, result.n_rmatvec) == (counted.matvec_count, counted.rmatvec_count)


def with_entry(a, index, value):
    a = a.copy()
    a[index] = value
    return a


def foreign(A, matvec=None, rmatvec=None):
    products = {"matvec": matvec or A.dot, "rmatvec": rmatvec or A.T.dot}
    return types.SimpleNamespace(shape=A.shape, dtype=A.dtype, **products)


def corrupt_sparse(A):
    matrix = scipy.sparse.csr_array(A)
    matrix.indices[5] = 10**6
    return matrix


BAD_A = [
    (lambda A: with_entry(A, (3, 7), np.inf), ValueError, r"inf\) at index \(3, 7\)"),
    (lambda A: np.asfortranarray(with_entry(A, (3, 7), np.nan)), ValueError, r"\(3, 7\)"),
    (lambda A: with_entry(A, (3, 7), np.nan) * 1j, ValueError, r"\(3, 7\)"),
    (lambda A: scipy.sparse.csr_array(with_entry(A, (3, 7), np.nan)), ValueError, r"\(3, 7\)"),
    (corrupt_sparse, ValueError, "ind"),
    (lambda A: A[:39], ValueError, r"b has shape \(40,\), but A has shape \(39, 100\)"),
    (lambda A: A[:, :0], ValueError, "A is empty"),
    (lambda A: A[0], ValueError, "A must be a matrix"),
    (lambda A: "dct", TypeError, "A must be an array of numbers"),
    (lambda A: [[1, 2], [3]], TypeError, "A must be an array of numbers"),
    (lambda A: np.broadcast_to(1.0, (40, 10**12)), ValueError, "GB of memory"),
    (lambda A: scipy.sparse.coo_array((40, 10**13)), ValueError, "GB of memory"),
    (lambda A: foreign(A, rmatvec=lambda y: 1.001 * y @ A), ValueError, "adjoint .* is wrong"),
    (lambda A: foreign(A, rmatvec=lambda y: (y @ A)[::-1]), ValueError, "adjoint .* is wrong"),
    (lambda A: foreign(A * 1j), ValueError, "adjoint .* is wrong"),
    (lambda A: foreign(A, lambda x: (A @ x)[1:]), ValueError, r"\(39,\).*length 40"),
    (lambda A: foreign(A, lambda x: A @ x * np.nan), ValueError, "matvec left NaN"),
    (lambda A: foreign(A, lambda x: A @ x * 1j), TypeError, "A.dtype is real"),
    (lambda A: lbfw.as_operator(A, orthonormal_rows=True), ValueError, "orthonormal rows"),
    (lambda A: LinearOperator(A.shape, A.dot), TypeError, "working rmatvec"),
    (lambda A: types.SimpleNamespace(matvec=A.dot), TypeError, "no rmatvec"),
]


@pytest.mark.parametrize(("spoil", "error", "message"), BAD_A)
def test_a_bad_operator_is_named(spoil, error, message, easy):
    with pytest.raises(error, match=message):
        lbfw.solve(spoil(easy[0]), easy[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"b": with_entry(np.ones(40), 6, np.nan)}, ValueError, "at index 6.*nan_policy"),
        ({"b": np.ma.masked_equal(np.arange(40.0), 6)}, ValueError, "masked.*index 6"),
        ({"b": []}, ValueError, "b is empty"),
        ({"b": np.ones((40, 3))}, ValueError, "solve_many"),
        ({"b": np.ones((4, 10))}, ValueError, r"\(4, 10\).*\(40, 100\)"),
        ({"b": ["1"] * 40}, TypeError, "b must be an array of numbers"),
        ({"weights": with_entry(np.ones(100), 4, -1)}, ValueError, "negative.*index 4"),
        ({"weights": np.ones(99)}, ValueError, r"weights has shape \(99,\)"),
        ({"weights": np.full(100, np.nan)}, ValueError, "weights has NaN"),
        ({"weights": np.ones(100, complex)}, TypeError, "weights must be real"),
        ({"warm_start": np.ones(5)}, ValueError, "warm_start has shape"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"tol": 2}, ValueError, "tol must be below 1"),
        ({"tol": np.nan}, ValueError, "tol must be"),
        ({"tol": "small"}, TypeError, "tol must be"),
        ({"noise_norm": -1}, ValueError, "noise_norm must be"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be"),
        ({"max_iter": -1}, ValueError, "max_iter must be"),
        ({"max_time": -1}, ValueError, "max_time must be"),
        ({"nonneg": "no"}, TypeError, "nonneg must be"),
        ({"stop": "residual"}, TypeError, "stop must be"),
        ({"callback": 3}, TypeError, "callback must be"),
    ],
)
def test_a_bad_argument_is_named(options, error, message, easy):
    with pytest.raises(error, match=message):
        lbfw.solve(**{"A": easy[0], "b": easy[1]} | options)


def test_an_operators_own_exception_passes_through(easy):
    A, b, _ = easy
    calls = iter(range(5))

    def tiring(x):
        if next(calls, None) is None:
            raise KeyError("tired")
        return A @ x

    with pytest.raises(KeyError, match="tired"):
        lbfw.solve(foreign(A, tiring), b)
