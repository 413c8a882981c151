"""Whether an answer is right, by objectives on the twin. Nothing here reads lbfw's proof."""

from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from tests.equivalence.changes import FAR, move_outlier
from tests.equivalence.twins import as_exact
from tests.judges import in_double

# An objective may exceed the least by this many times tol λ J(x),
GAP_FACTOR = 2

# and a constraint be missed by this many times tol of what the best costless x misses it by.
MISS_FACTOR = 30

# Clarabel's objectives and residuals are trusted to this share of their size, or of one.
ACCURACY = 1e-8

# Under a constraint its x may also gain by missing that, times the length of the multiplier.
CONSTRAINED_ACCURACY = 1e-7

# Each entry of x may be off by this many of its own roundings: in double precision, where they add
# up over a solve, and in single, where an operator's products are rounded too. What that costs is
# the most among this many patterns of signs, and of each entry alone, since two errors can cancel.
ROUNDINGS = {float: 64, np.float32: 8}
PATTERNS = 8


def _residual_norm(convex, x):
    return np.sqrt(2 * convex.cost(x))


def _costless_fit(convex):
    """Return the closest fit by squares among the x that have no penalty, whatever the bounds."""
    n = convex.A.shape[1]
    penalised = []
    for part in convex.parts:
        D = np.eye(n) if part.D is None else part.D
        is_grouped = part.labels is not None and np.ndim(part.weights)
        weights = part.weights[part.labels] if is_grouped else part.weights
        penalised.append(D * np.reshape(weights > 0, (-1, 1)))
    basis = scipy.linalg.null_space(np.vstack(penalised))
    roots = np.sqrt(convex.s)
    return basis @ np.linalg.lstsq(roots[:, None] * convex.A @ basis, roots * convex.b)[0]


def _costless_miss(convex):
    """Return what the best costless x misses the constraint by; out of bounds, its residual."""
    x = _costless_fit(convex)
    inside = x if np.iscomplexobj(x) else x.clip(convex.lower, convex.upper)
    if norm(inside - x) > ACCURACY:
        return max(_residual_norm(convex, x), _residual_norm(convex, inside))
    return max(_residual_norm(convex, x) - convex.fit.get("noise_norm", 0), 0)


def _with_near_outliers(rewriting, x):
    judged = rewriting.judged
    if move_outlier.__name__ not in rewriting.names or not np.isfinite(x).all():
        return judged
    reach = np.maximum(FAR, 2 * np.abs(judged.A @ x))
    is_moved = judged.b != rewriting.twin.problem.b
    return replace(judged, b=np.where(is_moved, judged.b.clip(-reach, reach), judged.b))


class Verdict:
    """One answer to a rewriting, mapped back to the twin."""

    def __init__(self, rewriting, answer, tol):
        self.rewriting = rewriting
        self.answer = answer
        self.tol = tol
        self.written_x = in_double(answer.x)
        self.x = rewriting.back(self.written_x)
        self.posed = _with_near_outliers(rewriting, self.x).convex()
        self.convex = as_exact(self.posed) if rewriting.twin.is_exact else self.posed
        self.is_constrained = self.convex.lam is None
        self.best = rewriting.twin.best

    def _posed_objective(self, x):
        lam = self.posed.lam
        return self.posed.cost(x) + (lam * self.posed.penalty(x) if lam else 0)

    def objective(self, x):
        return self.convex.penalty(x) if self.is_constrained else self._posed_objective(x)

    def miss(self, x):
        """Return by how much x misses its constraint, which for counts is on their means."""
        convex = self.convex
        if self.is_constrained:
            return max(_residual_norm(convex, x) - convex.fit.get("noise_norm", 0), 0)
        if convex.loss == "poisson":
            return norm((convex.A @ x + convex.parameters["background"]).clip(max=0))
        return 0.0

    def _precision(self):
        """Return the type whose rounding excuses x.

        An estimator must prove its rounded coefficients and intercept, wherever they have a cost.
        """
        is_estimator = self.answer.claimed_gap is not None
        twin = self.rewriting.twin.problem.convex()
        has_cost = twin.lam != 0 and twin.penalty(self.best) > ACCURACY
        is_proven_as_rounded = is_estimator and has_cost
        return np.float32 if self.rewriting.is_single and not is_proven_as_rounded else float

    def _rounding(self, measure, precision):
        """Return how much a measure of the minimiser can move by rounding x as it is written."""
        errors = ROUNDINGS[precision] * np.finfo(precision).eps * self.written_x
        signs = np.random.default_rng(0).choice([-1, 1], (PATTERNS, errors.size))
        patterns = np.vstack([signs, np.eye(errors.size)])
        moves = [self.rewriting.back(self.written_x + each * errors) - self.x for each in patterns]
        rises = np.array([measure(self.best + move) for move in moves]) - measure(self.best)
        return np.abs(rises[np.isfinite(rises)]).max(initial=0)

    def _sensitivity(self):
        """Return what one rounding of A costs least squares: it moves A x by ε κ ‖r‖."""
        written = self.rewriting.written
        if written.loss != "squares" or written.lam != 0:
            return 0.0
        roots = np.sqrt(written.s)
        columns = roots[:, None] * written.A
        values = np.linalg.svd(columns / norm(columns, axis=0).clip(1e-300), compute_uv=False)
        condition = values[0] / values[values > 1e-12 * values[0]][-1]
        residual_norm = norm(roots * (written.b - written.A @ self.written_x))
        return (np.finfo(float).eps * condition * residual_norm) ** 2

    def _scale(self):
        """Return λ J(x), or J(x) under a constraint."""
        if self.convex.lam == 0:
            return 0.0
        return (self.convex.lam or 1) * self.convex.penalty(self.x)

    def allowed_excess(self):
        accuracy = CONSTRAINED_ACCURACY if self.is_constrained else ACCURACY
        twin = self.rewriting.twin.problem.convex()
        loss = 0.0 if self.is_constrained else twin.cost(self.best)
        size = 1 + loss + (1 if self.is_constrained else twin.lam) * twin.penalty(self.best)
        rounding = self._rounding(self.objective, self._precision())
        allowed = GAP_FACTOR * self.tol * self._scale() + accuracy * size + rounding
        allowed += self._sensitivity()
        if self.rewriting.is_single and self._scale() <= rounding:
            allowed += self.tol * loss
        return allowed

    def allowed_miss(self):
        convex = self.convex
        size = norm(np.sqrt(convex.s) * convex.b)
        scale = _costless_miss(convex) if self.is_constrained else size
        rounding = self._rounding(self.miss, self._precision())
        return MISS_FACTOR * self.tol * scale + ACCURACY * (1 + size) + rounding

    def invalidity(self):
        """Return why x may not be returned at all, even unproven, if it may not."""
        written = self.rewriting.written
        x = self.written_x
        if not np.isfinite(x).all():
            return "x is not finite"
        if written.is_real and ((x < written.lower) | (x > written.upper)).any():
            return "x is out of bounds"
        return None

    def understatement(self):
        """Return by how much an estimator's gap falls short of what is left to gain, if it does."""
        if self.answer.claimed_gap is None:
            return None
        least = self._posed_objective(self.best)
        left = self._posed_objective(self.x) - least
        claimed = self.answer.claimed_gap
        doubt = ACCURACY * (1 + least + left) + self._rounding(self._posed_objective, float)
        if not (claimed == np.inf or claimed >= left - doubt):
            return f"dual_gap_ is too small: it says {claimed:.3g}, and {left:.3g} is left"
        return None

    def fault(self):
        """Return why the answer is not the minimiser to within its tolerance, if it is not."""
        if not np.isfinite(self.posed.cost(self.x)):
            return "the loss is infinite"
        miss = self.miss(self.x)
        if miss and miss > (allowed := self.allowed_miss()):
            return f"the constraint is missed: by {miss:.3g}, where {allowed:.3g} is allowed"
        excess = self.objective(self.x) - self.objective(self.best)
        if not np.isfinite(excess):
            return "the objective is infinite"
        if excess > (allowed := self.allowed_excess()):
            return f"the objective is too high: by {excess:.3g}, where {allowed:.3g} is allowed"
        return None

    def _radius(self):
        """Return how far a right A x can be from the minimiser's, or None if there is no limit.

        Under squares the objective rises by at least half the square of that distance.
        """
        is_twins = self.rewriting.judged.terms is self.rewriting.twin.problem.terms
        if self.convex.loss != "squares" or self.convex.fit.get("noise_norm") or not is_twins:
            return None
        return self.allowed_miss() if self.is_constrained else np.sqrt(2 * self.allowed_excess())

    def disagreement(self, other):
        """Return how another proven answer to the twin shows this one to be wrong, if it does.

        Where the columns are independent, the limit on A x is one on x too.
        """
        radii = self._radius(), other._radius()
        distance = norm(np.sqrt(self.convex.s) * (self.convex.A @ (self.x - other.x)))
        if None not in radii and distance > sum(radii):
            return f"two answers differ: in A x by {distance:.3g}, where {sum(radii):.3g} may be"
        excess = self.objective(self.x) - self.objective(other.x)
        if not self.miss(other.x) and excess > (allowed := self.allowed_excess()):
            return f"another answer is better: by {excess:.3g}, where {allowed:.3g} is allowed"
        return None
