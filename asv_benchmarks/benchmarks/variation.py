"""Total variation on pictures, volumes and long lines, and tomography."""

import numpy as np

import lbfw

from .problem import Problem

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
    return Problem(None, b, x.ravel(), {"penalty": "tv", "lam": NOISE, "tol": 1e-3})


def deblurring(rng, x):
    A = lbfw.operator("blur", shape=x.shape, width=1.5, boundary="reflect")
    b = (A(x) + 0.01 * rng.standard_normal(x.shape)).astype(np.float32)
    return Problem(A, b, x.ravel(), {"penalty": "tv", "lam": 0.003, "tol": 1e-2, "nonneg": True})


def tomography(rng, side):
    x = balls(rng, side)[side // 2].astype(float)
    A = lbfw.operator("radon", shape=x.shape, angles=np.linspace(0, np.pi, 24, endpoint=False))
    b = A(x) + 0.3 * rng.standard_normal(A.output_shape)
    return Problem(A, b, x.ravel(), {"penalty": "tv", "lam": 3.0, "tol": 1e-2, "nonneg": True})


def orbit(side, views):
    """A full turn, with a magnification of two and detectors that are a pixel wide at the axis."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    distances = {"source_distance": 2 * side, "detector_distance": 2 * side}
    return distances | {"angles": angles, "detectors": side, "spacing": 2}


def diverging(rng, beam, side):
    """Forty views of a slice by a "fan", or of a volume by a "cone"."""
    x = balls(rng, side).astype(float)
    x = x[side // 2] if beam == "fan" else x
    A = lbfw.operator(beam, shape=x.shape, **orbit(side, 40))
    b = A(x) + 0.3 * rng.standard_normal(A.output_shape)
    return Problem(A, b, x.ravel(), {"penalty": "tv", "lam": 3.0, "tol": 1e-2, "nonneg": True})


def in_single(problem):
    return problem._replace(b=problem.b.astype(np.float32))


def few_views(sinogram, angles):
    """The problem of a measured slice, from every eighth view."""
    A = lbfw.operator("radon", shape=(sinogram.shape[1],) * 2, angles=angles[::8])
    options = {"penalty": "tv", "lam": 0.05, "nonneg": True, "tol": 1e-2}
    return Problem(A, sinogram[::8], None, options)


def trend(rng, size):
    time = np.linspace(0, 1, size)
    x = 7 + np.sin(9 * time) + np.abs(time - 0.3)
    options = {"penalty": lbfw.penalty("tv", order=2), "lam": (size / 300) ** 2}
    return Problem(None, x + 0.3 * rng.standard_normal(size), x, options)
