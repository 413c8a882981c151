"""Any loss, bounds and sum of penalties, as NumPy and Clarabel see them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import norm
from scipy.special import expit, huber, xlogy

import lbfw
from tests.judges import in_double, spectral_bound

# The manual's allowance for rounding in what y and p must satisfy.
ROUNDING = 1e-11


def _size(matrix):
    """Return a bound on the largest singular value."""
    return spectral_bound(matrix) if scipy.sparse.issparse(matrix) else norm(matrix)


class Part(NamedTuple):
    """Σ weight ‖(D x)_g‖ over labelled groups; or Σ weight |x|² / 2; or weight max |x|."""

    kind: str  # "l1", "norms", "ridge" or "peak"
    weights: Any
    labels: Any = None
    D: Any = None

    def lengths(self, z):
        return np.abs(z) if self.labels is None else np.bincount(self.labels, np.abs(z) ** 2) ** 0.5

    def value(self, x):
        lengths = self.lengths(x if self.D is None else self.D @ x)
        if self.kind == "peak":
            return self.weights * lengths.max()
        return np.sum(self.weights * (lengths**2 / 2 if self.kind == "ridge" else lengths))

    def excess(self, v):
        """How far v is outside the ball of the dual norm."""
        lengths = self.lengths(v)
        return np.max((lengths.sum() if self.kind == "peak" else lengths) - self.weights)

    def expression(self, cp, x):
        z = x if self.D is None else scipy.sparse.csr_array(self.D) @ x
        if self.kind == "peak":
            return self.weights * cp.max(cp.abs(z))
        if self.labels is None:
            sizes = cp.square(cp.abs(z)) / 2 if self.kind == "ridge" else cp.abs(z)
        else:
            order = np.argsort(self.labels, kind="stable")
            sizes = cp.norm(cp.reshape(z[order], (self.labels.max() + 1, -1), order="C"), axis=1)
        return cp.sum(cp.multiply(self.weights, sizes))


@dataclass
class Convex:
    """The problem on the samples that count. `fit` has `lam`, `noise_norm`, or neither."""

    A: Any
    b: Any
    parts: list
    fit: dict
    loss: str = "squares"
    parameters: dict = field(default_factory=dict)
    s: Any = 1.0
    lower: Any = -np.inf
    upper: Any = np.inf
    rounding: float = ROUNDING
    rows: Any = None  # C, low and high of linear constraints, which only Clarabel is told of

    @property
    def lam(self):
        return self.fit.get("lam")

    def penalty(self, x):
        return sum(part.value(x) for part in self.parts)

    def _one_sided(self):
        """Which samples A x may be under at no cost, and which over."""
        low = self.parameters.get("lower", -np.inf)
        high = self.parameters.get("upper", np.inf)
        return self.b.real <= low, self.b.real >= high

    def losses(self, x):
        r = self.b - self.A @ x
        if self.loss == "poisson":
            z = np.maximum(self.A @ x + self.parameters["background"], 0)
            return z - xlogy(self.b, z) - (self.b - xlogy(self.b, self.b))
        if self.loss == "logistic":
            return np.logaddexp(0, -self.b * (self.A @ x))
        if self.loss == "huber":
            return huber(self.parameters["delta"], np.abs(r))
        under, over = self._one_sided()
        r = np.where(under & (r.real > 0) | over & (r.real < 0), 0, r)
        return np.abs(r) if self.loss == "l1" else np.abs(r) ** 2 / 2

    def cost(self, x):
        """The loss, less the least that it could be."""
        return np.sum(self.s * self.losses(x))

    def conjugates(self, q):
        """The largest Re⟨q, r⟩ − loss(r) of each sample, having checked that it is finite."""
        if self.loss == "poisson":
            assert q.min() >= -1 - self.rounding
            background = self.parameters["background"]
            return q * (self.b + background) - xlogy(self.b, np.maximum(1 + q, 1e-300))
        if self.loss == "logistic":
            share = self.b * q
            assert -ROUNDING <= share.min() <= share.max() <= 1 + ROUNDING
            share = share.clip(0, 1)
            return q * self.b + xlogy(share, share) + xlogy(1 - share, 1 - share)
        limit = {"l1": 1.0, "huber": self.parameters.get("delta")}.get(self.loss, np.inf)
        assert (np.abs(q) <= limit * (1 + self.rounding)).all()
        under, over = self._one_sided()
        assert (q.real[under] <= 0).all()
        assert (q.real[over] >= 0).all()
        return 0 * q.real if self.loss == "l1" else np.abs(q) ** 2 / 2

    def _own_parts(self, is_real):
        """Return the parts that have no p, by the manual's rule."""
        is_cone_below = np.all(self.lower == 0) or np.all(self.lower == -np.inf)
        is_cone = is_cone_below and np.all(self.upper == np.inf)
        kinds = [part.kind for part in self.parts]
        if "ridge" in kinds or not is_cone:
            return [p for p in self.parts if p.kind == "ridge" or (p.kind == "l1" and is_real)]
        direct = [p for p in self.parts if p.D is None and (p.kind != "peak" or np.any(self.lower))]
        return sorted(direct, key=lambda part: part.kind != "l1")[:1]

    def _conjugate_of_own(self, own, v, rounding):
        if any(part.kind in ("norms", "peak") for part in own) or np.iscomplexobj(v):
            if own and own[0].kind == "ridge":
                ridge = sum(part.weights for part in own) + np.zeros(v.size)
                assert np.abs(v[ridge == 0]).max(initial=0) <= rounding
                return np.sum(np.abs(v[ridge > 0]) ** 2 / ridge[ridge > 0]) / 2
            v = v if np.any(self.lower) else v.clip(0)
            assert (own[0].excess(v) if own else np.abs(v).max()) <= rounding
            return 0.0
        weight = sum(part.weights for part in own if part.kind == "l1")
        ridge = sum(part.weights for part in own if part.kind == "ridge") + np.zeros(v.size)
        excess = v - np.clip(v, -weight, weight)
        is_open = (ridge == 0) & np.isinf(np.where(v > 0, self.upper, self.lower))
        assert np.abs(excess[is_open]).max(initial=0) <= rounding
        x = np.where(is_open, 0, excess / (ridge + 1e-250)).clip(self.lower, self.upper)
        return np.sum(v * x - weight * np.abs(x) - ridge * x**2 / 2)

    def lower_bound(self, x, y, p):
        """The dual objective at y and p, over λ. With no penalty, it bounds the loss alone."""
        is_real = not np.iscomplexobj(x)
        v = self.A.conj().T @ y
        own = self._own_parts(is_real)
        size = _size(self.A) * norm(y)
        first = 0
        for part in self.parts:
            if not any(part is each for each in own):
                D = scipy.sparse.eye_array(x.size) if part.D is None else part.D
                dual = p[first : first + D.shape[0]]
                first += D.shape[0]
                assert part.excess(dual) <= self.rounding * np.max(part.weights)
                v = v - D.conj().T @ dual
                size += _size(D) * norm(dual)
        bound = np.vdot(self.b, y).real
        bound -= self._conjugate_of_own(own, v.real if is_real else v, self.rounding * size)
        if self.lam:
            return bound - np.sum(self.s * self.conjugates(self.lam * y / self.s)) / self.lam
        y_norm = np.sqrt(2 * np.sum(self.conjugates(y) / self.s))
        return bound - self.fit.get("noise_norm", 0) * y_norm

    def limits(self, x):
        """Return the bounds and the linear constraints on a CVXPY variable."""
        constraints = []
        limits = [(x, 1, self.lower), (x, -1, self.upper)]
        if self.rows is not None:
            C, low, high = self.rows
            if (equal := np.flatnonzero(low == high)).size:
                constraints.append(C[equal] @ x == low[equal])
            limits += [
                (C @ x, sign, np.where(low < high, end, np.inf))
                for sign, end in ((1, low), (-1, high))
            ]
        for z, sign, bound in limits:
            bound = np.broadcast_to(bound, z.shape)
            if (finite := np.flatnonzero(np.isfinite(bound))).size:
                constraints.append(sign * z[finite] >= sign * bound[finite])
        return constraints

    def residual(self, cp, x):
        """Return b − A x for CVXPY, which is free on the far side of a clipped sample."""
        r = self.b - self.A @ x
        if self.loss == "clipped":
            under, over = self._one_sided()
            free = cp.Variable(r.shape, nonneg=True)
            r = r + cp.multiply(1.0 * over - under, free)
        return r

    def clarabel(self, is_real, **settings):
        """Return Clarabel's x, or None if it finds none."""
        import cvxpy as cp

        x = cp.Variable(self.A.shape[1], complex=not is_real)
        constraints = self.limits(x)
        r = self.residual(cp, x)
        objective = sum(part.expression(cp, x) for part in self.parts)
        if self.lam:
            losses = self._expression(cp, r, constraints)
            objective += cp.sum(cp.multiply(self.s, losses)) / self.lam
        elif self.fit.get("noise_norm"):
            constraints.append(cp.norm(cp.multiply(np.sqrt(self.s), r)) <= self.fit["noise_norm"])
        else:
            constraints.append(r == 0)
        program = cp.Problem(cp.Minimize(objective), constraints)
        try:
            program.solve(cp.CLARABEL, **settings)
        except cp.SolverError:
            return None
        if program.status != cp.OPTIMAL:
            return None
        return x.value.clip(self.lower, self.upper) if is_real else x.value

    def _expression(self, cp, r, constraints):
        if self.loss == "poisson":
            z = self.b - r + self.parameters["background"]
            constraints.append(z >= 0)
            return cp.rel_entr(self.b, z) + z - self.b
        if self.loss == "logistic":
            return cp.logistic(-cp.multiply(self.b, self.b - r))
        if self.loss == "huber":
            return cp.huber(cp.abs(r), self.parameters["delta"]) / 2
        return cp.abs(r) if self.loss == "l1" else cp.square(cp.abs(r)) / 2

    def objective(self, x):
        return self.penalty(x) + (self.cost(x) / self.lam if self.lam else 0.0)

    def assert_proven(self, result, tol, keep=slice(None)):
        """Recheck a success as the manual says to. Return what its gap is relative to."""
        assert result.success, result.message
        x = in_double(result.x)
        if np.isrealobj(x):
            assert (x >= self.lower).all()
            assert (x <= self.upper).all()
        if not self.lam:
            has_weights = self.fit.get("noise_norm") or self.loss == "clipped"
            s = self.s if has_weights else 1.0
            excess = np.sqrt(2 * np.sum(s * self.losses(x))) - self.fit.get("noise_norm", 0)
            assert excess <= tol * norm(np.sqrt(s) * self.b), "x does not fit b"
        elif self.loss == "poisson":
            z = self.A @ x + self.parameters["background"]
            scale = norm(self.b) or _size(self.A) / x.size**0.5 * norm(x)
            assert norm(z.clip(max=0)) <= tol * scale, "a mean is negative"
        objective = self.objective(x)
        heaviest = max(np.max(part.weights) for part in self.parts)
        is_flat = self.penalty(x) <= 1e-12 * np.abs(x).sum() * heaviest
        if is_flat and (not self.lam or self.cost(x) <= 1e-12 * norm(self.b)):
            return np.inf
        p = None if result.p is None else in_double(result.p)
        scale = objective if is_flat else self.penalty(x)
        gap = (objective - self.lower_bound(x, in_double(result.y)[keep], p)) / scale
        assert abs(gap) <= tol * (1 + 1e-3), f"the gap is {gap:.3g}"
        return scale


def _logistic_value(r, out, b):
    out[:] = np.logaddexp(0, b * r - 1)


def _logistic_slope(r, out, b):
    out[:] = b * expit(b * r - 1)


def _logistic_prox(r, out, steps, b):
    """Solve m + step expit(m) = b r − 1, by Newton's method from the side on which it is safe."""
    target = b * r - 1
    m = np.zeros(r.size)
    for _ in range(200):
        share = expit(m)
        change = (m + steps * share - target) / (1 + steps * share * (1 - share))
        m -= change
        if (np.abs(change) <= 1e-15 * (1 + np.abs(m))).all():
            break
    out[:] = b * (m + 1)


def _logistic_conjugate(q, out, b):
    out[:] = q * b + xlogy(q * b, q * b) + xlogy(1 - q * b, 1 - q * b)


def _logistic_slopes(b):
    return np.minimum(b, 0), np.maximum(b, 0)


def logistic():
    """log(1 + exp(−b A x)) for labels ±1, as a plugin in plain Python would write it."""
    return lbfw.Loss(
        _logistic_value,
        _logistic_prox,
        _logistic_conjugate,
        slope=_logistic_slope,
        slopes=_logistic_slopes,
        name="logistic",
    )
