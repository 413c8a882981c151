"""The registry of cases, which asv, the races and `compare` read. `CASES` is at the end.

The figures in the docs depend on the order of the draws in a stream, so add a draw at its end.
"""

import itertools
from functools import partial

import numpy as np
import pywt

import lbfw

from . import (
    fits,
    instruments,
    losses,
    measured,
    models,
    options,
    penalties,
    pixels,
    regressions,
    structured,
    variation,
)
from .families import FAMILIES, some_rows, spikes
from .measured import MATRICES, OPERATORS, PICTURES
from .paper_problems import ROWS, add_noise, planted
from .problem import Batch, Denoising, Family, LassoPath, Problem, as_drawn

op = lbfw.operator

# Values of λ, as shares of the least that leaves x zero.
SHARES = 0.1, 0.01


def grid(label, draw, *axes):
    """Return ``draw(rng, *settings)`` for each combination of settings, by its filled-in label."""

    def bound(settings):
        return lambda rng: draw(rng, *settings)

    return {label.format(*each): bound(each) for each in itertools.product(*axes)}


# Exact data


def table_1(rng, row):
    A, x, _ = planted(row, rng)
    return Problem(A, A @ x, x, {"tol": 3e-5})


def rows_of(kind):
    return [row for row in ROWS if row.kind == kind]


def hard(rng, name, size):
    A, x = FAMILIES[name](rng, size)
    return Problem(A, A @ x, None, {"tol": 1e-6})


def ecg(rng):
    rows = some_rows(rng, 1024, 400)
    A = op("dct", shape=1024, rows=rows, inverse=True)
    return Problem(A, pywt.data.ecg()[rows].astype(float), None, {"tol": 1e-6})


def camera(rng):
    from skimage import data

    image = data.camera()[::2, ::2] / 255
    rows = some_rows(rng, image.size, round(0.4 * image.size))
    A = op("dct", shape=image.shape, rows=rows, inverse=True)
    return Problem(A, image.ravel()[rows], None, {})


def sensed_image(rng, name):
    image = measured.photograph(rng, 256**2)
    mask = rng.random(image.shape) < 0.4
    if name == "photograph":
        return Problem(op("dct", shape=image.shape, rows=mask, inverse=True), image[mask], None, {})
    rows = measured.radial_lines(256, 80) if name == "dft" else mask
    sensor = op(name, shape=image.shape, rows=rows)
    basis = op("wavelet", shape=image.shape, inverse=True)
    return Problem(sensor @ basis, sensor @ image.ravel(), None, {"real": True})


def variable_density(rng, name, side):
    """Draw 30% of the frequencies, with odds that fall as the inverse of their square."""
    frequencies = np.fft.fftfreq(side, 1 / side) if name == "Fourier" else np.arange(side)
    odds = 1 / (1 + np.add.outer(frequencies**2, frequencies**2)).ravel()
    return np.sort(rng.choice(odds.size, round(0.3 * odds.size), False, odds / odds.sum()))


def sampled_camera(rng, name, side):
    from skimage import data, transform

    image = transform.downscale_local_mean(data.camera() / 255, 512 // side)
    rows = variable_density(rng, name, side)
    if name == "Fourier":
        sensor = op("dft", shape=image.shape, rows=rows)
    else:
        sensor = op("hadamard", shape=image.shape, rows=rows, order="sequency")
    level = pywt.dwtn_max_level(image.shape, "db4")
    basis = op("wavelet", shape=image.shape, wavelet="db4", level=level, inverse=True)
    options = {"real": name == "Fourier"}
    return Problem(sensor @ basis, sensor @ image.ravel(), basis.H @ image.ravel(), options)


def sensors(side=256):
    return Family(grid("{}", sampled_camera, ["Fourier", "Hadamard"], [side]))


def exact_gaussian(rng, m, n):
    A = rng.standard_normal((m, n))
    x = spikes(rng, n, m // 6)
    return Problem(A, A @ x, x, {})


def exact_batch(rng, kind):
    row = rows_of(kind)[0]
    A = planted(row, rng)[0]
    X = np.column_stack([spikes(rng, row.n, row.spikes) for _ in range(32)])
    return Batch(A, A @ X, X, {})


HARD = Family(grid("{}", hard, FAMILIES, [1000]) | {"ECG": ecg}, in_one_stream=True)


# Noisy data


def in_ball(rng, case, noise=None):
    b, noise_norm = case.measure(rng, noise)
    return Problem(case.A, b, case.x, {"noise_norm": noise_norm, "nonneg": case.nonneg})


def noisy(rng, name, size):
    return in_ball(rng, OPERATORS[name](rng, size))


def with_lam(problem):
    """Put the λ that gives the same answer in the place of `noise_norm`."""
    return problem.but(noise_norm=None, lam=problem.solve().lam)


def with_noise_norm(problem):
    return problem.but(lam=None, noise_norm=problem.solve().residual_norm)


def largest_lam(problem):
    return np.abs(problem.A.T @ problem.b).max()


def lasso(problem, share):
    return problem._replace(options={"lam": share * largest_lam(problem)})


def path(problem, first=0.99, count=100):
    lams = largest_lam(problem) * np.geomspace(first, 0.01, count)
    return LassoPath(problem.A, problem.b, problem.x, {"lams": lams})


def automatic(problem):
    return problem._replace(options={"lam": "auto"})


def denoised(problem):
    return Denoising(problem.A, problem.b, problem.x, {"nonneg": problem.options["nonneg"]})


def regression(rng, name, size):
    return in_ball(rng, MATRICES[name](rng, size))


def matrix_lasso(rng, name, share, size=5000):
    return lasso(regression(rng, name, size), share)


def gaussian_lasso(rng, m, n, share):
    case = measured.Case(rng.standard_normal((m, n)), spikes(rng, n, n // 50), 0.2)
    return lasso(in_ball(rng, case), share)


def tall(rng, shape=(10_000, 150), correlation=0.9):
    A = measured.correlated_columns(rng, shape, correlation)
    return in_ball(rng, measured.Case(A, spikes(rng, shape[1], shape[1] // 6), 0.2))


def moon(rng):
    A, b, lam = measured.blurred_moon(rng)
    return Problem(A, b, None, {"lam": lam})


def faint(rng, case):
    return in_ball(rng, case, 1e-3)._replace(x=None)


def table_2(rng, kind):
    row = rows_of(kind)[0]
    A, x, _ = planted(row, rng)
    b, noise_std = add_noise(A @ x, row.snr, rng)
    return Denoising(A, b, x, {"noise_std": noise_std})


def operators(size=65536):
    forms = {"noise_norm": as_drawn, "lam": with_lam}
    return Family(grid("{}", noisy, OPERATORS, [size]), forms, in_one_stream=True)


NOISY = operators()

TALL_SHAPES = (100_000, 50), (10_000, 150), (20_000, 300), (5000, 500)

#: Problems that are far harder than their neighbours for a solver that misses something.
AWKWARD = {
    "moon, lam": moon,
    "moon, noise_norm": lambda rng: with_noise_norm(moon(rng)),
    "blur, faint noise": lambda rng: faint(rng, measured.deblurring(rng, 2048)),
    "spectrum, faint noise": lambda rng: faint(rng, measured.oversampled_spectrum(rng, 4096)),
    "dense complex answer": lambda rng: faint(
        rng, measured.dense_answers(rng, "correlated", 500)[1]
    ),
    "tall, correlated": lambda rng: lasso(tall(rng), 0.01)._replace(x=None),
    "tall path": lambda rng: LassoPath(*tall(rng)[:2], None, {}),
    "decays, auto": lambda rng: instruments.spectra(*instruments.decays(rng, 50), "auto"),
}


# Penalties


def joint(rng, shape, noise):
    A, x, B, noise_norm = penalties.row_sparse(rng, shape[:2], shape[2], noise)
    return Problem(A, B, x, {"penalty": "joint", "noise_norm": noise_norm})


def group_lasso(rng, kind, correlation, share):
    """Ten channels, or groups of ten."""
    if kind == "joint":
        A, x, b, _ = penalties.row_sparse(rng, (300, 2000), 10, 0.2, correlation)
        penalty = "joint"
    else:
        A, x, b, _ = penalties.row_sparse(rng, (500, 5000), 1, 0.2, correlation, run=10)
        penalty = lbfw.penalty("group", groups=np.arange(5000) // 10)
    largest = np.linalg.norm((A.T @ b).reshape(-1, 10), axis=1).max()
    return Problem(A, b.squeeze(), x.squeeze(), {"penalty": penalty, "lam": share * largest})


def picture(rng, name, size, isotropic=True):
    penalty = lbfw.penalty("tv", isotropic=isotropic)
    problem = in_ball(rng, PICTURES[name](rng, size)).but(penalty=penalty, real=True)
    return with_lam(problem).but(tol=1e-3)


def pictures(size=65536):
    sensed = [name for name in PICTURES if name != "denoising"]
    anisotropic = grid("{}, anisotropic", picture, sensed, [size], [False])
    return Family(grid("{}", picture, PICTURES, [size]) | anisotropic)


def double_volume(rng):
    clean = variation.balls(rng, 96)
    b = clean + 0.1 * rng.standard_normal(clean.shape)
    return Problem(None, b, clean.ravel(), {"penalty": "tv", "lam": 0.1, "tol": 1e-3})


def of_contrast(rng, contrast):
    problem = variation.denoising(rng, contrast * measured.photograph(rng, 256**2))
    return problem._replace(b=problem.b.astype(float))


def full_size(rng, index, pictures=1):
    """Take one of some noisy copies of a picture, which a noisy volume follows."""
    signals = *[measured.photograph(rng, 512**2)] * pictures, variation.balls(rng, 128)
    return [variation.denoising(rng, x) for x in signals][index]


def anisotropic(rng, index, lam):
    return full_size(rng, index, 2).but(penalty=lbfw.penalty("tv", isotropic=False), lam=lam)


def trend(rng, size, lam):
    return variation.trend(rng, size).but(lam=lam)


def trends(size):
    return grid("{:,} points, λ = {:g}", trend, [size], [1.0, (size / 100) ** 2])


FULL_SIZE = Family({"picture": partial(full_size, index=0), "volume": partial(full_size, index=1)})

SMOOTHINGS = {
    f"λ = {lam}, tol {tol}": partial(Problem.but, lam=lam, tol=tol)
    for lam in (0.01, 0.1, 0.3, 1, 3, 10, 100)
    for tol in (1e-2, 1e-4, 1e-5)
}

TRENDS = Family(
    {"100 points": partial(variation.trend, size=100)} | trends(2000) | trends(50_000),
    in_one_stream=True,
)


# Losses, bounds and sums


def weighted_lasso(rng, name, share):
    problem = matrix_lasso(rng, name, share)
    return problem.but(sample_weight=rng.uniform(0.2, 1.8, len(problem.b)))


def unweighted(problem):
    return problem._replace(options={"lam": problem.options["lam"]})


def largest_entry(problem):
    return np.abs(unweighted(problem).solve().x).max()


def ridge_weight(problem):
    return 0.5 / largest_entry(problem)


def elastic_net(problem):
    ridge = ridge_weight(problem) * lbfw.penalty("ridge")
    return unweighted(problem).but(penalty=lbfw.penalty("l1") + ridge)


def boxed(problem, share):
    limit = share * largest_entry(problem)
    return unweighted(problem).but(bounds=(-limit, limit))


def robust(name, after):
    shapes = (200, 1000), (1000, 200), (5000, 50)
    draws = grid("{0}, {1[0]} x {1[1]}, λ = {2}", losses.robust, [name], shapes, (0.3, 0.05))
    return Family(draws, in_one_stream=True, after=after)


def stars(rng, light, tol):
    return losses.stars(rng, 256, *LIGHTS[light]).but(tol=tol)


def spoilt_picture(rng, name, look, tol):
    return losses.picture(rng, name, look == "blurred").but(tol=tol)


def in_precision(problem, real):
    """Return the problem at the default `tol`, with b of that precision."""
    dtype = np.result_type(real, np.complex64) if np.iscomplexobj(problem.b) else real
    return problem._replace(b=problem.b.astype(dtype)).but(tol=1e-4)


def coils(rng, pose, **more):
    return pose(*instruments.coil_scan(rng, 208)[:2], **more)


RECONSTRUCTIONS = Family(
    {
        "tooth": partial(variation.tomography, side=256),
        "brain, tv": partial(coils, pose=instruments.parallel_imaging, penalty="tv"),
        "brain, wavelets + tv": partial(coils, pose=instruments.wavelets_and_variation),
    }
    | grid(
        "deblurring, {}", losses.blurred_picture, ["squares", "huber", "l1", "poisson", "clipped"]
    ),
    {name: partial(in_precision, real=name) for name in ("float32", "float64")},
)


def to_clip(sound):
    return losses.clipped(sound / np.abs(sound).max())


def clipped(problem, share, tol):
    return losses.clipped(problem.x, share).but(tol=tol)


SQUARES = Family(
    grid("{}, λ = {}", weighted_lasso, MATRICES, SHARES),
    {
        "lasso": unweighted,
        "elastic net": elastic_net,
        "box": partial(boxed, share=0.8),
        "tight box": partial(boxed, share=0.5),
        "x ≥ 0": lambda problem: unweighted(problem).but(bounds=(0, None)),
        "sample weights": as_drawn,
    },
    in_one_stream=True,
)

HUBER = robust("huber", after=SQUARES)

#: The photons of a faint star, and those of the background in each pixel.
LIGHTS = {
    "{} photons on {:g}".format(*each): each for each in [(300, 1.0), (3000, 10.0), (300, 0.01)]
}

STARS = Family(
    grid("{}, tol {:g}", stars, LIGHTS, (1e-2, 1e-3, 1e-4)),
    in_one_stream=True,
)

SPOILT = Family(
    grid("{}, {}, tol {}", spoilt_picture, ("l1", "poisson"), ("sharp", "blurred"), (1e-2, 1e-3)),
    in_one_stream=True,
    after=STARS,
)

CLIPPINGS = {
    f"limit {share} of the peak, tol {tol}": partial(clipped, share=share, tol=tol)
    for share in (0.1, 0.3, 0.6)
    for tol in (0.1, 0.01)
}


# Batches


def coding(rng, count, **shape):
    A, B, noise_norm = pixels.patches(rng, count, **shape)
    return Batch(A, B, None, {"noise_norm": noise_norm})


def coded_at(problem, lam):
    return problem.but(noise_norm=None, lam=lam)


def fitting(rng, family, count, **shape):
    A, B, _ = family(rng, count, **shape)
    return Batch(A, B, None, {"lam": 0, "nonneg": True})


DICTIONARIES = {
    "8 x 8, 256 cosines": partial(coding, count=10_000),
    "8 x 8, 256 patches": partial(coding, count=10_000, learned=True),
    "16 x 16, 1024 cosines": partial(coding, count=1000, side=16, atoms=1024),
}

CODINGS = {f"λ = {lam}": partial(coded_at, lam=lam) for lam in (0.15, 0.05, 0.015)}

FITS = {
    "relaxometry, 32 x 60": lambda rng: fitting(rng, pixels.relaxometry, 10_000),
    "relaxometry, 64 x 120": lambda rng: fitting(
        rng, pixels.relaxometry, 10_000, echoes=64, decays=120
    ),
    "unmixing, 200 x 12": lambda rng: fitting(rng, pixels.unmixing, 10_000, materials=12),
    "unmixing, 200 x 40": lambda rng: fitting(rng, pixels.unmixing, 10_000),
    "unmixing, 200 x 500": lambda rng: fitting(rng, pixels.unmixing, 1000, materials=500),
}

PIXELS = {
    "patches, lam": lambda rng: coded_at(coding(rng, 1000), 0.05),
    "patches, noise_norm": lambda rng: coding(rng, 1000),
    "relaxometry": lambda rng: fitting(rng, pixels.relaxometry, 1000),
    "unmixing": lambda rng: fitting(rng, pixels.unmixing, 1000),
}

# About the largest correlation of the decays' noise, so far below it that x fits the noise, and
# the two ways to leave it to lbfw.
DECAY_LAMS = 0.05, 0.004, "auto", "shared"


#: Solves that are long enough for a second core to matter.
LARGE = {
    "exact, 600 x 2000": lambda rng: exact_gaussian(rng, 600, 2000),
    "exact, 1200 x 4000": lambda rng: exact_gaussian(rng, 1200, 4000),
    "exact, 4000 x 12000": lambda rng: exact_gaussian(rng, 4000, 12000),
    "lasso, 3000 x 12000": lambda rng: gaussian_lasso(rng, 3000, 12000, 0.02),
    "lasso, 100000 x 400": lambda rng: gaussian_lasso(rng, 100_000, 400, 0.001),
    "complex blur, 400 x 1000": lambda rng: in_ball(
        rng, measured.dense_answers(rng, "blur_matrix", 1000)[1]
    ),
    "sparse matrix, 500,000 unknowns": lambda rng: noisy(rng, "sparse_matrix", 500_000),
    "partial DCT, 2²⁰": lambda rng: noisy(rng, "partial_dct", 2**20),
    "deblurring, 256²": lambda rng: noisy(rng, "deblurring", 256**2),
    "deblurring, 1024²": lambda rng: noisy(rng, "deblurring", 1024**2).but(tol=1e-2),
    "Fourier lines, 512²": lambda rng: noisy(rng, "fourier_lines", 512**2),
    "spectrum, 2¹⁸": lambda rng: noisy(rng, "oversampled_spectrum", 2**18).but(tol=1e-2),
    "STORM frame": lambda rng: instruments.localise(instruments.blinking_frame(rng, 256)[0]),
    "total variation, 96³": double_volume,
    "20,000 patches": lambda rng: coded_at(coding(rng, 20_000), 0.05),
}


#: Every family, by name.
CASES = {
    # Exact data
    "gaussian": Family(grid("{}", table_1, rows_of("gaussian"))),
    "dct": Family(grid("{}", table_1, rows_of("dct"))),
    "hard": HARD,
    "small_hard": Family(grid("{}", hard, FAMILIES, [512])),
    "camera": Family({"camera": camera}, after=HARD),
    "images": Family(grid("{}", sensed_image, ["photograph", "dft", "hadamard"])),
    "sensors": sensors(),
    # Noisy data
    "operators": NOISY,
    "small_operators": Family(grid("{}", noisy, OPERATORS, [4096])),
    "matrices": Family(
        grid("{}, λ = {}", matrix_lasso, MATRICES, SHARES),
        {"lam": as_drawn, "noise_norm": with_noise_norm},
        in_one_stream=True,
        after=NOISY,
    ),
    "small_matrices": Family(grid("{}", matrix_lasso, MATRICES, [0.03], [2000])),
    "tall": Family(
        grid("{0[0]} x {0[1]}, correlation {1}", tall, TALL_SHAPES, (0, 0.9)),
        {f"λ = {share}": partial(lasso, share=share) for share in SHARES} | {"path": path},
        in_one_stream=True,
    ),
    "awkward": Family(AWKWARD),
    "large": Family(LARGE),
    # Unknown noise
    "validation": Family(grid("{}", regression, MATRICES, [1000]), {"": automatic}),
    "paths": Family(grid("{}", regression, MATRICES, [2500]), {"": path}),
    "regressions": Family(
        grid("{}, {}", regressions.small, regressions.SMALL, regressions.MODELS[::2])
    ),
    "denoise": Family(
        grid("{}", noisy, OPERATORS, [4096]) | grid("{}", noisy, ["dense_matrix"], [1500]),
        {"": denoised},
        in_one_stream=True,
    ),
    "table_2": Family(
        grid("{}", table_2, ["gaussian", "dct"]),
        {"given": as_drawn, "estimated": partial(Problem.but, noise_std=None)},
    ),
    "unknown_noise": Family(
        grid("{}", noisy, ["partial_dct", "deconvolution", "dense_matrix"], [2048]),
        {"auto": automatic, "denoise": denoised, "path": partial(path, first=1, count=20)},
    ),
    # Penalties
    "penalties": Family(grid("{}, noise {}", penalties.penalised, penalties.KINDS, (0, 0.03))),
    "joint": Family(
        grid(
            "{0[0]} x {0[1]}, {0[2]} channels, {1:.0%} noise",
            joint,
            [(100, 400, 4), (300, 2000, 10)],
            (0, 0.05),
        )
    ),
    "groups": Family(
        grid("{}, correlation {}, λ = {}", group_lasso, ("groups", "joint"), (0, 0.9), (0.1, 0.02))
    ),
    "variation": pictures(),
    "small_variation": Family(
        {
            "picture": lambda rng: variation.denoising(rng, measured.photograph(rng, 512**2)),
            "volume": lambda rng: variation.denoising(rng, variation.balls(rng, 96)),
            "blurred_volume": lambda rng: variation.deblurring(rng, variation.balls(rng, 48)),
            "tomography": partial(variation.tomography, side=128),
            "trend": partial(variation.trend, size=20_000),
        }
    ),
    "beams": Family(
        {
            "fan": partial(variation.diverging, beam="fan", side=128),
            "cone": partial(variation.diverging, beam="cone", side=24),
        }
    ),
    "large_beams": Family(
        {"cone, 128³": partial(variation.diverging, beam="cone", side=128)},
        {"float64": as_drawn, "float32": variation.in_single},
    ),
    "reconstructions": RECONSTRUCTIONS,
    "full_size": FULL_SIZE,
    "smoothing": Family(
        grid("contrast {}", of_contrast, (1.0, 0.03)),
        SMOOTHINGS,
        in_one_stream=True,
        after=FULL_SIZE,
    ),
    "anisotropic": Family(
        {
            "512 x 512, λ = 0.1": partial(anisotropic, index=0, lam=0.1),
            "512 x 512, λ = 0.5": partial(anisotropic, index=1, lam=0.5),
            "128 x 128 x 128, λ = 0.1": partial(anisotropic, index=2, lam=0.1),
        }
    ),
    "trends": TRENDS,
    "long_trends": Family(trends(1_000_000), in_one_stream=True, after=TRENDS),
    "structured": Family(
        grid("draw {}", lambda rng, index: structured.draw(rng, index)[1], range(10))
    ),
    "models": Family(models.DRAWS),
    # Losses, bounds and sums
    "losses": Family(losses.DRAWS),
    "squares": SQUARES,
    "no_penalty": Family(
        grid("{}, noise {}", fits.regression, fits.MATRICES, (0.1, 0)), fits.FORMS
    ),
    "scans": Family(
        grid("{0[0]}², {0[1]} views", lambda rng, size: fits.scan(rng, *size), fits.SCANS),
        {f"λ = {lam}": partial(Problem.but, lam=lam) for lam in (1e-4, 0)},
    ),
    "huber": HUBER,
    "l1": robust("l1", after=HUBER),
    "stars": STARS,
    "spoilt": SPOILT,
    "sound": Family({"notes": lambda rng: to_clip(losses.notes(rng))}, CLIPPINGS, after=SPOILT),
    "options": options.FAMILY,
    "instruments": Family(instruments.DRAWS),
    # Batches
    "batches": Family(grid("{}", exact_batch, ["gaussian", "dct"])),
    "pixels": Family(PIXELS),
    "coding": Family(DICTIONARIES, CODINGS | {"noise_norm": as_drawn}, in_one_stream=True),
    "fitting": Family(FITS, in_one_stream=True),
    "decays": Family(
        {"decays, 54 x 512": lambda rng: instruments.spectra(*instruments.decays(rng))},
        {f"λ = {lam}": partial(Problem.but, lam=lam) for lam in DECAY_LAMS},
    ),
}
