"""Samples that are left out, and entries that are held at zero, do not copy a large matrix."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import lbfw
from lbfw._linear import stored
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._linear.stacked import normal_matrix
from lbfw._operators import algebra, excerpt
from lbfw._setup.extreme_weights import without_columns
from lbfw._setup.samples import rows_of

LAYOUTS = {"C": np.ascontiguousarray, "F": np.asfortranarray, "sparse": sparse.csc_array}


@pytest.fixture
def never_copied(monkeypatch):
    monkeypatch.setattr(excerpt, "_LEAST_COST", 0)
    monkeypatch.setattr(stored, "_SLAB_BYTES", 50_000)


def planted(shape, dtype="d"):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.standard_normal(shape)
    A = A.astype(dtype)
    x = 1.0 * (rng.permutation(shape[1]) < 10)
    return A, x, rng.random(shape[0]) < 0.8, rng


@pytest.mark.usefixtures("never_copied")
@pytest.mark.parametrize(
    ("layout", "dtype"), [*itertools.product(LAYOUTS, "df"), ("C", "D"), ("sparse", "D")]
)
def test_an_excerpt_is_the_matrix_that_a_copy_would_be(layout, dtype):
    A, _, keep, rng = planted((150, 300), dtype)
    is_held = rng.random(300) < 0.1
    part = without_columns(rows_of(lbfw.as_operator(LAYOUTS[layout](A)), keep), is_held)
    expected = (A[keep] * ~is_held).astype(part.dtype)
    assert isinstance(part, excerpt.Excerpt)
    assert np.allclose(part @ np.eye(300), expected)
    assert np.allclose(part.H @ np.eye(keep.sum()), expected.conj().T)
    X = rng.standard_normal((300, 3)) + 1j * rng.standard_normal((300, 3))
    channels = algebra.columnwise(part, 3)
    assert np.allclose(channels(X), expected @ X)
    assert np.allclose(channels.H(expected @ X), expected.conj().T @ expected @ X)

    width = 2 if dtype == "D" else 1
    linear = LinearMap(Properties.of(part, width, width, quantise=True))
    assert np.allclose(linear.properties.column_norms[::width], np.linalg.norm(expected, axis=0))
    assert np.allclose(linear.columns(np.arange(300) * width).view(part.dtype), expected.T)
    assert np.allclose(normal_matrix(linear).T, expected.conj().T @ expected)
    for share in (0.9, 0.2):
        fewer = rng.random(keep.sum()) < share
        assert np.allclose(rows_of(part, fewer) @ np.eye(300), expected[fewer])


@pytest.mark.usefixtures("never_copied")
@pytest.mark.parametrize("lam", [None, 3.0])
@pytest.mark.parametrize("shape", [(150, 400), (600, 100)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_answer_is_that_for_a_copy(layout, shape, lam):
    A, x, keep, _ = planted(shape)
    b = A @ x
    is_held = (x == 0) & (np.arange(x.size) % 7 == 0)
    copy = lbfw.solve(A[keep][:, ~is_held], b[keep], lam=lam, tol=1e-8)
    A[:, is_held] = b[:, None]  # which would explain all
    A[~keep] *= 1e200
    weights = np.where(is_held, np.inf, 1)
    options = {"weights": weights, "sample_weight": 1.0 * keep, "lam": lam}
    for tol in (1e-4, 1e-8):
        result = lbfw.solve(LAYOUTS[layout](A), b, tol=tol, warm_start=is_held, **options)
        assert result.success
        assert np.allclose(result.x[~is_held], copy.x, atol=1e-3)
        assert not result.x[is_held].any()


@pytest.mark.usefixtures("never_copied")
@pytest.mark.parametrize("order", "CF")
def test_what_is_left_out_may_hold_nan(order):
    A, x, keep, _ = planted((150, 400))
    b = A @ x
    A = np.array(A, order=order)
    A[np.argmin(keep), 3] = np.nan
    assert np.allclose(lbfw.solve(A, b, sample_weight=1.0 * keep).x, x, atol=1e-3)
    A[5, np.argmin(x)] = np.inf
    weights = np.where(np.arange(400) == np.argmin(x), np.inf, 1)
    assert lbfw.solve(A, b, sample_weight=1.0 * keep, weights=weights).success
    A[np.argmax(keep), np.argmax(x)] = np.nan
    with pytest.raises(ValueError, match="A must be finite"):
        lbfw.solve(A, b, sample_weight=1.0 * keep)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_peak_of_memory_stays_where_it_was(layout):
    A, x, keep, _ = planted((500, 4000))
    b = A @ x
    matrix = LAYOUTS[layout](A)

    def peak(b, **options):
        lbfw.solve(matrix, b, lam=20.0, **options)  # it may compile
        tracemalloc.start()
        try:
            assert lbfw.solve(matrix, b, lam=20.0, **options).success
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    most = peak(b) + 0.1 * A.nbytes
    assert peak(b, sample_weight=1.0 * keep) < most
    assert peak(np.where(keep, b, np.nan), nan_policy="omit") < most
    assert peak(b, weights=np.where(np.arange(4000) == np.argmin(x), np.inf, 1)) < most
