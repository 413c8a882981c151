"""Measure fan beams against parallel ones, and the memory of a cone-beam reconstruction.

The memory needs Linux, which lets a process reset its peak.
"""

from functools import partial

import lbfw
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.benchmarks.variation import diverging, in_single, orbit
from asv_benchmarks.scale import with_memory
from asv_benchmarks.timing import least_cpu_times, milliseconds, show

ROUNDS = 7


def fan_products(cases, views=90):
    lines = []
    for side in (64, 256, 512, 1024):
        x = cases.rng.random((side, side))
        y = cases.rng.random((views, side))
        geometry = orbit(side, views)
        parallel = lbfw.operator("radon", shape=x.shape, angles=geometry["angles"])
        fan = lbfw.operator("fan", shape=x.shape, **geometry)
        calls = [partial(A.matvec, x) for A in (parallel, fan)]
        calls += [partial(A.rmatvec, y) for A in (parallel, fan)]
        lines.append([f"{side} x {side}"])
        for theirs, ours in least_cpu_times(calls, ROUNDS).reshape(2, 2):
            lines[-1] += [milliseconds(ours), f"{ours / theirs:.2f}"]
    show([f"{views} views, in ms", "forward", "over radon", "adjoint", "over radon"], lines)


def cone_memory(cases):
    small = diverging(cases.rng, "cone", 48)
    for problem in (small, in_single(small)):  # so that nothing is compiled later
        problem.proven()
    lines = []
    for name, problem in cases.of("large_beams"):
        seconds, extra, result = with_memory(problem.proven)
        figures = (
            f"{seconds:.0f}",
            f"{problem.error(result):.3f}",
            f"{extra / result.x.nbytes:.1f}",
        )
        lines.append([name, products(result), *figures])
    show(["", "products", "seconds", "error", "peak, in copies of x"], lines)


TABLES = fan_products, cone_memory
