import numpy as np
import pytest
import pywt
import skimage.data
from lbfw_wavelets import band_weights

import lbfw
from lbfw.testing import check_operator, example_operators

NAME = "lbfw-wavelets:wavelet"

# PyWavelets warns when a filter wraps around the signal, which these tests want it to do.
pytestmark = pytest.mark.filterwarnings("ignore:Level value of")


def reference(x, wavelet, level=None):
    return pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization", level))[0]


def assert_matches_pywavelets(shape, wavelet, level):
    x = np.random.default_rng(0).standard_normal(shape)
    expected = reference(x, wavelet, level)
    parameters = {"shape": shape, "wavelet": wavelet, "level": level}
    np.testing.assert_allclose(lbfw.operator(NAME, **parameters)(x), expected, atol=1e-12)
    synthesis = lbfw.operator(NAME, **parameters, inverse=True)
    np.testing.assert_allclose(synthesis(expected), x, atol=1e-9)


def test_examples_conform():
    for A in example_operators(NAME, 256):
        assert A.compiled
        assert "orthonormal_rows" in check_operator(A if A.shape[0] < A.shape[1] else A.H)


@pytest.mark.parametrize("family", ["haar", "db", "sym", "coif"])
def test_every_orthogonal_wavelet_matches_pywavelets(family):
    for wavelet in pywt.wavelist(family):
        assert_matches_pywavelets((24, 40), wavelet, 3)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5"])
@pytest.mark.parametrize(
    ("shape", "level"),
    [
        (2, 1),
        (64, 6),
        (1000, 3),
        (4096, None),
        ((2, 2), 1),
        ((64, 2), 1),
        ((256, 128), None),
        ((8, 12, 16), 2),
        ((4, 8, 4, 12), 2),
    ],
)
def test_every_shape_matches_pywavelets(shape, level, wavelet):
    assert_matches_pywavelets(shape, wavelet, level)


@pytest.mark.parametrize(
    ("shape", "axes", "width"),
    [
        ((23, 18), None, [(0, 1), (0, 6)]),
        ((3, 13), 1, [(0, 0), (0, 3)]),
        ((8, 3, 7), (0, 2), [(0, 0), (0, 0), (0, 1)]),
    ],
)
def test_other_lengths_are_extended_with_zeros(shape, axes, width):
    x = np.random.default_rng(0).standard_normal(shape)
    W = lbfw.operator(NAME, shape=shape, level=3, axes=axes)
    axes = None if axes is None else np.atleast_1d(axes)
    bands = pywt.wavedecn(np.pad(x, width), "db4", "periodization", 3, axes)
    np.testing.assert_allclose(W(x), pywt.coeffs_to_array(bands, axes=axes)[0], atol=1e-12)
    np.testing.assert_allclose(W.H(W(x)), x, atol=1e-9)
    assert W.H.orthonormal_rows
    assert not W.orthonormal_rows


@pytest.mark.parametrize(("shape", "axes"), [((40,), None), ((16, 24), None), ((8, 3, 8), (0, 2))])
def test_the_undecimated_transform_matches_pywavelets(shape, axes):
    x = np.random.default_rng(0).standard_normal(shape)
    smooth, *levels = pywt.swtn(x, "db3", 3, axes=axes, trim_approx=True, norm=True)
    bands = [smooth, *(level[key] for level in levels for key in sorted(level))]
    W = lbfw.operator(NAME, shape=shape, wavelet="db3", level=3, axes=axes, undecimated=True)
    np.testing.assert_allclose(W(x), bands, atol=1e-12)
    np.testing.assert_allclose(W.H(W(x)), x, atol=1e-9)


def test_a_custom_filter_bank_is_accepted():
    bank = pywt.orthogonal_filter_bank(pywt.Wavelet("db3").dec_lo)
    assert_matches_pywavelets(48, pywt.Wavelet("reversed db3", bank), 2)


@pytest.mark.parametrize(("length", "level"), [(1000, 3), (4, 1)])
def test_the_default_level_fits_the_length(length, level):
    x = np.arange(length, dtype=float)
    A = lbfw.operator(NAME, shape=length)
    np.testing.assert_allclose(A @ x, reference(x, "db4", level), atol=1e-9)


def test_rows_select_outputs_in_either_direction():
    x = np.random.default_rng(1).standard_normal(64)
    rows = [40, 3, 17]
    c = reference(x, "db4")
    np.testing.assert_allclose(lbfw.operator(NAME, shape=64, rows=rows) @ x, c[rows])
    np.testing.assert_allclose(lbfw.operator(NAME, shape=64, rows=rows, inverse=True) @ c, x[rows])


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"wavelet": "bior2.2"}, ValueError, "'bior2.2' is not orthogonal"),
        ({"wavelet": "rbio1.3"}, ValueError, "'rbio1.3' is not orthogonal"),
        ({"wavelet": "dmey"}, ValueError, "only approximately orthogonal"),
        ({"wavelet": "morl"}, ValueError, "not a discrete wavelet"),
        ({"wavelet": 4}, TypeError, "wavelet must be a name"),
        ({"shape": (16, 3), "level": 3}, ValueError, "use level=2 or less"),
        ({"axes": 1}, ValueError, "axes must be"),
        ({"undecimated": 1}, TypeError, "undecimated must be True or False"),
        ({"level": 0}, ValueError, "at least 1"),
        ({"level": 1.5}, TypeError, "level must be an integer"),
        ({"inverse": "no"}, TypeError, "inverse must be True or False"),
    ],
)
def test_bad_parameters_are_named(parameters, error, message):
    with pytest.raises(error, match=message):
        lbfw.operator(NAME, **{"shape": 16, **parameters})


def test_missing_pixels_of_a_photograph_are_recovered_with_a_proof():
    image = skimage.data.camera().reshape(32, 16, 32, 16).mean(axis=(1, 3))
    seen = np.random.default_rng(0).random(image.shape) < 0.8
    A = lbfw.operator(NAME, shape=image.shape, rows=seen.ravel(), inverse=True)
    b = image[seen]
    result = lbfw.solve(A, b)
    assert result.success

    layout = pywt.coeffs_to_array(pywt.wavedecn(image, "db4", "periodization"))[1]
    coefficients = pywt.array_to_coeffs(result.x.reshape(image.shape), layout)
    recovered = pywt.waverecn(coefficients, "db4", "periodization")
    assert np.linalg.norm(recovered[seen] - b) <= 1e-4 * np.linalg.norm(b)
    dual = np.zeros(image.shape)
    dual[seen] = result.y
    bound = b @ result.y / np.abs(reference(dual, "db4")).max()
    assert abs(1 - bound / np.abs(result.x).sum()) <= 1e-4
    assert np.linalg.norm(recovered - image) < 0.1 * np.linalg.norm(image)


@pytest.mark.parametrize("inverse", [False, True])
def test_band_weights_fill_the_gaps_of_an_ecg(inverse):
    ecg = pywt.data.ecg().astype(float)
    kept = np.random.default_rng(0).random(ecg.size) < 0.5
    W = lbfw.operator("wavelet", shape=ecg.size, undecimated=True, inverse=inverse)
    A = W[kept] if inverse else lbfw.operator("identity", shape=ecg.size, rows=kept)
    penalty = None if inverse else lbfw.penalty("analysis", operator=W)

    def error(weights):
        x = lbfw.solve(A, ecg[kept], penalty=penalty, weights=weights, tol=1e-2).x
        return np.std((W @ x if inverse else x) - ecg) / np.std(ecg)

    assert error(band_weights(W)) < 0.2
    assert error(None) > 0.6


def test_band_weights_are_the_energies_of_the_rows():
    W = lbfw.operator("wavelet", shape=(6, 3, 8), axes=(0, 2), level=2, undecimated=True)
    energies = ((W @ np.eye(W.shape[1])) ** 2).sum(axis=1)
    np.testing.assert_allclose(band_weights(W).ravel(), energies)
    with pytest.raises(ValueError, match="undecimated=True"):
        band_weights(lbfw.operator("wavelet", shape=16))
