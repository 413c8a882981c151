"""Estimate a sparse signal in noise: the paper's early stop, then pruning and refitting.

Linearized Bregman iteration comes closer to the clean signal as long as the residual exceeds the
noise, so it is stopped there. When the noise is unknown it is stopped at a ladder of levels, each
refitted, and the support with the most evidence wins.
"""

import math

import numpy as np

from lbfw._methods import shrinkage
from lbfw._methods.paper import Paper
from lbfw._methods.refit import stepwise
from lbfw._methods.refit.batch import Batch
from lbfw._methods.refit.model import Fit, Model
from lbfw._methods.refit.stepwise import Stepwise
from lbfw._methods.strategy import Aims, attempts
from lbfw._problem.monitor import Monitor
from lbfw._types import Array

# The paper's limit on iterations for noisy data. It applies to each rung.
_STEPS = 1000

# Each rung of the ladder is this far below the last.
_RUNG = 2.0

# The ladder ends after this many rungs below the best fit's residual without a better fit, once
# the iterate has this many nonzeros for each row: before that it may not hold the whole support.
_PATIENCE, _EXPLORED = 2, 1 / 3

# Columns, of those in use, that are examined for close neighbours.
_SAMPLE = 8

# An entry is marginal if under twice the threshold. A sparse signal has under a tenth of those;
# over this range of shares, the estimate turns from pruning to shrinking.
_MARGINAL = 0.17, 0.25

# An ℓ1 minimiser errs least with the residual held to this share of the noise; or of its
# estimate, which takes in the signal's smallest entries too.
_FIT_GIVEN, _FIT_ESTIMATED = 0.7, 0.55

# An ℓ1 minimiser that is only a start needs no more than this.
_ROUGH_TOL = 1e-3


def _are_alike(model: Model, x: Array) -> bool:
    """Whether the columns that matter have close neighbours, as a blur's do."""
    sizes = np.abs(x if x.any() else model.rmatvec(model.b))
    chosen = np.argsort(-sizes)[:_SAMPLE]
    return any(stepwise.cosines(model, j)[1].max() > stepwise.NEIGHBOURLY for j in chosen)


def _l1_minimiser(model: Model, variance: float, monitor: Monitor) -> Array:
    problem = model.problem.with_noise(math.sqrt(variance * model.m))
    if problem.task.noise >= problem.task.b_norm:
        return np.zeros(model.n, model.dtype)
    x, _ = next(attempts(problem, Aims.of(problem, _ROUGH_TOL), None, None, monitor))
    return x.view(model.dtype)


def _climb_down(paper: Paper, refitter: Batch | Stepwise, size: int | None) -> Fit:
    """Refit at ever lower noise levels; return the fit with the most evidence."""
    model, monitor = refitter.model, refitter.monitor
    iterate, floor = paper.x.view(model.dtype), model.m * model.least_variance
    best, idle, target = refitter.refit(np.zeros_like(iterate), 0.0, size), 0, math.inf
    reached = float(np.linalg.norm(paper.residual))
    while not monitor.halt:
        fit = refitter.refit(iterate, reached**2 / model.m, size)
        best, idle = (fit, 0) if model.score(fit) < model.score(best) - 1 else (best, idle + 1)
        explored = np.count_nonzero(iterate) > _EXPLORED * model.m and reached**2 < best.rss
        if (
            (explored and idle >= _PATIENCE)
            or reached > target
            or min(best.rss, reached**2) <= floor
        ):
            break
        target = reached / _RUNG
        reached = paper.run(target, _STEPS, monitor.watch)
        if isinstance(refitter, Stepwise) and np.count_nonzero(iterate) > stepwise.LONGEST_START:
            break
    return refitter.refit(best.x, 0.0, size)


def estimate(
    model: Model, given: float | None, size: int | None, monitor: Monitor
) -> tuple[Array, float]:
    """Return the estimate, with `size` entries if that is known, and the noise variance."""
    paper = Paper(model.problem, None, None, kick=True)
    iterate, b_norm = paper.x.view(model.dtype), model.problem.task.b_norm
    least = 0.0 if given is None else max(given, model.least_variance)
    paper.run(math.sqrt(least * model.m) or b_norm / _RUNG, _STEPS, monitor.watch)
    alike = _are_alike(model, iterate)
    exact = alike and np.count_nonzero(iterate) <= stepwise.MOST_CANDIDATES
    refitter = Stepwise(model, monitor) if exact else Batch(model, monitor)
    fit = refitter.refit(iterate, least, size) if least else _climb_down(paper, refitter, size)
    variance = least or model.variance(fit.rss, fit.significance.size)
    if exact and not monitor.halt:
        # Gradient steps are slow to tell close columns apart, and moves can stick: a second start.
        other = refitter.refit(_l1_minimiser(model, _FIT_GIVEN * variance, monitor), least, size)
        fit = min(fit, other, key=model.score)
    k = fit.significance.size
    left = model.variance(fit.rss, k)
    variance = least or left
    if size or not k or monitor.halt:
        return fit.x, variance

    marginal = np.mean(fit.significance < 4 * model.price(k) * max(variance, left))
    doubt = float(np.interp(marginal, _MARGINAL, (0, 1)))
    unexplained = left > variance * (1 + 6 * math.sqrt(2 / max(model.m - k, 1))) * 1.2
    if unexplained or (alike and not exact):
        doubt = 1.0
    if not doubt:
        return fit.x, variance
    if not (least or alike):
        variance *= shrinkage.white_share(model, fit)
    held = (_FIT_GIVEN if least else _FIT_ESTIMATED) ** 2 * variance
    x = _l1_minimiser(model, held, monitor)
    if not alike and shrinkage.is_clustered(model, x):
        x = shrinkage.wiener(model, x, variance if least else _FIT_GIVEN * variance)
    else:
        x = shrinkage.average(model, x, fit)
    return doubt * x + (1 - doubt) * fit.x, variance
