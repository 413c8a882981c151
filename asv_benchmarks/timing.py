"""Timing and tables for the scripts."""

import time

import numpy as np

# Long enough for another library's BLAS threads to stop spinning.
_SETTLE_SECONDS = 0.15


def timed(function, clock=time.perf_counter):
    """Return the seconds that one call takes, and its result."""
    start = clock()
    result = function()
    return clock() - start, result


def best_time(function, seconds=0.3, most=30):
    """Return the least time of several calls, at least two, on a settled machine."""
    time.sleep(_SETTLE_SECONDS)
    times = [timed(function)[0] for _ in range(2)]
    while len(times) < most and sum(times) < seconds:
        times.append(timed(function)[0])
    return min(times)


def best_times(functions, rounds=3):
    """Return `best_time` of each, in turns, so that a slow spell of the machine hits all alike."""
    return np.min([[best_time(each) for each in functions] for _ in range(rounds)], axis=0).tolist()


def least_cpu_times(functions, rounds):
    """Return the least CPU time of each. They too take turns."""
    times = [[timed(each, time.process_time)[0] for each in functions] for _ in range(rounds)]
    return np.min(times, axis=0)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def markdown(header, rows):
    """Return a table as the docs show it."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def show(header, rows):
    print(markdown(header, rows), end="\n\n", flush=True)


def three_digits(value):
    """Round without an exponent. A solver that did not get there has a dash."""
    return f"{float(f'{value:.3g}'):g}" if np.isfinite(value) else "–"


def milliseconds(seconds):
    return three_digits(1e3 * seconds)
