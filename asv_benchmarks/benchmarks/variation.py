"""Total variation on pictures, volumes and long lines, and tomography."""

from functools import partial

import numpy as np

import lbfw

from .losses import Case
from .measured import photograph
from .measures import Measures, public

NOISE = 0.1


def balls(rng, side):
    """Return a float32 volume of overlapping balls, made in little more than its own memory."""
    volume = np.zeros((side,) * 3, np.float32)
    places = np.linspace(0, 1, side, dtype=np.float32)
    for centre, radius, height in zip(rng.random((12, 3)), *rng.random((2, 12)), strict=True):
        across = np.add.outer((places - centre[1]) ** 2, (places - centre[2]) ** 2)
        for plane, place in zip(volume, places, strict=True):
            plane += 0.5 * height * (across + (place - centre[0]) ** 2 < (0.1 + 0.3 * radius) ** 2)
    return volume


def denoising(rng, x):
    b = rng.standard_normal(x.shape, np.float32)
    b *= NOISE
    b += x
    return Case(None, b, x.ravel(), {"penalty": "tv", "lam": NOISE, "tol": 1e-3})


def deblurring(rng, x):
    A = lbfw.operator("blur", shape=x.shape, width=1.5, boundary="reflect")
    b = (A(x) + 0.01 * rng.standard_normal(x.shape)).astype(np.float32)
    return Case(A, b, x.ravel(), {"penalty": "tv", "lam": 0.003, "tol": 1e-2, "nonneg": True})


def tomography(rng, side):
    x = balls(rng, side)[side // 2].astype(float)
    A = lbfw.operator("radon", shape=x.shape, angles=np.linspace(0, np.pi, 24, endpoint=False))
    b = A(x) + 0.3 * rng.standard_normal(A.output_shape)
    return Case(A, b, x.ravel(), {"penalty": "tv", "lam": 3.0, "tol": 1e-2, "nonneg": True})


def trend(rng, size):
    time = np.linspace(0, 1, size)
    x = 7 + np.sin(9 * time) + np.abs(time - 0.3)
    options = {"penalty": lbfw.penalty("tv", order=2), "lam": (size / 300) ** 2}
    return Case(None, x + 0.3 * rng.standard_normal(size), x, options)


CASES = {
    "picture": lambda rng: denoising(rng, photograph(rng, 512**2)),
    "volume": lambda rng: denoising(rng, balls(rng, 96)),
    "blurred_volume": lambda rng: deblurring(rng, balls(rng, 48)),
    "tomography": lambda rng: tomography(rng, 128),
    "trend": lambda rng: trend(rng, 20_000),
}


class Variation(Measures):
    params = (list(CASES),)
    param_names = ("case",)

    def setup(self, name):
        if not hasattr(public("Penalty"), "of_gradient") and name in ("tomography", "trend"):
            raise NotImplementedError("this commit has no radon and no order")
        case = CASES[name](np.random.default_rng(0))
        self.prepare(partial(lbfw.solve, case.A, case.b, **case.options), case.x)
