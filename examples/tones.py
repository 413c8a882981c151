"""Find the seasons' tones in Pacific sea temperatures, under noise twice as strong as they are."""

import matplotlib.pyplot as plt
import numpy as np
from _common import arguments, compare, save, timed
from statsmodels.datasets import elnino

import lbfw

args = arguments(__doc__)
table = elnino.load_pandas().data.drop(columns="YEAR").to_numpy()
table = table - table.mean()
record, n = table.ravel(), table.size

# The truth is the clean record's mean year: a tone of one cycle a year, and its harmonics.
seasons = np.resize(table.mean(axis=0), n)
rng = np.random.default_rng(0)
draws = record + rng.normal(0, 2 * seasons.std(), (5 if args.small else 100, n))
tones = lbfw.operator("dft", shape=n, inverse=True)


def periodogram_peaks(noisy):
    """Keep the frequencies whose power noise alone would reach in one record out of twenty."""
    spectrum = np.fft.rfft(noisy)
    power = abs(spectrum) ** 2
    noise_power = np.median(power) / np.log(2)
    return np.fft.irfft(spectrum * (power > noise_power * np.log(20 * power.size)), n)


# Neither method is told the noise level or the number of tones.
result = timed(lbfw.denoise, tones, draws[0])
batch = lbfw.solve_many(tones, draws.T, method="denoise")
print(batch)
estimates = {
    "lbfw": (tones @ batch.x).real.T,
    "periodogram peaks": np.array([periodogram_peaks(noisy) for noisy in draws]),
    "noisy record": draws,
}
errors = {name: np.mean((x - seasons) ** 2, 1) / seasons.var() for name, x in estimates.items()}
for title, average in (("median", np.median), ("root mean square", np.mean)):
    averages = {name: average(squares) ** 0.5 for name, squares in errors.items()}
    compare(f"relative error, {title} of {len(draws)} draws of the noise", averages)

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), layout="constrained")
years, shown = 1950 + np.arange(n) / 12, slice(120)
top.plot(years[shown], draws[0, shown], ".", color="0.5", label="noisy record")
top.plot(years[shown], seasons[shown], color="0.75", linewidth=4, label="mean year")
for name, style in (("lbfw", "-"), ("periodogram peaks", "--")):
    top.plot(years[shown], estimates[name][0, shown], style, label=name)
top.set(title="The first ten years", xlabel="year", ylabel="°C from the mean")
top.legend(ncols=4)
frequency, found = np.fft.rfftfreq(n, 1 / 12), np.flatnonzero(result.x[: n // 2 + 1])
bottom.plot(frequency, 2 * abs(np.fft.rfft(draws[0])) / n, color="0.5", label="noisy record")
bottom.plot(frequency[found], 2 * abs(result.x[found]) / n**0.5, "o", label="lbfw")
bottom.set(title="Spectrum", xlabel="cycles a year", ylabel="amplitude (°C)")
bottom.legend()
save(figure, args.output / "tones.png")
