"""Problems whose Newton systems are sparse: any loss, with trends, bounds and mixed units.

Each is the loss of b − A x, plus λ (Σ w |x| + ‖D x‖₁).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lbfw

from .problem import Problem

LOSSES = "squares", "noise_norm", "l1", "huber", "poisson", "clipped"

NOISE = 0.1


class Design(NamedTuple):
    """A model in units where x is between 0 and about 3. `lam` suits a loss with slopes near 1."""

    A: Any
    x: np.ndarray
    lam: float
    D: Any = None
    weights: np.ndarray | None = None
    order: int = 0  # if D takes differences along all of x


class Statement(NamedTuple):
    """A problem as matrices, for a generic solver. `level` is the loss's own number."""

    A: Any
    b: np.ndarray
    D: Any
    weights: np.ndarray
    lam: float
    loss: str
    level: float
    lower: np.ndarray
    upper: np.ndarray

    def penalty(self, x):
        return self.lam * (self.weights @ np.abs(x) + np.abs(self.D @ x).sum())

    def cost(self, x):
        r = self.b - self.A @ x
        if self.loss == "poisson":
            mean = (self.b - r + self.level).clip(1e-300)
            return np.sum(mean - self.b * np.log(mean))
        if self.loss == "clipped":
            r = np.where(self.b >= self.level, r.clip(0), r)
        inner = np.abs(r).clip(0, self.level) if self.loss == "huber" else np.abs(r)
        costs = {"l1": np.abs(r).sum(), "noise_norm": 0.0}
        return costs.get(self.loss, inner @ (np.abs(r) - inner / 2))


def differences(n, order):
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n), format="csr")


def curve(rng, n):
    """A line with a few corners, and a slow wave."""
    time = np.linspace(0, 1, n)
    corners = np.sort(np.r_[0, rng.random(5), 1])
    wave = 0.2 * np.sin(rng.uniform(5, 30) * time)
    return (np.interp(time, corners, rng.uniform(-0.3, 3, 7)) + wave).clip(0)


def blur(rng, n):
    width = rng.uniform(1, 4)
    shifts = np.arange(-int(4 * width), int(4 * width) + 1)
    kernel = np.exp(-((shifts / width) ** 2) / 2)
    return sp.diags_array(kernel / kernel.sum(), offsets=shifts, shape=(n, n), format="csr")


def spikes(rng, n):
    return rng.uniform(1, 10, n) * (rng.permutation(n) < n // 50)


def smooth(rng, A):
    """A trend of any order, with pieces of 5 to 100 points."""
    n = A.shape[1]
    order = int(rng.integers(1, 5))
    piece = min(10 ** rng.uniform(0.7, 2), n / 4)
    return Design(
        A, curve(rng, n), (piece / 3) ** (order - 0.5), differences(n, order), None, order
    )


def trend(rng, n):
    return smooth(rng, sp.eye_array(n, format="csr"))


def blurred_trend(rng, n):
    return smooth(rng, blur(rng, n))


def uneven_times(rng, n):
    """Samples at random times, between the points of x."""
    times = np.sort(rng.uniform(0, n - 1, int(n * rng.uniform(0.5, 2))))
    left = times.astype(int)
    shares = np.c_[1 - (times - left), times - left].ravel()
    places = np.arange(times.size).repeat(2), np.c_[left, left + 1].ravel()
    return smooth(rng, sp.csr_array((shares, places), (times.size, n)))


def blurred_spikes(rng, n):
    return Design(blur(rng, n), spikes(rng, n), 10 ** rng.uniform(-1.5, -0.3), None, np.ones(n))


def peaks_on_a_baseline(rng, n):
    half = n // 2
    A = sp.hstack([blur(rng, half), sp.eye_array(half)], format="csr")
    D = sp.hstack([sp.csr_array((half - 2, half)), differences(half, 2)], format="csr")
    x = np.r_[spikes(rng, half), curve(rng, half)]
    return Design(A, x, 0.3, 10 ** rng.uniform(1, 3) * D, np.repeat([1.0, 0.0], half))


def network(rng, n):
    """Values on a planar graph, whose differences are those along its edges."""
    from scipy.spatial import Delaunay

    points = rng.random((n, 2))
    corners = Delaunay(points).simplices
    edges = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:]], axis=1), axis=0)
    places = np.arange(len(edges)).repeat(2), edges.ravel()
    D = sp.csr_array((np.tile([1.0, -1.0], len(edges)), places), (len(edges), n))
    x = 2.0 * (points[:, 0] > points[:, 1] ** 2) + (points[:, 1] > 0.7)
    return Design(sp.eye_array(n, format="csr"), x, 10 ** rng.uniform(-0.7, 0), D)


def sparse_regression(rng, n):
    """An intercept, and 100 to 1,000 features, of which a row has about three."""
    count = max(n // 20, 100)
    m = max(n, 3 * count)
    features = sp.random_array((m, count), density=3 / count, rng=rng)
    A = sp.hstack([np.ones((m, 1)), features], format="csr")
    x = np.r_[1.0, rng.uniform(0, 2, count) * (rng.random(count) < 0.3)]
    return Design(A, x, 10 ** rng.uniform(-1, 0.5), None, np.r_[0.0, np.ones(count)])


DESIGNS = (
    trend,
    trend,
    trend,
    blurred_trend,
    uneven_times,
    blurred_spikes,
    peaks_on_a_baseline,
    network,
    sparse_regression,
)


def measured(rng, loss, clean, unit):
    """Return b, the loss's own number, and about the size of its slopes."""
    if loss == "poisson":
        return rng.poisson(unit * clean + 1).astype(float), 1.0, unit**-0.5
    b = clean + NOISE * rng.standard_normal(clean.size)
    if loss in ("l1", "huber"):
        b += 8 * (rng.random(b.size) < 0.05)
    if loss == "clipped":
        limit = np.quantile(b, 0.8)
        return unit * b.clip(None, limit), unit * limit, unit * NOISE
    if loss == "noise_norm":
        return unit * b, unit * np.linalg.norm(b - clean), 1.0
    return unit * b, 2 * unit * NOISE, 1.0 if loss == "l1" else unit * NOISE


def loss_options(loss, level, lam):
    if loss == "noise_norm":
        return {"noise_norm": level}
    parameters = {"huber": "delta", "poisson": "background", "clipped": "upper"}
    if loss in parameters:
        return {"lam": lam, "loss": lbfw.loss(loss, **{parameters[loss]: level})}
    return {"lam": lam} | ({"loss": loss} if loss == "l1" else {})


def median_regression(rng, m):
    """Unix times, an intercept, and features in units of their own."""
    count = int(rng.integers(0, 9))
    plain = np.c_[np.linspace(0, 1, m), np.ones(m), rng.standard_normal((m, count))]
    b = plain @ rng.uniform(-5, 5, count + 2) + NOISE * rng.standard_cauchy(m)
    A = plain * 10 ** np.r_[0, 0, rng.uniform(-4, 4, count)]
    A[:, 0] = 1.7e9 + 300 * np.arange(m)
    zeros = np.zeros(count + 2)
    D = sp.csr_array((0, count + 2))
    statement = Statement(A, b, D, zeros, 0.0, "l1", 0.0, zeros - np.inf, zeros + np.inf)
    return Problem(A, b, None, {"lam": 0, "loss": "l1"}), statement


def draw(rng, index, largest=20_000):
    """Return a name, a problem as a user would write it, and the same as a `Statement`."""
    rng = np.random.default_rng([rng.integers(1 << 32), index])
    n = round(100 * (largest / 100) ** rng.random())
    if index % 10 == 9:
        return f"median regression, {n}", *median_regression(rng, n)
    kind = DESIGNS[index % 10]
    design = kind(rng, n)
    loss = str(rng.choice(LOSSES))
    unit = 10 ** (rng.uniform(0.5, 3) if loss == "poisson" else rng.uniform(-4, 4))
    b, level, slope = measured(rng, loss, design.A @ design.x, unit)

    n = design.x.size
    is_mixed = rng.random() < 0.4
    units = 10 ** rng.uniform(-3, 3, n) if is_mixed else np.ones(n)
    A = design.A @ sp.diags_array(units)
    D = sp.csr_array((0, n)) if design.D is None else design.D @ sp.diags_array(units)
    weights = np.zeros(n) if design.weights is None else design.weights * units
    options = loss_options(loss, level, slope * design.lam)
    if design.D is not None:
        is_named = design.order and not is_mixed
        named = lbfw.penalty("tv", order=design.order) if is_named else None
        options["penalty"] = named or lbfw.penalty("analysis", operator=D)
    if design.weights is not None:
        options["weights"] = weights
        options["penalty"] = lbfw.penalty("l1") + options["penalty"] if D.shape[0] else "l1"

    bounds = str(rng.choice(["free", "nonneg", "box"]))
    lower = np.full(n, -np.inf if bounds == "free" else 0.0)
    upper = unit * design.x.max() / units if bounds == "box" else np.full(n, np.inf)
    if bounds != "free":
        options |= {"nonneg": True} if bounds == "nonneg" else {"bounds": (0, upper)}
    lam = options.get("lam", 1.0)
    statement = Statement(A, b, D, weights, lam, loss, level, lower, upper)
    words = [kind.__name__.replace("_", " "), n, loss, bounds]
    words += [f"order {design.order}"] * bool(design.order) + ["mixed units"] * is_mixed
    is_denoising = kind is trend and not is_mixed
    problem = Problem(None if is_denoising else A, b, None, options)
    return ", ".join(map(str, words)), problem, statement
