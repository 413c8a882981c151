"""The route of a regression: a real stored matrix, a smooth loss, and a sum over groups.

Squares on a tall A of few columns are first solved on R, for RᵀR = [A b]ᵀ[A b]. That has the same
Aᵀr and ‖r‖ at every x, but for the rounding of the Gram matrix, which the proof allows for.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lbfw._compiled.jit import loop
from lbfw._functions.losses.base import Misfit
from lbfw._functions.losses.squares import Squares
from lbfw._kernels.vectors import EPSILON, TINY
from lbfw._linear.dense_factors import gram_root
from lbfw._linear.design import DenseDesign, Design, stored_design
from lbfw._methods.newton.rounds import is_tall
from lbfw._methods.normal import whole_penalty
from lbfw._monitor.monitor import Monitor
from lbfw._problem.block import along_path
from lbfw._problem.model import Model
from lbfw._proof.block import free_columns, judge_all, products_at
from lbfw._schedule.lanes import Found, Lanes
from lbfw._types import Array

# The Gram matrix of so many columns, and these for each λ, costs no more than the passes it saves.
_FEW_COLUMNS = 250
_COLUMNS_PER_LAM = 5


def suits_regression(model: Model) -> bool:
    """Whether the model's A and penalty do."""
    properties = model.A.properties
    is_stored = properties.is_plain or properties.design is not None
    if not (is_stored and properties.column_norm and properties.y_width == 1) or model.constraints:
        return False
    g = whole_penalty(model)
    return g is not None and (not g.has_free or free_columns(model) is not None)


@loop
def _write_slopes(
    y: Array, places: Array, multiples: Array, images: Array, b: Array, weights: Array
) -> None:
    for j in range(places.size):
        out = y[places[j]]
        for i in range(b.size):
            out[i] = multiples[j] * weights[i] * (b[i] - images[j, i])


class _Compressed:
    """The same problem on squares, with a row for each column of A and one for b."""

    def __init__(self, model: Model, design: Design, loss: Misfit, *limits: Any) -> None:
        self._model = model
        self._design = design
        self._b = loss.b
        weights = loss.square_weights
        self._weights = weights if isinstance(weights, np.ndarray) else None
        gram = design.gram(self._weights, loss.b)
        root = gram_root(gram)
        self._norms = np.sqrt(gram.diagonal().clip(0)) + TINY**0.5
        errors = np.abs(root.T @ root - gram) / self._norms / self._norms[:, None]
        self._rounding = (
            design.gram_rounding + errors.max() + len(gram) * (design.rounding + EPSILON)
        )
        self._small = DenseDesign(np.asfortranarray(root[:, :-1]))
        self._loss = Squares(root[:, -1].copy(), 1.0)
        self._lanes = Lanes(model, self._small, self._loss, *limits)

    def _judged(self, found: Found, tol: float) -> Found:
        """An entry of Aᵀr is off by the Gram matrix's error times ‖b‖ + Σ |x| ‖a‖."""
        x, lams = found.proofs.x, found.proofs.lam
        sizes = np.abs(x) @ self._norms[:-1] + self._norms[-1]
        heaviest = 1.0 if self._weights is None else self._weights.max() ** 0.5
        rounding = self._rounding * heaviest * np.max(sizes / (found.proofs.residual_norm + TINY))
        problems = along_path(self._model, self._loss, lams)
        products = products_at(problems, self._small, x, None, lams, is_rough=True)
        return found._replace(proofs=judge_all(problems, products, lams, tol, rounding))

    def write_y(self, found: Found, y: Array) -> None:
        """Put the multiple of each true residual that the proof is of in its place."""
        proofs = found.proofs
        multiples = np.linalg.norm(proofs.y, axis=1) / proofs.residual_norm
        weights = np.ones(self._b.size) if self._weights is None else self._weights
        for some, rows, images in self._design.image_slabs(proofs.x):
            of_rows = self._b[rows], weights[rows]
            _write_slopes(y[:, rows], found.places[some], multiples[some], images, *of_rows)

    def proven(self, lams: Array, tol: float, start: Array | None) -> Found | None:
        parts = list(self._lanes.follow(lams, tol, start))
        if not parts:
            return None
        found = self._judged(Found.joined(parts), tol)
        (rows,) = (found.proofs.error <= tol).nonzero()
        return found.some(rows) if rows.size else None


class Regression:
    """The loss is at a λ of 1, and about `count` values of λ will be asked for."""

    def __init__(
        self, model: Model, loss: Misfit, monitor: Monitor, most_rounds: int, count: int
    ) -> None:
        properties = model.A.properties
        design = properties.design or stored_design(properties.matrix)
        assert design is not None
        if properties.gain != 1:
            design = design.times(properties.gain)
        self._parts = model, design, loss, monitor, most_rounds
        n = design.shape[1]
        is_small = n <= _FEW_COLUMNS + _COLUMNS_PER_LAM * count and is_tall(design.counts.sum(), n)
        is_exact = loss.square_weights is not None and not model.single
        self._may_compress = is_small and is_exact and free_columns(model) is None

    @cached_property
    def _lanes(self) -> Lanes:
        return Lanes(*self._parts)

    @property
    def first_lam(self) -> float:
        return self._lanes.first_lam

    def answers(
        self, lams: Array, tol: float, start: Array | None, y: Array | None
    ) -> Iterator[Found]:
        """Yield those for some of these falling values, each at most once.

        Each one's y goes to a row of the given array, and not to its proof. Values that are NaN
        are left out.
        """
        (left,) = np.isfinite(lams).nonzero()
        compressed = _Compressed(*self._parts) if self._may_compress and left.size else None
        if compressed and (found := compressed.proven(lams[left], tol, start)):
            found = found._replace(places=left[found.places])
            if y is not None:
                compressed.write_y(found, y)
            yield found
            left = np.setdiff1d(left, found.places)
        for found in self._lanes.follow(lams[left], tol, start) if left.size else ():
            found = found._replace(places=left[found.places])
            if y is not None:
                y[found.places] = found.proofs.y
            yield found._replace(proofs=found.proofs._replace(y=np.empty((found.places.size, 0))))
            del found
