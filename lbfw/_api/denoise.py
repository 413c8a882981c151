"""`denoise`: the best estimate of a sparse signal from noisy measurements."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.report import status_of
from lbfw._deadline import heeding
from lbfw._denoising.estimate import estimate
from lbfw._denoising.linear import Estimate
from lbfw._labels import warn_of_order
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._setup.layout import Layout
from lbfw._setup.samples import samples
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import Setup


def denoise(
    A: Any,
    b: ArrayLike,
    noise_std: float | None = None,
    sparsity: int | None = None,
    *,
    weights: ArrayLike | None = None,
    nonneg: bool = False,
    real: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    max_time: float | None = None,
    progress: bool = False,
) -> Result:
    """Estimate a sparse x from b = A x + white noise.

    It learns the noise and the law of the nonzeros from the data, by message passing. That has none
    of ℓ1's bias toward zero, and needs about 0.7 of its rows. Where columns are alike, as under a
    blur, or large entries lie together, it refits the minimiser of ``solve(lam="auto")`` instead.
    If the signal proves compressible rather than sparse, x need not be sparse.

    Parameters
    ----------
    A, b, nonneg, real, nan_policy, max_time, progress
        As for `solve`. At `max_time`, x is the best estimate so far.
    noise_std : float, optional
        The root mean square of the noise in one entry of b. By default it is estimated, and
        then includes whatever part of the signal is too small to tell from noise.
    sparsity : int, optional
        The number of nonzeros to return. A real sinusoid has two in a Fourier basis.
    weights : array_like, optional
        The prior odds that an entry is nonzero go as 1 / weight. At zero it is always fitted.

    Returns
    -------
    Result
        With the status `ESTIMATED`, and the level used in `noise_std`. An estimate is not a
        minimiser, so there is no proof: `y` is zero and `gap` is NaN. If the residual or held-out
        rows show that it is bad, the status is `POOR_FIT`, with a `ConvergenceWarning`.
        `std` and `probability` say how sure each entry is, unless they could not be trusted.

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((60, 200))
    >>> result = lbfw.denoise(A, 2 * A[:, 7] - A[:, 30] + 0.1 * rng.standard_normal(60))
    >>> np.flatnonzero(result.x).tolist(), round(result.noise_std, 1)
    ([7, 30], 0.1)
    """
    monitor = Monitor(max_time=max_time, progress=progress)
    warn_of_order(A=A, b=b, weights=weights)
    data, keep = samples(b, nan_policy)
    setup = Setup(
        Layout.of(A, data.shape, None), data.dtype, keep, weights=weights, nonneg=nonneg, real=real
    )
    result = run(ScaledProblem(setup, data), monitor, noise_std, sparsity)
    if not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def run(
    scaled: ScaledProblem,
    monitor: Monitor,
    noise_std: float | None = None,
    sparsity: int | None = None,
) -> Result:
    """Denoise a checked problem, without a warning."""
    problem = scaled.problem
    properties = problem.A.properties
    variance = None  # of a real number, in the problem's units
    if noise_std is not None:
        noise_std = _checks.number(noise_std, "noise_std")
        variance = min(noise_std / scaled.units.b, 1e100) ** 2 / properties.y_width
    if sparsity is not None:
        sparsity = _checks.integer(sparsity, "sparsity", least=1)
        shape = properties.operator.shape
        if sparsity > min(shape):
            raise ValueError(f"sparsity is {sparsity}, too many for A of shape {shape}")

    found = Estimate(x=np.zeros(properties.n), variance=problem.b_norm**2 / properties.m)
    with monitor.attach(problem, scaled.units), heeding(monitor):
        if problem.b_norm and properties.column_norm and not monitor.halt:
            found = estimate(scaled, monitor, variance, sparsity)

    measured = certify(problem, Point(found.x), 0.0)._replace(gap=math.nan)
    source = "given"
    if noise_std is None:
        source = "estimated"
        noise_std = math.sqrt(found.variance * properties.y_width) * scaled.units.b
    status = Status.ESTIMATED
    message = f"an estimate, which has no proof, for the {source} noise_std of {noise_std:.3g}"
    message += f"; it leaves a relative residual of {measured.violation:.2g}"
    if monitor.halt:
        status = status_of(monitor.halt)
        message += "; the time limit cut it short"
    elif found.flaw:
        status = Status.POOR_FIT
        message += f"; it is poor: {found.flaw}"
    elif found.remark:
        message += f"; {found.remark}"
    elif problem.b_norm and not found.x.any():
        message += "; no entry stands out, so b is noise, or x is not sparse enough for its rows"
    result = scaled.result(monitor, measured, status, message, noise_std=noise_std)
    if found.std is None or found.probability is None:
        return result
    is_held = False if scaled.setup.is_held is None else scaled.setup.is_held
    std, probability = np.where(is_held, 0, [found.std * scaled.units.x, found.probability])
    precision = result.x.real.dtype
    return dataclasses.replace(
        result, std=std.astype(precision), probability=probability.astype(precision)
    )
