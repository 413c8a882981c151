"""Judges that share no code with the solver: NumPy, HiGHS and Clarabel."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm


class Terms(NamedTuple):
    """A penalty: the weighted lengths of groups of D x, added up or else the `largest` of them."""

    labels: Any = None  # the number of each entry's group; by default each has its own
    D: Any = None
    largest: bool = False

    def lengths(self, z):
        return np.abs(z) if self.labels is None else np.sqrt(np.bincount(self.labels, abs(z) ** 2))

    def counted(self, weights):
        """Which entries of D x have a weight above zero."""
        return True if weights is None else weights[... if self.labels is None else self.labels] > 0

    def value(self, x, weights=None):
        terms = self.lengths(x if self.D is None else self.D @ x)
        terms = terms if weights is None else weights * terms
        return terms.max() if self.largest else terms.sum()


L1 = Terms()


def differences(shape):
    """The matrix of forward differences, zero past the edge, with the axis as the last index."""
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    parts = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(len(shape))]
    return np.stack(parts, axis=-2).reshape(-1, units.shape[-1])


def _double(array):
    return np.asarray(array, np.result_type(array, float)).ravel()


def _adjoint(matrix, y):
    return (matrix.T @ y.conj()).conj()


def dual_norm(matrix, result, weights=None, nonneg=False, terms=L1):
    """Return what y must be divided by, having checked the equations that no division mends."""
    y, rounding = _double(result.y), 1e-6 if result.x.dtype.char in "fF" else 1e-10
    v, real = _adjoint(matrix, y), not np.iscomplexobj(result.x)
    v = v.real if real else v
    if terms.D is None:
        pulls = terms.lengths(np.maximum(v, 0) if nonneg else v)
    else:
        p = _double(result.p)
        leak, pulls = v - _adjoint(terms.D, p), terms.lengths(p)
        leak = np.maximum(leak.real, 0) if nonneg else leak.real if real else leak
        assert norm(leak) <= rounding * (norm(matrix) * norm(y) + norm(terms.D) * norm(p))
    weights = np.ones(pulls.size) if weights is None else weights
    if (free := weights == 0).any():
        columns = 0 * pulls if terms.D is not None else terms.lengths(norm(matrix, axis=0))
        assert (pulls[free] <= rounding * norm(y) * columns[free]).all()
    ratios = pulls[~free] / weights[~free]
    return ratios.sum() if terms.largest else ratios.max(initial=0.0)


def assert_proven(
    matrix, b, result, tol, noise_norm=0.0, weights=None, nonneg=False, real=False, lam=0, terms=L1
):
    """Recompute the certificate in double precision. `matrix` may be a SciPy LinearOperator."""
    assert result.success, result.message
    b, x, y = map(_double, (b, result.x, result.y))
    misfit, penalty = norm(matrix @ x - b), terms.value(x, weights)
    assert lam or misfit <= noise_norm + tol * norm(b)
    assert not ((nonneg or real) and np.iscomplexobj(x))
    assert not nonneg or x.min() >= 0
    rounding = 1e-6 if result.x.dtype.char in "fF" else 1e-13
    if terms.D is not None and norm(terms.D @ x * terms.counted(weights)) <= rounding * norm(
        terms.D
    ) * norm(x):
        penalty = 0.0  # D x is rounding
    if penalty == 0 and (not lam or misfit <= rounding * norm(b)):
        return
    top, gain = dual_norm(matrix, result, weights, nonneg, terms), np.vdot(b, y).real
    if not lam:
        assert abs(penalty - (gain - noise_norm * norm(y)) / top) <= tol * penalty
        return
    scale, cost = min(gain / (lam * norm(y) ** 2), 1 / top if top else np.inf), misfit**2 / 2 / lam
    bound = scale * gain - lam * (scale * norm(y)) ** 2 / 2
    assert abs(penalty + cost - bound) <= tol * (penalty or cost) + 1e-14 * cost


class Reference(NamedTuple):
    """Another solver's answer: infinity if it finds the problem infeasible, and NaN if it fails."""

    optimum: float
    x: Any = None


def linear_program(matrix, b, weights=None, nonneg=False, **options):
    """Solve real basis pursuit by HiGHS."""
    n = matrix.shape[1]
    weights = np.ones(n) if weights is None else weights
    if np.iscomplexobj(matrix) or np.iscomplexobj(b):
        matrix, b = np.vstack([matrix.real, matrix.imag]), np.concatenate([b.real, b.imag])
    if not nonneg:
        matrix, weights = np.hstack([matrix, -matrix]), np.tile(weights, 2)
    answer = scipy.optimize.linprog(weights, A_eq=matrix, b_eq=b, options=options)
    if answer.status:
        return Reference(np.inf if answer.status == 2 else np.nan)
    return Reference(answer.fun, answer.x if nonneg else answer.x[:n] - answer.x[n:])


def cone_program(
    matrix, b, noise_norm=0.0, weights=None, nonneg=False, real=False, lam=0, terms=L1
):
    """Solve by Clarabel. Under `lam` the optimum is the objective over λ."""
    n, b = matrix.shape[1], _double(b)
    complex_x = (np.iscomplexobj(matrix) or np.iscomplexobj(b)) and not (real or nonneg)
    lift = sp.hstack([sp.eye(n), 1j * sp.eye(n)]).tocsr() if complex_x else sp.eye(n).tocsr()
    rows, z = (
        sp.csr_matrix(matrix) @ lift,
        lift if terms.D is None else sp.csr_matrix(terms.D) @ lift,
    )
    labels = np.arange(z.shape[0]) if terms.labels is None else terms.labels
    if np.iscomplexobj(rows) or np.iscomplexobj(b):
        rows, b = sp.vstack([rows.real, rows.imag]), np.concatenate([b.real, b.imag])
    if np.iscomplexobj(z):
        z, labels = sp.vstack([z.real, z.imag]), np.tile(labels, 2)

    # The unknowns are the parts of x, a bound on the length of each group, and the residual.
    count, m = labels.max() + 1, len(b)
    bounds = sp.csr_matrix(np.ones((count, 1))) if terms.largest else sp.eye(count)
    sizes = z.shape[1], bounds.shape[1], m
    parts, lengths, residual = (sp.eye(k, sum(sizes), sum(sizes[:i])) for i, k in enumerate(sizes))
    order = np.argsort(np.concatenate([np.arange(count), labels]), kind="stable")
    blocks = [rows @ parts + residual, -sp.vstack([bounds @ lengths, z @ parts]).tocsr()[order]]
    sides = [b, np.zeros(order.size)]
    cones = [
        clarabel.ZeroConeT(m),
        *(clarabel.SecondOrderConeT(1 + k) for k in np.bincount(labels)),
    ]
    if not lam:
        blocks += [sp.csr_matrix((1, sum(sizes))), residual]
        sides.append(np.append(noise_norm, np.zeros(m)))
        cones.append((clarabel.SecondOrderConeT if noise_norm else clarabel.ZeroConeT)(m + 1))
    if nonneg:
        blocks, sides = [*blocks, -parts], [*sides, np.zeros(n)]
        cones.append(clarabel.NonnegativeConeT(n))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    answer = clarabel.DefaultSolver(
        sp.csc_matrix(residual.T @ residual / lam if lam else (sum(sizes),) * 2),
        lengths.T @ (np.ones(sizes[1]) if weights is None else weights),
        sp.csc_matrix(sp.vstack(blocks)),
        np.concatenate(sides),
        cones,
        settings,
    ).solve()
    if str(answer.status) != "Solved":
        return Reference(np.nan)
    return Reference(answer.obj_val, lift @ np.array(answer.x[: sizes[0]]))


def highs(*problem, **options):
    """The optimum of the linear program, infinity if infeasible, or NaN if HiGHS fails."""
    return linear_program(*problem, **options).optimum


def conic(*problem, **options):
    """The optimum of the second-order cone program, or NaN if Clarabel fails."""
    return cone_program(*problem, **options).optimum


def assert_agrees(
    reference, matrix, b, result, tol, noise_norm=0.0, lam=0, weights=None, terms=L1, **signs
):
    """Compare a proven result with a reference; return why they differ, if they do.

    By weak duality, an x that misses the constraints by δ can cost ‖y‖ δ less than the bound, and
    no x can cost less than that. On an ill-conditioned problem y is long, so a δ that is within a
    solver's own tolerance can put its optimum visibly below the true one.
    """
    b, x = _double(b), _double(result.x)

    def objective(x):
        return terms.value(x, weights) + (norm(matrix @ x - b) ** 2 / 2 / lam if lam else 0)

    value, allowed = objective(x), 10 * tol * abs(reference.optimum) + 1e-7
    if abs(value - reference.optimum) <= allowed:
        return ""
    if value < reference.optimum:
        assert lam or norm(matrix @ x - b) <= noise_norm + 1e-12 * norm(b), (
            value,
            reference.optimum,
        )
        return "is higher than our feasible x"
    nonneg = signs.get("nonneg", False)
    theirs = np.maximum(reference.x, 0) if nonneg else reference.x
    missed = 0 if lam else max(norm(matrix @ theirs - b) - noise_norm, 0)
    y_norm = norm(result.y) / dual_norm(matrix, result, weights, nonneg, terms)
    assert value <= objective(theirs) + y_norm * missed + allowed, (value, reference.optimum)
    return "is lower, by missing the constraints"
