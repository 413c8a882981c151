"""Choose λ for many problems on one A, whose folds are solved together on the normal equations.

Each problem has a `Curve` of its own, and so the rule that `holdout` has for one. A problem that
this would give a second look is left to it.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._estimation.curve import Curve, Trial, trials_of
from lbfw._estimation.folds import can_spare, kept_rows
from lbfw._estimation.holdout import holds_out_plainly, is_ordinary
from lbfw._estimation.rough import ROUGH_TOL
from lbfw._linear.stacked import Stacked
from lbfw._methods.normal import normal_solver
from lbfw._monitor.monitor import Monitor
from lbfw._setup.block import in_units
from lbfw._setup.scaled import ScaledProblem
from lbfw._setup.setup import Setup
from lbfw._types import Array


class Choices(NamedTuple):
    lams: Array  # in the caller's units; NaN for a problem that is left alone
    has_signal: Array  # whether any λ predicts better than the first


class _Fold(NamedTuple):
    setup: Setup
    keep: Array  # which real numbers of b it fits


class _Fits:
    """The minimisers of one fold, with a row for each problem."""

    def __init__(self, fold: _Fold, whole: Setup, b: Array) -> None:
        model = fold.setup.model
        self._solver = normal_solver(model, Monitor())
        self._gain = model.A.properties.gain / whole.model.A.properties.gain
        fitted = np.ascontiguousarray(b[:, fold.keep])
        self._correlations = Stacked(model.A, len(b)).rmatvecs(fitted)
        self._energies = np.einsum("ij,ij->i", fitted, fitted)
        self._x = np.zeros((len(b), model.A.n))

    def move(self, chosen: Array, lams: Array) -> tuple[Array, Array]:
        """Take these problems to their λ; return each x in the whole's units, and which failed."""
        x = self._x[chosen]
        given = self._correlations[chosen], self._energies[chosen]
        found = self._solver.solve_rows(
            *given, self._gain * lams, np.zeros(lams.size), x, ROUGH_TOL
        )
        self._x[chosen] = x
        x *= self._gain
        return x, np.isnan(found.lams)


class Chooser:
    """The folds of one set-up, for one thread."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        A = setup.model.A
        # Rows that repeat do so in the image of any x, and the unit of that is of no account.
        image = A.matvec(np.random.default_rng(0).random(A.n))
        self._whole = ScaledProblem(setup, image.view(float if setup.widths.y == 1 else complex))
        self._folds: list[_Fold] = []
        if holds_out_plainly(self._whole):
            for keep in kept_rows(np.ones(self._whole.samples.size, bool), channels=1):
                self._folds.append(_Fold(setup.on_rows(keep), keep.repeat(setup.widths.y)))

    def _first_lams(self, b: Array) -> Array:
        """Return the least internal λ at which each x is zero."""
        model = self._setup.model
        return np.array([model.g.dual_norm(v) for v in Stacked(model.A, len(b)).rmatvecs(b)])

    def _trials(self, b: Array, lams: Array, minimisers: list[Array]) -> list[Trial]:
        """Judge the minimisers of all folds, as `Validation` does for one problem."""
        A = Stacked(self._setup.model.A, len(b))
        held_out = []
        rss = np.zeros(len(b))
        nonzeros = np.zeros(len(b))
        for fold, x in zip(self._folds, minimisers, strict=True):
            residuals = b - A.matvecs(x)
            held_out.append(residuals[:, ~fold.keep])
            rss += residuals**2 @ fold.keep
            nonzeros += np.count_nonzero(x, axis=1)
        rows = sum(int(fold.keep.sum()) for fold in self._folds)
        freedoms = (nonzeros + nonzeros / self._setup.widths.x) / 2 / rows
        in_caller_units = lams * self._whole.data_term.lam_unit
        training_errors = np.sqrt(rss / rows)
        return trials_of(
            in_caller_units.tolist(),
            np.hstack(held_out),
            training_errors.tolist(),
            freedoms.tolist(),
        )

    def _curves(self, b: Array) -> list[Curve | None]:
        """Return each problem's curve, unless one of its folds could not be solved."""
        lam_unit = self._whole.data_term.lam_unit
        zeros = [np.zeros((len(b), self._setup.model.A.n))] * len(self._folds)
        curves = [
            Curve(self._whole, first) for first in self._trials(b, self._first_lams(b), zeros)
        ]
        descents = [curve.descent(curve.best.lam) for curve in curves]
        fits = [_Fits(fold, self._setup, b) for fold in self._folds]
        has_failed = np.zeros(len(b), bool)
        chosen = np.arange(len(b))
        while True:
            lams = np.array([next(descents[j], 0.0) for j in chosen]) / lam_unit
            goes_on = (lams > 0) & ~has_failed[chosen]
            chosen = chosen[goes_on]
            if not chosen.size:
                return [None if has_failed[j] else curve for j, curve in enumerate(curves)]
            minimisers, failures = zip(
                *(each.move(chosen, lams[goes_on]) for each in fits), strict=True
            )
            has_failed[chosen] = np.any(failures, axis=0)
            trials = self._trials(b[chosen], lams[goes_on], list(minimisers))
            for j, trial in zip(chosen, trials, strict=True):
                curves[j].add(trial)

    def choose(self, data: Array) -> Choices:
        """Choose for each row of the caller's data."""
        choices = Choices(np.full(len(data), math.nan), np.ones(len(data), bool))
        if not self._folds:
            return choices
        b, b_units = in_units(self._setup, data)
        energies = (b.reshape(*data.shape, -1) ** 2).sum(axis=2)
        has_own_folds = np.asarray(~can_spare(energies).all(axis=1))
        for j, curve in enumerate(self._curves(b)):
            if curve is None or has_own_folds[j]:
                continue
            if curve.best.lam == 0:  # any λ would do
                choices.lams[j] = self._whole.data_term.lam_unit
            elif is_ordinary(curve):
                choices.lams[j] = curve.choice()
                choices.has_signal[j] = choices.lams[j] < curve.trials[0].lam
        choices.lams[:] *= b_units / self._whole.units.b
        return choices


def can_choose(setup: Setup) -> bool:
    """Whether the problems are plain: squares of all samples, and an ℓ1 norm of all entries."""
    g = setup.model.structure.group_norm
    is_l1 = g is not None and g.length == setup.widths.x and not g.has_free
    return is_l1 and setup.loss is None and setup.sample_weights is None and setup.keep is None


def chooser(setup: Setup) -> Chooser:
    """Return the set-up's chooser, which is made once."""
    memo = setup.model.memo
    if Chooser not in memo:
        memo[Chooser] = Chooser(setup)
    return memo[Chooser]
