"""Recover a photograph from partial Fourier and Hadamard data, by lbfw and by PyLops with spgl1.

It needs the extra ``lbfw[bench]``, lbfw-wavelets and lbfw-hadamard. `--size` is the pixels on a
side, a power of two from 32 to 512, and `--output` the picture's folder.

Both solvers minimise the l1 norm of the wavelet coefficients of a real image that fits the same
exact data. Both answers are judged with the PyLops operators, which share no code with lbfw.

The gap is what a solver proves with its own dual vector, which for spgl1 is its last residual.
The excess is how far its l1 norm lies above the better of the two lower bounds. It can be
negative, as x fits the data only to within the residual.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pylops
import pywt
import scipy.fft
import scipy.linalg
import spgl1
from matplotlib.figure import Figure
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks.cases import sensors, variable_density
from asv_benchmarks.benchmarks.paper_problems import relative_error
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.timing import milliseconds, show, timed


def as_reals(v):
    """View complex entries as pairs of real ones, which keeps norms and Re⟨u, v⟩."""
    return np.ascontiguousarray(v).view(np.float64)


def fourier_sensor(size, rows):
    """spgl1 has no option for a real x with complex data, so this operator is real."""

    def forward(x):
        return as_reals(scipy.fft.fft2(x.reshape(size, size), norm="ortho").ravel()[rows])

    def adjoint(y):
        spectrum = np.zeros(size**2, dtype=complex)
        spectrum[rows] = np.ascontiguousarray(y).view(complex)
        image = scipy.fft.ifft2(spectrum.reshape(size, size), norm="ortho", overwrite_x=True)
        return image.real.ravel()

    return pylops.FunctionOperator(forward, adjoint, 2 * rows.size, size**2)


def hadamard_sensor(size, rows):
    # H = H_p ⊗ H_q along each axis: small matrix products, faster in NumPy than butterflies.
    p = 2 ** (size.bit_length() // 2)
    q = size // p
    Hp, Hq = (scipy.linalg.hadamard(n) / np.sqrt(n) for n in (p, q))

    def transform(x):
        x = Hp @ (x.reshape(-1, q) @ Hq).reshape(-1, p, q)
        return (Hp @ (Hq @ x.reshape(p, q, size)).reshape(p, -1)).ravel()

    by_sequency = np.argsort(np.count_nonzero(np.diff(scipy.linalg.hadamard(size)), axis=1))
    natural_rows = np.add.outer(size * by_sequency, by_sequency).ravel()[rows]
    whole = pylops.FunctionOperator(transform, transform, size**2, size**2)
    return pylops.Restriction(size**2, natural_rows) @ whole


SENSORS = {"Fourier": fourier_sensor, "Hadamard": hadamard_sensor}


def run_lbfw(problem):
    """Return the seconds, x, a dual vector of any scale, the iterations and the products."""
    problem.solve(max_iter=200)  # compiles, so that the timed run does not
    seconds, result = timed(problem.proven)
    return seconds, result.x, as_reals(result.y), result.nit, products(result)


def run_spgl1(A, b):
    scale = norm(b)  # some of its tolerances are absolute
    seconds, (x, residual, _, info) = timed(partial(spgl1.spg_bp, A, b / scale))
    return seconds, scale * x, residual, info["niters"], info["nprodA"] + info["nprodAt"]


def race(name, problem, size, rows):
    """Solve one problem both ways, print the figures, and return the pictures by title."""
    wavelets = {"wavelet": "db4", "level": pywt.dwtn_max_level((size, size), "db4")}
    basis = lbfw.operator("wavelet", shape=(size, size), inverse=True, **wavelets)
    sensor = SENSORS[name](size, rows)
    peer = sensor @ pylops.signalprocessing.DWT2D((size, size), **wavelets).H
    b = as_reals(problem.b)
    image = basis(problem.x)
    np.testing.assert_allclose(sensor @ image.ravel(), b, atol=1e-9)

    runs = {"lbfw": run_lbfw(problem), "spgl1": run_spgl1(peer, b)}
    # Weak duality: ‖x‖₁ ≥ ⟨b, y⟩ / ‖Aᵀ y‖∞ for every y, if A x = b.
    bounds = [b @ y / np.abs(peer.rmatvec(y)).max() for _, _, y, *_ in runs.values()]
    mask = np.isin(np.arange(size**2), rows).reshape(size, size)
    centred = scipy.fft.fftshift(mask) if name == "Fourier" else mask
    pictures = {"original": image, f"{name} samples": centred}
    lines = []
    for (solver, (seconds, x, _, *counts)), bound in zip(runs.items(), bounds, strict=True):
        error = f"{relative_error(basis(x), image):.2%}"
        pictures[f"{solver}, error {error}"] = basis(x)
        misses = relative_error(peer.matvec(x), b), *(1 - [bound, max(bounds)] / norm(x, 1))
        lines.append([solver, milliseconds(seconds), error, *map("{:.2e}".format, misses), *counts])
    show([name, "ms", "image error", "residual", "gap", "excess", "iterations", "products"], lines)
    print(f"Speed-up: {runs['spgl1'][0] / runs['lbfw'][0]:.1f}\n")
    return pictures


def images(cases, size=256, output="output"):
    figure = Figure(figsize=(14, 7.8), layout="constrained")
    for panels, (name, problem) in zip(
        figure.subplots(2, 4), cases.of(sensors(size)), strict=False
    ):
        rows = variable_density(np.random.default_rng(cases.seed), name, size)
        pictures = race(name, problem, size, rows)
        for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
            panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
            panel.set_title(title)
            panel.set_axis_off()
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "images.png"))
    print(f"Wrote images.png in {output}")


TABLES = (images,)
