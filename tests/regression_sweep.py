"""Random regressions with an intercept or standardised columns, judged by Clarabel and by NumPy.

Run ``python -m tests.regression_sweep [count [first seed]]``; the tests run a slice. Each problem
is a short path, of which two answers are judged, and one `solve`.
"""

import sys
import warnings
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import lbfw
from tests import sweep

TOL = 1e-4

STORES = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "float32": lambda X: X.astype(np.float32),
}

# The shares of the ℓ1 norm, the ridge, groups of three and total variation.
PENALTIES = {
    "l1": (1, 0, 0, 0),
    "elastic net": (0.5, 0.5, 0, 0),
    "ridge": (0, 1, 0, 0),
    "groups": (0, 0, 1, 0),
    "sparse groups": (0.5, 0, 1, 0),
    "groups and ridge": (0, 0.3, 1, 0),
    "fused": (1, 0, 0, 0.5),
}

LOSSES = "squares", "logistic", "poisson", "huber", "quantile"


class Case(NamedTuple):
    X: np.ndarray  # dense and in double precision, with the same values as A
    A: Any
    b: np.ndarray
    penalty: str
    loss: str
    offset: np.ndarray
    options: dict

    @property
    def sample_weights(self):
        return self.options.get("sample_weight", np.ones(len(self.b)))

    @property
    def means(self):
        return np.average(self.X, axis=0, weights=self.sample_weights)

    @property
    def deviations(self):
        """Zero for a constant column."""
        used = self.X[self.sample_weights > 0]
        variances = np.average((self.X - self.means) ** 2, axis=0, weights=self.sample_weights)
        return np.sqrt(variances) * (np.ptp(used, axis=0) > 0)

    @property
    def scales(self):
        """What the penalty multiplies x by."""
        is_scaled = self.options["standardize"] & (self.deviations > 0)
        return np.where(is_scaled, self.deviations, 1.0)


def _table(rng, m, n, has_intercept):
    X = rng.standard_normal((m, n)) + rng.choice([0, 1, 3]) * rng.standard_normal((m, 1))
    X *= rng.random((m, n)) < rng.choice([0.3, 1])
    if rng.random() < 0.3:
        X[:, 4] = X[:, 3]
    if rng.random() < 0.3:
        X[:, 5] = 0.1 * has_intercept
    signal = X[:, :3] @ rng.standard_normal(3)
    if has_intercept and rng.random() < 0.5:
        X[:, ::2] += 10 ** rng.uniform(0, 5)
    return X, (signal - signal.mean()) / (signal.std() + 0.1)


def _data(rng, z, loss):
    if loss == "logistic":
        labels = 1.0 * (rng.random(z.size) < expit(2 * z))
        labels[:2] = 0, 1
        return labels if rng.random() < 0.5 else 2 * labels - 1
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(z.clip(-3, 3) + rng.uniform(0, 3))) + (z == z[0])
    return z + rng.standard_t(3, z.size) / 3 + rng.choice([0, 100])


def _of_entries(rng, n, scales):
    """Return random weights and bounds."""
    options = {}
    if rng.random() < 0.4:
        options["weights"] = rng.choice([0, 0.5, 1, 2], n // 3, p=[0.1, 0.3, 0.3, 0.3]).repeat(3)
        options["weights"][:3] = 1
        options["weights"][9:] += 0.5
    if rng.random() < 0.15:
        options["nonneg"] = True
    elif rng.random() < 0.2:
        options["bounds"] = -0.1 / scales, rng.choice([0.3, np.inf], n) / scales
    return options


def draw(seed):
    rng = np.random.default_rng(seed)
    m, n = [(30, 60), (60, 24), (300, 12)][rng.integers(3)]
    intercept, standardize = [(True, True), (True, False), (False, True), (False, False)][seed % 4]
    penalty = rng.choice(list(PENALTIES), p=[0.3, 0.2, 0.05, 0.15, 0.15, 0.08, 0.07])
    loss = rng.choice(LOSSES, p=[0.35, 0.25, 0.2, 0.1, 0.1])
    X, z = _table(rng, m, n, intercept)
    scales = 10 ** rng.uniform(-4, 4, n) if standardize else np.full(n, 10 ** rng.uniform(-3, 3))
    A = STORES[rng.choice(list(STORES))](X * scales)
    options = {"intercept": intercept, "standardize": standardize}
    options |= _of_entries(rng, n, scales)
    if rng.random() < 0.4:
        options["sample_weight"] = rng.choice([0, 1, 1, 2.5], m) * 10 ** rng.uniform(-2, 2)
        options["sample_weight"][:2] = options["sample_weight"].max()
    offset = rng.choice([0, 0.5]) * rng.standard_normal(m) * (loss in ("logistic", "poisson"))
    labels = np.arange(n) // 3
    parts = ["l1", {}], ["ridge", {}], ["group", {"groups": labels}], ["tv", {}]
    shares = zip(PENALTIES[penalty], parts, strict=True)
    options["penalty"] = sum(c * lbfw.penalty(name, **more) for c, (name, more) in shares if c)
    if penalty == "fused":
        options.pop("weights", None)
    parameters = {"huber": {"delta": 0.5}, "quantile": {"q": 0.8}, "logistic": {"offset": offset}}
    parameters["poisson"] = {"link": "log", "offset": offset}
    if loss != "squares":
        options["loss"] = lbfw.loss(str(loss), **parameters[loss])
    X = sp.csr_array(A).toarray().astype(float)
    return Case(X, A, _data(rng, z, loss), penalty, loss, offset, options)


def _costs(case, z):
    r = case.b - z
    z = z + case.offset
    return {
        "squares": lambda: cp.square(r) / 2,
        "logistic": lambda: cp.logistic(z) - cp.multiply(case.b > 0, z),
        "poisson": lambda: cp.exp(z) - cp.multiply(case.b, z),
        "huber": lambda: cp.huber(r, 0.5) / 2,
        "quantile": lambda: cp.maximum(0.8 * r, -0.2 * r),
    }[case.loss]()


def _penalty(case, u):
    w = case.options.get("weights", np.ones(u.size))
    lengths = cp.norm(cp.reshape(u, (-1, 3), order="C"), axis=1)
    parts = w @ cp.abs(u), w @ cp.square(u) / 2, w[::3] @ lengths, cp.tv(u)
    return sum(c * part for c, part in zip(PENALTIES[case.penalty], parts, strict=True) if c)


def excess(case, result):
    """Return how much more than Clarabel's answer it costs, over what `TOL` allows."""
    means = case.means * case.options["intercept"]
    units = np.where(case.deviations > 0, case.deviations, 1.0)
    u = cp.Variable(units.size)  # x times those
    c = cp.Variable()
    z = (case.X - means) / units @ u + c * case.options["intercept"]
    penalty = _penalty(case, cp.multiply(case.scales / units, u))
    total = case.sample_weights.sum()
    objective = (case.sample_weights @ _costs(case, z) + result.lam * penalty) / total
    lower, upper = case.options.get(
        "bounds", (0 if case.options.get("nonneg") else -np.inf, np.inf)
    )
    lower, upper = (np.broadcast_to(end, u.size) for end in (lower, upper))
    assert ((lower <= result.x) & (result.x <= upper)).all()
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    limits = [u[has_lower] >= (lower * units)[has_lower]] if has_lower.any() else []
    limits += [u[has_upper] <= (upper * units)[has_upper]] if has_upper.any() else []
    cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    if u.value is None:
        raise cp.SolverError
    u.value = u.value.clip(lower * units, upper * units)
    least = objective.value
    u.value = result.x * units
    c.value = result.intercept + means @ result.x
    allowed = TOL * result.lam * penalty.value / total + 1e-9 * (1 + abs(least))
    return (objective.value - least) / allowed


def has_feasible_dual(case, result):
    """Test y from the raw X, where the penalty is the ℓ1 norm and nothing bounds x."""
    y = result.y
    if case.options["intercept"] and abs(y.sum()) > 1e-9 * np.abs(y).sum():
        return False
    if case.penalty != "l1" or case.options.keys() & {"bounds", "nonneg"}:
        return True
    X = (case.X - case.means * case.options["intercept"]) / case.scales
    rounding = 1e-9 * np.abs(y) @ np.abs(X)
    return (np.abs(y @ X) <= (1 + TOL) * case.options.get("weights", 1.0) + rounding + 1e-9).all()


def judge(seed):
    """Return the outcome, and raise AssertionError if a success is false."""
    case = draw(seed)
    # Half of the time these few rows count as many, so that they get a Gram matrix.
    many = mock.patch("lbfw._methods.newton.rounds._MANY_NUMBERS", 2**20 * (seed // 4 % 2))
    with many, warnings.catch_warnings(action="ignore", category=UserWarning):
        path = lbfw.path(case.A, case.b, 12, **case.options)
        alone = lbfw.solve(case.A, case.b, lam=path.lam[7], **case.options)
        assert np.isfinite(path.x).all()
        proven = [each for each in (path[seed % 4], path[11], alone) if each.success]
        assert all(has_feasible_dual(case, each) for each in proven)
        try:
            assert all(excess(case, each) <= 1 for each in proven)
        except cp.SolverError:
            return "proven, without Clarabel"
    return "proven" if alone.success and path.success.all() else "unproven"


def main(count=2400, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
