"""Add, drop and swap one entry at a time, with the exact effect of each on the fit.

Efroymson's stepwise regression on the sweep operator (Goodnight 1979). It works on a pool of
candidate columns, which grows by the neighbours of those chosen and by those that the residual
favours. After sweeping the Gram matrix G of the pool and b on a support S, with the rest T:

    table[S, S] = −G_SS⁻¹,   table[S, T] = G_SS⁻¹ G_ST,   table[T, T] = G_TT − G_TS G_SS⁻¹ G_ST.
"""

import numpy as np

from lbfw._estimation.refit.model import Fit, Model
from lbfw._types import Array

# The most columns in the pool. Each move costs the square of their number.
_POOL = 2000

#: From a start with more nonzeros than this, the pool would overflow.
MOST_CANDIDATES = 2 * _POOL

#: Beyond this many, a start's smaller entries cost more to sweep in and out than to find again.
LONGEST_START = 200

#: Columns with a cosine above this are neighbours: noise can put a spike on the wrong one.
NEIGHBOURLY = 0.6

# Each chosen column brings this many of its closest neighbours into the pool.
_NEIGHBOURS = 6

# A column with less than this share of its squared norm outside the support's span cannot enter.
_INDEPENDENT = 1e-7

_ROUNDS = 30


def cosines(model: Model, j: int) -> tuple[Array, Array]:
    """Return Aᴴ aⱼ, and roughly the cosines of column j with the others."""
    unit = np.zeros(model.n, model.dtype)
    unit[j] = 1
    products = model.rmatvec(model.matvec(unit))
    angles = np.abs(products) / np.sqrt(model.squares * model.squares[j])
    angles[j] = 0
    return products, angles


class _Table:
    """The swept Gram matrix, with `fit` holding x on the support and Aᴴ residual off it."""

    def __init__(self, gram: Array, ridge: float, correlations: Array) -> None:
        from scipy.linalg import blas

        self._update = blas.dger if gram.dtype == float else blas.zgerc
        self.table, self.fit = np.array(gram, order="F"), correlations.copy()
        self.ridge, self._squares = ridge, gram.diagonal().real
        self.table[np.diag_indices(len(gram))] += ridge
        self.chosen = np.zeros(len(gram), bool)

    def sweep(self, j: int) -> None:
        """Add column j, or drop it."""
        pivot, column = self.table[j, j].real, self.table[:, j].copy()
        sign, share = -1 if self.chosen[j] else 1, self.fit[j] / pivot
        self.table = self._update(-1 / pivot, column, column, a=self.table, overwrite_a=True)
        self.table[:, j], self.table[j] = sign * column / pivot, sign * column.conj() / pivot
        self.table[j, j] = -1 / pivot
        self.fit -= share * column
        self.fit[j], self.chosen[j] = sign * share, not self.chosen[j]

    def can_enter(self, j: int) -> bool:
        return self.table[j, j].real > _INDEPENDENT * self._squares[j] > 0

    def effects(self) -> Array:
        """How much adding each column would lower the squared residual, or dropping raise it."""
        pivots = np.abs(self.table.diagonal().real)
        usable = self.chosen | ((pivots > _INDEPENDENT * self._squares) & (self._squares > 0))
        return np.abs(self.fit) ** 2 / np.where(usable, pivots, np.inf)

    def best_swap(self) -> tuple[float, int, int]:
        """Return the most that one exchange gains, and the columns that leave and enter."""
        inside, outside = np.flatnonzero(self.chosen), np.flatnonzero(~self.chosen)
        if not (inside.size and outside.size):
            return 0.0, 0, 0
        pivots = self.table.diagonal().real
        links, inverse = self.table[np.ix_(outside, inside)], -pivots[inside]
        pulls = np.abs(self.fit[outside, None] + links * (self.fit[inside] / inverse)) ** 2
        rooms = pivots[outside, None] + np.abs(links) ** 2 / inverse
        rooms[rooms <= _INDEPENDENT * self._squares[outside, None]] = np.inf
        gains = pulls / rooms - np.abs(self.fit[inside]) ** 2 / inverse
        enters, leaves = np.unravel_index(gains.argmax(), gains.shape)
        return gains[enters, leaves], int(inside[leaves]), int(outside[enters])


class Stepwise:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._pool = np.empty(0, np.int64)
        self._gram = np.empty((0, 0), model.dtype)
        self._neighbours: dict[int, Array] = {}
        self._correlations = model.rmatvec(model.b)
        # A mild ridge: without it, close columns fit the noise with huge opposite entries.
        # No entry should be much beyond what the single best column would need to fit b.
        self._prior = np.abs(self._correlations).max() ** 2 / model.squares.mean() ** 2 or 1.0

    def _recruit(self, columns: Array) -> bool:
        """Add columns to the pool, best first, while there is room; return whether any was new."""
        first = np.sort(np.unique(columns, return_index=True)[1])
        old = self._pool.size
        new = columns[first][~np.isin(columns[first], self._pool)][: _POOL - old]
        self._pool = np.concatenate([self._pool, new])
        self._gram = gram = np.pad(self._gram, (0, new.size))
        for at, j in enumerate(new, old):
            products, angles = cosines(self.model, j)
            gram[:, at], gram[at] = products[self._pool], products[self._pool].conj()
            near = np.flatnonzero(angles > NEIGHBOURLY)
            self._neighbours[j] = near[np.argsort(-angles[near])[:_NEIGHBOURS]]
            if self.model.monitor.pause():  # columns left at zero can never enter
                break
        return new.size > 0

    def _search(self, table: _Table, rss: float, variance: float, size: int | None) -> None:
        """Make the best move until none helps."""
        model = self.model
        for _ in range(10 * table.chosen.size):
            effects, k = table.effects(), int(table.chosen.sum())
            noise = max(variance, model.variance(rss, k))
            adding, dropping = effects * ~table.chosen, np.where(table.chosen, effects, np.inf)
            bar = model.price(k) * noise
            if (k > size) if size else (dropping.min() < 0.9 * bar):
                gain, moves = -dropping.min(), [int(dropping.argmin())]
            elif adding.max() > (0 if size else bar) and k < (size or model.m - 1):
                gain, moves = adding.max(), [int(adding.argmax())]
            else:
                gain, *moves = table.best_swap()
                if gain <= 1e-3 * noise:
                    return
            for j in moves:
                table.sweep(j)
            rss -= gain
            if self.model.monitor.pause():
                return

    def refit(self, start: Array, variance: float, size: int | None) -> Fit:
        """From `start`, keep the best `size`, or what stands out of at least this noise."""
        model, x = self.model, np.zeros_like(start)
        ranked = np.argsort(-(np.abs(start) ** 2) * model.squares)[: np.count_nonzero(start)]
        self._recruit(ranked[: _POOL // 2])
        support = ranked[: min(model.m // 2, LONGEST_START)]
        (residual, rss), significance = model.residual(x), np.empty(0)
        ridge = max(variance, model.variance(model.residual(start)[1], 0)) / self._prior
        for turn in range(_ROUNDS):
            pulls = np.abs(model.rmatvec(residual)) ** 2 / model.squares
            near = [self._neighbours[j] for j in np.flatnonzero(x).tolist()]
            favoured = np.argsort(-pulls)[: _NEIGHBOURS + np.count_nonzero(x) // 4]
            if not self._recruit(np.concatenate([*near, favoured])) and turn:
                break
            table = _Table(self._gram, ridge, self._correlations[self._pool])
            place = {j: at for at, j in enumerate(self._pool)}
            for at in (place[j] for j in support if j in place):
                if table.can_enter(at) and not self.model.monitor.pause():
                    table.sweep(at)
            self._search(table, model.residual(self._polish(table))[1], variance, size)
            x = self._polish(table)
            residual, rss = model.residual(x)
            support, significance = self._pool[table.chosen], table.effects()[table.chosen]
            if self.model.monitor.halt:
                break
        return Fit(x, rss, significance)

    def _polish(self, table: _Table) -> Array:
        """Return x, after a step of refinement: normal equations lose digits."""
        model, chosen = self.model, table.chosen
        x = np.zeros(model.n, model.dtype)
        x[self._pool[chosen]] = table.fit[chosen]
        pulls = model.rmatvec(model.residual(x)[0])[self._pool]
        pulls -= table.ridge * x[self._pool]
        correction = table.table[:, chosen] @ pulls[chosen]
        table.fit = np.where(chosen, table.fit, pulls) - correction
        x[self._pool[chosen]] = table.fit[chosen]
        return x
