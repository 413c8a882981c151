"""Lines, pictures and volumes in about [0, 1], and kinds of noise to spoil them with."""

import numpy as np
import pywt
import scipy.ndimage


def steps(rng, size, count):
    """Flat blocks in this shape, `count` of them along each axis."""
    return np.kron(rng.random((count,) * len(size)), np.ones([n // count for n in size]))


def lines(rng):
    yield steps(rng, (20000,), 4)
    yield steps(rng, (2000,), 40)
    classics = [pywt.data.demo_signal(name, 2048) for name in ("Bumps", "Doppler")]
    for signal in (*classics, pywt.data.ecg()):
        yield signal / np.ptp(signal)


def pictures(rng):
    from skimage import data

    yield steps(rng, (128, 128), 4)
    yield data.shepp_logan_phantom()[::3, ::3]
    for name in ("camera", "coins", "moon", "text", "brick", "gravel"):
        image = getattr(data, name)() / 255
        top, left = rng.integers(np.subtract(image.shape, 160))
        yield image[top : top + 160, left : left + 160]


def volumes(rng):
    yield steps(rng, (32, 32, 32), 4)
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((32, 32, 32)), 3)
    yield scipy.ndimage.gaussian_filter(1.0 * (field > 0), 0.7)


def white(rng, x, deviation):
    return x + deviation * rng.standard_normal(x.shape)


def correlated(rng, x, width):
    grain = scipy.ndimage.gaussian_filter(rng.standard_normal(x.shape), width)
    return x + 0.1 * grain / grain.std()


def impulses(rng, x, share):
    return np.where(rng.random(x.shape) < share, rng.random(x.shape), x)


def photons(rng, x, brightest):
    return rng.poisson(brightest * (x - x.min())) / brightest + x.min()
