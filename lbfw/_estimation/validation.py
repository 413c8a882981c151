"""One problem's validation curve, with the solves on its folds that make the trials."""

import math
from collections.abc import Iterator

import numpy as np

from lbfw._estimation.curve import Curve, Trial, trials_of
from lbfw._estimation.folds import Fold
from lbfw._estimation.rough import rough_minimiser
from lbfw._kernels.vectors import norm
from lbfw._monitor.monitor import Monitor
from lbfw._problem.problem import Point
from lbfw._setup.scaled import ScaledProblem
from lbfw._types import Array


class Validation(Curve):
    """`best_x` is the first fold's minimiser at the best trial, in the units of the whole."""

    def __init__(
        self,
        whole: ScaledProblem,
        folds: list[Fold],
        first: float,
        noise_variance: float | None = None,
    ) -> None:
        self._folds = folds
        flats = [fold.scaled.problem.baseline for fold in folds]
        super().__init__(whole, self._trial(first, flats), noise_variance)
        self.best_x = self._in_whole(flats[0])

    def _in_whole(self, point: Point) -> Array:
        """Return the x of a point of the first fold, in the units of the whole."""
        fold = self._folds[0]
        return fold.x_scale * fold.scaled.problem.start_x(point)

    def _trial(self, lam: float, points: list[Point]) -> Trial:
        residuals = []
        rss = 0.0
        fitted = 0.0
        rows = 0
        for fold, point in zip(self._folds, points, strict=True):
            problem = fold.scaled.problem
            x = problem.start_x(point)
            training = problem.b if point.x is None else problem.residual(x)
            rss += (fold.b_scale * norm(fold.scaled.data_term.unweighed.deviances(training))) ** 2
            x *= fold.x_scale
            residuals.append(fold.residual(x))
            fitted += fold.degrees_of_freedom(x)
            rows += problem.A.m
        residual = np.concatenate(residuals)
        return trials_of([lam], residual[None], [math.sqrt(rss / rows)], [fitted / rows])[0]

    def _try_each(self, lams: Iterator[float], monitor: Monitor) -> None:
        points = [Point()] * len(self._folds)
        while not monitor.halt and (lam := next(lams, None)):
            for k, fold in enumerate(self._folds):
                points[k] = rough_minimiser(fold.scaled.fitted(lam=lam), monitor, points[k])
            trial = self._trial(lam, points)
            self.add(trial)
            if trial is self.best:
                self.best_x = self._in_whole(points[0])

    def explore(self, start: float, monitor: Monitor) -> None:
        """Try values of λ under `start`, and above it if the best of those is near."""
        self._try_each(self.descent(min(start, self.trials[0].lam)), monitor)
        self._try_each(self.ascent(), monitor)

    def lead_over(self, x: Array) -> float:
        """Return by how many standard errors the best trial is closer than x to held-out data."""
        residual = np.concatenate([fold.residual(x) for fold in self._folds])
        leads = residual**2 - self.best.residual**2
        standard_error = leads.std() / math.sqrt(leads.size)
        return float(leads.mean() / standard_error) if standard_error > 0 else 0.0
