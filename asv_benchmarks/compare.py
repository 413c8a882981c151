"""Time this checkout's side of every race beside another checkout's.

Run ``python -m asv_benchmarks.compare OTHER [race ...]`` with lbfw-wavelets, lbfw-hadamard and
lbfw-lowrank. OTHER is a folder such as ``git worktree add`` makes. Each checkout has a process of
its own, and the two take turns on every problem, so that the machine's drift hits both alike.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pywt

import lbfw
from asv_benchmarks.benchmarks import instruments, measured, paper_problems, penalties
from asv_benchmarks.benchmarks.families import FAMILIES, some_rows
from asv_benchmarks.benchmarks.variation import balls
from asv_benchmarks.benchmarks.variation import denoising as noisy
from asv_benchmarks.timing import geometric_mean, markdown, milliseconds, timed

HERE = Path(__file__).parents[1]

# A turn repeats a quick call for about this many seconds, and takes the least time.
TURN_SECONDS = 0.06

# Each race is a generator of labels and calls.


def table_1(kind, rng):
    for row in paper_problems.ROWS:
        if row.kind == kind:
            A, x, _ = paper_problems.planted(row, rng)
            yield str(row), partial(lbfw.solve, A, A @ x, tol=3e-5)


def hard(rng):
    for name, family in FAMILIES.items():
        A, x = family(rng, 1000)
        yield name, partial(lbfw.solve, A, A @ x, tol=1e-6)
    rows = some_rows(rng, 1024, 400)
    A = lbfw.operator("dct", shape=1024, rows=rows, inverse=True)
    yield "ECG", partial(lbfw.solve, A, pywt.data.ecg()[rows].astype(float), tol=1e-6)


def images(rng):
    image = measured.photograph(rng, 65536)
    mask = rng.random(image.shape) < 0.4
    A = lbfw.operator("dct", shape=image.shape, rows=mask, inverse=True)
    yield "photograph", partial(lbfw.solve, A, image[mask])
    basis = lbfw.operator("wavelet", shape=image.shape, inverse=True)
    for name, rows in (("dft", measured.radial_lines(256, 80)), ("hadamard", mask)):
        sensor = lbfw.operator(name, shape=image.shape, rows=rows)
        yield name, partial(lbfw.solve, sensor @ basis, sensor @ image.ravel(), real=True)


def operators(rng):
    for name, family in measured.OPERATORS.items():
        case = family(rng, 65536)
        b, noise = case.measure(rng)
        solve = partial(lbfw.solve, case.A, b, nonneg=case.nonneg)
        yield f"{name}, noise_norm", partial(solve, noise_norm=noise)
        lam = solve(noise_norm=noise, tol=1e-2).lam
        yield f"{name}, lam", partial(solve, lam=float(f"{lam:.1e}"))


def regressions(rng, size):
    for name, family in measured.MATRICES.items():
        case = family(rng, size)
        b = case.measure(rng)[0]
        yield name, case.A, b, np.abs(case.A.T @ b).max()


def matrices(rng):
    for name, A, b, largest in regressions(rng, 5000):
        for share in (0.1, 0.01):
            penalised = partial(lbfw.solve, A, b, lam=share * largest)
            yield f"{name}, lam {share}", penalised
            noise = penalised().residual_norm
            yield f"{name}, noise_norm {share}", partial(lbfw.solve, A, b, noise_norm=noise)


def joint(rng):
    for shape, channels in (((100, 400), 4), ((300, 2000), 10)):
        for noise in (0, 0.05):
            A, _, B, size = penalties.row_sparse(rng, shape, channels, noise)
            yield f"{shape}, {noise}", partial(lbfw.solve, A, B, penalty="joint", noise_norm=size)


def groups(rng):
    tens = lbfw.penalty("group", groups=np.arange(5000) // 10)
    for penalty, shape, channels in ((tens, (500, 5000), 1), ("joint", (300, 2000), 10)):
        for correlation in (0, 0.9):
            run = 10 // channels
            A, _, b, _ = penalties.row_sparse(rng, shape, channels, 0.2, correlation, run)
            largest = np.linalg.norm((A.T @ b).reshape(-1, 10), axis=1).max()
            for share in (0.1, 0.02):
                call = partial(lbfw.solve, A, b.squeeze(), penalty=penalty, lam=share * largest)
                yield f"{shape}, {correlation}, {share}", call


def variation(rng):
    for name, family in measured.PICTURES.items():
        case = family(rng, 65536)
        b, noise = case.measure(rng)
        for isotropic in (True,) if name == "denoising" else (True, False):
            penalty = lbfw.penalty("tv", isotropic=isotropic)
            solve = partial(lbfw.solve, case.A, b, penalty=penalty, real=True)
            lam = float(f"{solve(noise_norm=noise, tol=1e-2).lam:.1e}")
            label = name if isotropic else f"{name}, anisotropic"
            yield label, partial(solve, lam=lam, tol=1e-3)


def smoothing(rng):
    """Total variation denoising at full size, and then at all λ on a clear and a faint picture."""
    for x in (measured.photograph(rng, 512**2), balls(rng, 128)):
        case = noisy(rng, x)
        yield f"{x.shape}", partial(lbfw.solve, None, case.b, **case.options)
    for contrast in (1.0, 0.03):
        b = noisy(rng, contrast * measured.photograph(rng, 256**2)).b
        for lam, tol in itertools.product((0.01, 0.1, 0.3, 1, 3, 10, 100), (1e-2, 1e-4, 1e-5)):
            call = partial(lbfw.solve, None, b.astype(float), penalty="tv", lam=lam, tol=tol)
            yield f"contrast {contrast}, λ = {lam}, tol {tol}", call


def other_penalties(rng):
    for name, case in penalties.CASES.items():
        A, x, penalty = case(rng)
        clean = A @ x
        for noise in (0, 0.03):
            error = rng.standard_normal(clean.shape)
            size = noise * np.linalg.norm(clean)
            b = clean + error * (size / np.linalg.norm(error))
            call = partial(lbfw.solve, A, b, penalty=penalty, noise_norm=size, real=True)
            yield f"{name}, {noise}", call


def instrument_models(rng):
    for name, build in instruments.builders(rng).items():
        yield name, build()


def validation(rng):
    for name, A, b, _ in regressions(rng, 1000):
        yield name, partial(lbfw.solve, A, b, lam="auto")


def paths(rng):
    for name, A, b, largest in regressions(rng, 2500):
        yield name, partial(lbfw.path, A, b, largest * np.geomspace(0.99, 0.01, 100))


def denoising(rng):
    for name, family in measured.OPERATORS.items():
        case = family(rng, 4096 if name != "dense_matrix" else 1500)
        yield name, partial(lbfw.denoise, case.A, case.measure(rng)[0], nonneg=case.nonneg)


RACES = {
    "gaussian": partial(table_1, "gaussian"),
    "dct": partial(table_1, "dct"),
    "hard": hard,
    "images": images,
    "operators": operators,
    "matrices": matrices,
    "joint": joint,
    "groups": groups,
    "variation": variation,
    "smoothing": smoothing,
    "penalties": other_penalties,
    "instruments": instrument_models,
    "validation": validation,
    "paths": paths,
    "denoise": denoising,
}


def turn(call):
    """Return the least time of a few calls, their products, and whether they succeed."""
    seconds, result = timed(call)
    repeats = min(int(TURN_SECONDS / seconds), 30)
    seconds = min([seconds, *(timed(call)[0] for _ in range(repeats))])
    products = int(np.sum(result.n_matvec + result.n_rmatvec))
    return {"seconds": seconds, "products": products, "success": bool(np.all(result.success))}


def serve(race, seed):
    """Take a turn for each line of input, on the next problem if the line says so."""
    warnings.simplefilter("ignore")
    problems = RACES[race](np.random.default_rng(seed))
    for line in sys.stdin:
        if line.strip() == "next":
            label, call = next(problems, (None, None))
        print(json.dumps(label and {"label": label, **turn(call)}), flush=True)


class Checkout:
    """A process that runs this checkout's races on the lbfw of a folder."""

    def __init__(self, folder, race, seed):
        program = (
            f"import sys; sys.path[:0] = {[str(folder), str(folder / 'plugins')]}; import lbfw; "
            f"sys.path.insert(0, {str(HERE)!r}); "
            f"from asv_benchmarks.compare import serve; serve({race!r}, {seed})"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"OPENBLAS_THREAD_TIMEOUT": "12"}  # or idle threads would spin
        self.process = subprocess.Popen(
            [sys.executable, "-c", program], text=True, env=environment, **pipes
        )

    def ask(self, command):
        print(command, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def heats(race, other, seed, rounds):
    """Yield, for each problem, the best turn of the other checkout and of this one."""
    both = [Checkout(folder, race, seed) for folder in (other, HERE)]
    with both[0].process, both[1].process:
        while all(first := [each.ask("next") for each in both]):
            turns = [first, *([each.ask("again") for each in both] for _ in range(rounds))]
            yield [min(own, key=lambda turn: turn["seconds"]) for own in zip(*turns, strict=True)]


def products_of(turn):
    return turn["products"] if turn["success"] else f"{turn['products']}, failed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("races", nargs="*", default=list(RACES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    header = ["other, ms", "this, ms", "ratio", "other's products", "this one's"]
    for race in options.races:
        lines = []
        ratios = []
        for other, this in heats(race, options.other.resolve(), options.seed, options.rounds):
            ratios.append(this["seconds"] / other["seconds"])
            times = [milliseconds(each["seconds"]) for each in (other, this)]
            counts = products_of(other), products_of(this)
            lines.append([this["label"], *times, f"{ratios[-1]:.2f}", *counts])
        print(markdown([race, *header], lines))
        print(f"Geometric mean of {race}: {geometric_mean(ratios):.2f}\n", flush=True)


if __name__ == "__main__":
    main()
