"""A small problem for each pixel or patch. A family takes a generator and a count of columns."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from .measured import photograph


class Pixels(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    noise_norm: float  # of a column


def _noisy(rng, A, clean, deviation):
    B = clean + deviation * rng.standard_normal(clean.shape)
    return Pixels(A, B, deviation * len(B) ** 0.5)


def _patches_of(rng, image, side, count):
    """Return patches without their means, as columns."""
    windows = sliding_window_view(image, (side, side))
    chosen = windows[tuple(rng.integers(len(windows), size=(2, count)))].reshape(count, -1)
    return (chosen - chosen.mean(axis=1, keepdims=True)).T


def patches(rng, count, side=8, atoms=256, learned=False):
    """Patches of a photograph, on an overcomplete DCT or on other patches that have detail."""
    image = photograph(rng, 512**2)
    if learned:
        A = _patches_of(rng, image, side, 4 * atoms)
        A = A[:, np.argsort(A.std(axis=0))[-atoms:]]
    else:
        waves = np.cos(np.outer(np.arange(side), np.arange(atoms**0.5)) * np.pi / atoms**0.5)
        waves[:, 1:] -= waves[:, 1:].mean(axis=0)
        A = np.kron(waves, waves)
    return _noisy(rng, A / np.linalg.norm(A, axis=0), _patches_of(rng, image, side, count), 0.03)


def relaxometry(rng, count, echoes=32, decays=60):
    """Echoes of myelin water and of tissue water, on a grid of decay times in milliseconds."""
    times = 10.0 * np.arange(1, echoes + 1)[:, None]
    share = rng.uniform(0, 0.3, count)
    clean = share * np.exp(-times / rng.uniform(15, 30, count))
    clean += (1 - share) * np.exp(-times / rng.uniform(60, 120, count))
    return _noisy(rng, np.exp(-times / np.geomspace(10, 2000, decays)), clean, 0.005)


def unmixing(rng, count, bands=200, materials=40):
    """Mixtures of three spectra, from a library of smooth reflectances that are much alike."""
    A = scipy.ndimage.gaussian_filter1d(rng.standard_normal((bands, materials)), 6.0, axis=0)
    A = np.exp(0.3 * A / A.std())
    X = np.zeros((materials, count))
    chosen = rng.integers(materials, size=(3, count))
    X[chosen, np.arange(count)] = rng.dirichlet(np.ones(3), count).T
    return _noisy(rng, A, A @ X, 0.01)
