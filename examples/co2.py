"""Fill the real gaps in the weekly Mauna Loa CO2 record."""

import matplotlib.pyplot as plt
import numpy as np
from _common import arguments, compare, save
from scipy.interpolate import CubicSpline
from statsmodels.datasets import co2

import lbfw

args = arguments(__doc__)
record = co2.load_pandas().data["co2"]
ppm = record.to_numpy()
t = np.arange(len(record))
known = record.notna().to_numpy()
cosines = lbfw.operator("dct", shape=t.size, inverse=True)


def fill(kept, solve=lbfw.solve):
    # The rise would take many cosines, so a parabola carries it and they model the seasons.
    trend = np.polynomial.Polynomial.fit(t[kept], ppm[kept], 2)(t)
    result = solve(cosines[kept], (ppm - trend)[kept])
    return {
        "lbfw": trend + cosines @ result.x,
        "linear interpolation": np.interp(t, t[kept], ppm[kept]),
        "cubic interpolation": CubicSpline(t[kept], ppm[kept])(t),
    }


print(f"{np.sum(~known)} of {t.size} weeks are missing")


def solve_aloud(A, b):
    result = lbfw.solve(A, b)
    print(result)
    return result


filled = fill(known, solve_aloud)

# Nobody knows the missing values. So move the pattern of gaps along the record, hide the weeks
# that it lands on, and score on those. Long and short gaps are different jobs.
starts, stops = np.flatnonzero(np.diff(known)).reshape(-1, 2).T + 1
lengths = np.zeros(t.size, int)
lengths[~known] = np.repeat(stops - starts, stops - starts)
misses = {name: [] for name in filled}
hidden_lengths = []
for shift in np.linspace(100, t.size - stops[-1] - 10, 4 if args.small else 40, dtype=int):
    moved = np.roll(lengths, shift)
    hidden = known & (moved > 0)
    hidden_lengths.extend(moved[hidden])
    for name, values in fill(known & ~hidden).items():
        misses[name].extend((values - ppm)[hidden])
short = np.array(hidden_lengths) <= 4
for title, chosen in (("up to 4 weeks", short), (f"5 to {lengths.max()} weeks", ~short)):
    errors = {name: np.sqrt(np.mean(np.square(miss)[chosen])) for name, miss in misses.items()}
    compare(f"RMS error in ppm, held-out gaps of {title}", errors)

figure, (whole, close) = plt.subplots(2, figsize=(10, 7), layout="constrained")
whole.plot(record.index, ppm, color="0.5", linewidth=0.8)
whole.plot(record.index[~known], filled["lbfw"][~known], ".", markersize=4)
whole.set(title="The record, and the weeks that lbfw filled", ylabel="CO₂ (ppm)")

# The truth is known only where weeks are hidden, so show the longest gap moved to mid-record.
hidden = known & np.roll(lengths == lengths.max(), t.size // 2 - lengths.argmax())
near = abs(t - t.size // 2 - lengths.max() // 2) < 45
for name, values in fill(known & ~hidden).items():
    close.plot(record.index[near], values[near], label=name)
close.plot(record.index[near & ~hidden], ppm[near & ~hidden], ".", color="0.3", label="given")
close.plot(record.index[hidden], ppm[hidden], "ko", fillstyle="none", label="hidden truth")
close.set(title=f"{hidden.sum()} measured weeks, hidden and filled", ylabel="CO₂ (ppm)")
close.legend()
save(figure, args.output / "co2.png")
