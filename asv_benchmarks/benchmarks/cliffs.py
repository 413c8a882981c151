"""Problems that are far harder than their neighbours for a solver that misses something."""

from functools import partial

import numpy as np
import scipy.signal

import lbfw

from . import instruments, measured
from .families import FAMILIES, as_matrix, spikes
from .measures import Measures, public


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
    return measured.Case(A, x, 1e-3), measured.Case(A * turns[0], x * turns[1], 1e-3)


def tall(rng, m, n, correlation):
    """Return A, whose neighbouring columns have this correlation, and b."""
    white = rng.standard_normal((m, n))
    A = scipy.signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)
    return A, measured.Case(A, spikes(rng, n, n // 6), 0.2).measure(rng)[0]


def _moon(rng, form):
    A, b, lam = blurred_moon(rng)
    fit = lam if form == "lam" else lbfw.solve(A, b, lam=lam).residual_norm
    return partial(lbfw.solve, A, b, **{form: fit})


def _faint(rng, case):
    b, noise_norm = case.measure(rng, 1e-3)
    return partial(lbfw.solve, case.A, b, noise_norm=noise_norm)


def _tall_solve(rng):
    A, b = tall(rng, 10_000, 150, 0.9)
    return partial(lbfw.solve, A, b, lam=0.01 * np.abs(b @ A).max())


BUILDERS = {
    "moon, lam": partial(_moon, form="lam"),
    "moon, noise_norm": partial(_moon, form="noise_norm"),
    "blur, faint noise": lambda rng: _faint(rng, measured.deblurring(rng, 2048)),
    "spectrum, faint noise": lambda rng: _faint(rng, measured.oversampled_spectrum(rng, 4096)),
    "dense complex answer": lambda rng: _faint(rng, dense_answers(rng, "correlated", 500)[1]),
    "tall, correlated": _tall_solve,
    "tall path": lambda rng: partial(lbfw.path, *tall(rng, 10_000, 150, 0.9)),
    "decays, auto": lambda rng: partial(instruments.spectra, *instruments.decays(rng, 50), "auto"),
}


class Cliffs(Measures):
    params = (list(BUILDERS),)
    param_names = ("problem",)

    def setup(self, name):
        public("path")  # which came with `lam`
        self.prepare(BUILDERS[name](np.random.default_rng(0)))

    def error(self):
        return np.max(np.abs(self.result.gap))
