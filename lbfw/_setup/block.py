"""Many problems on one set-up at once: into internal units, and back."""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.system import larger, wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._methods.normal import repays, takes_radii
from lbfw._monitor.monitor import Monitor
from lbfw._operators.wiring import COMPLEX, REAL, single_dtype
from lbfw._problem.block import PluginProblems, Problems
from lbfw._problem.model import Model
from lbfw._problem.structure import as_plugin
from lbfw._problem.units import Units, safe_unit
from lbfw._proof.block import Certificates
from lbfw._results.result import ALL_NOISE, Status, proven
from lbfw._schedule.block import search_all
from lbfw._setup.data_term import DataTerm
from lbfw._setup.setup import Setup
from lbfw._types import Array, Matrix, Vector


class Answers(NamedTuple):
    """Attributes of a `Path`, in the caller's units. Where there is no proof, x is only a start."""

    x: Array
    y: Array
    p: Array | None
    status: Array
    message: Array
    residual_norm: Array
    gap: Array
    lam: Array
    penalty: Array
    objective: Array
    nit: Array
    n_matvec: Array
    n_rmatvec: Array

    def attributes(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def suits_blocks(setup: Setup, problems: int, has_radii: bool = False) -> bool:
    """Whether so many problems on this set-up are best solved on the normal equations."""
    model = setup.model
    if setup.loss is not None:
        is_real = setup.widths.x == setup.widths.y == 1
        if has_radii or model.constraints or not (is_real and setup.loss._loss_kind.has_slope):
            return False
    if model.A.properties.is_remote or (has_radii and not takes_radii(model)):
        return False
    return repays(model, problems)


@compiled
def _measure(sizes: Vector, rows: Matrix) -> None:
    """Fill in the largest modulus in each row, or NaN if that is not finite."""
    wide_vectors()
    for j in range(sizes.size):
        largest = total = 0.0
        for i in range(rows.shape[1]):
            largest = larger(largest, abs(rows[j, i]))
            total += abs(rows[j, i])
        sizes[j] = largest if math.isfinite(total) else math.nan


def _common_unit(setup: Setup, sizes: Array) -> float:
    """Return a typical size of b, or what it takes to keep x within its bounds if that is more."""
    sizes = sizes[sizes > 0]
    typical = np.sort(sizes)[sizes.size // 2] if sizes.size else 0.0
    return max(typical, setup.least_size / setup.model.A.properties.gain)


def in_units(setup: Setup, data: Array) -> tuple[Array, Array]:
    """Return each row as a real vector of a size near 1, and its unit.

    Bounds, a ridge and a loss are tied to the unit, so with those all rows have one. Since it is a
    power of two, that changes no digit. A row that is not finite, or extreme, becomes zeros with
    the unit NaN.
    """
    model = setup.model
    rows = np.require(data, REAL if setup.widths.y == 1 else COMPLEX, ["C", "W"]).view(REAL)
    sizes = np.empty(len(rows))
    _measure(sizes, rows)
    is_usable = np.isfinite(sizes)
    with np.errstate(all="ignore"):
        if setup.loss is not None or not model.is_norm:
            common = _common_unit(setup, sizes)
            is_usable &= safe_unit(sizes / common, single=True) | (sizes == 0)
            sizes[:] = common
        units = np.ldexp(1.0, np.frexp(sizes)[1])
        is_usable &= safe_unit(units * model.A.properties.gain, model.single)
        b = rows * (1 / units)[:, None]
    b[~is_usable] = 0
    return b, np.where(is_usable, units, math.nan)


def _with_plugin(
    setup: Setup, model: Model, b: Array, lams: Array, units: Units, squares: Misfit
) -> PluginProblems:
    """Bind the loss to all rows at once. One that is left out stands in as a copy of another."""
    assert setup.loss is not None
    is_left_out = np.isnan(lams)
    b[is_left_out] = b[is_left_out.argmin()]
    row = DataTerm(setup.loss, setup.sample_weights, b[0] * units.b, b[0].copy(), units)
    whole = DataTerm(
        setup.loss._with_parameters(lambda parameter, name: np.tile(parameter, len(b))),
        None if setup.sample_weights is None else np.tile(setup.sample_weights, len(b)),
        b.reshape(-1) * units.b,
        b.reshape(-1),
        units,
    )
    losses = (as_plugin(term.cost(row.lam_unit)) for term in (whole, row))
    return PluginProblems(model, squares, lams, *losses)


def _exported(rows: Array, units: Array, width: int, single: bool) -> Array:
    """Return the rows, which this overwrites, as columns of the caller's."""
    rows *= units[:, None]
    values = rows if width == 1 else rows.view(COMPLEX)
    return (values.astype(single_dtype(values.dtype)) if single else values).T


def _with_gaps(y: Array, keep: Array | None) -> Array:
    if keep is None:
        return y
    whole = np.zeros((keep.size, y.shape[1]), y.dtype, "F")
    whole[keep] = y
    return whole


def _messages(setup: Setup, problems: Problems, proofs: Certificates, tol: float) -> Array:
    name = setup.layout.penalty._name
    messages = np.empty(problems.lams.size, object)
    messages[:] = proven(name, tol)
    is_inexact = proofs.residual_norm > 0
    is_fit = (problems.lams == 0) & (problems.radii == 0)
    messages[is_inexact & is_fit] = f"proven the closest fit within tol={tol:g}"
    is_zero = (problems.radii > 0) & (proofs.penalty == 0)
    is_zero[is_zero] = ~proofs.x[is_zero].any(axis=1)
    messages[is_inexact & is_zero] = f"proven the {name} minimiser: {ALL_NOISE}"
    return messages


def solve_block(
    setup: Setup, data: Array, lams: Array, noise_norms: Array, tol: float, monitor: Monitor
) -> Answers:
    """Solve for each λ or noise norm. The kept samples have a row for each problem, or one for all.

    With neither, a problem asks for the closest fit. One that is not proven has the status `ERROR`,
    as has one whose numbers are NaN or extreme.
    """
    widths = setup.widths
    single = setup.model.single
    gain = setup.model.A.properties.gain
    y_unit = setup.weight_unit * gain
    b, b_units = in_units(setup, data)
    b_unit = float(np.fmax.reduce(b_units, initial=0.0)) or 1.0
    units = Units(b_unit * gain, y_unit, setup.weight_unit, b_unit, widths, single)
    model = setup.model_in(units.x)
    term = DataTerm(None, setup.sample_weights, data[0], b[0].copy(), units)
    squares = term.constraint(term.residual_unit) if noise_norms.any() else term.unweighed
    with np.errstate(all="ignore"):
        lam_units = b_units * (term.lam_unit / b_unit)
        residual_units = b_units * (term.residual_unit / b_unit)
        is_fit = (lams == 0) & (noise_norms == 0)
        p_units = setup.weight_unit * np.where(is_fit, lam_units, 1.0)
        y_units = p_units * gain
        lams = lams / lam_units
        radii = noise_norms / residual_units
        fitting = np.where(is_fit & (setup.loss is None), 1.0, lams + radii)
        is_safe = safe_unit(y_units, single) & safe_unit(fitting, single)
        p_gains = 1.0 if model.constraints is None else model.constraints.gain
        if model.constraints is not None:
            is_safe &= safe_unit(np.outer(p_units, p_gains), single).all(axis=1)
        lams[~is_safe] = math.nan
        if setup.loss is None:
            problems = Problems(model, squares, b, lams, radii)
        else:
            problems = _with_plugin(setup, model, b, lams, units, squares)
        proofs, steps = search_all(problems, tol, monitor)
        messages = _messages(setup, problems, proofs, tol)
        if setup.layout.members:
            proofs.x[:] *= setup.entry_units
        x = _exported(proofs.x, b_units * gain, widths.x, single)
        is_proven = (proofs.error <= tol) & np.isfinite(x).all(axis=0)
        p = None if proofs.p is None else _exported(proofs.p * p_gains, p_units, widths.p, single)
        rounds = np.zeros(lams.size) if problems.is_quadratic else steps
        # Under a constraint the objective is the penalty; else it is divided by lam, or by 1.
        factors = np.where(noise_norms > 0, 1.0, lam_units * np.where(is_fit, 1.0, lams))
        return Answers(
            x=x,
            y=_with_gaps(_exported(proofs.y, y_units, widths.y, single), setup.keep),
            p=p,
            status=np.array([Status.ERROR, Status.PROVEN])[is_proven.astype(int)],
            message=messages,
            residual_norm=proofs.residual_norm * residual_units,
            gap=proofs.gap,
            lam=proofs.lam * lam_units,
            penalty=proofs.penalty * (b_units * y_unit),
            objective=proofs.objective * factors * (b_units * y_unit),
            nit=steps,
            n_matvec=rounds + (2 if single else 1),
            n_rmatvec=rounds + (2 if len(b) > 1 else 1),
        )
