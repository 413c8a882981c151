"""Estimate a sparse signal in noise: the paper's early stop, then pruning and refitting.

Linearized Bregman iteration comes closer to the clean signal as long as the residual exceeds the
noise, so it is stopped there. When the noise is unknown it is stopped at a ladder of levels, each
refitted, and the support with the most evidence wins.
"""

import math

import numpy as np

from lbfw._estimation import shrinkage
from lbfw._estimation.refit import stepwise
from lbfw._estimation.refit.batch import Batch
from lbfw._estimation.refit.model import Fit, Model
from lbfw._estimation.refit.stepwise import Stepwise
from lbfw._methods.paper import Paper
from lbfw._problem.fit import Fit as Condition
from lbfw._problem.problem import Point
from lbfw._schedule.search import search
from lbfw._types import Array

# The paper's limit on iterations for noisy data. It applies to each rung.
_STEPS = 1000

# Each rung of the ladder is this far below the last.
_RUNG = 2.0

# The ladder ends after this many rungs below the best fit's residual without a better fit, once
# the iterate has this many nonzeros for each row: before that it may not hold the whole support.
_PATIENCE, _EXPLORED = 2, 1 / 3

# A fit that leaves this share of ‖b‖² may have missed a signal with nearly too many entries to
# recover, which shows only much further down.
_POOR, _LONG_PATIENCE = 0.05, 7

# Columns, of those in use, that are examined for close neighbours.
_SAMPLE = 8

# An entry is marginal if it gains under this many times its price: twice the threshold. A sparse
# signal has under a tenth of those; over this range of shares, pruning gives way to shrinking.
_MARGINAL, _MARGINAL_SHARES = 4.0, (0.17, 0.25)

# This many marginal entries can be chance, however few entries there are.
_CHANCE = 2

# A residual variance this many times the given noise's, beyond this many standard errors, is
# signal that pruning has lost.
_UNEXPLAINED, _STANDARD_ERRORS = 1.2, 6.0

# The ℓ1 minimiser that errs least has about this many times the pruned fit's entries, and each
# takes up a row's worth of the noise, down to the second share of it.
_ENTRIES, _LEAST_LEFT = 4.0, 0.4

# With this many marginal entries there are more below them, and an estimated noise variance takes
# those in: only about this share of it is noise.
_MANY, _TRULY_NOISE = 6, 0.6

# An ℓ1 minimiser that is only a start needs no more than this.
_ROUGH_TOL = 1e-3


def _are_alike(model: Model, x: Array) -> bool:
    """Whether the columns that matter have close neighbours, as a blur's do."""
    sizes = np.abs(x if x.any() else model.rmatvec(model.b))
    chosen = np.argsort(-sizes)[:_SAMPLE]
    return any(stepwise.cosines(model, j)[1].max() > stepwise.NEIGHBOURLY for j in chosen)


def _l1_minimiser(model: Model, variance: float) -> Array:
    problem = model.problem.changed(fit=Condition(math.sqrt(variance * model.m)))
    x = search(problem, model.monitor, _ROUGH_TOL, Point())[0].point.x
    return x.view(model.dtype)


def _climb_down(paper: Paper, refitter: Batch | Stepwise, least: float, size: int | None) -> Fit:
    """Refit at ever lower noise variances, down to `least`; return the best-supported fit."""
    model, monitor = refitter.model, refitter.model.monitor
    iterate, floor = paper.x.view(model.dtype), model.m * max(least, model.least_variance)
    longest = stepwise.LONGEST_START if isinstance(refitter, Stepwise) else model.n
    best, idle, target = refitter.refit(np.zeros_like(iterate), least, size), 0, math.inf
    reached = float(np.linalg.norm(paper.residual))
    while not monitor.halt:
        fit = refitter.refit(iterate, max(reached**2 / model.m, least), size)
        best, idle = (fit, 0) if model.score(fit) < model.score(best) - 1 else (best, idle + 1)
        explored = np.count_nonzero(iterate) > _EXPLORED * model.m and reached**2 < best.rss
        bottom = reached > target or min(best.rss, reached**2) <= floor
        patience = _PATIENCE if best.rss < _POOR * model.problem.b_norm**2 else _LONG_PATIENCE
        if bottom or (explored and idle >= patience):
            break
        target = reached / _RUNG
        reached = paper.run(target, _STEPS, monitor.watch)
        if np.count_nonzero(iterate) > longest:
            break
    return refitter.refit(best.x, least, size)


def _prune(paper: Paper, refitter: Batch | Stepwise, least: float, size: int | None) -> Fit:
    """Return the best least squares fit, for a noise variance of `least` or more."""
    model, monitor = refitter.model, refitter.model.monitor
    if least and isinstance(refitter, Batch):
        paper.run(math.sqrt(least * model.m), _STEPS, monitor.watch)
        return refitter.refit(paper.x.view(model.dtype), least, size)
    fit = _climb_down(paper, refitter, least, size)
    if isinstance(refitter, Batch) or monitor.halt:
        return fit
    # Gradient steps are slow to tell close columns apart, and moves can stick: one more start.
    start = _l1_minimiser(model, least or model.variance(fit.rss, fit.significance.size))
    if np.count_nonzero(start) > stepwise.MOST_CANDIDATES:
        return fit
    return min(fit, refitter.refit(start, least, size), key=model.score)


def estimate(model: Model, given: float | None, size: int | None) -> tuple[Array, float]:
    """Return the estimate, with `size` entries if that is known, and the noise variance."""
    monitor, paper = model.monitor, Paper(model.problem, None, None, kick=True)
    iterate, b_norm = paper.x.view(model.dtype), model.problem.b_norm
    least = 0.0 if given is None else max(given, model.least_variance)
    paper.run(max(math.sqrt(least * model.m), b_norm / _RUNG), _STEPS, monitor.watch)
    if monitor.halt:
        return iterate, least or model.variance(model.residual(iterate)[1], 0)
    alike = _are_alike(model, iterate)
    exact = alike and np.count_nonzero(iterate) <= stepwise.MOST_CANDIDATES
    fit = _prune(paper, (Stepwise if exact else Batch)(model), least, size)
    k = fit.significance.size
    left = model.variance(fit.rss, k)
    variance = least or left
    if size or not k or monitor.halt:
        return fit.x, variance

    # Is the signal sparse, or does it only decay?
    marginal = np.count_nonzero(fit.significance < _MARGINAL * model.price(k) * max(variance, left))
    spread = _STANDARD_ERRORS * math.sqrt(2 / max(model.m - k, 1))
    failed = left > variance * _UNEXPLAINED * (1 + spread) or (alike and not exact)
    if not failed and marginal / k <= _MARGINAL_SHARES[0]:
        return fit.x, variance
    if not (least or alike):
        variance *= shrinkage.white_share(model, fit)
    share = 1.0 if least else float(np.interp(marginal, (_CHANCE, _MANY), (1, _TRULY_NOISE)))
    noise = share * variance
    held = share * min(noise, left) * max(1 - _ENTRIES * k / model.m, _LEAST_LEFT)
    x = _l1_minimiser(model, left if alike else held)  # close columns amplify any excess
    if not alike and shrinkage.is_clustered(model, x):
        x = shrinkage.wiener(model, x, noise)
    else:
        x, marginal = shrinkage.average(model, x, fit), marginal - _CHANCE
    doubt = 1.0 if failed else float(np.interp(marginal / k, _MARGINAL_SHARES, (0, 1)))
    return doubt * x + (1 - doubt) * fit.x, variance
