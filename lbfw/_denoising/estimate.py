"""Estimate a signal in noise: by message passing where that suits, or else from an ℓ1 minimiser.

Where message passing settles but leaves doubt, the minimiser's error on held-out rows decides.
"""

import math

import numpy as np

from lbfw._denoising.elimination import by_elimination
from lbfw._denoising.flaws import check_fit, check_prediction
from lbfw._denoising.linear import Estimate, LinearModel, squared_norm
from lbfw._denoising.posterior import by_passing
from lbfw._denoising.refitting import Refitting
from lbfw._denoising.shrinkage import is_clustered
from lbfw._estimation.noise import exceeds
from lbfw._estimation.redundancy import distinct_rows
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# Refitting makes use of clusters. On those, message passing must have under this share of the
# minimiser's squared error on held-out rows.
_LEAD_ON_CLUSTERS = 0.5


def _prevails(model: LinearModel, found: Estimate, left_out: Array, refitting: Refitting) -> bool:
    has_clusters = is_clustered(model, found.x) or refitting.sees_clusters()
    held_out = refitting.held_out
    if held_out is None:
        known = refitting.known_variance or math.inf
        return not (has_clusters or exceeds(found.variance, known, math.inf))
    ours = squared_norm(left_out) / left_out.size
    theirs = squared_norm(held_out) / held_out.size
    if has_clusters:
        return ours < _LEAD_ON_CLUSTERS * theirs
    return not exceeds(ours, theirs, math.inf)


def _is_belied(problem: Problem, model: LinearModel, found: Estimate) -> bool:
    """Whether the estimate's residual speaks against it."""
    if model.sparsity is not None or model.monitor.halt:
        return False
    return bool(check_fit(problem, model, found, found.x))


def _refitted(problem: Problem, model: LinearModel, refitting: Refitting) -> Estimate:
    """Return the refit, or the terms of a library if those are fewer."""
    found = refitting.run()
    if not refitting.is_coherent or model.sparsity is not None or model.monitor.halt:
        return found
    terms = by_elimination(model, np.flatnonzero(found.x))
    is_shorter = terms is not None and np.count_nonzero(terms.x) < np.count_nonzero(found.x)
    return terms if terms and is_shorter and not _is_belied(problem, model, terms) else found


def _on_distinct_rows(scaled: ScaledProblem, model: LinearModel) -> Estimate:
    problem = scaled.problem
    finding = by_passing(model, problem.start_x(Point(problem.free_fit)).view(model.dtype))
    if finding is None or _is_belied(problem, model, finding.estimate):
        return _refitted(problem, model, Refitting(scaled, model))
    found = finding.estimate
    if finding.left_out is None or model.monitor.halt:
        return found
    refitting = Refitting(scaled, model)
    if not (model.monitor.halt or _prevails(model, found, finding.left_out, refitting)):
        return _refitted(problem, model, refitting)
    if not finding.may_be_poor or model.sparsity is not None or refitting.held_out is None:
        return found
    flaw = check_prediction(model, refitting.held_out, found.variance)
    return Estimate(found.x, found.variance, flaw) if flaw else found


def estimate(
    whole: ScaledProblem, monitor: Monitor, variance: float | None, sparsity: int | None
) -> Estimate:
    """Return the estimate, interleaved. Its variance, and any given, is that of a real number."""
    scaled = distinct_rows(whole).scaled
    x_unit = scaled.units.x / whole.units.x
    variance_unit = (scaled.units.b / whole.units.b) ** 2
    if variance is not None:
        variance /= variance_unit
    found = _on_distinct_rows(scaled, LinearModel(scaled.problem, monitor, variance, sparsity))
    width = scaled.problem.A.properties.x_width
    return found._replace(
        x=x_unit * found.x.view(float),
        variance=variance_unit * found.variance / width,
        std=None if found.std is None else x_unit * found.std,
    )
