"""Table 2 and its figure: stopping early on noisy data, and what `denoise` adds."""

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.paper_problems import (
    ROWS,
    add_noise,
    oracle,
    planted,
    relative_error,
)
from asv_benchmarks.paper import drawing
from asv_benchmarks.paper.method import MOST_NOISY_ITERATIONS, to_noise
from asv_benchmarks.timing import markdown

TITLE = "Table 2"
CASES = ROWS
TRIALS = 10

# The paper gives no μ here. This one gives about its printed errors.
MU = 10.0

# The row of the paper's figure, and how many of its measurements can be told apart in a panel.
DRAWN = ROWS[9]
SHOWN = 150


def trial(row, rng):
    A, x, _ = planted(row, rng, orthonormal=True)
    clean = A @ x
    b, std = add_noise(clean, row.snr, rng)
    early = to_noise(A, b, MU, std)
    estimates = early.x, lbfw.denoise(A, b, std).x, lbfw.denoise(A, b).x, oracle(A, b, x)
    return {
        "iterations": early.nit,
        "errors": [relative_error(each, x) for each in estimates],
        "signals": (clean, b, x, *estimates[:2]) if row == DRAWN else None,
    }


def line(row, trials):
    iterations = np.array([each["iterations"] for each in trials])
    *errors, yardstick = np.mean([each["errors"] for each in trials], axis=0)
    return [
        row,
        f"{row.snr:.2f}",
        f"{iterations.mean():.0f} ({row.noisy_iterations})",
        f"{np.sum(iterations >= MOST_NOISY_ITERATIONS)}/{len(trials)}",
        f"{errors[0]:.4f} ({row.noisy_error:.4f})",
        *(f"{error / yardstick:.2f}" for error in errors),
    ]


def draw(outcome):
    clean, b, x, early, denoised = outcome["signals"]
    figure, axes = drawing.panels(f"Noisy recovery: {DRAWN}, SNR {DRAWN.snr} dB", 1, 3)
    title = f"The first {SHOWN} measurements"
    drawing.compare(axes[0], clean[:SHOWN], b[:SHOWN], ("clean", "noisy"), title=title)
    title = f"Early stop: {outcome['iterations']} iterations, error {outcome['errors'][0]:.4f}"
    drawing.compare(axes[1], x, early, title=title)
    drawing.compare(axes[2], x, denoised, title=f"denoise: error {outcome['errors'][1]:.4f}")
    return figure


def report(results, folder):
    header = ["A", "SNR, dB", "iterations (paper)", "at the limit", "error (paper)"]
    header += ["× oracle: early stop", "`denoise`, noise given", "noise estimated"]
    table = markdown(header, [line(*item) for item in results.items()])
    return f"{table}\n\n{drawing.save(draw(results[DRAWN][0]), folder, 'noisy')}"
