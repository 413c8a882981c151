"""New weights from an answer, which bring a sum of sizes closer to a count of nonzeros.

Candès, Wakin and Boyd, "Enhancing sparsity by reweighted ℓ1 minimization" (2008). If a group adds
s to the caller's own penalty, its weight is the caller's times

    ε / (s + ε),

so a group that is zero keeps its weight, and λ its meaning. Each part of the penalty has its own ε,
from the s that are not zero.
"""

from itertools import chain
from typing import Any

import numpy as np

from lbfw._setup.regularisers import OfParts, own_weights
from lbfw._setup.setup import Setup
from lbfw._types import Array

# The smallest s count as zero while they add up to this share of all, since a solve leaves some.
_NEGLIGIBLE_SHARE = 1e-3

# ε is this share of this quantile of the others. Where ℓ1 has failed, most of those are false.
_EPSILON_SHARE = 0.25
_QUANTILE = 0.9

# The weights are at rest once no factor changes by this much.
_AT_REST = 1e-2


def _factors(sizes: Array | None, weights: Array) -> Array:
    """A part without sizes keeps its weights."""
    if sizes is None:
        return np.ones(1)
    shares = sizes * np.where(sizes > 0, weights, 0.0)  # an infinite weight has a size of zero
    ordered = np.sort(shares)
    nonzeros = ordered[ordered.cumsum() > _NEGLIGIBLE_SHARE * ordered.sum()]
    if not nonzeros.size:
        return np.ones(sizes.size)
    epsilon = _EPSILON_SHARE * np.quantile(nonzeros, _QUANTILE)
    return np.asarray(epsilon / (shares + epsilon))


class Reweighting:
    """The caller's weights, and their latest factors: a list for each component."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._own = own_weights(setup.members, setup.widths.x)
        at_zero = self._sizes(np.zeros(*setup.forms[0]))
        self._factors = self._factors_for(at_zero)
        if all(sizes is None for sizes in chain(*at_zero)):
            raise ValueError(
                "reweight needs a penalty that is a sum of sizes, such as 'l1', 'group' or 'tv'; "
                f"{setup.layout.penalty._name} is not"
            )

    def _sizes(self, x: Array) -> list[list[Array | None]]:
        members = self._setup.members
        x = x.ravel().astype(np.result_type(x, float))
        pieces = np.split(x, np.cumsum([member.size for member in members]))
        return [
            [part.sizes(piece) for _, part in member.layout.penalty._summands]
            for member, piece in zip(members, pieces, strict=False)
        ]

    def _factors_for(self, sizes: list[list[Array | None]]) -> list[list[Array]]:
        return [list(map(_factors, *pair)) for pair in zip(sizes, self._own, strict=True)]

    def learn(self, x: Array) -> bool:
        """Take the factors from an answer, unless they are at rest. Return whether it did."""
        factors = self._factors_for(self._sizes(x))
        changes = map(np.subtract, chain(*factors), chain(*self._factors))
        if max(np.abs(change).max() for change in changes) < _AT_REST:
            return False
        self._factors = factors
        return True

    def _weights(self) -> list[OfParts]:
        pairs = zip(self._own, self._factors, strict=True)
        return [OfParts(map(np.multiply, own, factors)) for own, factors in pairs]

    def setup(self) -> Setup:
        return self._setup.with_weights(self._weights())

    def reported(self) -> Any:
        """Return the weights as a result has them."""
        members = self._setup.members
        weights = [each[0] if len(each) == 1 else tuple(each) for each in self._weights()]
        if members[0].name is None:
            return weights[0]
        return {member.name: each for member, each in zip(members, weights, strict=True)}
