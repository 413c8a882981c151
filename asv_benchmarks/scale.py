"""Measure lbfw against itself: growth with n, memory, many columns, complex data, and start-up.

It needs Linux, which lets a process reset its peak memory. The tables draw from one generator, so
their data are those of the docs when all run.
"""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.cases import in_ball, moon, with_noise_norm
from asv_benchmarks.benchmarks.families import FAMILIES, some_rows, spikes
from asv_benchmarks.benchmarks.measured import dense_answers
from asv_benchmarks.benchmarks.startup import EIGHT_KINDS, FIRST_LASSO, FIRST_SOLVE
from asv_benchmarks.timing import best_time, best_times, markdown, milliseconds, timed


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def with_memory(call):
    """Return the seconds and the extra bytes that a call takes, and its result."""
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    seconds, result = timed(call)
    return seconds, resident("VmHWM") - before, result


def measured(A, b):
    """Return the seconds and the extra bytes that a solve takes."""
    seconds, extra, result = with_memory(partial(lbfw.solve, A, b))
    assert result.success
    return seconds, extra


def partial_dct(rng, n, m=None):
    return lbfw.operator("dct", shape=n, rows=some_rows(rng, n, m or n // 2))


def growth(cases):
    rng = cases.rng
    lines = []
    for n in (10**4, 10**5, 10**6, 10**7):
        A = partial_dct(rng, n)
        b = A @ spikes(rng, n, n // 20)
        _, extra = measured(A, b)
        seconds, _ = measured(A, b)
        vectors = f"{extra / (8 * n):.0f}" if n >= 10**6 else ""
        lines.append([n, f"{seconds:.3g}", f"{1e9 * seconds / (n * np.log2(n)):.0f}", vectors])
    print(markdown(["n", "seconds", "ns / n log₂ n", "peak, in vectors of length n"], lines))


def dense_memory(cases):
    rng = cases.rng
    for count, kind in ((200, "sparse"), (1000, "too dense to recover")):
        small = rng.standard_normal((300, 1000))
        A = rng.standard_normal((2000, 8000))
        # So that nothing is compiled later.
        lbfw.solve(small, small @ spikes(rng, 1000, count // 7))
        _, extra = measured(A, A @ spikes(rng, 8000, count))
        print(f"Dense A of {A.nbytes / 1e6:.0f} MB, x {kind}: {extra / A.nbytes:.2f} of its size")


def one_by_one(A, B):
    return [lbfw.solve(A, b) for b in B.T]


def many_columns(cases):
    rng = cases.rng
    batches = {
        "Gaussian 156 x 1000": (rng.standard_normal((156, 1000)), 20, 3000),
        "DCT 2000 x 4000": (partial_dct(rng, 4000), 200, 2000),
        "DCT 1400 x 4096": (partial_dct(rng, 4096, 1400), 80, 200),
        "blur 200 x 500": (FAMILIES["blur"](rng, 500)[0], 10, 1000),
    }
    for name, (A, count, columns) in batches.items():
        B = A @ np.column_stack([spikes(rng, A.shape[1], count) for _ in range(columns)])
        loop, batch = best_times([partial(one_by_one, A, B), partial(lbfw.solve_many, A, B)])
        print(f"solve_many, {columns} columns, {name}: {loop / batch:.2f} times a loop")


def time_to_prove(rng, case, noise):
    problem = in_ball(rng, case, noise)
    return min(timed(problem.proven)[0] for _ in range(2))


def complex_answers(cases, draws=3):
    """Give the median time of the complex problems, and the range of that over the real ones'."""
    rng = cases.rng
    lines = []
    for name in ("too_dense", "correlated", "blur_matrix", "ricker"):
        pairs = [dense_answers(rng, name, 1000) for _ in range(draws)]
        lines.append(["{}, {} x {}".format(name.replace("_", " "), *pairs[0][0].A.shape)])
        for noise in (0.0, 1e-3):
            real, turned = np.transpose([[time_to_prove(rng, c, noise) for c in p] for p in pairs])
            ratios = turned / real
            lines[-1] += [milliseconds(np.median(turned)), f"{min(ratios):.0f}–{max(ratios):.0f}"]
    print(markdown(["times in ms", "exact", "over real", "0.1% noise", "over real"], lines))


def two_forms(cases):
    penalised = moon(cases.rng)
    forms = {"lam": penalised.solve, "noise_norm": with_noise_norm(penalised).solve}
    for (form, call), seconds in zip(forms.items(), best_times(forms.values()), strict=True):
        print(f"The blurred moon with {form} takes {call().nit} steps, {1e3 * seconds:.0f} ms")


def run_python(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)


def start_up():
    programs = {
        "import, and a lasso on a matrix": FIRST_LASSO,
        "import, and an exact solve on a partial DCT": FIRST_SOLVE,
        "import, and eight kinds of call": EIGHT_KINDS,
        "`import numba, scipy` alone": "import numba, scipy",
    }
    lines = []
    for name, code in programs.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(run_python, code, cache)
            cold = timed(run)[0]
            lines.append([name, f"{cold:.1f}", f"{best_time(run, seconds=5, most=8):.1f}"])
    print(markdown(["a new process, in seconds", "empty cache", "full cache"], lines))


TABLES = dense_memory, growth, many_columns, complex_answers, two_forms, start_up
