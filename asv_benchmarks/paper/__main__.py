"""Reproduce the tables and figures of the paper, with ours beside the printed values.

Needs the extra lbfw[plot]. The tables are printed, and saved with the figures in report.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import lbfw
from asv_benchmarks.benchmarks.paper_problems import Row
from asv_benchmarks.paper import dynamic_range, exact_data, noisy_data, sinusoids, stagnation

EXPERIMENTS = stagnation, exact_data, noisy_data, dynamic_range, sinusoids


def is_large(case):
    return isinstance(case, Row) and case.n > (4000 if case.kind == "dct" else 1000)


def plan(quick):
    """Yield the experiment, the case and the seed of every trial."""
    for experiment in EXPERIMENTS:
        trials = max(experiment.TRIALS // 5, 1) if quick else experiment.TRIALS
        for case in experiment.CASES:
            if not (quick and is_large(case)):
                yield from ((experiment, case, seed) for seed in range(trials))


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small rows, a fifth of the trials")
    parser.add_argument(
        "--output", type=Path, default="output/paper", metavar="DIR", help="default: %(default)s"
    )
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)

    results = {experiment: {} for experiment in EXPERIMENTS}
    with warnings.catch_warnings(), tqdm(list(plan(options.quick)), unit="trial") as bar:
        # Reaching the paper's limit on iterations is an outcome, which the tables count.
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
        for experiment, case, seed in bar:
            bar.set_description(experiment.TITLE, refresh=False)
            outcome = experiment.trial(case, np.random.default_rng(seed))
            results[experiment].setdefault(case, []).append(outcome)

    text = "\n\n".join(
        f"## {experiment.TITLE}\n\n{experiment.report(found, options.output)}"
        for experiment, found in results.items()
    )
    (options.output / "report.md").write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nThe tables and figures are in {options.output}")


if __name__ == "__main__":
    main()
