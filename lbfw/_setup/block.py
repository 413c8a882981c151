"""Many problems on one set-up at once: into internal units, each with its own, and back."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._methods.normal import repays
from lbfw._monitor.monitor import Monitor
from lbfw._operators.wiring import COMPLEX, REAL, single_dtype
from lbfw._problem.units import safe_unit
from lbfw._proof.block import Certificates, Problems
from lbfw._results.result import ALL_NOISE, Status
from lbfw._schedule.block import search_all
from lbfw._setup.setup import Setup
from lbfw._types import Array


class Answers(NamedTuple):
    """Attributes of a `Path`, in the caller's units. Where there is no proof, x is only a start."""

    x: Array
    y: Array
    status: Array
    message: Array
    residual_norm: Array
    gap: Array
    lam: Array
    penalty: Array
    nit: Array
    n_matvec: Array
    n_rmatvec: Array


def suits_blocks(setup: Setup, problems: int) -> bool:
    """Whether so many problems on this set-up are best given to `solve_block`."""
    is_plain = setup.loss is None and setup.sample_weights is None and setup.keep is None
    is_local = not setup.model.A.properties.is_remote
    return is_plain and is_local and repays(setup.model, problems)


def in_units(setup: Setup, data: Array) -> tuple[Array, Array]:
    """Return each row as a real vector of a size near 1, and its unit.

    One that is not finite, or extreme, becomes zeros with the unit NaN.
    """
    model = setup.model
    b = np.array(data, REAL if setup.widths.y == 1 else COMPLEX, order="C").view(REAL)
    sizes = np.maximum(b.max(axis=1), -b.min(axis=1))
    with np.errstate(over="ignore"):
        units = np.ldexp(1.0, np.frexp(sizes)[1])
        is_usable = np.isfinite(sizes) & safe_unit(units * model.A.properties.gain, model.single)
    b[~is_usable] = 0
    b *= np.where(is_usable, 1 / units, 0.0)[:, None]
    return b, np.where(is_usable, units, math.nan)


def _exported(rows: Array, units: Array, width: int, single: bool) -> Array:
    """Return the rows, which this overwrites, as columns of the caller's."""
    rows *= units[:, None]
    values = rows if width == 1 else rows.view(COMPLEX)
    return (values.astype(single_dtype(values.dtype)) if single else values).T


def _messages(setup: Setup, block: Problems, proofs: Certificates, tol: float) -> Array:
    claim = f"proven the {setup.layout.penalty._name} minimiser"
    messages = np.empty(block.lams.size, object)
    messages[:] = f"{claim} within tol={tol:g}"
    is_inexact = proofs.residual_norm > 0
    is_fit = (block.lams == 0) & (block.radii == 0)
    messages[is_inexact & is_fit] = f"proven the closest fit within tol={tol:g}"
    is_zero = (block.radii > 0) & (proofs.penalty == 0)
    messages[is_inexact & is_zero] = f"{claim}: {ALL_NOISE}"
    return messages


def solve_block(
    setup: Setup, data: Array, lams: Array, noise_norms: Array, tol: float, monitor: Monitor
) -> Answers:
    """Solve for each λ or noise norm. The data have a row for each problem, or one for all.

    With neither, a problem asks for the closest fit. One that is not proven has the status `ERROR`,
    as has one whose numbers are NaN or extreme.
    """
    model = setup.model
    widths = setup.widths
    b, b_units = in_units(setup, data)
    gain = model.A.properties.gain
    y_unit = setup.weight_unit * gain
    with np.errstate(all="ignore"):
        block = Problems(model, b, lams=lams * (y_unit / b_units), radii=noise_norms / b_units)
        is_fit = (lams == 0) & (noise_norms == 0)
        y_units = np.where(is_fit, b_units, y_unit)
        fitting = np.where(is_fit, 1.0, block.lams + block.radii)
        is_usable = safe_unit(y_units, model.single) & safe_unit(fitting, model.single)
        block.lams[~is_usable] = math.nan
        proofs, steps = search_all(block, tol, monitor.max_iter)
        x = _exported(proofs.x, b_units * gain, widths.x, model.single)
        is_proven = (proofs.error <= tol) & np.isfinite(x).all(axis=0)
        return Answers(
            x=x,
            y=_exported(proofs.y, y_units, widths.y, model.single),
            status=np.array([Status.ERROR, Status.PROVEN])[is_proven.astype(int)],
            message=_messages(setup, block, proofs, tol),
            residual_norm=proofs.residual_norm * b_units,
            gap=proofs.gap,
            lam=proofs.lam * (b_units / y_unit),
            penalty=proofs.penalty * (b_units * y_unit),
            nit=steps,
            n_matvec=np.full(lams.size, 2 if model.single else 1),
            n_rmatvec=np.full(lams.size, 2 if len(b) > 1 else 1),
        )
