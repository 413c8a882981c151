"""All of a problem but its data: A and the penalty, bound for one thread, in internal units."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lbfw._compiled.calls import Call
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON
from lbfw._operators.stored import Dense
from lbfw._penalties.binding import Groups
from lbfw._problem.analysis import Analysis
from lbfw._problem.survey import Survey, not_finite
from lbfw._types import Array

# Columns this many times weaker than the typical one are ordinary scatter, or a probe's error.
_ORDINARY_SPREAD = 10.0


class Model:
    """What many right-hand sides can share, one after another.

    Attributes
    ----------
    exact, fast : (Call, Call)
        The products that the certificate uses, and those that iterations may.
    single : bool
        Whether answers are rounded to single precision.
    cache : dict
        For workspaces that are worth keeping.
    """

    def __init__(
        self,
        survey: Survey,
        groups: Groups,
        analysis: Analysis | None = None,
        single: bool = False,
        narrow: bool = False,
    ) -> None:
        self.survey, self.groups, self.analysis, self.single = survey, groups, analysis, single
        self.cache: dict[Any, Any] = {}
        self._counters: tuple[list[memoryview], list[memoryview]] = [], []
        self.exact = self.fast = survey.bind()
        self.count(*self.exact)
        operator = survey.operator
        if narrow and survey.narrowed is not operator:
            self.fast = survey.bind(narrow=True)
            self.count(*self.fast)
        #: The relative error of an exact product: single only if Python code rounds it.
        self.rounding = SINGLE_EPSILON if operator._single and not operator.compiled else EPSILON
        #: Whether the answer or the products have only single precision.
        self.rounded = single or self.rounding > EPSILON

    def count(self, forward: Call | None, adjoint: Call) -> None:
        """Include these calls in `products`."""
        if forward is not None:
            self._counters[0].append(forward.counter)
        self._counters[1].append(adjoint.counter)

    def count_with(self, other: "Model") -> None:
        """Add this model's products, past and future, to another's."""
        for mine, theirs in zip(self._counters, other._counters, strict=True):
            theirs += mine
        self._counters = other._counters

    def products(self) -> tuple[int, int]:
        """Count the products with A and with Aᴴ so far, on all columns or on some."""
        forwards, adjoints = self._counters
        return sum([each[0] for each in forwards]), sum([each[0] for each in adjoints])

    def matvec(self, x: Array) -> Array:
        """Return A x."""
        return self._apply(self.exact[0], x, self.survey.m)

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy."""
        return self._apply(self.exact[1], y, self.survey.n)

    def _apply(self, call: Call, vector: Array, length: int) -> Array:
        out = np.empty(length)
        call(vector, out)
        if not np.isfinite(out).all() and np.isfinite(vector).all():
            raise not_finite(self.survey.operator)
        return out

    def columns(self, entries: Array) -> Array:
        """Return these columns of A, as the rows of a matrix."""
        survey, matrix = self.survey, self.survey.matrix
        if (
            isinstance(matrix, Dense)
            and matrix is survey.operator
            and (matrix.dtype.kind == "c") == (survey.y_width == 2)
        ):
            chosen, stored = entries // survey.x_width, matrix._stored
            picked = stored[chosen].conj() if matrix._by_columns else stored.T[chosen]
            phases = np.array([1, 1j][: survey.x_width])[entries % survey.x_width, None]
            return np.multiply(picked, survey.gain * phases, dtype=matrix.dtype, order="C").view(
                float
            )
        rows, unit = np.empty((entries.size, survey.m)), np.zeros(survey.n)
        for row, j in zip(rows, entries.tolist(), strict=True):
            unit[j] = 1
            self.exact[0](unit, row)
            unit[j] = 0
        return rows

    @property
    def nonneg(self) -> bool:
        return self.groups.nonneg if self.analysis is None else self.analysis.nonneg

    @property
    def separable(self) -> bool:
        """Whether the penalty is a sum over groups of x itself."""
        return self.analysis is None and self.groups.count > 0

    @cached_property
    def free(self) -> Array:
        """The groups of x that have weight zero."""
        return np.flatnonzero(self.groups.weights == 0) if self.separable else np.empty(0, int)

    @cached_property
    def group_norms(self) -> Array:
        """The root mean square of the norms of each group's columns."""
        groups, norms = self.groups, self.survey.column_norms
        return (
            norms if groups.count == groups.size else np.sqrt(groups.sums(norms**2) / groups.sizes)
        )

    @cached_property
    def strongest(self) -> float:
        """An upper bound, found without a product, on ‖aⱼ‖ / wⱼ where that is finite."""
        weights, survey = self.groups.weights, self.survey
        bound = survey.operator.norm_bound
        longest = bound * survey.gain if bound else survey.column_norm * math.sqrt(survey.n)
        least = weights.min(initial=1.0) or weights[weights > 0].min(initial=1.0)
        return longest / float(least)

    @cached_property
    def weakest(self) -> float:
        """The smallest ‖aⱼ‖ / wⱼ as a share of the ordinary range, and at most 1.

        A weak column can hide much of the penalty behind a small residual, so on exact data
        methods aim for a residual smaller by this share.
        """
        weights = self.groups.weights
        alike = not self.separable or weights.min() == weights.max()
        if not self.separable or (alike and self.survey.operator._row_norm is not None):
            return 1.0
        ratios = self.group_norms if alike else self.group_norms[weights > 0] / weights[weights > 0]
        largest = float(ratios.max(initial=0.0))
        if ratios.min(initial=largest) * _ORDINARY_SPREAD >= largest:
            return 1.0
        ratios = ratios[ratios > EPSILON * largest]
        return min(float(_ORDINARY_SPREAD * ratios.min() / ratios.mean()), 1.0)
