"""Choose λ when the noise is unknown: by held-out rows, or else by Stein's estimate of the error.

The second is for an A whose rows are orthogonal in effect. Fitting some then says nothing of the
others, or under total variation only how to fill a gap, which is another task than to denoise.
`curve` has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.curve import Curve
from lbfw._estimation.extent import first_lam, loss_gradient, smoothing_lam
from lbfw._estimation.folds import FEWEST_ROWS, can_count_freedom, held_out, perturbed, row_count
from lbfw._estimation.noise import noise_variance
from lbfw._estimation.redundancy import CLOSE_FIT, distinct_rows, fits_anything
from lbfw._estimation.validation import Validation
from lbfw._estimation.variogram import Noise, noise_in
from lbfw._kernels.vectors import SINGLE_EPSILON, norm
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point, Problem
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array

# Predictions with under this share of the energy that is fitted show rows that share nothing.
_UNRELATED_ENERGY_SHARE = 1e-3

# A penalty is one of roughness if its D gives a ramp under this share of the most energy.
_RAMP_SHARE = 0.05

# Little is removed if the residual has under this share of the variance of the noise,
_REMOVED_SHARE = 0.5

# and x has more than this many degrees of freedom for each row.
_DENSE_FREEDOM = 0.25

_ADVICE = "pass noise_norm, or a number as lam"

#: The remark on a choice of the first λ.
NO_SIGNAL = (
    "no lam predicts held-out data better than an x whose penalty is zero, so b is noise, or x is "
    "not sparse enough for so few rows"
)


class Choice(NamedTuple):
    lam: float  # in the caller's units, as is `start`
    start: Point
    remark: str = ""  # anything that the caller should be warned of


def _is_orthogonal(problem: Problem) -> bool:
    properties = problem.A.properties
    return properties.m == properties.n and properties.spectrum.orthogonal


def _are_unrelated(curve: Curve) -> bool:
    """Whether fitting some rows has left the predictions for the others where they were."""
    first = curve.trials[0]
    last = curve.trials[-1]
    predicted = np.mean((last.residual - first.residual) ** 2)
    fitted = (first.training_error - last.training_error) ** 2
    return bool(predicted < _UNRELATED_ENERGY_SHARE * fitted)


def _seems_exact(curve: Curve) -> bool:
    return curve.best.error**2 <= CLOSE_FIT * curve.trials[0].error ** 2


def is_ordinary(curve: Curve) -> bool:
    """Whether held-out rows have led to a choice that needs no second look."""
    return not (_are_unrelated(curve) or _seems_exact(curve))


def _seen_x(problem: Problem) -> Array:
    """Return the x that an orthogonal A takes to the data, in the units of those."""
    return problem.A.rmatvec(problem.rest) / problem.A.properties.spectrum.typical


def _direct_variance(problem: Problem) -> float:
    """Return the noise variance of data in which each entry of x can be seen on its own."""
    properties = problem.A.properties
    if not _is_orthogonal(problem):
        return noise_variance(problem.rest, (properties.m,))
    return noise_variance(_seen_x(problem), properties.operator.input_shape)


def _noise_on_smooth_x(scaled: ScaledProblem) -> Noise | None:
    """Return the noise, if x can be seen directly and the penalty says that it is mostly smooth."""
    problem = scaled.problem
    properties = problem.A.properties
    shape = scaled.setup.layout.penalty.shape
    term = problem.structure.analysis_term
    if shape is None or term is None or not (scaled.data_term.is_plain and _is_orthogonal(problem)):
        return None
    ramp = sum(np.indices(shape, sparse=True), np.zeros(shape))
    ramp = (ramp - ramp.mean()).repeat(properties.x_width)
    term = term.as_operators()
    if norm(term.D.matvec(ramp)) ** 2 >= _RAMP_SHARE * term.gram.norm * norm(ramp) ** 2:
        return None
    noise = noise_in(_seen_x(problem), shape)
    least = (SINGLE_EPSILON * problem.scale) ** 2 / properties.m  # so that there is a perturbation
    return None if noise is None else noise._replace(variance=max(noise.variance, least))


def _has_smooth_data(problem: Problem) -> bool:
    """Whether b may be a picture: it has the shape of x, and is not a sparse x itself."""
    A = problem.A
    if A.properties.operator.output_shape != A.properties.operator.input_shape:
        return False
    row = A.rmatvec(1.0 * (np.arange(A.m) == A.m // 2))
    return int(np.count_nonzero(row)) > A.properties.x_width


def holds_out_plainly(scaled: ScaledProblem) -> bool:
    """Whether λ is chosen on all rows of this A by holding some out, with no look at the noise."""
    problem = scaled.problem
    if row_count(scaled) < FEWEST_ROWS or _is_orthogonal(problem) or _has_smooth_data(problem):
        return False
    return distinct_rows(scaled).scaled is scaled


def _by_stein(scaled: ScaledProblem, first: float, monitor: Monitor, noise: Noise) -> Validation:
    curve = Validation(scaled, perturbed(scaled, noise), first, noise.variance)
    curve.explore(smoothing_lam(scaled, np.full(scaled.problem.A.m, noise.deviation)), monitor)
    return curve


def validate(
    scaled: ScaledProblem, first: float, monitor: Monitor, variance: float | None = None
) -> Validation:
    """Try values of λ under `first`, on folds that suit A.

    Where rows cannot be spared, the folds need the variance of the noise in a real number. That is
    estimated unless given.
    """
    problem = scaled.problem
    has_stein = scaled.data_term.is_plain and can_count_freedom(problem)
    if not (has_stein and _is_orthogonal(problem)):
        curve = Validation(scaled, held_out(scaled), first)
        curve.explore(smoothing_lam(scaled, loss_gradient(scaled)), monitor)
        if monitor.halt or not _are_unrelated(curve):
            return curve
    if not has_stein:
        raise ValueError(
            "lam='auto' needs rows that predict one another, and here each sees a part of x that "
            f"no other does; {_ADVICE}"
        )
    if variance is None:
        variance = _direct_variance(problem)
    return _by_stein(scaled, first, monitor, Noise(variance))


def _remark_on_noise(scaled: ScaledProblem, curve: Curve, noise: Noise | None) -> str:
    """Say so if noise that is not white has been taken for signal."""
    properties = scaled.problem.A.properties
    if curve.best.degrees_of_freedom < _DENSE_FREEDOM:
        return ""
    if noise is None and _has_smooth_data(scaled.problem):
        noise = noise_in(scaled.problem.rest, properties.operator.output_shape)
    if noise is None or curve.best.training_error**2 >= _REMOVED_SHARE * noise.non_white:
        return ""
    noise_norm = math.sqrt(noise.non_white * properties.m) * scaled.units.b
    return (
        "lam='auto' has removed almost nothing, and b seems to have noise that is correlated or "
        f"impulsive, which passes for signal; if so, {_ADVICE}, starting from "
        f"noise_norm={noise_norm:.2g}"
    )


def _remark(scaled: ScaledProblem, curve: Validation, lam: float, noise: Noise | None) -> str:
    """Return what is suspect about the best trial, if anything."""
    problem = scaled.problem
    first = curve.trials[0]
    if lam == first.lam:
        return NO_SIGNAL
    if scaled.data_term.has_loss:  # the rest is about Gaussian noise
        return ""
    if (
        _seems_exact(curve)
        and problem.structure.group_norm
        and fits_anything(problem, curve.best_x)
    ):
        return (
            "the rows held out are mixtures of the others, noise included, so lam='auto' has "
            f"fitted any noise; {_ADVICE}"
        )
    return _remark_on_noise(scaled, curve, noise)


def choose(whole: ScaledProblem, monitor: Monitor) -> Choice:
    """Return the λ that predicts best, and a start for solving with it on all rows."""
    scaled, multiplicity = distinct_rows(whole)
    rows = row_count(scaled)
    if rows < FEWEST_ROWS:
        raise ValueError(
            f"lam='auto' holds out some rows, so it needs at least {FEWEST_ROWS}, and b has "
            f"{rows}; {_ADVICE}"
        )
    first = first_lam(scaled, monitor)
    if first == 0:
        return Choice(lam=whole.data_term.lam_unit, start=Point())
    noise = _noise_on_smooth_x(scaled)
    if noise is None:
        curve = validate(scaled, first, monitor)
    else:
        curve = _by_stein(scaled, first, monitor, noise)
    lam = curve.choice()
    remark = "" if monitor.halt else _remark(scaled, curve, lam, noise)
    start = scaled.units.export(Point(curve.best_x))
    return Choice(lam=multiplicity * lam, start=start, remark=remark)
