"""`denoise`: the best estimate of a sparse signal from noisy measurements."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._estimation.estimate import estimate
from lbfw._estimation.refit.model import Model
from lbfw._problem.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._proof.certificate import certify
from lbfw._results.report import HALTS
from lbfw._results.result import ConvergenceWarning, Result, Status
from lbfw._setup.layout import Layout
from lbfw._setup.posed import Posed
from lbfw._setup.samples import samples
from lbfw._setup.setup import Setup


def denoise(
    A: Any,
    b: ArrayLike,
    noise_std: float | None = None,
    sparsity: int | None = None,
    *,
    nan_policy: Literal["raise", "omit"] = "raise",
    max_time: float | None = None,
    progress: bool = False,
) -> Result:
    """Estimate a sparse x from b = A x + white noise.

    The paper's iteration is stopped at the noise level; then entries that do not stand out of
    the noise are pruned and the rest refitted by least squares. That removes the bias toward
    zero of ``solve(noise_norm=...)``. If the signal proves compressible rather than sparse, its
    small entries are shrunk instead, and x need not be sparse.

    Parameters
    ----------
    A, b, nan_policy, max_time, progress
        As for `solve`.
    noise_std : float, optional
        The root mean square of the noise in one entry of b. By default it is estimated, and
        then includes whatever part of the signal is too small to tell from noise.
    sparsity : int, optional
        The number of nonzeros to return. A real sinusoid has two in a Fourier basis.

    Returns
    -------
    Result
        With the status `ESTIMATED`, and the level used in `noise_std`. An estimate is not a
        minimiser, so there is no proof: `y` is zero and `gap` is NaN.
    """
    monitor = Monitor(max_time=max_time, progress=progress)
    data, keep = samples(b, nan_policy)
    setup = Setup(Layout.of(A, data.shape, None), data.dtype, keep)
    result = run(Posed(setup, data), monitor, noise_std, sparsity)
    if not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def run(posed: Posed, monitor: Monitor, noise_std: Any = None, sparsity: Any = None) -> Result:
    """Denoise a checked problem, without a warning."""
    problem = posed.problem
    if noise_std is not None:
        noise_std = _checks.number(noise_std, "noise_std")
    if sparsity is not None:
        sparsity, shape = (
            _checks.integer(sparsity, "sparsity", least=1),
            problem.survey.operator.shape,
        )
        if sparsity > min(shape):
            raise ValueError(f"sparsity is {sparsity}, too many for A of shape {shape}")
    survey, unit = problem.survey, posed.units.b
    x, variance = np.zeros(survey.n), problem.b_norm**2 / problem.survey.operator.shape[0]
    with monitor.attach(problem, posed.units):
        if variance and survey.column_norm and not monitor.halt:
            given = None if noise_std is None else min(noise_std / unit, 1e100) ** 2
            x, variance = estimate(Model(problem, monitor), given, sparsity)
    measured = certify(problem, Point(x.view(np.float64)), 0.0)._replace(gap=math.nan)
    level = math.sqrt(variance) * unit if noise_std is None else noise_std
    status = HALTS.get(monitor.halt, Status.ESTIMATED)
    source = "estimated" if noise_std is None else "given"
    message = f"an estimate, which has no proof, for the {source} noise_std of {level:.3g}"
    message += f"; it leaves a relative residual of {measured.excess:.2g}"
    if monitor.halt:
        message += "; the time limit cut it short"
    return posed.result(monitor, measured, status, message, noise_std=level)
