"""Recover an electrocardiogram from a third of its samples.

Needs lbfw, Matplotlib and PyWavelets, and no other file.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pywt
from scipy.interpolate import CubicSpline

import lbfw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="compare on 5 draws, not 40")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the picture")
args = parser.parse_args()

ecg = pywt.data.ecg().astype(float)
n = ecg.size
t = np.arange(ecg.size)

# Slow waves are a few cosines and a heartbeat's spike is a few narrow bumps; neither set alone
# makes the whole sparse. The factor gives a bump unit norm, and fast cosines cost more.
width = 3
cosines = lbfw.operator("dct", shape=n, inverse=True)
bumps = lbfw.operator("blur", shape=n, width=width) * (4 * np.pi * width**2) ** 0.25
atoms = lbfw.hstack([cosines, bumps])
weights = np.concatenate([0.5 + t / 100, np.ones(n)])


def recover(kept):
    """Return lbfw's result, and each method's signal."""
    result = lbfw.solve(atoms[kept], ecg[kept], weights=weights)
    signals = {
        "lbfw": atoms @ result.x,
        "linear interpolation": np.interp(t, kept, ecg[kept]),
        "cubic interpolation": CubicSpline(kept, ecg[kept])(t.clip(kept[0], kept[-1])),
    }
    return result, signals


def error(signal):
    return np.linalg.norm(signal - ecg) / np.linalg.norm(ecg - ecg.mean())


# Much depends on whether the samples hit the spikes, so one draw would not be a fair comparison.
rng = np.random.default_rng(0)
draws = [np.sort(rng.choice(n, n // 3, replace=False)) for _ in range(5 if args.small else 40)]
kept = draws[0]
print(f"{kept.size} of {n} samples; compiled operator: {atoms.compiled}", flush=True)
first_call = recover(kept)[0].time
runs = [recover(draw) for draw in draws]
result, signals = runs[0]
print(result)
print(
    f"first call: {max(first_call - result.time, 0):.1f} s more, to compile or load compiled code"
)

errors = np.array([[error(signal) for signal in run[1].values()] for run in runs])
wins = np.bincount(errors.argmin(axis=1), minlength=len(signals))
print(f"relative error in this draw, and over {len(runs)} draws:")
for name, column, count in zip(signals, errors.T, wins, strict=True):
    print(f"  {name:22}{column[0]:.3f}   median {np.median(column):.3f}, best in {count}")

figure, panels = plt.subplot_mosaic("AA;BC", figsize=(11, 7), layout="constrained")
whole, close, misses = panels.values()
beat = slice(max(ecg.argmax() - 25, 0), ecg.argmax() + 25)
for panel in (whole, close):
    panel.plot(ecg, color="0.75", linewidth=3, label="ECG")
    panel.plot(kept, ecg[kept], "k.", markersize=3 if panel is whole else 7, label="samples kept")
whole.plot(signals["lbfw"], linewidth=1, label="lbfw")
whole.axvspan(beat.start, beat.stop, color="0.93", zorder=0)
whole.set(title=f"{kept.size} of {n} samples", xlabel="sample")
whole.legend(loc="upper right")
for name, signal in signals.items():
    close.plot(signal, linewidth=1.2)
    misses.plot(np.sqrt(np.cumsum((signal - ecg) ** 2)), label=f"{name}: {error(signal):.3f}")
close.set(title="The tallest beat", xlabel="sample", xlim=(beat.start, beat.stop))
misses.set(title="Error so far, which grows at each beat", xlabel="sample")
misses.legend(title="relative error")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "ecg.png")
print(f"saved {args.output / 'ecg.png'}")
