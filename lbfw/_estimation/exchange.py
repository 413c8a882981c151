"""Add, drop and swap single entries by their exact effect: for columns that are much alike.

Efroymson's stepwise regression. With H the inverse of the Gram matrix G on the support, dropping
entry i costs |xᵢ|² / Hᵢᵢ, and adding j gains |gⱼ|² / (Gⱼⱼ − Gⱼₛ H Gₛⱼ), where g = Aᴴ(b − A x).
Where the data cannot tell which of two columns holds an entry, the estimate shares it out.
"""

from typing import NamedTuple

import numpy as np

from lbfw._estimation.gram import NEIGHBOURS, Gram
from lbfw._estimation.linear import square
from lbfw._estimation.prior import UNLIKELY, Prior, Sparse, count_marginal
from lbfw._types import Array

# With up to this many columns, all are candidates.
_FEW_COLUMNS = 100

# A column with less than this share of its squared norm outside the support's span cannot enter.
_INDEPENDENT = 1e-9

# Moves whose entries are correlated by less than this are made in the same round.
_APART = 0.15

# A move must gain this many noise variances.
_WORTHWHILE = 1e-3

# A ridge of this share of the diagonal keeps repeated columns invertible.
_LEAST_RIDGE = 3e-14

# A second start is worth its products up to this many entries.
_SMALL_SUPPORT = 60

_MOST_ROUNDS = 200


class _Move(NamedTuple):
    worth: float  # in noise variances
    leaves: int  # a place in the support, or −1
    enters: int  # a place among the candidates, or −1


class _State:
    """Least squares on a support, and what each move would be worth."""

    def __init__(self, gram: Gram, prior: Prior, support: Array, ridge: float) -> None:
        model, self.gram, self.prior, self.support = gram.model, gram, prior, support
        norms, self._ridge = np.sqrt(gram.squares(support)), ridge
        scales = np.outer(norms, norms) + 1e-300
        unit = gram.block(support, support).T / scales + np.diag(np.full(support.size, ridge))
        self.inverse: Array = np.linalg.inv(unit) / scales
        self.x: Array = np.zeros(model.n, model.dtype)
        self.pulls: Array = model.rmatvec(model.b)
        for _ in range(2):  # normal equations lose digits, which the second step restores
            self.x[support] = self.x[support] + self.inverse @ (
                self.pulls[support] - ridge * norms**2 * self.x[support]
            )
            residual = model.residual(self.x)
            self.pulls = model.rmatvec(residual)
        self.values, self.pivots = self.x[support], self.inverse.diagonal().real
        self.rss = square(residual)
        self.objective = self.rss + ridge * square(norms * self.values)
        self.variance = prior.variance(self.rss, support.size)
        self.evidence = np.abs(self.values) ** 2 / self.pivots / self.variance
        self.prices = prior.prices(support.size, self.values, support)

    def is_better(self, other: "_State") -> bool:
        """Whether this fit is the more probable, as the other judges."""
        prices = self.prior.prices(other.support.size, self.values, self.support).sum()
        return bool(
            (other.objective - self.objective) / other.variance > prices - other.prices.sum()
        )

    def weigh(self) -> None:
        """Choose the `candidates`, and find the worth of `drops`, `adds` and `swaps`."""
        gram, model, support, k = self.gram, self.gram.model, self.support, self.support.size
        pulls = np.maximum(self.pulls, 0) if model.nonneg else np.abs(self.pulls)
        count = model.n if model.n <= _FEW_COLUMNS else NEIGHBOURS + k // 4
        favoured = np.argpartition(-(pulls**2) / model.squares, count - 1)[:count]
        near = [gram.neighbours(j) for j in support.tolist()]
        self.candidates = others = np.setdiff1d(np.concatenate([favoured, *near]), support)
        across, self.squares = gram.block(support, others).conj(), gram.squares(others)
        self.links = links = self.inverse @ across
        rooms = self.squares * (1 + self._ridge) - (across.conj() * links).real.sum(axis=0)

        def entering(pulls: Array, rooms: Array) -> tuple[Array, Array]:
            usable = (rooms > _INDEPENDENT * self.squares) & (self.squares > 0)
            usable &= pulls.real > 0 if model.nonneg else True
            values = pulls / np.where(usable, rooms, np.inf)
            worth = (values * pulls.conj()).real / self.variance
            return values, np.where(usable, worth - self.prior.prices(k, values, others), -np.inf)

        self.drops = np.where(model.free[support], -np.inf, self.prices - self.evidence)
        self.adds = entering(self.pulls[others], rooms)[1]
        self.swapped, swaps = entering(
            self.pulls[others] + links.conj() * (self.values / self.pivots)[:, None],
            rooms + np.abs(links) ** 2 / self.pivots[:, None],
        )
        self.swaps = swaps + self.drops[:, None]

    def moves(self) -> list[_Move]:
        """Return the moves that help, best first. With a known size, reaching that comes first."""
        model, k, size = self.gram.model, self.support.size, self.prior.size
        drops = [_Move(worth, i, -1) for i, worth in enumerate(self.drops.tolist())]
        adds = [_Move(worth, -1, j) for j, worth in enumerate(self.adds.tolist())]
        if size and k != size:
            best = max(drops if k > size else adds, default=None)
            return [best] if best and best.worth > -np.inf else []
        moves = [] if size else drops + adds * (k + 1 < model.m)
        if self.swaps.size:
            best_of = self.swaps.argmax(axis=1).tolist()
            moves += [_Move(self.swaps[i, j], i, j) for i, j in enumerate(best_of)]
        return sorted((move for move in moves if move.worth > _WORTHWHILE), reverse=True)

    def after(self, moves: list[_Move]) -> Array:
        """Return the support after each of the moves that no better one interferes with."""
        busy, stays = np.zeros(self.support.size, bool), np.ones(self.support.size, bool)
        entered: list[int] = []
        for _, i, j in moves:
            ties = np.zeros(busy.size)
            if i >= 0:
                ties += np.abs(self.inverse[i]) ** 2 / self.pivots[i]
            if j >= 0:
                ties += np.abs(self.links[:, j]) ** 2 / self.squares[j]
            touched = ties > _APART**2 * self.pivots
            if (touched & busy).any() or (j >= 0 and self._overlaps(entered, j)):
                continue
            busy |= touched
            if i >= 0:
                stays[i] = False
            entered += [j] * (j >= 0)
        return np.sort(np.concatenate([self.support[stays], self.candidates[entered]]))

    def _overlaps(self, entered: list[int], j: int) -> bool:
        if not entered:
            return False
        products = self.gram.block(self.candidates[entered], self.candidates[[j]])[:, 0]
        limits = _APART**2 * self.squares[entered] * self.squares[j]
        return bool((np.abs(products) ** 2 > limits).any())

    def average(self) -> Array:
        """Return the mean of x over each entry's staying, leaving or moving."""
        worths = np.column_stack([np.zeros(self.support.size), self.drops, self.swaps])
        odds = np.exp((worths - worths.max(axis=1, keepdims=True)) * self.gram.model.width / 2)
        odds[odds < UNLIKELY / 4] = 0
        chances = odds / odds.sum(axis=1, keepdims=True)
        moved = chances[:, 2:] * self.swapped
        # An entry that leaves hands its part to the others, and one that enters takes from them.
        left = (1 - chances[:, 0]) * self.values - (moved * self.links).sum(axis=1)
        x, arrived = self.x.copy(), moved.sum(axis=0)
        x[self.candidates] = arrived
        x[self.support] -= self.inverse @ (left / self.pivots) + self.links @ arrived
        return np.maximum(x, 0) if self.gram.model.nonneg else x


def _climb(gram: Gram, prior: Prior, support: Array, variance: float, most: float) -> _State:
    """Make moves from this support until none helps."""
    model = gram.model

    def settle(support: Array, variance: float) -> _State:
        ridge = max(variance / most, _LEAST_RIDGE)
        state = _State(gram, prior, support, ridge)
        while model.nonneg and state.values.min(initial=0.0) < 0:
            state = _State(gram, prior, state.support[state.values > 0], ridge)
        return state

    state, seen = settle(support, variance), set()
    for _ in range(_MOST_ROUNDS):
        state.weigh()
        seen.add(state.support.tobytes())
        if not (moves := state.moves()) or model.monitor.pause():
            break
        following = settle(state.after(moves), state.variance)
        if len(moves) > 1 and not following.is_better(state):
            following = settle(state.after(moves[:1]), state.variance)
        if following.support.tobytes() in seen or not gram.is_affordable(following.support.size):
            break
        state = following
    state = settle(state.support, state.variance)
    state.weigh()
    return state


def exchange(gram: Gram, prior: Prior, fit: Sparse, minimiser: Array) -> Sparse:
    """Improve a fit. Moves can stick, so start from the minimiser too if its support is small."""
    model, variance = gram.model, prior.variance(fit.rss, fit.support.size)
    # Without a mild ridge, close columns fit the noise with huge opposite entries. No entry should
    # explain much more than the single best column does.
    most = (np.abs(model.rmatvec(model.b)) ** 2 / model.squares).max()
    for j in fit.support.tolist():
        gram.neighbours(j)
        if model.monitor.pause():
            return fit
    if not most:
        return fit
    state, wider = _climb(gram, prior, fit.support, variance, most), np.flatnonzero(minimiser)
    if fit.support.size < wider.size <= min(_SMALL_SUPPORT, model.m / 2) and not model.monitor.halt:
        other = _climb(gram, prior, wider, state.variance, most)
        fits = other.support.size == (prior.size or other.support.size)
        state = other if fits and other.is_better(state) else state
    x = state.x if prior.size else state.average()
    return Sparse(x, state.support, state.rss, count_marginal(state.evidence, state.prices))
