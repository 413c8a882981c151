"""Section 5.4: two sinusoids from some of their samples, in huge noise."""

from typing import NamedTuple

import numpy as np

import lbfw
from asv_benchmarks.benchmarks.families import some_rows
from asv_benchmarks.benchmarks.paper_problems import (
    SINUSOIDS,
    add_noise,
    greedy_frequencies,
    sinusoids,
)
from asv_benchmarks.paper import drawing
from asv_benchmarks.paper.method import to_noise
from asv_benchmarks.timing import markdown

TITLE = "Sinusoids"
CASES = SINUSOIDS
TRIALS = 100

METHODS = "the paper's method", "`denoise(sparsity=4)`", "greedy reference"

# Samples in the two views of the recovered signal; all of them would merge into a band.
SHOWN = 150
CLOSE = 30


class Outcome(NamedTuple):
    right: list  # for each of METHODS, whether it found both frequencies
    clean: np.ndarray
    noisy: np.ndarray
    spectrum: np.ndarray  # by the paper's method


def trial(setting, rng):
    share, snr = setting
    clean, frequencies = sinusoids(rng)
    noisy, std = add_noise(clean, snr, rng)
    rows = some_rows(rng, clean.size, round(share * clean.size))
    A = lbfw.operator("dft", shape=clean.size, rows=rows, inverse=True)
    b = noisy[rows]
    spectrum = to_noise(A, b, None, std).x.copy()
    spectrum[np.argsort(np.abs(spectrum))[:-4]] = 0
    denoised = lbfw.denoise(A, b, std, sparsity=4).x
    found = np.flatnonzero(spectrum), np.flatnonzero(denoised), greedy_frequencies(A, b)
    return Outcome([set(each) == frequencies for each in found], clean, noisy, spectrum)


def draw(share, snr, trials):
    """Like the paper, show a success: the first, if there is one."""
    right, clean, noisy, spectrum = max(trials, key=lambda each: each.right[0])
    rate = f"{sum(each.right[0] for each in trials)} of {len(trials)} trials"
    figure, axes = drawing.panels(
        f"{share:.0%} of the samples, SNR {snr:.1f} dB: both frequencies found in {rate}"
        + (", this one included" if right[0] else ""),
        2,
        2,
    )
    true = np.abs(np.fft.fft(clean, norm="ortho"))
    true[true < 1e-9 * true.max()] = 0  # rounding
    drawing.compare(axes[1], true, np.abs(spectrum), title="Spectrum", xlabel="frequency")
    top = 1.1 * max(true.max(), np.abs(spectrum).max())
    axes[1].set(xlim=(0, clean.size), ylim=(0, top), ylabel="magnitude")
    recovered = np.fft.ifft(spectrum, norm="ortho").real
    for panel, other, label, title, width in (
        (axes[0], noisy, "noisy", "Signal in noise", 0.4),
        (axes[2], recovered[:SHOWN], "recovered", f"The first {SHOWN} samples", 0.8),
        (axes[3], recovered[:CLOSE], "recovered", "Close-up", 1.2),
    ):
        panel.plot(other, color=drawing.FOUND, linewidth=2.5 * width, label=label)
        panel.plot(clean[: other.size], color=drawing.TRUE, linewidth=width, label="true")
        panel.set(title=title, xlabel="sample")
        drawing.legend(panel)
    return figure


def report(results, folder):
    lines = []
    pictures = []
    for (share, snr), trials in results.items():
        successes = np.sum([each.right for each in trials], axis=0)
        lines.append([f"{share:.0%}", f"{snr:.1f}", *(f"{n}/{len(trials)}" for n in successes)])
        name = f"sinusoids_{100 * share:.0f}"
        pictures.append(drawing.save(draw(share, snr, trials), folder, name))
    return "\n\n".join([markdown(["samples", "SNR, dB", *METHODS], lines), *pictures])
