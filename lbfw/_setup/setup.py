"""All of a call but its data and their loss."""

import math
from typing import Any

import numpy as np

from lbfw import _checks
from lbfw._functions.losses.loss import Loss
from lbfw._linear.linear_map import LinearMap
from lbfw._linear.properties import Properties
from lbfw._operators.base import Operator
from lbfw._problem.model import Model
from lbfw._problem.structure import leads_of
from lbfw._problem.units import Widths
from lbfw._setup import entries
from lbfw._setup.components import entry_units, joined_box
from lbfw._setup.constraints import LinearConstraints
from lbfw._setup.data_term import as_loss
from lbfw._setup.entries import Box
from lbfw._setup.extreme_weights import (
    direct_parts,
    has_extreme_columns,
    limit_weights,
    without_columns,
)
from lbfw._setup.layout import Layout, Member
from lbfw._setup.regularisers import OfParts, regularisers
from lbfw._setup.samples import rows_of
from lbfw._types import Array

#: The tolerance by default.
TOL = 1e-4

# The most vectors of length m + n that a matrix-free solve holds at once.
_VECTORS = 16

# The same under total variation alone.
_GRID_VECTORS = 4

# From this tolerance on, single precision data is iterated on with single precision transforms.
_NARROW_TOL = 1e-4


def widths_of(operator: Operator, dtype: np.dtype[Any], real: bool) -> tuple[int, int]:
    """Return the real numbers in an entry of x, and in one of b."""
    complex_b = dtype.kind == "c"
    complex_x = complex_y = operator.dtype.kind == "c" or complex_b
    if operator._domains:
        complex_x, complex_y = operator._domains
    return 2 if complex_x and not real else 1, 2 if complex_y or complex_b else 1


def used_samples(
    layout: Layout, keep: Array | None, sample_weight: Any
) -> tuple[Array | None, Array | None]:
    """Return any weights, checked, and which samples to keep, since a zero leaves one out."""
    weights = None if sample_weight is None else entries.sample_weights(sample_weight, layout, keep)
    if weights is None or weights.all():
        return weights, keep
    keep = weights > 0 if keep is None else keep & (weights > 0)
    if not keep.any():
        raise ValueError("sample_weight is zero for every sample of b")
    return weights, keep


class Setup:
    """A checked `Model`, which serves one thread for any number of b.

    Attributes
    ----------
    keep : ndarray or None
        Which samples of b are used, unless all are.
    loss : Loss or None
        The caller's, whose parameters have an entry for each sample used.
    sample_weights : ndarray or None
        Likewise.
    members : tuple of Member
        The components, or one for the whole.
    weight_unit : float
        What the caller's penalty has been divided by. It suits the weights most like `near_weight`.
    entry_units : ndarray or float
        What the layout's operator has multiplied each real number's column by.
    is_held : ndarray or None
        Which entries of x an infinite weight holds at zero, if any. Their columns are zero in A.
    """

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype[Any],
        keep: Array | None = None,
        *,
        weights: Any = None,
        nonneg: Any = False,
        bounds: Any = None,
        constraints: Any = None,
        real: Any = False,
        loss: Any = None,
        sample_weight: Any = None,
        tol: float = 0.0,
        near_weight: float | None = None,
    ) -> None:
        self.layout = layout
        self._dtype = dtype
        self._options: dict[str, Any] = {"weights": weights, "real": real, "tol": tol}
        self._options["near_weight"] = near_weight
        self._of_samples: dict[str, Any] = {"loss": loss, "sample_weight": sample_weight}
        self._choose_samples(keep, as_loss(loss), sample_weight)
        operator = layout.operator if self.keep is None else rows_of(layout.operator, self.keep)
        members = layout.members
        if members:
            self.box = joined_box(members)
        else:
            self.box = Box.of(bounds, _checks.flag(nonneg, "nonneg"), layout)
            own = layout.before_intercept
            members = (Member(own or layout, weights, self.box, has_intercept=own is not None),)
        self.members = members
        linear = self._options["constraints"] = LinearConstraints.of(constraints, layout)
        is_real = _checks.flag(real, "real") or linear is not None
        is_real = is_real or all(member.box.bounded for member in members)
        x_width, y_width = widths_of(operator, dtype, is_real)
        self.entry_units = entry_units(members, x_width)
        if self.loss is not None:
            self.loss._require_meaning(dtype.kind == "c", y_width == 2)
        vectors = _VECTORS if layout.penalty._only_gradient is None else _GRID_VECTORS
        size = 8.0 * vectors * y_width * sum(operator.shape)
        _checks.require_memory(size, f"A of shape {operator.shape}")

        functions = regularisers(members, x_width, near_weight or 1.0)
        g, terms, self.weight_unit, p_width, self.is_held = functions
        if self.is_held is not None:
            self.box.require_zero_at(self.is_held)
            operator = without_columns(operator, self.is_held)
        if linear is not None:
            is_used = 1.0 if self.is_held is None else ~self.is_held
            terms += (linear.term(self.entry_units * is_used, p_width),)
            terms[-1].first = sum(term.size for term in terms[:-1])
        quantise = bool(leads_of(g, terms))  # for the scans of a working set
        properties = Properties.of(operator, x_width, y_width, quantise)
        single = dtype.char in "fF" and (layout.ours or properties.is_single)
        A = LinearMap(properties, narrow=single and tol >= _NARROW_TOL)
        self.model = Model(A, g, terms, single)
        self._last_scaled = math.nan, self.model
        self.widths = Widths(x_width, y_width, p_width)
        if weights is not None or layout.members or has_extreme_columns(self.model):
            limit_weights(self.model, keeps_typical=near_weight is not None)

    def _choose_samples(self, keep: Array | None, loss: Loss | None, sample_weight: Any) -> None:
        weights, self.keep = used_samples(self.layout, keep, sample_weight)
        self.sample_weights = None if weights is None else self.kept(weights)

        def for_kept(parameter: Array, name: str) -> Array:
            return self.kept(entries.for_samples(parameter, name, self.layout)).copy()

        self.loss = None if loss is None else loss._with_parameters(for_kept)

    @property
    def forms(self) -> list[tuple[tuple[int, ...], np.dtype[Any]]]:
        """The shape and the dtype of a result's x, its y, and any p."""
        shapes = [self.layout.x_shape, self.layout.y_shape]
        if self.model.terms:
            shapes.append((self.model.p_size // self.widths.p,))
        codes = "fF" if self.model.single else "dD"
        dtypes = [np.dtype(codes[width - 1]) for width in self.widths]
        return list(zip(shapes, dtypes, strict=False))

    def kept(self, samples: Array) -> Array:
        """Return the samples that are used, flat."""
        return samples.reshape(-1) if self.keep is None else samples.reshape(-1)[self.keep]

    @property
    def least_size(self) -> float:
        """A size that the bounds or the linear constraints keep x from being under."""
        limits: list[Any] = [] if self.box.is_cone else [self.box]
        if self.model.constraints is not None:
            limits.append(self.model.constraints.h.bounds)
        return max((max(np.max(low), -np.min(high), 0.0) for low, high in limits), default=0.0)

    def model_in(self, x_unit: float) -> Model:
        """Return the model for x in this unit, which matters to all but norms."""
        model = self.model
        if model.is_norm:
            return model
        if self._last_scaled[0] != x_unit:
            g = model.g.in_units(x_unit, model.single)
            terms = tuple(term.in_units(x_unit, model.single) for term in model.terms)
            self._last_scaled = x_unit, Model(model.A, g, terms, model.single)
        return self._last_scaled[1]

    def for_other_weights(self, x: Array, allowed: float) -> "Setup | None":
        """Return the set-up that suits x, if its limited weights leave out more than is allowed."""
        if not self.model.neglected(x) > allowed or self._options["near_weight"]:
            return None
        g = max(direct_parts(self.model), key=lambda each: each.neglected(x))
        assert g.surplus is not None
        changed = np.flatnonzero((g.surplus > 0) & (g.norms(x) > 0))
        weights = g.weights[changed] + g.surplus[changed]
        are_large = g.weights[changed] > 0  # then x needs the least of those; else all are tiny
        near = weights[are_large].min() if are_large.any() else weights.max()
        return self._but(self.layout, near_weight=near * self.weight_unit)

    def with_weights(self, weights: list[OfParts]) -> "Setup":
        """Return the set-up in which each of the `members` has these."""
        pairs = zip(self.layout.members, weights, strict=False)
        members = tuple(member._replace(weights=own) for member, own in pairs)
        return self._but(self.layout._replace(members=members), weights=weights[0])

    def _but(self, layout: Layout, **changes: Any) -> "Setup":
        options = self._options | self._of_samples | changes
        return Setup(layout, self._dtype, self.keep, bounds=self.box, **options)

    def on_rows(self, keep: Array) -> "Setup":
        """Return the same set-up on some of the rows that this one has."""
        layout = self.layout._replace(operator=self.model.A.properties.operator)
        other = Setup(
            layout,
            self._dtype,
            keep,
            bounds=self.box,
            loss=self.loss,
            sample_weight=self.sample_weights,
            **self._options,
        )
        other.model.A.count_with(self.model.A)
        return other
