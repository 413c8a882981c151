"""What an option costs beside the problem without it, and what some neighbouring problems cost."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

import lbfw

from . import options, pixels
from .options import MAX_TIME, OPTIONS
from .problem import Batch, Problem
from .sampling import peak_memory

# A call is repeated for so many seconds, and a batch that takes longer is timed on fewer columns.
_SECONDS = 0.3

# A batch is first timed on this many columns, and then on this many times as many.
_GROWTH = 16


class Cost(NamedTuple):
    figure: float
    is_proven: bool


def _cpu_seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _least_seconds(call):
    """Return the least time of a few calls, after one that may compile, and the last result."""
    call()
    times = []
    while sum(times) < _SECONDS:
        seconds, result = _cpu_seconds(call)
        times.append(seconds)
    return min(times), result


def _timed(problem):
    seconds, result = _least_seconds(problem.solve)
    return Cost(seconds, bool(np.all(result.success)))


def seconds_of(problem):
    """Return the CPU seconds of a solve, or those for each column of a batch."""
    if not isinstance(problem, Batch):
        return _timed(problem)
    count = 1
    while True:
        count = min(_GROWTH * count, problem.b.shape[1])
        seconds, is_proven = _timed(problem._replace(b=problem.b[:, :count]))
        if count == problem.b.shape[1] or seconds > _SECONDS / 2:
            return Cost(seconds / count, is_proven)


def over(problem, base):
    """Return the time of one problem over that of another."""
    own = seconds_of(problem)
    other = seconds_of(base)
    return Cost(own.figure / other.figure, own.is_proven and other.is_proven)


def of_option(base, name):
    return over(OPTIONS[name](base), base)


@lbfw.kernel
def _l1_value(x, work):
    return np.abs(x).sum()


@lbfw.kernel
def _l1_prox(z, out, work, threshold):
    for i in range(z.size):
        size = abs(z[i])
        out[i] = z[i] * (1 - threshold / size) if size > threshold else 0


@lbfw.kernel
def _l1_dual_norm(v, work):
    return np.abs(v).max()


def plugin_l1(rng):
    base = options.regression(rng)
    penalty = lbfw.Penalty(_l1_value, _l1_prox, _l1_dual_norm, shape=base.x.size, name="plugin l1")
    return over(base.but(penalty=penalty), base)


def sparse_group_lasso(rng):
    lasso = options.regression(rng)
    return over(OPTIONS["groups"](lasso), lasso.but(penalty=options.groups(lasso)))


def slope_with_intercept(rng):
    lasso = options.regression(rng)
    m, n = lasso.A.shape
    shifted = lasso._replace(A=np.column_stack([lasso.A, np.ones(m)]), b=lasso.b + 3.0)
    return over(shifted.but(penalty="slope", weights=np.append(np.ones(n), 0)), lasso)


def boxed_pixels(rng):
    A, B, _ = pixels.unmixing(rng, 16_384, bands=24, materials=4)
    problem = Batch(A, B, None, {"lam": 0, "bounds": (0, 0.7), "max_time": MAX_TIME})
    seconds, is_proven = seconds_of(problem)
    return Cost(1e6 * seconds, is_proven)


def sum_of_one(rng, bands, materials):
    A, B, _ = pixels.unmixing(rng, 2**18 // materials, bands, materials)
    base = Batch(A, B, None, {"lam": 0, "nonneg": True, "max_time": MAX_TIME})
    return over(
        base.but(constraints=scipy.optimize.LinearConstraint(np.ones(materials), 1, 1)), base
    )


def small_nonneg(rng):
    A, B, _ = pixels.relaxometry(rng, 1)
    b = B.ravel()
    own = seconds_of(Problem(A, b, None, {"lam": 0, "nonneg": True, "max_time": MAX_TIME}))
    theirs, _ = _least_seconds(partial(scipy.optimize.nnls, A, b))
    return Cost(own.figure / theirs, own.is_proven)


def memory(rng, option):
    """A is so large that the room for a working set is well under one copy of it."""
    problem = OPTIONS[option](options.regression(rng, (2000, 9600)))
    problem.solve()  # the compiler's memory would count
    peak, result = peak_memory(problem.solve)
    return Cost(peak / problem.A.nbytes, bool(result.success))


NEIGHBOURS = {
    "l1 as a compiled plugin, over ours": plugin_l1,
    "sparse group lasso, over the group lasso": sparse_group_lasso,
    "slope with a free intercept, over the lasso": slope_with_intercept,
    "four unknowns in a box, microseconds a pixel": boxed_pixels,
    "4 shares with a sum of one, over x >= 0": partial(sum_of_one, bands=32, materials=4),
    "40 shares with a sum of one, over x >= 0": partial(sum_of_one, bands=200, materials=40),
    "300 shares with a sum of one, over x >= 0": partial(sum_of_one, bands=200, materials=300),
    "a small non-negative solve, over nnls": small_nonneg,
    "weights of zero, peak memory over A": partial(memory, option="weights of zero"),
    "sample weights of zero, peak memory over A": partial(memory, option="samples left out"),
}


def of_neighbour(name, seed=0):
    return NEIGHBOURS[name](np.random.default_rng(seed))
