"""Sections 3 and 4: the iteration stagnates before each new spike, and kicking skips the wait."""

import lbfw
from asv_benchmarks.benchmarks.families import some_rows, spikes
from asv_benchmarks.benchmarks.paper_problems import relative_error
from asv_benchmarks.paper import drawing
from asv_benchmarks.paper.method import to_residual
from asv_benchmarks.timing import markdown

TITLE = "Stagnation"
CASES = "without kicking", "with kicking"
TRIALS = 1

# The paper gives only the five spikes. The larger μ is, the longer each stagnation lasts.
N = 200
M = 60
MU = 20.0
RESIDUAL = 1e-5


def trial(case, rng):
    x = spikes(rng, N, 5)
    A = lbfw.operator("dct", shape=N, rows=some_rows(rng, N, M))
    b = A @ x
    return x, b, to_residual(A, b, MU, RESIDUAL, kick=case == "with kicking")


def report(results, folder):
    figure, (left, *curves) = drawing.panels(f"Five spikes, DCT {M} x {N}, μ = {MU:g}", 1, 3)
    curves[1].sharex(curves[0])
    lines = []
    for axes, (case, [(x, b, result)]) in zip(curves, results.items(), strict=True):
        drawing.convergence(axes, result, b, f"{case.capitalize()}: {result.nit} iterations")
        lines.append([case, result.nit, f"{relative_error(result.x, x):.1e}"])
    drawing.compare(left, x, result.x, title="Signal", xlim=(0, N))
    table = markdown(["five spikes", f"iterations to residual {RESIDUAL:g}", "error"], lines)
    return f"{table}\n\n{drawing.save(figure, folder, 'stagnation')}"
