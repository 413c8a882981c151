"""How many rows each method needs, and what `denoise` makes of noise near that limit.

The table `rows` takes a quarter of an hour, and `picture`, which needs ``lbfw[plot]``, a minute.
"""

from pathlib import Path

import numpy as np
from scipy import integrate, optimize, stats

import lbfw
from asv_benchmarks.benchmarks import recovery
from asv_benchmarks.benchmarks.families import some_rows, spikes
from asv_benchmarks.benchmarks.measured import Case
from asv_benchmarks.benchmarks.paper_problems import oracle, relative_error
from asv_benchmarks.timing import show

# Rows and noise for 2,000 spikes in 20,000.
NOISY = (5400, 0.03), (7000, 0.1), (10000, 0.3)

# The probabilities are judged in the classes between these.
CLASSES = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])


def donoho_tanner(share, is_complex=False):
    """Return the m / n at which ℓ1 begins to recover this share of nonzeros, for a large n.

    It is the least risk that soft thresholding has on the worst such signal in unit noise.
    """
    sizes = stats.rayleigh(scale=0.5**0.5) if is_complex else stats.halfnorm()

    def risk(threshold):
        passed = integrate.quad(lambda z: (z - threshold) ** 2 * sizes.pdf(z), threshold, np.inf)
        return share * (1 + threshold**2) + (1 - share) * passed[0]

    return optimize.minimize_scalar(risk, bounds=(0, 5)).fun


def median_rows(draws, *problem):
    return np.median([recovery.rows_needed(*problem, seed) for seed in range(draws)])


def rows(sensors=tuple(recovery.SENSORS)):
    """Transforms have 20,000 columns and 5 draws; matrices have 2,000 and 21."""
    lines = []
    for sensor in sensors:
        n, draws = (20_000, 5) if sensor in ("dct", "dft") else (2000, 21)
        for share in (0.05, 0.1):
            problem = sensor, n, round(share * n)
            theory = n * donoho_tanner(share, recovery.SENSORS[sensor][1])
            of_l1 = median_rows(draws, "solve", *problem, "normal")  # it sees only the signs
            ratios = [median_rows(draws, "denoise", *problem, law) / of_l1 for law in recovery.LAWS]
            numbers = f"{theory:.0f}", f"{of_l1:.0f}", *(f"{ratio:.3f}" for ratio in ratios)
            lines.append([sensor, f"{share:.0%}", *numbers])
    show(["A", "spikes", "ℓ1 in theory", "`solve`", *recovery.LAWS], lines)


def noise(draws=10):
    lines = []
    probabilities = []
    nonzeros = []
    for m, level in NOISY:
        figures = []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            A = lbfw.operator("dct", shape=20_000, rows=some_rows(rng, 20_000, m))
            x = spikes(rng, 20_000, 2000)
            b = Case(A, x, level).measure(rng)[0]
            found = lbfw.denoise(A, b)
            estimates = lbfw.solve(A, b, lam="auto").x, found.x, oracle(A, b, x)
            covered = (np.abs(found.x - x) <= 2 * found.std)[found.x != 0]
            figures.append([*(relative_error(each, x) for each in estimates), covered.mean()])
            probabilities.append(found.probability)
            nonzeros.append(x != 0)
        *errors, coverage = np.mean(figures, axis=0)
        lines.append([m, f"{level:.0%}", *(f"{each:.3g}" for each in errors), f"{coverage:.1%}"])
    header = ["rows", "noise", '`lam="auto"`', "`denoise`", "on the true support", "within 2 `std`"]
    show(header, lines)
    means = stats.binned_statistic(
        np.ravel(probabilities), [np.ravel(probabilities), 1.0 * np.ravel(nonzeros)], bins=CLASSES
    ).statistic
    stated, true = ([f"{each:.3f}" for each in row] for row in means)
    show(["mean `probability`", *stated], [["share that is nonzero", *true]])


def picture(output="output", size=4000):
    """Normal spikes on a partial DCT; each point is the median of three draws."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    fine = np.geomspace(0.005, 0.31, 50)
    theory = [100 * donoho_tanner(share) for share in fine]
    axes.plot(100 * fine, theory, color="0.8", linewidth=6, label="ℓ1, by Donoho and Tanner")
    shares = np.array([0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3])
    for method, marker in zip(recovery.METHODS, "x^so", strict=True):
        problems = [(method, "dct", size, round(share * size), "normal") for share in shares]
        needed = np.array([median_rows(3, *problem) for problem in problems])
        label = "solve(reweight=5)" if method == "reweight" else method
        axes.plot(100 * shares, 100 * needed / size, marker=marker, markersize=4, label=label)
        print(f"{label:20}", *(f"{each:6.0f}" for each in needed), flush=True)
    axes.set(xlabel="nonzeros, % of the signal", ylabel="measurements needed, %")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False)
    Path(output).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(output, "transition.png"), dpi=110)


TABLES = rows, noise, picture
