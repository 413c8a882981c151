"""Compositions and conversions against the same algebra on matrices."""

import functools
import operator
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import lbfw
from lbfw._operators import algebra, stored
from tests.test_operators import dense

N = 12


def random_expression(rng, depth):
    """Return an operator with N rows and its matrix."""
    if depth == 0:
        name = rng.choice(["dct", "dft", "blur"])
        A = lbfw.operator(name, shape=N, **({"width": 1.0} if name == "blur" else {}))
        return A, A @ np.eye(N)
    A, a = random_expression(rng, depth - 1)
    B, b = random_expression(rng, depth - 1)
    rows = rng.permutation(N) if rng.random() < 0.5 else rng.integers(N, size=N)
    choices = [
        lambda: (lbfw.hstack([A, B]), np.hstack([a, b])),
        lambda: (np.float64(-2) * A, -2 * a),
        lambda: (A / 1j, a / 1j),
        lambda: (A[rows], a[rows]),
        lambda: (A @ A.H @ B, a @ a.conj().T @ b),
        lambda: (A.T.H, a.conj()),
        lambda: (A @ A.H - B @ B.H, a @ a.conj().T - b @ b.conj().T),
        lambda: (lbfw.vstack([A.H, B.H]).H / 2, np.hstack([a, b]) / 2),
    ]
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(25))
def test_expressions_match_matrices_and_keep_true_claims(seed):
    A, expected = random_expression(np.random.default_rng(seed), depth=3)
    A = pickle.loads(pickle.dumps(A))
    assert A.compiled
    assert_allclose(A @ np.eye(A.shape[1]), expected, atol=1e-11)
    assert_allclose(A.H @ np.eye(N), expected.conj().T, atol=1e-11)
    assert np.linalg.norm(expected, 2) <= A.norm_bound * (1 + 1e-12)
    if A.orthonormal_rows:
        assert_allclose(expected @ expected.conj().T, np.eye(N), atol=1e-11)
    if A.orthonormal_columns:
        assert_allclose(expected.conj().T @ expected, np.eye(A.shape[1]), atol=1e-11)


def test_compositions_keep_orthonormal_rows_and_shapes():
    dct = lbfw.operator("dct", shape=(3, 4))
    dft = lbfw.operator("dft", shape=(3, 4))
    assert (dft[[1, 5]] @ dct.H).orthonormal_rows
    assert not dft[[1, 5]].H.orthonormal_rows
    both = lbfw.hstack([dct, dft]) / np.sqrt(2)
    assert both[[0, 3]].orthonormal_rows
    assert both(np.ones(24)).shape == (3, 4)


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize(
    "form",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
def test_matrices_convert(form, dtype):
    rng = np.random.default_rng(1)
    matrix = random_matrix(rng, (7, 31), dtype)
    A = lbfw.as_operator(form(matrix))
    assert_allclose(dense(A), matrix)
    x = rng.integers(5, size=31) * (1 + 2j)
    assert_allclose(A @ x, matrix @ x)
    assert_allclose(x[:7] @ A, x[:7] @ matrix)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("order", "CF")
def test_a_matrix_shared_between_threads(order):
    rng = np.random.default_rng(2)
    matrix = np.asarray(rng.standard_normal((701, 2403)), order=order)
    x = rng.standard_normal(2403)
    y = rng.standard_normal(701)
    A = lbfw.as_operator(matrix)
    for vector in (x, x * (x > 2)):
        assert_allclose(A @ vector, matrix @ vector, atol=1e-11)
    assert_allclose(A.T @ y, y @ matrix, atol=1e-11)


def test_mismatches_give_both_shapes():
    A = lbfw.operator("dct", shape=4)
    B = lbfw.operator("dct", shape=5)
    with pytest.raises(ValueError, match=r"\(4, 4\) and \(5, 5\)"):
        A @ B
    with pytest.raises(ValueError, match=r"\(4, 4\) and \(5, 5\)"):
        lbfw.hstack([A, B])
    with pytest.raises(ValueError, match=r"shape \(5,\): expected \(4,\)"):
        A @ np.ones(5)


def random_matrix(rng, shape, dtype):
    matrix = rng.integers(-3, 4, shape) + 1j * rng.integers(-3, 4, shape)
    return (matrix if np.dtype(dtype).kind == "c" else matrix.real).astype(dtype)


FORMS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "sparse": scipy.sparse.csc_array,
    "foreign": scipy.sparse.linalg.aslinearoperator,
}


def assert_acts_as(A, matrix, rng):
    """A is the matrix on complex vectors too, which a real operator may take another way."""
    assert_allclose(dense(A), matrix, atol=1e-12)
    x, y = (random_matrix(rng, n, complex) for n in matrix.shape[::-1])
    assert_allclose(A @ x, matrix @ x, atol=1e-11)
    assert_allclose(A.H @ y, matrix.conj().T @ y, atol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", FORMS)
def test_one_operator_along_each_axis(form, dtype, rng):
    a, b, c = (random_matrix(rng, shape, dtype) for shape in ((2, 3), (5, 4), (3, 2)))
    A, B, C = (lbfw.as_operator(FORMS[form](matrix)) for matrix in (a, b, c))
    K = lbfw.kron([A, B.H, 2, C])
    assert (K.input_shape, K.output_shape) == ((3, 5, 2, 2), (2, 4, 2, 3))
    assert_acts_as(K, np.kron(np.kron(a, b.conj().T), np.kron(np.eye(2), c)), rng)
    joint = algebra.columnwise(B, 3)
    assert joint._repeats == (B, 3)
    assert (joint.input_shape, joint.output_shape) == ((4, 3), (5, 3))
    assert_acts_as(joint, np.kron(b, np.eye(3)), rng)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("dtype", [float, complex])
def test_blocks_shared_between_threads(dtype, rng):
    matrices = [random_matrix(rng, (4, 4), dtype) for _ in range(5)]
    parts = [lbfw.as_operator(scipy.sparse.csc_array(matrix)) for matrix in matrices]
    assert_acts_as(lbfw.hstack(parts), np.hstack(matrices), rng)
    assert_acts_as(lbfw.vstack(parts), np.vstack(matrices), rng)
    assert_acts_as(sum(parts), sum(matrices), rng)
    assert_acts_as(lbfw.kron(parts[:2]), np.kron(*matrices[:2]), rng)


def test_a_repeated_operator_after_a_stack(rng):
    a, *blocks = (random_matrix(rng, (3, 3), complex) for _ in range(4))
    expected = np.kron(np.eye(3), a) @ np.vstack(blocks)
    assert_acts_as(lbfw.kron([3, a]) @ lbfw.vstack(blocks), expected, rng)
    assert_acts_as(lbfw.kron([3, a.conj().T]).H @ lbfw.vstack(blocks), expected, rng)


@pytest.mark.parametrize("x_complex", [False, True])
@pytest.mark.parametrize("y_complex", [False, True])
@pytest.mark.parametrize("middle", [float, complex])
def test_binding_between_real_and_complex_vectors(x_complex, y_complex, middle, rng):
    a, b, c = (random_matrix(rng, (4, 4), dtype) for dtype in (float, middle, float))
    A = lbfw.as_operator(a) @ lbfw.as_operator(b) @ lbfw.as_operator(c)
    x, y = (random_matrix(rng, 4, complex if each else float) for each in (x_complex, y_complex))
    forward, adjoint = algebra.bind(A, x_complex, y_complex)
    ax = np.empty_like(y)
    ahy = np.empty_like(x)
    forward(x, ax)
    adjoint(y, ahy)
    for got, full in ((ax, a @ b @ c @ x), (ahy, (a @ b @ c).conj().T @ y)):
        assert_allclose(got, full if np.iscomplexobj(got) else full.real)


def test_operators_that_are_linear_only_over_the_reals(rng):
    F = pylops.signalprocessing.FFT(16, real=True)
    C = random_matrix(rng, (3, 16), complex)
    synthesis = lbfw.as_operator(pylops.Restriction(16, [1, 5, 6]) @ F.H)
    sensor = lbfw.as_operator(pylops.MatrixMult(C, dtype=complex).toreal(forw=False, adj=True))
    assert (synthesis._domains, sensor._domains) == ((True, False), (False, True))
    assert (2 * synthesis[[0, 2]])._domains == sensor.H._domains == (True, False)
    assert (1j * synthesis)._domains == (True, True)
    x = random_matrix(rng, 9, complex)
    y = random_matrix(rng, 3, complex)
    assert (synthesis @ x).dtype == float
    assert_allclose(synthesis @ x, (F.H @ x)[[1, 5, 6]])
    assert_allclose(sensor.H @ y, (C.conj().T @ y).real)
    turned = 1j * synthesis
    assert np.vdot(y, turned @ x).real == pytest.approx(np.vdot(turned.H @ y, x).real)
    with pytest.raises(ValueError, match="only over the reals"):
        lbfw.kron([synthesis, sensor])


def multiply_all(operators):
    return functools.reduce(operator.matmul, operators)


@pytest.mark.parametrize(
    ("join", "factor"),
    [(lbfw.hstack, 3000), (lbfw.vstack, 1), (sum, 3000), (multiply_all, 1)],
    ids=["hstack", "vstack", "sum", "product"],
)
def test_thousands_of_operators(join, factor):
    swap = lbfw.as_operator([[0.0, 1.0], [1.0, 0.0]])
    A = pickle.loads(pickle.dumps(join([swap] * 3000)))
    assert_allclose(A @ np.ones(A.shape[1]), factor)
    assert len(repr(A)) < 300


def test_deep_nesting_stops_at_a_stated_limit():
    A = step = lbfw.as_operator([[0.5]])
    for _ in range(32):
        A = step @ (A + step)
    assert_allclose(pickle.loads(pickle.dumps(A)) @ [1.0], 0.5)
    with pytest.raises(ValueError, match="64 levels"):
        A + step


def test_a_sparse_matrix_is_left_alone_and_its_duplicates_add_up():
    matrix = scipy.sparse.csc_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    A = lbfw.as_operator(matrix)
    assert (A._values.tolist(), A._rows.tolist()) == ([2, 5], [0, 1])
    assert matrix.indices.tolist() == [1, 0, 1]
    matrix = scipy.sparse.eye_array(2, format="csc")
    A = lbfw.as_operator(matrix)
    matrix.indices[0] = -1
    assert_allclose(dense(A), np.eye(2))
    with pytest.raises(ValueError, match="indices must be"):
        lbfw.solve(matrix, [1, 1])


def test_calls_are_reused_only_once_nothing_holds_them():
    A = lbfw.operator("dct", shape=8, rows=[1, 2])
    x = np.arange(8.0)
    out = np.empty(2)
    first, second = (algebra.bind(A, False, False)[0] for _ in range(2))
    pool = A._cache[False, False]
    counter = first.counter
    first(x, out)
    assert pool == []
    del first, second
    assert len(pool) == 2
    again = algebra.bind(A, False, False)[0]
    for _ in range(2):
        again(x, out)
    assert (len(pool), counter[0], again.counter[0]) == (1, 1, 2)
    assert_allclose(out, A @ x)


def test_an_operator_serves_many_threads(rng):
    A = lbfw.operator("dft", shape=4096, rows=np.arange(99)) @ lbfw.operator("dct", shape=4096)
    X = rng.standard_normal((64, 4096))
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(A.matvec, X)), (A @ X.T).T)


def test_a_plan_is_made_for_each_user_and_never_pickled():
    A = lbfw.Operator(shifted, shifted, input_shape=3, args=(1,), adjoint_args=(-1,), setup=lock)
    assert_allclose(A @ [1, 2, 3], [3, 1, 2])
    assert_allclose(pickle.loads(pickle.dumps(A)).H @ [1, 2, 3], [2, 3, 1])
    assert A._args[1] is not A._args[1]


def shifted(x, out, work, by, plan):
    with plan:
        out[:] = np.roll(x, by)


def lock(dtype, cores):
    return (threading.Lock(),)  # which cannot be pickled


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda A: lbfw.vstack([A, A[:2].H]), ValueError, "vstack needs equal numbers of columns"),
        (lambda A: lbfw.vstack(A), TypeError, "list of operators"),
        (lambda A: lbfw.kron([]), ValueError, "at least one"),
        (lambda A: A + A[:2], ValueError, r"add operators of shapes \(4, 4\) and \(2, 4\)"),
        (lambda A: np.eye(4) + A, TypeError, "as_operator"),
        (lambda A: lbfw.as_operator(A, input_shape=5), ValueError, "input_shape must have 4"),
        (lambda A: lbfw.Operator(id, id, input_shape=1, dtypes=(int,)), ValueError, "dtypes"),
    ],
)
def test_bad_compositions_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make(lbfw.operator("dct", shape=4))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 1), (2, 2), (9, 2)])
def test_lines_read_the_matrix_as_it_is(dtype, order, before, after, rng, monkeypatch):
    monkeypatch.setattr(stored, "_WIDENED_BYTES", 1)  # several blocks, the last of them short
    matrix = np.ones((11, 7), dtype, order)
    A = lbfw.kron([before, matrix, after])
    x, y = (rng.standard_normal(2 * length).view(complex) for length in A.shape[::-1])
    for _ in range(2):
        whole = np.kron(np.eye(before), np.kron(matrix, np.eye(after)))
        for u, v in ((x, y), (x.real, y.real)):
            assert_allclose(A @ u, whole @ u, atol=1e-12)
            assert_allclose(A.H @ v, whole.conj().T @ v, atol=1e-12)
        matrix[:] = rng.standard_normal(matrix.shape)
        if dtype is np.complex64:
            matrix.imag = rng.standard_normal(matrix.shape)


@lbfw.kernel
def times_matrix(x, out, work, matrix):
    for i in range(out.size):
        out[i] = 0
        for j in range(x.size):
            out[i] += matrix[i, j] * x[j]


@pytest.mark.parametrize("order", "CF")
def test_a_changed_argument_reaches_both_directions_or_neither(order):
    matrix = np.array([[1.0, 2.0], [3.0, 4.0]], order=order)
    A = lbfw.Operator(
        times_matrix, times_matrix, input_shape=2, args=(matrix,), adjoint_args=(matrix.T,)
    )
    matrix *= 3
    assert_allclose(A.H @ np.eye(2), (A @ np.eye(2)).T)


def test_a_long_dual_vector_does_not_overflow_an_operator_in_single_precision():
    matrix = np.tile(np.float32([1, 2**15, 2**15]), (20, 1))
    b = np.random.default_rng(0).standard_normal(20).astype(np.float32)
    A = scipy.sparse.linalg.aslinearoperator(matrix)
    with pytest.warns(lbfw.ConvergenceWarning, match="no x fits"):
        result = lbfw.solve(A, b, noise_norm=2.0, weights=[0, 1, 1])
    np.testing.assert_allclose(matrix @ result.x, b.mean(), rtol=1e-3)
