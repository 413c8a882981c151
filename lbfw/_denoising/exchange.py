"""Add, drop and swap single entries by their exact effect: for columns that are correlated.

Efroymson, "Multiple regression analysis" (1960): stepwise regression. Let G = AᴴA, H the inverse
of G on the support S, and g = Aᴴ(b − A x). The residual sum of squares

    rises by |xᵢ|² / Hᵢᵢ                      if i is dropped, and
    drops by |gⱼ|² / (Gⱼⱼ − Gⱼₛ H Gₛⱼ)        if j is added.

A move's gain is what it takes off ‖A x − b‖² / σ² and the ℓ0 penalty together. Where the data
cannot tell which of two columns holds an entry, the estimate is the mean over both.
"""

from typing import NamedTuple

import numpy as np

from lbfw._denoising.gram import NEIGHBOURS, GramColumns
from lbfw._denoising.linear import squared_norm
from lbfw._denoising.prior import Prior, SparseFit, count_marginal
from lbfw._types import Array

# A column with less than this share of its squared norm outside the support's span cannot enter.
_COLLINEARITY_TOLERANCE = 1e-9

# Moves whose coefficients are correlated by less than this are made in the same round.
_INDEPENDENT_CORRELATION = 0.15

# This share of the diagonal is added to G, so that repeated columns leave it invertible.
_DIAGONAL_SHIFT = 3e-14

# A move with lower odds against the likeliest is left out of the mean, so that x keeps its zeros.
_LEAST_ODDS = 0.02

_MOST_ROUNDS = 200


class _Move(NamedTuple):
    gain: float
    leaves: int | None = None  # a position in the support
    enters: int | None = None  # a position among the candidates


class _Regression:
    """Least squares on a support, with a mild ridge against huge entries on close columns."""

    def __init__(self, gram: GramColumns, prior: Prior, support: Array) -> None:
        model = gram.model
        self.support = support
        norms = np.sqrt(model.squared_norms[support])
        scales = np.outer(norms, norms)
        cosines = gram.block(support, support) / scales

        def inverse(ridge: float) -> Array:
            return (
                np.linalg.inv(cosines + (ridge + _DIAGONAL_SHIFT) * np.eye(support.size)) / scales
            )

        # The plain fit measures the noise, so that exact data get no ridge.
        self.x: Array = np.zeros(model.n, model.dtype)
        plain = inverse(0.0) @ gram.data_correlations[support]
        self.x[support] = plain
        residual = model.residual(self.x)
        variance = prior.variance(squared_norm(residual), support.size)
        self.ridge = variance / max(gram.best_single_fit, variance)  # as a share of ‖aⱼ‖²

        # A Newton step adds the ridge, and restores the digits that the shift and rounding cost.
        self.inverse = inverse(self.ridge)  # H
        self.inverse_diagonal: Array = self.inverse.diagonal().real
        gradient = model.rmatvec(residual)[support] - self.ridge * norms**2 * plain
        self.values: Array = plain + self.inverse @ gradient
        self.x[support] = self.values
        residual = model.residual(self.x)
        self.correlations = model.rmatvec(residual)  # g
        self.rss = squared_norm(residual)
        self.objective = self.rss + self.ridge * squared_norm(norms * self.values)
        self.variance = prior.variance(self.rss, support.size)
        self.significance: Array = np.abs(self.values) ** 2 / self.inverse_diagonal / self.variance
        self.penalties = prior.penalties(support.size, self.values, support)


def _regress(gram: GramColumns, prior: Prior, support: Array) -> _Regression:
    """Fit the support, less any entries that break x ≥ 0."""
    fit = _Regression(gram, prior, support)
    while gram.model.nonneg and (fit.values < 0).any():
        fit = _Regression(gram, prior, fit.support[fit.values > 0])
    return fit


def _improves(prior: Prior, new: _Regression, old: _Regression) -> bool:
    """Whether the new fit is the more probable, at the old one's variance and sparsity."""
    penalty = prior.penalties(old.support.size, new.values, new.support).sum()
    return bool((old.objective - new.objective) / old.variance > penalty - old.penalties.sum())


def _candidates(gram: GramColumns, fit: _Regression) -> Array:
    """Return the support's neighbours, and the columns most correlated with the residual."""
    model = gram.model
    sizes = np.maximum(fit.correlations, 0) if model.nonneg else np.abs(fit.correlations)
    count = min(NEIGHBOURS + fit.support.size // 4, model.n)
    scores = sizes**2 / model.squared_norms
    scores[fit.support] = 0
    strongest = np.argpartition(-scores, count - 1)[:count]
    neighbours = [gram.neighbours(j) for j in fit.support.tolist()]
    return np.setdiff1d(np.concatenate([strongest, *neighbours]), fit.support)


class _Neighbourhood:
    """The gain of each single move from a fit. Swaps have a row for each entry that may leave."""

    def __init__(self, gram: GramColumns, prior: Prior, fit: _Regression) -> None:
        self._model = gram.model
        self._prior = prior
        self._fit = fit
        self._candidates = _candidates(gram, fit)
        self._squared_norms = gram.diagonal(self._candidates)
        cross = gram.block(fit.support, self._candidates)
        self._coefficients = fit.inverse @ cross  # of each candidate, regressed on the support
        explained = (cross.conj() * self._coefficients).real.sum(axis=0)
        partial_norms = (1 + fit.ridge) * self._squared_norms - explained
        correlations = fit.correlations[self._candidates]

        self._drop_gains = fit.penalties - fit.significance
        self._drop_gains[self._model.unpenalised[fit.support]] = -np.inf
        _, self._add_gains = self._entering(correlations, partial_norms)
        # A swap is a drop, which changes the correlations and the partial norms, and then an add.
        per_diagonal = self._coefficients.conj() / fit.inverse_diagonal[:, None]
        self._swap_values, gains_after_drop = self._entering(
            correlations + per_diagonal * fit.values[:, None],
            partial_norms + (per_diagonal * self._coefficients).real,
        )
        self._swap_gains = self._drop_gains[:, None] + gains_after_drop

    def _entering(self, correlations: Array, partial_norms: Array) -> tuple[Array, Array]:
        """Return the value with which each candidate would enter, and the gain."""
        allowed = partial_norms > _COLLINEARITY_TOLERANCE * self._squared_norms
        allowed &= self._squared_norms > 0
        if self._model.nonneg:
            allowed &= correlations > 0
        values = correlations / np.where(allowed, partial_norms, np.inf)
        significance = (values * correlations.conj()).real / self._fit.variance
        penalties = self._prior.penalties(self._fit.support.size, values, self._candidates)
        return values, np.where(allowed, significance - penalties, -np.inf)

    def moves(self) -> list[_Move]:
        """Return the moves that gain, best first. Reaching a known sparsity comes before all."""
        k = self._fit.support.size
        sparsity = self._model.sparsity
        drops = [_Move(gain, leaves=i) for i, gain in enumerate(self._drop_gains.tolist())]
        adds = [_Move(gain, enters=j) for j, gain in enumerate(self._add_gains.tolist())]
        if sparsity is not None and k != sparsity:
            return _best_first(drops if k > sparsity else adds, above=-np.inf)[:1]
        moves = []
        if self._candidates.size:
            for i, j in enumerate(self._swap_gains.argmax(axis=1).tolist()):
                moves.append(_Move(self._swap_gains[i, j], leaves=i, enters=j))
        if sparsity is None:
            moves += drops
            if k + 1 < self._model.m:
                moves += adds
        return _best_first(moves, above=0.0)

    def support_after(self, moves: list[_Move]) -> Array:
        """Return the support after each of the moves that no better one interferes with."""
        fit = self._fit
        disturbed = np.zeros(fit.support.size, bool)
        stays = np.ones(fit.support.size, bool)
        enters = np.zeros(self._candidates.size, bool)
        for move in moves:
            coupling = np.zeros(fit.support.size)
            if (i := move.leaves) is not None:
                coupling += np.abs(fit.inverse[i]) ** 2 / fit.inverse_diagonal[i]
            if (j := move.enters) is not None:
                coupling += np.abs(self._coefficients[:, j]) ** 2 / self._squared_norms[j]
            affected = coupling > _INDEPENDENT_CORRELATION**2 * fit.inverse_diagonal
            if (affected & disturbed).any():
                continue
            disturbed |= affected
            if i is not None:
                stays[i] = False
            if j is not None:
                enters[j] = True
        return np.union1d(fit.support[stays], self._candidates[enters])

    def posterior_mean(self) -> Array:
        """Return the mean of x over each entry's staying, leaving or moving to another column."""
        fit = self._fit
        gains = np.column_stack([np.zeros(fit.support.size), self._drop_gains, self._swap_gains])
        odds = np.exp((gains - gains.max(axis=1, keepdims=True)) * self._model.width / 2)
        odds[odds < _LEAST_ODDS] = 0
        probabilities = odds / odds.sum(axis=1, keepdims=True)
        moved = probabilities[:, 2:] * self._swap_values
        entered = moved.sum(axis=0)
        # The rest of the support makes up for an entry that leaves, and yields to one that enters.
        removed = (1 - probabilities[:, 0]) * fit.values - (moved * self._coefficients).sum(axis=1)
        x = fit.x.copy()
        x[self._candidates] = entered
        x[fit.support] -= fit.inverse @ (removed / fit.inverse_diagonal)
        x[fit.support] -= self._coefficients @ entered
        return np.maximum(x, 0) if self._model.nonneg else x


def _best_first(moves: list[_Move], above: float) -> list[_Move]:
    return sorted((move for move in moves if move.gain > above), key=lambda move: -move.gain)


def exchange(gram: GramColumns, prior: Prior, start: SparseFit) -> SparseFit:
    """Improve a fit until no move gains."""
    monitor = gram.model.monitor
    for j in start.support.tolist():  # most of the products are made here
        gram.neighbours(j)
        if monitor.should_halt():
            return start
    fit = _regress(gram, prior, start.support)
    neighbourhood = _Neighbourhood(gram, prior, fit)
    visited: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        visited.add(fit.support.tobytes())
        moves = neighbourhood.moves()
        if not moves or monitor.should_halt():
            break
        following = _regress(gram, prior, neighbourhood.support_after(moves))
        if len(moves) > 1 and not _improves(prior, following, fit):
            following = _regress(gram, prior, neighbourhood.support_after(moves[:1]))
        if following.support.tobytes() in visited or not gram.is_affordable(following.support.size):
            break
        fit = following
        neighbourhood = _Neighbourhood(gram, prior, fit)
    return SparseFit(
        x=neighbourhood.posterior_mean() if gram.model.sparsity is None else fit.x,
        support=fit.support,
        rss=fit.rss,
        marginal=count_marginal(fit.significance, fit.penalties),
    )
