"""The bundled operators against SciPy."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import lbfw
from lbfw._operators import wiring
from lbfw_builtin import filters

TRANSFORMS = {
    ("dct", False): scipy.fft.dctn,
    ("dct", True): scipy.fft.idctn,
    ("dft", False): scipy.fft.fftn,
    ("dft", True): scipy.fft.ifftn,
}


def dense(A):
    matrix = A @ np.eye(A.shape[1])
    assert_allclose(A.H @ np.eye(A.shape[0]), matrix.conj().T, atol=1e-13)
    assert_allclose(A.T @ np.eye(A.shape[0]), matrix.T, atol=1e-13)
    return matrix


@pytest.mark.parametrize("shape", [1, 2, 4, 6, 37, 200, 202, (6, 7)])
@pytest.mark.parametrize(("name", "inverse"), TRANSFORMS)
def test_transforms_match_scipy(name, inverse, shape):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    rows = rng.permutation(x.size)[: x.size // 2 + 1]
    A = lbfw.operator(name, shape=shape, rows=rows, inverse=inverse)
    for signal in (x, x.real):
        expected = TRANSFORMS[name, inverse](signal, norm="ortho").ravel()[rows]
        assert_allclose(A @ signal, expected, atol=1e-13)
    matrix = dense(A)
    assert A.orthonormal_rows
    assert_allclose(matrix @ matrix.conj().T, np.eye(len(rows)), atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "width"), [(50, 2.0), (5, 4.0), (9, 0), ((8, 11), 1.3), ((4, 5, 6), (1, 0, 2.5))]
)
@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")]
)
def test_blur_matches_scipy(shape, width, boundary, mode):
    x = np.random.default_rng(0).standard_normal(shape)
    A = lbfw.operator("blur", shape=shape, width=width, boundary=boundary)
    assert_allclose(A(x), scipy.ndimage.gaussian_filter(x, width, mode=mode), atol=1e-14)
    assert np.linalg.norm(dense(A), 2) <= A.norm_bound + 1e-12


def complex_normal(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def assert_gives(A, x, expected):
    """A x is as expected, Aᴴ is its adjoint, and what A claims holds on these vectors."""
    assert_allclose(A(x), expected, atol=1e-12 * max(1, np.abs(expected).max()))
    y = np.cos(np.arange(A.shape[0]) ** 2.0)
    y = y + 1j * y[::-1] if A.dtype == complex else y
    assert np.vdot(y, expected) == pytest.approx(np.vdot(A.H @ y, x), abs=1e-11 * x.size)
    if A.orthonormal_rows:
        assert_allclose(A @ (A.H @ y), y, atol=1e-12)
    if A.orthonormal_columns:
        assert_allclose(A.H(expected), x, atol=1e-12)


def test_the_dft_of_every_short_length(rng):
    for n in [*range(1, 136), 7 * 11 * 13, 4096, 2 * 131]:
        for shape, axes in (((n,), (0,)), ((n, 9), (0,)), ((5, n), (1,))):
            x = complex_normal(rng, shape)
            A = lbfw.operator("dft", shape=shape, axes=axes)
            assert_gives(A, x, scipy.fft.fftn(x, axes=axes, norm="ortho"))


@pytest.mark.parametrize(("name", "inverse"), TRANSFORMS)
@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 10, 7), (2, 0)), ((9, 6, 2), (-2,)), ((2, 46, 30), (1, 2))]
)
def test_axes_and_a_finer_spectrum(name, inverse, shape, axes, rng):
    lengths = [2 * shape[axis] for axis in axes]
    A = lbfw.operator(name, shape=shape, axes=axes, oversample=2, inverse=inverse)
    x = rng.standard_normal(A.input_shape)
    expected = TRANSFORMS[name, inverse](x, s=lengths, axes=axes, norm="ortho")
    assert A.orthonormal_rows if inverse else A.orthonormal_columns
    assert_gives(A, x, expected[tuple(map(slice, shape))] if inverse else expected)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("shape", [(3, 5, 6), (2, 35, 32)])
@pytest.mark.parametrize("shared", [False, True])
def test_centred_transforms_with_a_mask(shape, inverse, shared, rng):
    x = complex_normal(rng, shape)
    mask = rng.random(shape[shared:]) < 0.4
    A = lbfw.operator("dft", shape=shape, axes=(1, 2), rows=mask, centred=True, inverse=inverse)
    shifted = TRANSFORMS["dft", inverse](np.fft.ifftshift(x, (1, 2)), axes=(1, 2), norm="ortho")
    assert A.orthonormal_rows
    assert_gives(A, x, np.fft.fftshift(shifted, (1, 2))[..., mask])


@pytest.mark.parametrize(("name", "inverse"), TRANSFORMS)
@pytest.mark.parametrize("lines", [(40, 1), (1, 30)])
def test_a_mask_of_whole_lines(name, inverse, lines, rng):
    x = rng.standard_normal((40, 30))
    mask = rng.random(lines) < 0.3
    A = lbfw.operator(name, shape=x.shape, rows=mask, inverse=inverse)
    expected = TRANSFORMS[name, inverse](x, norm="ortho")
    assert A.orthonormal_rows
    assert_gives(A, x, np.compress(mask.ravel(), expected, axis=np.argmax(lines)))


@pytest.mark.parametrize(("n", "fine"), [(5, 10), (6, 9)])
def test_a_centred_finer_spectrum(n, fine):
    turns = np.outer(np.arange(fine) - fine // 2, np.arange(n) - n // 2) / fine
    expected = np.exp(-2j * np.pi * turns) / fine**0.5
    parameters = {"shape": n, "oversample": fine / n, "centred": True}
    assert_allclose(dense(lbfw.operator("dft", **parameters)), expected, atol=1e-14)
    synthesis = lbfw.operator("dft", **parameters, inverse=True)
    assert_allclose(dense(synthesis), expected.conj().T, atol=1e-14)


def test_a_mask_for_each_trace_keeps_their_shape(rng):
    x = rng.standard_normal((5, 7))
    keep = np.array([True, False, True, True, False])
    assert_gives(lbfw.operator("identity", shape=x.shape, rows=keep[:, None]), x, x[keep])


@pytest.mark.parametrize(
    ("shape", "values"),
    [((4, 5), ()), ((4, 5), (5,)), ((4, 1), (3, 1, 5)), ((40, 30), (3, 40, 30)), (1, (3,))],
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_multiply_broadcasts(shape, values, is_complex, rng):
    x = complex_normal(rng, shape)
    values = complex_normal(rng, values)
    values = values if is_complex else values.real
    A = lbfw.operator("multiply", shape=shape, values=values)
    assert_gives(A, x, values * x)
    squares = A.H @ (A @ np.ones(x.size))
    assert A.norm_bound == pytest.approx(np.abs(squares).max() ** 0.5)


def test_multiply_knows_when_it_is_an_isometry(rng):
    maps = complex_normal(rng, (3, 8))
    assert lbfw.operator("multiply", shape=(3, 8), values=maps / abs(maps)).orthonormal_rows
    coils = lbfw.operator("multiply", shape=8, values=maps / np.linalg.norm(maps, axis=0))
    assert coils.H.orthonormal_rows
    assert not coils.orthonormal_rows


BOUNDARIES = {
    "zero": ("constant", "constant"),
    "periodic": ("wrap", "wrap"),
    "reflect": ("reflect", "symmetric"),
    "mirror": ("mirror", "reflect"),
    "nearest": ("nearest", "edge"),
}


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_pad_and_crop(boundary, rng):
    x = complex_normal(rng, (3, 4, 5))
    width = [(1, 0), (0, 2), (7, 3)]
    padded = np.pad(x, width, BOUNDARIES[boundary][1])
    A = lbfw.operator("pad", shape=x.shape, width=width, boundary=boundary)
    assert_gives(A, x, padded)
    assert A.norm_bound == pytest.approx(np.linalg.norm(dense(A), 2))
    crop = lbfw.operator("crop", shape=padded.shape, width=width)
    assert_gives(crop, padded, x)
    assert crop.orthonormal_rows
    assert A.orthonormal_columns == (boundary == "zero")


CONVOLUTIONS = [
    ((30,), (5,), 1),
    ((31,), (4,), 3),
    ((5,), (9,), 2),
    ((20,), (2,), 5),
    ((9, 20), (3, 4), (2, 3)),
    ((8, 18), (4, 1), (2, 1)),
    ((3, 7, 6, 2), (1, 3, 2, 1), 1),
    ((6, 5), (1, 1), 2),
]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("cost", [0, np.inf], ids=["direct", "fft"])
@pytest.mark.parametrize("kind", ["real", "complex", "rank one"])
def test_convolve_matches_scipy(boundary, cost, kind, rng, monkeypatch):
    monkeypatch.setattr(filters, "direct_cost", lambda *problem: cost)
    for shape, size, step in CONVOLUTIONS:
        kernel = complex_normal(rng, size) if kind == "complex" else rng.standard_normal(size)
        if kind == "rank one":
            kernel = math.prod(np.ix_(*(rng.random(n) for n in size)))
        x = rng.standard_normal(shape)
        kept = tuple(slice(None, None, by) for by in np.broadcast_to(step, len(shape)))
        expected = scipy.ndimage.convolve(x, kernel, mode=BOUNDARIES[boundary][0])[kept]
        A = lbfw.operator("convolve", shape=shape, kernel=kernel, boundary=boundary, step=step)
        assert_gives(A, x, expected)
        assert np.linalg.norm(dense(A), 2) <= A.norm_bound * (1 + 1e-12)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("density", [0.005, 1])
def test_a_stepped_blur(density, rng):
    x = rng.standard_normal((250, 301)) * (rng.random((250, 301)) < density)
    A = lbfw.operator("blur", shape=x.shape, width=3, step=4)
    assert_gives(A, x, scipy.ndimage.gaussian_filter(x, 3, mode="constant")[::4, ::4])
    assert A.norm_bound == pytest.approx(1 / 4, rel=1e-3)


def test_the_stft_is_scipys_and_a_tight_frame(rng):
    x = rng.standard_normal((2, 100))
    window = scipy.signal.get_window("hann", 16)
    W = lbfw.operator("stft", shape=x.shape, window=16)
    scipys = scipy.signal.ShortTimeFFT(window, 4, 1, fft_mode="twosided", phase_shift=None)
    expected = scipys.stft(x, p0=-1, p1=27).swapaxes(1, 2) / np.sqrt(1.5 * 16)
    assert W.orthonormal_columns
    assert_gives(W, x, expected)
    uneven = lbfw.operator("stft", shape=41, window=rng.random(9), hop=4, inverse=True)
    assert_allclose(dense(uneven @ uneven.H), np.eye(41), atol=1e-14)


def test_a_chain_in_single_precision_and_on_threads(rng, monkeypatch):
    shape = (64, 46)
    mask = rng.random((64, 46)) < 0.3
    A = (
        lbfw.operator("dft", shape=(3, *shape), axes=(1, 2), rows=mask, centred=True)
        @ lbfw.operator("multiply", shape=shape, values=complex_normal(rng, (3, *shape)))
        @ lbfw.operator("blur", shape=shape, width=1)
        @ lbfw.operator("dft", shape=shape)
    )
    x = complex_normal(rng, A.shape[1])
    y = complex_normal(rng, A.shape[0])
    exact = A @ x, A.H @ y
    monkeypatch.setattr(wiring, "threads", lambda nanoseconds: 2 if nanoseconds else 1)
    for B, least, most in ((A, 0, 1e-14), (A._narrowed(), 1e-9, 1e-6)):
        for got, expected in zip((B @ x, B.H @ y), exact, strict=True):
            assert least <= np.linalg.norm(got - expected) / np.linalg.norm(expected) < most


def test_an_operator_that_has_not_opted_in_sees_only_double_precision():
    seen = set()

    def copy(x, out, work):
        seen.add(x.dtype)
        out[:] = x

    A = lbfw.Operator(copy, copy, input_shape=1 << 14, dtype=complex)
    narrow = (lbfw.operator("dft", shape=1 << 14) @ A)._narrowed()
    assert narrow._single
    assert_allclose(narrow.H @ (narrow @ np.ones(1 << 14)), 1, atol=1e-5)
    assert seen == {np.dtype(complex)}
    assert A._narrowed() is A


def test_gaussian_is_seeded_and_can_be_orthonormal():
    expected = np.random.default_rng(3).standard_normal((5, 9))
    assert_allclose(dense(lbfw.operator("gaussian", m=5, n=9, seed=3)), expected)
    Q = dense(lbfw.operator("gaussian", m=5, n=9, seed=3, orthonormal=True))
    assert_allclose(Q @ Q.T, np.eye(5), atol=1e-14)
    assert_allclose(expected @ Q.T @ Q, expected, atol=1e-13)


def test_rows_may_be_a_mask_or_repeat():
    whole = dense(lbfw.operator("dct", shape=(3, 4)))
    mask = np.arange(12).reshape(3, 4) % 3 == 0
    for rows in (mask, mask.ravel()):
        assert_allclose(dense(lbfw.operator("dct", shape=(3, 4), rows=rows)), whole[mask.ravel()])
    A = lbfw.operator("dct", shape=(3, 4), rows=[5, 2, 5])
    assert_allclose(dense(A), whole[[5, 2, 5]])
    assert not A.orthonormal_rows
    assert np.linalg.norm(dense(A), 2) <= A.norm_bound + 1e-12


def test_rows_are_copied():
    rows = np.array([0, 1], np.uint64)
    A = lbfw.operator("dct", shape=4, rows=rows)
    before = dense(A)
    rows[0] = 10**9
    assert_allclose(dense(A), before)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
def test_products_keep_their_precision(dtype):
    x = np.ones(8, dtype)
    assert (lbfw.operator("dct", shape=8) @ x).dtype == dtype
    assert (lbfw.operator("dft", shape=8) @ x).dtype == np.result_type(dtype, np.complex64)


def test_scipy_solvers_accept_an_operator():
    A = lbfw.operator("dft", shape=20, rows=np.arange(0, 20, 2))
    b = np.arange(10) + 1j
    assert_allclose(scipy.sparse.linalg.lsqr(A, b)[0], np.linalg.pinv(dense(A)) @ b, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "parameters", "error", "message"),
    [
        ("dct", {"shape": 8, "rows": [8]}, ValueError, "index 8, out of the range 0 to 7"),
        ("dct", {"shape": 8, "rows": [-1]}, ValueError, "index -1, out of the range"),
        ("dct", {"shape": 8, "rows": []}, ValueError, "rows is empty"),
        ("dct", {"shape": 8, "rows": [0.5]}, TypeError, "integer indices"),
        ("dct", {"shape": 8, "rows": [True] * 7}, ValueError, r"\(7,\).*\(8,\)"),
        ("dct", {"shape": (2, 4), "rows": [[0], [1]]}, ValueError, "flat indices"),
        ("dct", {"shape": 4, "rows": [1, 0, 0, 1]}, TypeError, "looks like a mask"),
        ("dct", {"shape": (2, 4), "rows": ([0], slice(None))}, TypeError, "for each axis"),
        ("dct", {"shape": 0}, ValueError, "shape must be at least 1"),
        ("dct", {"shape": 2.5}, TypeError, "shape must be an integer"),
        ("dct", {"shape": 10**14}, ValueError, "GB of memory"),
        ("dct", {"size": 8}, TypeError, "'size'.*shape, rows, inverse"),
        ("dft", {"shape": 8, "inverse": "no"}, TypeError, "inverse must be True or False"),
        ("blur", {"shape": 8, "width": -1}, ValueError, "width must be finite and at least 0"),
        ("blur", {"shape": 8, "width": (1, 2)}, ValueError, "one for each axis"),
        ("blur", {"shape": 8, "width": 1, "boundary": "x"}, ValueError, "boundary must be"),
        ("blur", {"shape": 8, "width": 1, "step": 0}, ValueError, "step must be at least 1"),
        ("dft", {"shape": (2, 4), "axes": 2}, ValueError, "axes must be"),
        ("dft", {"shape": (2, 4), "axes": (1, -1)}, ValueError, "distinct axes"),
        ("dft", {"shape": 8, "oversample": 0.5}, ValueError, "oversample must be at least 1"),
        ("dft", {"shape": 8, "centred": 1}, TypeError, "centred must be True or False"),
        ("convolve", {"shape": (4, 4), "kernel": [1, 2]}, ValueError, "kernel must have an axis"),
        ("convolve", {"shape": 4, "kernel": [np.nan]}, ValueError, "kernel must be finite"),
        ("multiply", {"shape": 4, "values": [1, 2]}, ValueError, "values .* must broadcast"),
        ("multiply", {"shape": 4, "values": "a"}, TypeError, "values must be an array"),
        ("pad", {"shape": 4, "width": -1}, ValueError, "width must be at least 0"),
        ("pad", {"shape": 4, "width": 1.5}, TypeError, "width must be integers"),
        ("pad", {"shape": 4, "width": (1, 2, 3)}, ValueError, "width must be a number, a pair"),
        ("crop", {"shape": 4, "width": 2}, ValueError, "leaves nothing"),
        ("stft", {"shape": 64, "window": 8, "hop": 8}, ValueError, "hop=8 leaves samples"),
        ("stft", {"shape": 64, "window": 8.5}, TypeError, "window must be an integer"),
        ("gaussian", {"m": 10**7, "n": 10**7}, ValueError, "GB of memory"),
        ("gaussian", {"m": 3, "n": 2, "orthonormal": True}, ValueError, "m <= n"),
    ],
)
def test_bad_parameters_are_named(name, parameters, error, message):
    with pytest.raises(error, match=message):
        lbfw.operator(name, **parameters)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("rows", range(1, 14))
def test_a_dense_product_takes_each_row_once_whatever_their_count(rows, order, rng):
    matrix = np.asarray(rng.standard_normal((rows, 5)), order=order)
    x = rng.standard_normal(5)
    y = rng.standard_normal(rows) * (rng.random(rows) < 0.7)
    A = lbfw.as_operator(matrix)
    assert_allclose(A @ x, matrix @ x, atol=1e-14)
    assert_allclose(A.H @ y, y @ matrix, atol=1e-14)
