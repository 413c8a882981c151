"""A problem as plain data, which lbfw and the judges each read in their own way."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import lbfw
from tests.convex import Convex, Part
from tests.judges import differences

# A blur that is exact in binary, and invertible.
KERNEL = np.array([1, 2, 1]) / 4

# To the judges no weight is above this, since an infinite one times zero is NaN.
HEAVIEST = 1e300


class Term(NamedTuple):
    """A multiple of one penalty."""

    name: str  # "l1", "ridge", "group", "tv", "tv2" or "analysis"
    factor: float
    detail: Any = None  # the labels of "group", or the matrix of "analysis"

    def penalty(self, n):
        name = "tv" if self.name == "tv2" else self.name
        options = {
            "group": {"groups": self.detail},
            "tv": {"shape": n},
            "tv2": {"shape": n, "order": 2},
            "analysis": {"operator": self.detail},
        }
        return self.factor * lbfw.penalty(name, **options.get(self.name, {}))

    def part(self, n, weights):
        weights = self.factor * weights
        match self.name:
            case "group":
                return Part("norms", weights, labels=self.detail)
            case "tv":
                return Part("norms", weights, D=differences((n,)))
            case "tv2":
                return Part("norms", weights, D=np.diff(np.eye(n), 2, axis=0))
            case "analysis":
                return Part("norms", weights, D=self.detail)
        return Part(self.name, weights)


@dataclass(frozen=True)
class Problem:
    """`fit` has `lam`, `noise_norm` or neither, and `kind` says in what form lbfw gets A."""

    A: Any
    b: Any
    terms: tuple
    lower: Any
    upper: Any
    kind: str = "dense"  # or "sparse", "identity" or "blur"
    fit: dict = field(default_factory=dict)
    loss: str = "squares"
    parameters: dict = field(default_factory=dict)
    weights: Any = None
    sample_weight: Any = None

    @property
    def n(self):
        return self.A.shape[1]

    @property
    def lam(self):
        return self.fit.get("lam")

    @property
    def names(self):
        return {term.name for term in self.terms}

    @property
    def is_real(self):
        return np.isrealobj(self.b)

    @property
    def is_bounded(self):
        """Which entries of x have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def s(self):
        return np.ones(self.b.size) if self.sample_weight is None else self.sample_weight

    @property
    def owners(self):
        """The index of each entry's weight; None unless all terms share weights on x itself."""
        if self.names <= {"l1", "ridge"}:
            return np.arange(self.n)
        return self.terms[0].detail if self.names == {"group"} else None

    @property
    def weights_or_ones(self):
        return np.ones(self.owners.max() + 1) if self.weights is None else self.weights

    def convex(self):
        """Return the problem for the judges."""
        weights = 1.0 if self.weights is None else self.weights.clip(max=HEAVIEST)
        parts = [term.part(self.n, weights) for term in self.terms]
        keep = self.s > 0
        parameters = {
            name: np.broadcast_to(value, keep.shape)[keep] if np.ndim(value) else value
            for name, value in self.parameters.items()
        }
        data = self.A[keep], self.b[keep], parts, self.fit, self.loss, parameters
        return Convex(*data, self.s[keep], self.lower, self.upper)

    def operator(self, array):
        """Return A in its own form, given it as an array in the precision that is wanted."""
        match self.kind:
            case "sparse":
                return scipy.sparse.csc_array(array)
            case "identity":
                return lbfw.operator("identity", shape=self.n)
            case "blur":
                return lbfw.operator("convolve", shape=self.n, kernel=KERNEL)
        return array

    def options(self):
        """Return the keywords of `solve`, without those that would have their default."""
        options = dict(self.fit)
        penalties = [term.penalty(self.n) for term in self.terms]
        if [term[:2] for term in self.terms] != [("l1", 1)]:
            options["penalty"] = sum(penalties)
        if self.loss != "squares":
            options["loss"] = lbfw.loss(self.loss, **self.parameters)
        if not self.lower.any() and np.isinf(self.upper).all():
            options["nonneg"] = True
        elif self.is_bounded.any():
            options["bounds"] = self.lower, self.upper
        if self.weights is not None:
            options["weights"] = self.weights
        if self.sample_weight is not None:
            options["sample_weight"] = self.sample_weight
        return options
