"""What the races share: the choice of cases, the peers' ladders of settings, and the report."""

import numpy as np

from asv_benchmarks.benchmarks.cases import CASES
from asv_benchmarks.timing import best_time, geometric_mean, milliseconds, show, timed


class Selection:
    """The cases that a command asks for. A family is given as itself or by its name in `CASES`."""

    def __init__(self, seed=0, only=""):
        self.seed = seed
        self.only = only
        self.rng = np.random.default_rng(seed)  # for data that is no case of the registry

    def among(self, names):
        return [name for name in names if self.only in name]

    def of(self, family):
        """Yield the name and the problem of each case."""
        family = CASES[family] if isinstance(family, str) else family
        for name in self.among(family.names):
            yield name, family.case(name, self.seed)

    def forms_of(self, family):
        """Yield the name of each draw, and its problems by form."""
        family = CASES[family] if isinstance(family, str) else family
        for name in self.among(family.draws):
            problem = family.draw(name, self.seed)
            yield name, {key: form(problem) for key, form in family.forms.items()}


def sized(name, problem):
    return "{}, {} x {}".format(name.replace("_", " "), *problem.A.shape)


def first_good(ladder, is_good, patience=20.0):
    """Return the best time of the first call whose answer is good, or infinity if none is."""
    for call in ladder:
        seconds, answer = timed(call)
        if is_good(answer):
            return min(seconds, best_time(call))
        if seconds > patience:
            break
    return np.inf


def quickest(ladders, is_good):
    """Of the first good call on each ladder, return the best time and the call that has it."""
    found = []
    for ladder in ladders:
        for call in ladder:
            seconds, answer = timed(call)
            if is_good(answer):
                found.append((seconds, call))
                break
    found.sort(key=lambda pair: pair[0])
    close = [(best_time(call), call) for _, call in found[:2]]
    return min(close, key=lambda pair: pair[0], default=(np.inf, None))


def near_optimum(best, tol, cost, penalty):
    """Return the test that an x is within `tol` of the `best`, over its penalty."""
    target = cost(best) + (1 + tol) * penalty(best)
    return lambda x: cost(x) + penalty(x) <= target


def report(peers, heats, remarks=()):
    """Print a row for each heat: a label, lbfw's seconds, a list of the peers', and any remarks."""
    lines = []
    ratios = []
    for label, ours, others, *more in heats:
        ratio = min(others) / ours
        ratios += [ratio] if ratio < np.inf else []
        speed_up = f"{ratio:.1f}" if ratio < np.inf else "-"
        lines.append([label, *map(milliseconds, [ours, *others]), speed_up, *more])
    show(["times in ms", "lbfw", *peers, "speed-up", *remarks], lines)
    if ratios:
        print(f"Speed-up: geometric mean {geometric_mean(ratios):.1f}, least {min(ratios):.1f}\n")
