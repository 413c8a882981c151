"""Recover a photograph from partial Fourier and Hadamard data, by lbfw and by PyLops with spgl1.

Run ``python -m asv_benchmarks.images``. It needs the extra ``lbfw[bench]`` and the packages in
``plugins/lbfw-wavelets`` and ``plugins/lbfw-hadamard``.

Both solvers minimise the l1 norm of the wavelet coefficients of a real image that fits the same
exact data. Both answers are judged with the PyLops operators, which share no code with lbfw.

The gap is what a solver proves with its own dual vector, which for spgl1 is its last residual.
The excess is how far its l1 norm lies above the better of the two lower bounds. It can be
negative, as x fits the data only to within the residual.
"""

import argparse
import time
import timeit
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pylops
import pywt
import scipy.fft
import scipy.linalg
import skimage.data
import skimage.transform
import spgl1
from matplotlib.figure import Figure
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]

WAVELET = "db4"
SAMPLED = 0.3  # measurements per pixel


@dataclass(frozen=True)
class Sensor:
    """One set of measurements of an image, as an operator for each solver."""

    name: str
    ours: lbfw.Operator
    peer: pylops.LinearOperator  # real: it gives a complex measurement as two real ones
    mask: Array


@dataclass(frozen=True)
class Answer:
    solver: str
    x: Array
    y: Array  # a dual vector, of any scale
    seconds: float
    iterations: int
    products: int
    product_seconds: float


def variable_density(frequencies: Array) -> Array:
    """Draw a 2-D mask with weights that fall as the inverse square of the frequency."""
    weights = 1 / (1 + np.add.outer(frequencies**2, frequencies**2))
    count = round(SAMPLED * weights.size)
    rng = np.random.default_rng(0)
    mask = np.zeros(weights.shape, dtype=bool)
    mask.flat[rng.choice(mask.size, count, replace=False, p=weights.ravel() / weights.sum())] = True
    return mask


def as_reals(v: Array) -> Array:
    """View complex entries as pairs of real ones, which keeps norms and Re⟨u, v⟩."""
    return np.ascontiguousarray(v).view(np.float64)


def fourier_sensor(size: int) -> Sensor:
    mask = variable_density(scipy.fft.fftfreq(size, 1 / size))
    rows = np.flatnonzero(mask)

    def forward(x: Array) -> Array:
        return as_reals(scipy.fft.fft2(x.reshape(mask.shape), norm="ortho").ravel()[rows])

    def adjoint(y: Array) -> Array:
        spectrum = np.zeros(mask.size, dtype=complex)
        spectrum[rows] = np.ascontiguousarray(y).view(complex)
        image = scipy.fft.ifft2(spectrum.reshape(mask.shape), norm="ortho", overwrite_x=True)
        return image.real.ravel()

    # spgl1 has no option for a real x with complex data, so its operator is real.
    peer = pylops.FunctionOperator(forward, adjoint, 2 * rows.size, mask.size)
    ours = lbfw.operator("dft", shape=mask.shape, rows=rows)
    return Sensor("Fourier", ours, peer, scipy.fft.fftshift(mask))


def hadamard_sensor(size: int) -> Sensor:
    mask = variable_density(np.arange(size))
    rows = np.flatnonzero(mask)

    # H = H_p ⊗ H_q along each axis: small matrix products, faster in NumPy than butterflies.
    p = 2 ** (size.bit_length() // 2)
    q = size // p
    Hp, Hq = (scipy.linalg.hadamard(n) / np.sqrt(n) for n in (p, q))

    def transform(x: Array) -> Array:
        x = Hp @ (x.reshape(-1, q) @ Hq).reshape(-1, p, q)
        return (Hp @ (Hq @ x.reshape(p, q, size)).reshape(p, -1)).ravel()

    by_sequency = np.argsort(np.count_nonzero(np.diff(scipy.linalg.hadamard(size)), axis=1))
    natural_rows = np.add.outer(size * by_sequency, by_sequency)[mask]
    whole = pylops.FunctionOperator(transform, transform, mask.size, mask.size)
    peer = pylops.Restriction(mask.size, natural_rows) @ whole
    ours = lbfw.operator("hadamard", shape=mask.shape, rows=rows, order="sequency")
    return Sensor("Hadamard", ours, peer, mask)


def time_product(A: Any, b: Array) -> float:
    """Return the mean of the best times of a product with A and with its adjoint."""
    x = A.rmatvec(b)
    products: list[Callable[[], Array]] = [lambda: A.matvec(x), lambda: A.rmatvec(b)]
    return sum(min(timeit.repeat(product, number=1, repeat=20)) for product in products) / 2


def run_lbfw(A: lbfw.Operator, b: Array) -> Answer:
    real = np.iscomplexobj(b)
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        lbfw.solve(A, b, real=real, max_iter=200)  # compiles, so that the timed run does not
    start = time.perf_counter()
    result = lbfw.solve(A, b, real=real)
    seconds = time.perf_counter() - start
    if not result.success:
        raise RuntimeError(f"lbfw did not prove its answer: {result.message}")
    products = result.n_matvec + result.n_rmatvec
    y = as_reals(result.y)
    return Answer("lbfw", result.x, y, seconds, result.nit, products, time_product(A, b))


def run_spgl1(A: pylops.LinearOperator, b: Array) -> Answer:
    scale = np.linalg.norm(b)  # some of its tolerances are absolute
    start = time.perf_counter()
    x, residual, _, info = spgl1.spg_bp(A, b / scale)
    seconds = time.perf_counter() - start
    products = info["nprodA"] + info["nprodAt"]
    iterations = info["niters"]
    return Answer("spgl1", scale * x, residual, seconds, iterations, products, time_product(A, b))


def compare(image: Array, sensor: Sensor) -> dict[str, Array]:
    """Solve one problem both ways, print the figures, and return the pictures by title."""
    level = pywt.dwtn_max_level(image.shape, WAVELET)
    basis = lbfw.operator("wavelet", shape=image.shape, wavelet=WAVELET, level=level, inverse=True)
    peer_basis = pylops.signalprocessing.DWT2D(image.shape, wavelet=WAVELET, level=level).H
    peer = sensor.peer @ peer_basis
    measured = sensor.ours @ image.ravel()
    b = as_reals(measured)
    np.testing.assert_allclose(sensor.peer @ image.ravel(), b, atol=1e-9)

    ours = run_lbfw(sensor.ours @ basis, measured)
    theirs = run_spgl1(peer, b)
    # Weak duality: ‖x‖₁ ≥ ⟨b, y⟩ / ‖Aᵀ y‖∞ for every y, if A x = b.
    bounds = [b @ y / np.abs(peer.rmatvec(y)).max() for y in (ours.y, theirs.y)]

    print(f"\n{sensor.name}: {measured.size} measurements of {image.size} pixels")
    print(
        "solver  seconds  image error     l1 norm  residual       gap    excess"
        "  iterations  products  ms/product"
    )
    pictures = {"original": image, f"{sensor.name} samples": sensor.mask}
    for answer, bound in zip((ours, theirs), bounds, strict=True):
        recovered = basis(answer.x)
        error = np.linalg.norm(recovered - image) / np.linalg.norm(image)
        l1 = np.abs(answer.x).sum()
        residual = np.linalg.norm(peer.matvec(answer.x) - b) / np.linalg.norm(b)
        gap = 1 - bound / l1
        excess = 1 - max(bounds) / l1
        print(
            f"{answer.solver:6} {answer.seconds:8.3f} {error:12.3%} {l1:11.3f} {residual:9.2e} "
            f"{gap:9.2e} {excess:9.2e} {answer.iterations:11} {answer.products:9} "
            f"{1e3 * answer.product_seconds:11.3f}"
        )
        pictures[f"{answer.solver}, error {error:.1%}"] = recovered
    print(f"speed ratio, spgl1's time over lbfw's: {theirs.seconds / ours.seconds:.2f}")
    return pictures


def draw(rows: list[dict[str, Array]], path: Path) -> None:
    figure = Figure(figsize=(14, 3.9 * len(rows)), layout="constrained")
    for panels, pictures in zip(figure.subplots(len(rows), 4), rows, strict=True):
        for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
            panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
            panel.set_title(title)
            panel.set_axis_off()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.images", description=__doc__)
    parser.add_argument(
        "--size", type=int, default=256, choices=(32, 64, 128, 256, 512), help="pixels on a side"
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="the picture's folder")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    photo = skimage.data.camera() / 255
    image = skimage.transform.downscale_local_mean(photo, len(photo) // options.size)
    rows = [compare(image, sensor(options.size)) for sensor in (fourier_sensor, hadamard_sensor)]
    path = options.output / "images.png"
    draw(rows, path)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
