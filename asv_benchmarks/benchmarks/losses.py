"""Problems under each loss, with bounds, with sample weights and with sums of penalties."""

import numpy as np

import lbfw

from .families import spikes
from .measured import photograph
from .problem import Problem


def regression(rng, shape=(300, 1500), outliers=0.0):
    """A sparse x, a little noise, and this share of gross errors."""
    m, n = shape
    A = rng.standard_normal(shape)
    x = spikes(rng, n, min(m // 20, n // 5))
    size = np.std(A @ x)
    errors = 0.05 * rng.standard_normal(m) + 5 * rng.standard_normal(m) * (rng.random(m) < outliers)
    return A, A @ x + size * errors, x


def huber_delta(b):
    return 0.1 * np.median(np.abs(b))


def robust(rng, name, shape=(300, 1500), share=0.3):
    """λ is this share of the least that leaves x zero."""
    A, b, x = regression(rng, shape, outliers=0.1)
    delta = huber_delta(b)
    loss = lbfw.loss("huber", delta=delta) if name == "huber" else lbfw.loss("l1")
    slopes = b.clip(-delta, delta) if name == "huber" else np.sign(b)
    return Problem(A, b, x, {"loss": loss, "lam": share * np.abs(A.T @ slopes).max()})


def stars(rng, side=256, flux=300.0, background=1.0):
    x = flux * (1 + rng.exponential(size=(side, side))) * (rng.random((side, side)) < 0.003)
    A = lbfw.operator("blur", shape=x.shape, width=2.0, boundary="periodic")
    b = rng.poisson(A(x).clip(0) + background).astype(float)
    loss = lbfw.loss("poisson", background=background)
    return Problem(A, b, x.ravel(), {"loss": loss, "lam": 0.2, "nonneg": True, "tol": 1e-3})


def picture(rng, name, blurred, side=256):
    """A fifth of the pixels are salt and pepper, or else there are up to 30 photons in each."""
    x = photograph(rng, side * side)
    x = (x - x.min()) / np.ptp(x) * (1 if name == "l1" else 30)
    A = lbfw.operator("identity", shape=x.shape)
    if blurred:
        A = lbfw.operator("blur", shape=x.shape, width=1.5, boundary="periodic")
    options = {"loss": name, "penalty": "tv", "tol": 1e-3}
    if name == "l1":
        b = np.where(rng.random(x.shape) < 0.2, rng.integers(2, size=x.shape), A(x))
        options["lam"] = 0.1 if blurred else 0.7
    else:
        b = rng.poisson(A(x).clip(0)).astype(float)
        options |= {"lam": 0.06 if blurred else 0.25, "nonneg": True}
    return Problem(A, b, x.ravel(), options)


def blurred_picture(rng, name, side=256):
    """With 1% of noise; under Huber's loss also salt and pepper, and under "clipped" its limits."""
    if name in ("l1", "poisson"):
        return picture(rng, name, True, side)
    x = photograph(rng, side * side)
    A = lbfw.operator("blur", shape=x.shape, width=1.5, boundary="periodic")
    b = A(x) + 0.01 * rng.standard_normal(x.shape)
    options = {"penalty": "tv", "lam": 0.002}
    if name == "huber":
        b = np.where(rng.random(x.shape) < 0.1, rng.integers(2, size=x.shape), b)
        options["loss"] = lbfw.loss(name, delta=0.02)
    elif name == "clipped":
        b = b.clip(0.15, 0.7)
        options["loss"] = lbfw.loss(name, lower=0.15, upper=0.7)
    return Problem(A, b, x.ravel(), options)


def notes(rng, size=32768):
    """Chords of three notes, which swell and decay."""
    time = np.arange(size)
    sound = np.zeros(size)
    for start in range(0, size, 4096):
        envelope = np.exp(-np.abs(time - start - 2000) / 1500)
        for pitch in rng.uniform(0.05, 0.3, 3):
            overtones = (np.sin(k * pitch * time + 7 * rng.random()) / k**2 for k in range(1, 5))
            sound += envelope * sum(overtones)
    return sound


def clipped(sound, share=0.3):
    """The truth is the sound itself, which x synthesises."""
    limit = share * np.abs(sound).max()
    A = lbfw.operator("stft", shape=sound.size, window=1024, inverse=True)
    loss = lbfw.loss("clipped", lower=-limit, upper=limit)
    return Problem(A, sound.clip(-limit, limit), sound, {"loss": loss, "tol": 1e-2})


def _squares(rng, **options):
    A, b, x = regression(rng)
    return Problem(A, b, x, {"lam": 0.02 * np.abs(A.T @ b).max(), **options})


def _sum(rng, name, **parameters):
    return _squares(rng, penalty=lbfw.penalty("l1") + 0.3 * lbfw.penalty(name, **parameters))


DRAWS = {
    "l1": lambda rng: robust(rng, "l1"),
    "huber": lambda rng: robust(rng, "huber"),
    "poisson": lambda rng: stars(rng, 128),
    "l1_tv": lambda rng: picture(rng, "l1", False, 128),
    "poisson_tv": lambda rng: picture(rng, "poisson", True, 128),
    "clipped": lambda rng: clipped(notes(rng, 8192)),
    "bounds": lambda rng: _squares(rng, bounds=(-0.8, 0.8)),
    "sample_weight": lambda rng: _squares(rng, sample_weight=rng.uniform(0.2, 2, 300)),
    "elastic_net": lambda rng: _sum(rng, "ridge"),
    "sparse_group": lambda rng: _sum(rng, "group", groups=np.arange(1500) // 5),
    "fused": lambda rng: _sum(rng, "tv"),
}
