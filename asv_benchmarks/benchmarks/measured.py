"""Families of measured data. Each function takes a generator and a size n, and gives a `Case`.

The operators' families have about n unknowns. Images need the plugin lbfw-wavelets.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import scipy.sparse

import lbfw

from .families import FAMILIES, as_matrix, some_rows, spikes

op = lbfw.operator


class Case(NamedTuple):
    A: Any
    x: np.ndarray
    noise: float  # the usual noise norm, as a share of ‖A x‖
    nonneg: bool = False

    def measure(self, rng, noise=None):
        """Return b, and the norm of its white noise."""
        clean = self.A @ self.x
        error = rng.standard_normal(clean.view(float).size).view(clean.dtype)
        size = (self.noise if noise is None else noise) * np.linalg.norm(clean)
        return clean + error * (size / np.linalg.norm(error)), size


def _side(n):
    return 16 * max(round(n**0.5 / 16), 1)


def photograph(rng, n):
    """A square picture of about n pixels, in [0, 1]."""
    from skimage import color, data, transform

    image = [data.camera() / 255, color.rgb2gray(data.astronaut()), data.coins() / 255]
    return transform.resize(image[rng.integers(len(image))], (_side(n),) * 2)


def _in_wavelets(sensor, image, noise):
    basis = op("wavelet", shape=image.shape, inverse=True)
    return Case(sensor @ basis, basis.H @ image.ravel(), noise)


def radial_lines(side, count):
    """A mask of `count` lines through the origin of an uncentred spectrum."""
    angles = np.arange(count) * np.pi / count
    radii = np.arange(-side, side) / 2
    mask = np.zeros((side, side), bool)
    rows, columns = (np.outer(f(angles), radii).round().astype(int) for f in (np.sin, np.cos))
    mask[rows % side, columns % side] = True
    return mask


def deblurring(rng, n):
    image = photograph(rng, n)
    return _in_wavelets(op("blur", shape=image.shape, width=1.5, boundary="periodic"), image, 0.01)


def inpainting(rng, n):
    image = photograph(rng, n)
    basis = op("wavelet", shape=image.shape, inverse=True)
    return Case(basis[rng.random(image.shape) < 0.5], basis.H @ image.ravel(), 0.03)


def fourier_lines(rng, n):
    image = photograph(rng, n)
    mask = radial_lines(len(image), len(image) // 4)
    return _in_wavelets(op("dft", shape=image.shape, rows=mask), image, 0.02)


def point_sources(rng, n):
    """Emitters on a grid twice as fine as the camera's."""
    seen = np.zeros((_side(n),) * 2, bool)
    seen[1::2, 1::2] = True
    x = np.abs(spikes(rng, seen.size, max(seen.size // 500, 2)))
    return Case(op("blur", shape=seen.shape, width=2.0)[seen], x + (x > 0), 0.1, nonneg=True)


def deconvolution(rng, n):
    return Case(op("blur", shape=n, width=3.0), spikes(rng, n, max(n // 100, 2)), 0.03)


def oversampled_spectrum(rng, n):
    """Tones between the bins of a spectrum four times as fine as the record is long."""
    rows = some_rows(rng, n // 4, n // 8)
    x = spikes(rng, n, max(n // 400, 2)) * np.exp(2j * np.pi * rng.random(n))
    return Case(op("dft", shape=n, rows=rows, inverse=True), x, 0.05)


def partial_dct(rng, n):
    return Case(op("dct", shape=n, rows=some_rows(rng, n, n // 3)), spikes(rng, n, n // 40), 0.1)


def _sparse(rng, m, n, density):
    options = {"density": density, "rng": rng, "data_sampler": rng.standard_normal}
    return scipy.sparse.random_array((m, n), format="csc", **options)


def sparse_matrix(rng, n):
    m = 2 * n // 5
    return Case(_sparse(rng, m, n, min(20 / m, 0.5)), spikes(rng, n, max(n // 50, 2)), 0.05)


def dense_matrix(rng, n):
    """Its size is held to 1000 x 5000."""
    n = min(n, 5000)
    return Case(rng.standard_normal((n // 5, n)), spikes(rng, n, max(n // 50, 2)), 0.05)


OPERATORS = {
    family.__name__: family
    for family in (
        deblurring,
        inpainting,
        fourier_lines,
        point_sources,
        deconvolution,
        oversampled_spectrum,
        partial_dct,
        sparse_matrix,
        dense_matrix,
    )
}


def correlated_columns(rng, shape, correlation):
    """Return a Gaussian matrix whose neighbouring columns have this correlation."""
    white = rng.standard_normal(shape)
    return scipy.signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)


def _regression(rng, A, count):
    return Case(A, spikes(rng, A.shape[1], count), 0.2)


def gaussian(rng, n):
    return _regression(rng, rng.standard_normal((n // 5, n)), max(n // 100, 2))


def correlated(rng, n):
    """Neighbouring columns correlate at 0.9."""
    white = rng.standard_normal((n // 5, n))
    A = scipy.signal.lfilter([0.19**0.5], [1, -0.9], white, axis=1)
    return _regression(rng, A, max(n // 100, 2))


def genes(rng, n):
    """Few samples of many columns that share factors and differ in scale."""
    m = max(n // 70, 8)
    A = rng.standard_normal((m, 4)) @ rng.standard_normal((4, n)) / 2
    A = (A + rng.standard_normal(A.shape)) * rng.lognormal(0, 0.5, n)
    return _regression(rng, A - A.mean(axis=0), 10)


def tall(rng, n):
    return _regression(rng, rng.standard_normal((4 * n, max(3 * n // 50, 8))), max(n // 100, 2))


def sparse(rng, n):
    return _regression(rng, _sparse(rng, 4 * n, 10 * n, min(5 / n, 0.1)), max(n // 10, 2))


#: Regressions, which at n = 5000 are 1000 x 5000, 71 x 5000, 20000 x 300 and 20000 x 50000.
MATRICES = {family.__name__: family for family in (gaussian, correlated, genes, tall, sparse)}


def _picture(sensor, noise):
    def family(rng, n):
        image = photograph(rng, n)
        return Case(sensor(rng, image.shape), image.ravel(), noise)

    return family


#: Pictures to recover by total variation; x is real.
PICTURES = {
    "denoising": _picture(lambda rng, shape: op("identity", shape=shape), 0.17),
    "deblurring": _picture(
        lambda rng, shape: op("blur", shape=shape, width=1.5, boundary="periodic"), 0.02
    ),
    "inpainting": _picture(
        lambda rng, shape: op("identity", shape=shape)[rng.random(shape) < 0.3], 0.02
    ),
    "fourier_lines": _picture(
        lambda rng, shape: op("dft", shape=shape, rows=radial_lines(shape[0], shape[0] // 6)), 0.01
    ),
}


def blurred_moon(rng):
    """Return A, b and λ. The columns' norms span three decades, in bands of a few columns."""
    from skimage import data, transform

    image = transform.resize(data.moon(), (256, 256))
    blur = lbfw.operator("blur", shape=image.shape, width=2.0)
    basis = lbfw.operator("wavelet", shape=image.shape, wavelet="sym4", inverse=True)
    return blur @ basis, blur @ image.ravel() + 0.01 * rng.standard_normal(image.size), 0.004


def dense_answers(rng, name, size):
    """Return a dense answer on a hard matrix, and the same with a random phase on each column."""
    A = as_matrix(FAMILIES[name](rng, size)[0])
    x = spikes(rng, A.shape[1], round(0.4 * len(A)))
    turns = np.exp(2j * np.pi * rng.random((2, x.size)))
    return Case(A, x, 1e-3), Case(A * turns[0], x * turns[1], 1e-3)
