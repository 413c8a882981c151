"""Table 1: basis pursuit on exact data."""

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.paper_problems import ROWS, planted, relative_error
from asv_benchmarks.paper.method import to_residual
from asv_benchmarks.timing import markdown

TITLE = "Table 1"
CASES = ROWS
TRIALS = 10

# The paper's threshold, and its relative residual.
MU = 1.0
RESIDUAL = 1e-5


def trial(row, rng):
    A, x, _ = planted(row, rng, orthonormal=True)
    paper = to_residual(A, A @ x, MU, RESIDUAL)
    if row.kind == "gaussian":
        A = rng.standard_normal(A.shape)
    ours = lbfw.solve(A, A @ x, tol=RESIDUAL)
    return [
        (paper.nit, relative_error(paper.x, x), paper.success),
        (ours.n_matvec + ours.n_rmatvec, relative_error(ours.x, x), ours.success),
    ]


def line(row, trials):
    paper, ours = np.transpose(trials, (1, 2, 0))
    iterations, errors, proven = paper
    products, solve_errors, solve_proven = ours
    return [
        row,
        f"{iterations.mean():.0f} ({row.iterations})",
        f"{iterations.mean() / row.iterations:.2f}",
        f"{errors.mean():.1e} ({row.error:.1e})",
        f"{np.median(errors):.1e}",
        f"{proven.sum():.0f}/{len(trials)}",
        f"{products.mean():.0f}",
        f"{solve_errors.mean():.1e}",
        f"{solve_proven.sum():.0f}/{len(trials)}",
    ]


def report(results, folder):
    header = ["A", "iterations (paper)", "ratio", "error (paper)", "median error", "proven"]
    header += ["`solve`: products", "error", "proven"]
    return markdown(header, [line(*item) for item in results.items()])
