"""Add up the two sides of `duality` for a whole problem, in NumPy alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lbfw._recheck.duality import Array, Cost, Lengths, Map, Net, Norm, Squares

# Aᴴy is off by rounding if that is under this share of ‖aⱼ‖ ‖y‖, and likewise other sums.
_ROUNDING = {False: 1e-10, True: 1e-5}  # by whether the result has single precision

# The rounding of x and of b themselves is under this share of that.
_FINE_SHARE = 0.01

# The norms of the columns are judged by so many random vectors.
_PROBES = 4


class Recheck(NamedTuple):
    """What `recheck` found, and describes. It is true if the proof holds."""

    holds: bool
    objective: float
    bound: float
    gap: float
    miss: float

    def __bool__(self) -> bool:
        return self.holds


@dataclass
class Term:
    """h(D x), for one block of x, with its dual vector."""

    h: Lengths | Norm | Net
    D: Map
    p: Array


@dataclass
class Block:
    """A component, with what the linear constraints add to its v. `g` has the bounds."""

    A: Map
    x: Array
    g: Net
    norm: Lengths | Norm | None  # which is a part of g too; then the only bound may be x ≥ 0
    terms: list[Term]
    pull: Any = 0.0
    pull_size: Any = 0.0  # before its terms cancel

    def without_penalty(self) -> "Block":
        return Block(self.A, self.x, Net(lower=self.g.lower, upper=self.g.upper), None, [])

    def penalty(self) -> float:
        own = self.g.value(self.x) + (self.norm.value(self.x) if self.norm else 0.0)
        return own + sum(term.h.value(term.D.forward(self.x)) for term in self.terms)

    def is_allowed(self) -> bool:
        x = self.x.real
        return bool(np.all(x >= self.g.lower) and np.all(x <= self.g.upper))

    def conjugates(self, y: Array, share: float) -> float:
        """Return g*(v) + Σ h*(p); infinity, if more than rounding is outside their domains."""
        v = self.A.adjoint(y) - self.pull
        rounding = share * (_typical(self.A, y) + self.pull_size)
        total = 0.0
        for term in self.terms:
            v = v - term.D.adjoint(term.p)
            rounding = rounding + share * _typical(term.D, term.p).max()
            value, outside = term.h.conjugate(term.p)
            if outside.max() > share * np.abs(term.p).max():
                return np.inf
            total += value + outside @ np.abs(term.D.forward(self.x))
        v = v if np.iscomplexobj(self.x) else v.real
        if self.norm:
            value, outside = self.norm.conjugate(v if np.all(self.g.lower) else v.clip(0))
        else:
            value, outside = self.g.conjugate(v, rounding)
        return np.inf if (outside > rounding).any() else total + value + outside @ np.abs(self.x)


def _typical(D: Map, y: Array) -> Array:
    """Return about ‖dⱼ‖ ‖y‖ for each column, which the rounding of Dᴴy is a share of."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, y.size))
    return np.asarray(np.max([np.abs(D.adjoint(each)) for each in signs], axis=0) * _norm(y))


def _norm(vector: Array) -> float:
    unit = np.abs(vector).max(initial=0.0) or 1.0
    return float(unit * np.linalg.norm(vector / unit))


@dataclass
class Claim:
    """That x is the minimiser. Only the samples that count are here, each with its weight.

    Without a `lam`, the loss is a constraint. Any intercept has been subtracted from b.
    """

    blocks: list[Block]
    b: Array
    y: Array
    loss: Cost | Squares
    sample_weights: Array
    lam: float | None
    noise_norm: float
    max_penalty: float | None
    is_single: bool

    def __post_init__(self) -> None:
        self.share = _ROUNDING[self.is_single]
        self.residual = self.b - sum(block.A.forward(block.x) for block in self.blocks)
        self._is_allowed = all(block.is_allowed() for block in self.blocks)
        self._of_constraints = 0.0  # their conjugate
        if self.lam == 0:  # only the loss counts
            self.blocks = [block.without_penalty() for block in self.blocks]

    def add_intercepts(self, channels: Array) -> None:
        """Each is free, so y must sum to zero over the samples of its channel."""
        sums = np.zeros(channels.max() + 1, self.y.dtype)
        np.add.at(sums, channels, self.y)
        if np.abs(sums).max() > self.share * np.abs(self.y).sum():
            self._of_constraints = np.inf

    def add_constraints(self, C: Any, low: Array, high: Array, multipliers: Array) -> None:
        """Require low ≤ C x ≤ high, of all blocks' x one after another."""
        x = np.concatenate([block.x.real for block in self.blocks])
        image = C @ x
        allowed = self.share * (abs(C) @ np.abs(x))
        self._is_allowed &= bool((np.abs(image - image.clip(low, high)) <= allowed).all())
        support, outside = Squares(low, high).support(multipliers)
        self._of_constraints += np.inf if outside.any() else support.sum()
        ends = np.cumsum([block.x.size for block in self.blocks])
        pulls = np.split(C.T @ multipliers, ends)
        sizes = np.split(abs(C).T @ np.abs(multipliers), ends)
        for block, pull, size in zip(self.blocks, pulls, sizes, strict=False):
            block.pull, block.pull_size = pull, size

    def _of_data(self) -> float:
        """Return Re⟨b, y⟩, less the conjugate of the loss."""
        s = self.sample_weights
        if self.lam is None:
            assert isinstance(self.loss, Squares)
            support, outside = self.loss.support(self.y)
            conjugate = support.sum() + self.noise_norm * _norm(self.y / np.sqrt(s))
            largest = np.abs(self.y).max()
        else:
            lam = self.lam or 1.0
            conjugates, outside = self.loss.conjugate(lam * self.y / s)
            conjugate = s @ conjugates / lam
            largest = np.abs(lam * self.y / s).max()
        if outside.max() > self.share * largest:
            return -np.inf
        return float(np.vdot(self.b, self.y).real - conjugate)

    def _cost(self, residual: Array) -> float:
        if self.lam is None:
            return 0.0
        return float(self.sample_weights @ self.loss.value(residual)) / (self.lam or 1.0)

    def _rounding_of_cost(self) -> float:
        change = _FINE_SHARE * self.share * self.b
        return abs(self._cost(self.residual + change) - self._cost(self.residual))

    def _miss(self) -> float:
        if not self._is_allowed:
            return np.inf
        if self.lam is not None and isinstance(self.loss, Squares):
            return 0.0
        roots = np.sqrt(self.sample_weights)
        miss = _norm(roots * self.loss.miss(self.residual)) - self.noise_norm
        return max(miss, 0.0) / (_norm(roots * self.b) or 1.0)

    def _gap(self, difference: float, penalty: float, cost: float) -> float:
        """Return the difference over the penalty; or over the loss, if x has no penalty."""
        is_free = penalty <= self.share * sum(_flat_size(block) for block in self.blocks)
        if not is_free:
            return difference / penalty
        if difference <= penalty + self._rounding_of_cost():
            return 0.0
        return difference / cost if cost else np.inf

    def judged(self, tol: float) -> Recheck:
        bound = self._of_data() - self._of_constraints
        bound -= sum(block.conjugates(self.y, self.share) for block in self.blocks)
        bound = max(bound, 0.0)  # since no loss or penalty is negative
        penalty = sum(block.penalty() for block in self.blocks)
        cost = self._cost(self.residual)
        objective = penalty + cost
        difference = objective - bound
        if self.max_penalty is not None and self.lam:
            difference += self.max_penalty - penalty
        gap = self._gap(difference, penalty, cost)
        miss = self._miss()
        if self.max_penalty is not None and penalty > (1 + self.share) * self.max_penalty:
            miss = np.inf
        lam = self.lam or 1.0
        numbers = map(float, (lam * objective, lam * bound, gap, miss))
        return Recheck(bool(abs(gap) <= tol and miss <= tol), *numbers)


def _flat_size(block: Block) -> float:
    """Return what the terms would cost if x were as rough as it is large."""
    rough = block.x * np.random.default_rng(0).choice([-1.0, 1.0], block.x.size)
    return _FINE_SHARE * sum(term.h.value(term.D.forward(rough)) for term in block.terms)
