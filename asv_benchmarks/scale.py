"""Measure lbfw against itself: growth with n, memory, many columns, and start-up.

Run ``python -m asv_benchmarks.scale`` on Linux, which lets a process reset its peak memory.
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
from asv_benchmarks.benchmarks.families import FAMILIES, some_rows, spikes
from asv_benchmarks.timing import best_time, markdown, timed

FIRST_SOLVE = """
import numpy as np, lbfw
A = lbfw.operator("dct", shape=4000, rows=np.random.default_rng(0).permutation(4000)[:2000])
assert lbfw.solve(A, A @ (np.arange(4000) % 97 == 3)).success
"""


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def measured(A, b):
    """Return the seconds and the extra bytes that a solve takes."""
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    seconds, result = timed(partial(lbfw.solve, A, b))
    assert result.success
    return seconds, resident("VmHWM") - before


def partial_dct(rng, n):
    return lbfw.operator("dct", shape=n, rows=some_rows(rng, n, n // 2))


def growth(rng):
    lines = []
    for n in (10**4, 10**5, 10**6, 10**7):
        A = partial_dct(rng, n)
        b = A @ spikes(rng, n, n // 20)
        (_, extra), (seconds, _) = measured(A, b), measured(A, b)
        vectors = f"{extra / (8 * n):.0f}" if n >= 10**6 else ""
        lines.append([n, f"{seconds:.3g}", f"{1e9 * seconds / (n * np.log2(n)):.0f}", vectors])
    print(markdown(["n", "seconds", "ns / n log₂ n", "peak, in vectors of length n"], lines))


def dense_memory(rng):
    for count, kind in ((200, "sparse"), (1000, "too dense to recover")):
        small, A = rng.standard_normal((300, 1000)), rng.standard_normal((2000, 8000))
        # So that nothing is compiled later.
        lbfw.solve(small, small @ spikes(rng, 1000, count // 7))
        _, extra = measured(A, A @ spikes(rng, 8000, count))
        print(f"Dense A of {A.nbytes / 1e6:.0f} MB, x {kind}: {extra / A.nbytes:.2f} of its size")


def many_columns(rng):
    cases = {
        "Gaussian 156 x 1000": (rng.standard_normal((156, 1000)), 20, 3000),
        "DCT 2000 x 4000": (partial_dct(rng, 4000), 200, 2000),
        "blur 200 x 500": (FAMILIES["blur"](rng, 500)[0], 10, 1000),
    }
    for name, (A, count, columns) in cases.items():
        B = A @ np.column_stack([spikes(rng, A.shape[1], count) for _ in range(columns)])
        loop = best_time(lambda A=A, B=B: [lbfw.solve(A, b) for b in B.T])
        ratio = loop / best_time(partial(lbfw.solve_many, A, B))
        print(f"solve_many, {columns} columns, {name}: {ratio:.2f} times a loop")


def start_up():
    with tempfile.TemporaryDirectory() as cache:

        def run(code):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], check=True, env=environment)

        print(f"First solve ever: {timed(partial(run, FIRST_SOLVE))[0]:.1f} s")
        for code in (FIRST_SOLVE, "import numba, scipy.fft", "import numba, scipy"):
            name = "Import and first solve" if code is FIRST_SOLVE else code
            print(f"{name}: {best_time(partial(run, code), seconds=5, most=8):.2f} s")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for part in (dense_memory, growth, many_columns):
        part(generator)
    start_up()
