"""Regressions as statisticians bring them: raw columns, an intercept, and a path of a hundred λ."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

import lbfw

from .problem import LassoPath

GROUP_SIZE = 10

# The ℓ1 norm's share of the elastic net, and of sparse groups.
L1_RATIO = 0.5

_TRUE_FEATURES = 20
_SIGNAL_TO_NOISE = 3.0

# The deviation of the true linear predictor.
_SPREAD = {"logistic": 3.0, "poisson": 1.0}


def _in_own_units(rng, X):
    X += rng.uniform(-3, 3, X.shape[1])
    X *= 10 ** rng.uniform(-1, 1, X.shape[1])
    return X


def equally_correlated(rng, shape, correlation):
    X = rng.standard_normal(shape) * np.sqrt(1 - correlation)
    X += np.sqrt(correlation) * rng.standard_normal((shape[0], 1))
    return _in_own_units(rng, X)


def chained(rng, shape, correlation):
    """Each column has this correlation with its neighbours."""
    X = rng.standard_normal(shape[::-1])
    for j in range(1, len(X)):
        X[j] = correlation * X[j - 1] + np.sqrt(1 - correlation**2) * X[j]
    return _in_own_units(rng, X.T.copy())


def genes(rng, shape=(100, 5000), pathways=20):
    """Log expression levels of few subjects, which pathways of falling strength drive."""
    loadings = rng.standard_normal((pathways, shape[1])) / np.arange(1, pathways + 1)[:, None]
    X = rng.standard_normal((shape[0], pathways)) @ loadings + 0.5 * rng.standard_normal(shape)
    return rng.uniform(6, 12, shape[1]) + rng.uniform(0.1, 0.6, shape[1]) * X


def text(rng, shape=(20_000, 50_000), words=90):
    """Counts of words that follow Zipf's law, in compressed rows."""
    m, n = shape
    frequencies = 1 / (np.arange(n) + 10)
    columns = rng.choice(n, m * words, p=frequencies / frequencies.sum()).astype(np.int32)
    rows = np.arange(m, dtype=np.int32).repeat(words)
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), shape)


def scattered(rng, shape=(20_000, 50_000), density=0.0016):
    """As sparse as that, but with all columns about as full."""
    return scipy.sparse.random_array(shape, density=density, format="csr", rng=rng)


WIDE = 500, 20_000
TALL = 50_000, 200

TABLES = {
    "wide": partial(equally_correlated, shape=WIDE, correlation=0.0),
    "wide 0.5": partial(equally_correlated, shape=WIDE, correlation=0.5),
    "wide chain 0.9": partial(chained, shape=WIDE, correlation=0.9),
    "tall": partial(equally_correlated, shape=TALL, correlation=0.0),
    "tall chain 0.9": partial(chained, shape=TALL, correlation=0.9),
    "text": text,
    "scattered": scattered,
    "genes": genes,
}

MODELS = "lasso", "elastic net", "groups", "sparse groups", "logistic", "poisson"


def deviations(X):
    """Return those of the columns, with 1 for a constant one."""
    squares = (X * X).mean(axis=0) - X.mean(axis=0) ** 2
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _response(rng, X, model):
    n = X.shape[1]
    chosen = rng.permutation(min(n, 5000))[:_TRUE_FEATURES]
    if "groups" in model:
        firsts = GROUP_SIZE * rng.permutation(min(n, 5000) // GROUP_SIZE)[:5]
        chosen = (firsts[:, None] + np.arange(4 if "sparse" in model else GROUP_SIZE)).ravel()
    x = np.zeros(n)
    x[chosen] = rng.choice([-1, 1], chosen.size) * rng.uniform(0.5, 1.5, chosen.size)
    z = X @ (x / deviations(X))
    z = _SPREAD.get(model, 1.0) * (z - z.mean()) / z.std()
    if model == "logistic":
        return 1.0 * (rng.random(z.size) < scipy.special.expit(z))
    if model == "poisson":
        return 1.0 * rng.poisson(np.exp(0.5 + z.clip(-4, 4)))
    y = z + rng.standard_normal(z.size) / np.sqrt(_SIGNAL_TO_NOISE)
    return 3 + y / y.std()  # glmnet's ridge is for a deviation of 1


class Regression(NamedTuple):
    X: Any
    y: Any
    model: str

    @classmethod
    def of(cls, table, model, seed=0):
        rng = np.random.default_rng(seed)
        return cls.on(rng, TABLES[table](rng), model)

    @classmethod
    def on(cls, rng, X, model):
        return cls(X, _response(rng, X, model), model)

    @property
    def shares(self):
        """Those of the ℓ1 norm, of the ridge and of the groups' lengths."""
        mixed = {"elastic net": (L1_RATIO, 1 - L1_RATIO, 0), "groups": (0, 0, GROUP_SIZE**0.5)}
        mixed["sparse groups"] = L1_RATIO, 0, (1 - L1_RATIO) * GROUP_SIZE**0.5
        return mixed.get(self.model, (1, 0, 0))

    def lams(self):
        """Return a hundred, as deep as glmnet goes by default, for a sum over the samples."""
        X, y, _ = self
        v = X.T @ (y - y.mean()) / deviations(X)
        of_l1, _, of_groups = self.shares
        first = np.abs(v).max() / (of_l1 or 1)
        if of_groups:
            trials = np.geomspace(first, first / 100, 500)
            shrunk = (np.maximum(np.abs(v) - of_l1 * lam, 0) for lam in trials)
            longest = [np.linalg.norm(s.reshape(-1, GROUP_SIZE), axis=1).max() for s in shrunk]
            first = trials[longest <= of_groups * trials].min()
        return np.geomspace(first, first * (1e-2 if len(y) < v.size else 1e-4), 100)

    def problem(self):
        labels = np.arange(self.X.shape[1]) // GROUP_SIZE
        parts = lbfw.penalty("l1"), lbfw.penalty("ridge"), lbfw.penalty("group", groups=labels)
        options = {"lams": self.lams(), "intercept": True, "standardize": True}
        options["penalty"] = sum(c * part for c, part in zip(self.shares, parts, strict=True) if c)
        if self.model in _SPREAD:
            link = {"link": "log"} if self.model == "poisson" else {}
            options["loss"] = lbfw.loss(self.model, **link)
        return LassoPath(self.X, self.y, None, options)

    def objectives(self, x, intercepts, lams):
        """Return that of each column of x, whose loss is zero at a perfect fit."""
        z = self.X @ x + intercepts
        y = self.y[:, None]
        losses = (y - z) ** 2 / 2
        if self.model == "logistic":
            losses = np.logaddexp(0, z) - y * z
        if self.model == "poisson":
            losses = np.exp(z) - y * z - y + scipy.special.xlogy(y, y)
        x = x * deviations(self.X)[:, None]
        lengths = np.linalg.norm(x.reshape(-1, GROUP_SIZE, len(lams)), axis=1)
        parts = np.abs(x).sum(axis=0), (x * x).sum(axis=0) / 2, lengths.sum(axis=0)
        return losses.sum(axis=0) + lams * np.dot(self.shares, parts)


#: Tables that are quick enough for asv.
SMALL = {
    "genes": genes,
    "tall": partial(chained, shape=(20_000, 60), correlation=0.9),
    "text": partial(text, shape=(2000, 5000)),
}


def small(rng, table, model):
    return Regression.on(rng, SMALL[table](rng), model).problem()
