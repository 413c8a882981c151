"""Generated stand-ins for real instruments, each posed in the few lines a user would write."""

import numpy as np

import lbfw

from .families import some_rows
from .measured import photograph
from .problem import Batch, Problem

op = lbfw.operator

MRI_LAM = 0.005
STORM_LAM = 30.0
TOL = 1e-2


def coil_scan(rng, side=128, coils=8):
    """Return a scan's k-space, zero where not sampled, its coil maps and its image."""
    image = photograph(rng, side * side)
    grid = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    places = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = 1 / (grid[0] + 1j * grid[1] - 1.7 * places)
    maps /= np.linalg.norm(maps, axis=0)
    mask = rng.random(image.shape) < 0.02 / (0.015 + (grid**2).sum(axis=0) / 2)
    kspace = op("dft", shape=maps.shape, axes=(1, 2), centred=True)(maps * image)
    kspace += 0.01 * rng.standard_normal((*kspace.shape, 2)).view(complex)[..., 0]
    return (mask * kspace).astype(np.complex64), maps.astype(np.complex64), image


def parallel_imaging(kspace, maps, penalty):
    mask = kspace[0] != 0
    shape = maps.shape[1:]
    coils = op("dft", shape=maps.shape, axes=(1, 2), rows=mask, centred=True)
    coils = coils @ op("multiply", shape=shape, values=maps)
    basis = op("identity", shape=shape) if penalty else op("wavelet", shape=shape, level=4).H
    options = {"lam": MRI_LAM, "penalty": penalty, "tol": TOL}
    return Problem(coils @ basis, kspace[:, mask], None, options)


def wavelets_and_variation(kspace, maps):
    shape = maps.shape[1:]
    wavelets = lbfw.penalty("analysis", operator=op("wavelet", shape=shape, level=4))
    return parallel_imaging(kspace, maps, wavelets + lbfw.penalty("tv", shape=shape))


def blinking_frame(rng, side=128):
    """Return a camera frame over a background of 100 counts, and the emitters on a 4 x grid."""
    emitters = 3000.0 * (rng.random((4 * side,) * 2) < 4e-4)
    camera = 16 * op("blur", shape=emitters.shape, width=4.0, step=4)
    return rng.poisson(camera(emitters) + 100).astype(np.float32), emitters


def localise(frame):
    camera = 16 * op("blur", shape=np.multiply(4, frame.shape), width=4.0, step=4)
    both = lbfw.hstack([camera, np.ones((frame.size, 1))])
    weights = np.arange(both.shape[1]) < camera.shape[1]  # the background is free
    options = {"lam": STORM_LAM, "weights": weights, "nonneg": True, "tol": TOL}
    return Problem(both, frame, None, options)


def decays(rng, count=1000, samples=54, length=256, noise=0.05):
    """Return the times sampled, and columns that each hold four noisy, decaying tones."""
    rows = some_rows(rng, length, samples)
    rates = 2j * np.pi * rng.random((count, 4)) - 1 / length
    columns = (np.exp(rates * rows[:, None, None]) * rng.random((count, 4))).sum(axis=2)
    return rows, columns + noise * rng.standard_normal((samples, 2 * count)).view(complex)


def spectra(rows, columns, lam=0.004):
    A = op("dft", shape=512, inverse=True, rows=rows)
    return Batch(A, columns, None, {"lam": lam, "tol": TOL})


def notes(rng, size=65536):
    """Return a melody of notes with eight harmonics and a little vibrato."""
    t = np.arange(size)
    pitches = np.repeat(rng.uniform(0.1, 0.25, 8), size // 8)
    phase = np.cumsum(pitches * (1 + 0.004 * np.sin(t / 600)))
    sound = sum(np.cos(k * phase) / k for k in range(1, 9)) * np.abs(np.sin(8 * np.pi * t / size))
    return sound + 0.003 * rng.standard_normal(size)


def sound_frame(size):
    return op("stft", shape=size, window=2048, hop=1024).H


def fill_sound(sound, known):
    """Return the problem, and the frame that turns its x into the sound."""
    frame = sound_frame(sound.size)
    noise = 0.01 * np.linalg.norm(sound[known])
    return Problem(frame[known], sound[known], None, {"noise_norm": noise, "tol": TOL}), frame


def reflections(rng, traces=60, samples=1000):
    """Return a gather of nearly flat, curved reflections, with noise that differs by trace."""
    offsets = np.linspace(-1, 1, traces)[:, None]
    t = np.arange(samples)
    gather = 0.02 * rng.standard_normal((traces, samples))
    starts = samples * rng.random(40)
    sizes, curves = rng.standard_normal((2, 40))
    for start, size, curve in zip(starts, sizes, curves, strict=True):
        lag = ((t - start - 3 * curve * offsets**2) / 4) ** 2
        gather += size * (1 - lag) * np.exp(-lag / 2) / 3
    return gather


def fill_traces(gather, known):
    """Each wavenumber across the traces is a group, and costs more the higher it is."""
    basis = op("dct", shape=gather.shape, inverse=True)
    wavenumber = np.indices(gather.shape)[0]
    options = {
        "noise_norm": 0.1 * np.linalg.norm(gather[known]),
        "penalty": lbfw.penalty("group", groups=wavenumber),
        "weights": np.sqrt(1 + wavenumber),
        "tol": TOL,
    }
    return Problem(basis[known[:, None]], gather[known], None, options), basis


def _half_known(rng, fill, data):
    return fill(data, rng.random(len(data)) < 0.5)[0]


DRAWS = {
    "coils, wavelets": lambda rng: parallel_imaging(*coil_scan(rng)[:2], None),
    "coils, tv": lambda rng: parallel_imaging(*coil_scan(rng)[:2], "tv"),
    "blinking frame": lambda rng: localise(blinking_frame(rng)[0]),
    "decays": lambda rng: spectra(*decays(rng, 100)),
    "sound": lambda rng: _half_known(rng, fill_sound, notes(rng, 16384)),
    "gather": lambda rng: _half_known(rng, fill_traces, reflections(rng)),
}
