"""Section 5.3: spikes whose sizes span ten decades, without noise and with it."""

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.paper_problems import add_noise, dynamic_range, relative_error
from asv_benchmarks.paper import drawing
from asv_benchmarks.paper.method import to_noise, to_residual
from asv_benchmarks.timing import markdown

# For each SNR in dB, the size of the entries that the paper calls well recovered.
PRINTED = {118: 1e4, 97: 1e5, 49: 1e7}

TITLE = "Dynamic range"
CASES = None, *PRINTED
TRIALS = 10

# The paper's threshold and relative residual, and the iterations that it claims to stay under.
MU = 1e10
RESIDUAL = 1e-11
CLAIMED = 300


def trial(snr, rng):
    A, x = dynamic_range(rng)
    if snr is not None:
        b, std = add_noise(A @ x, snr, rng)
        return x, to_noise(A, b, MU, std), lbfw.denoise(A, b, std)
    b = A @ x
    errors = []
    result = to_residual(
        A, b, MU, RESIDUAL, callback=lambda step: errors.append(relative_error(step.x, x))
    )
    return x, result, b, errors


def largest_lost(estimate, x):
    """The size of the largest spike that is off by more than half of itself."""
    return np.max(np.abs(x), where=np.abs(estimate - x) > np.abs(x) / 2, initial=0.0)


def magnitudes(axes, x, estimate, title):
    """A logarithmic axis shows at once all the decades that the paper zooms in on."""
    drawing.compare(axes, np.abs(x), np.abs(estimate), title=title, yscale="log", ylabel="|x|")


def report_exact(trials, folder):
    x, result, b, errors = trials[0]
    figure, axes = drawing.panels("Dynamic range without noise", 2, 2)
    drawing.compare(axes[0], x, result.x, title="Signal")
    magnitudes(axes[1], x, result.x, "The same on a logarithmic axis")
    drawing.convergence(axes[2], result, b, f"Residual: {result.nit} iterations")
    axes[3].semilogy(np.arange(len(errors)) + 1, errors, color=drawing.FOUND)
    axes[3].set(title="Error", xlabel="iteration", ylabel="relative error")

    counts = np.array([result.nit for _, result, *_ in trials])
    line = [
        f"{counts.mean():.0f}",
        f"{counts.min()} to {counts.max()}",
        f"{np.sum(counts < CLAIMED)}/{counts.size}",
        f"{np.mean([errors[-1] for *_, errors in trials]):.1e}",
    ]
    header = [f"iterations to residual {RESIDUAL:g}", "range", f"under {CLAIMED}", "error"]
    return markdown(header, [line]), drawing.save(figure, folder, "dynamic_range")


def noisy_line(snr, trials):
    cells = [snr, f"{PRINTED[snr]:.0e}", f"{np.mean([each[1].nit for each in trials]):.0f}"]
    for method in (1, 2):
        pairs = [(each[method].x, each[0]) for each in trials]
        cells.append(f"{np.mean([relative_error(*pair) for pair in pairs]):.1e}")
        cells.append(f"{np.median([largest_lost(*pair) for pair in pairs]):.1e}")
    return cells


def report_noisy(results, folder):
    figure, panels = drawing.panels("Dynamic range with noise: the paper's early stop", 1, 3)
    for axes, snr in zip(panels, PRINTED, strict=True):
        x, early, _ = results[snr][0]
        axes.axhline(PRINTED[snr], color="grey", linestyle=":", label="recovered in the paper")
        magnitudes(axes, x, early.x, f"SNR {snr} dB: error {relative_error(early.x, x):.1e}")
    header = ["SNR, dB", "recovered in the paper", "iterations", "error", "largest spike lost"]
    header += ["`denoise`: error", "largest spike lost"]
    table = markdown(header, [noisy_line(snr, results[snr]) for snr in PRINTED])
    return table, drawing.save(figure, folder, "dynamic_range_noisy")


def report(results, folder):
    return "\n\n".join([*report_exact(results[None], folder), *report_noisy(results, folder)])
