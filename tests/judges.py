"""Judges that share no code with the solver: NumPy, HiGHS and Clarabel."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm

# The manual's constants. An equation on y and p holds to this share of the size of its terms,
DOUBLE_ROUNDING = 1e4 * np.finfo(float).eps
SINGLE_ROUNDING = 5e-7

# x is flat if each entry of D x is within this share of max |x| times the norm of its row,
FLATNESS = 1e-14

# a residual under this share of ‖b‖ counts as none where the penalty is zero,
NEGLIGIBLE_RESIDUAL = 1e-14

# and a weight under this share of the median weight may count as zero in the dual norm.
NEGLIGIBLE_WEIGHT = 4e-15


class Terms(NamedTuple):
    """A penalty: the weighted lengths of groups of D x, added up or else the `largest` of them."""

    labels: Any = None  # the number of each entry's group; by default each has its own
    D: Any = None
    largest: bool = False

    def lengths(self, z):
        moduli = np.abs(z)
        if self.labels is None:
            return moduli
        squares = np.zeros(self.labels.max() + 1, np.result_type(moduli, float))
        np.add.at(squares, self.labels, moduli**2)
        return np.sqrt(squares)

    def counted(self, weights):
        """Which entries of D x have a weight above zero."""
        if weights is None:
            return True
        return (weights if self.labels is None else weights[self.labels]) > 0

    def value(self, x, weights=None):
        terms = self.lengths(x if self.D is None else self.D @ x)
        terms = terms if weights is None else weights * terms
        return terms.max() if self.largest else terms.sum()

    def is_flat(self, x, weights=None):
        """Whether J(x) is zero, or D x is no more than the rounding of x in double precision."""
        if weights is not None and weights.any():
            weights = weights * (weights > NEGLIGIBLE_WEIGHT * np.median(weights[weights > 0]))
        if self.D is None:
            return self.value(x, weights) == 0
        limits = FLATNESS * np.abs(x).max() * _column_norms(self.D.T)
        return bool((np.abs(self.D @ x) * self.counted(weights) <= limits).all())


L1 = Terms()


def differences(shape):
    """The matrix of forward differences, zero past the edge, with the axis as the last index."""
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    parts = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(len(shape))]
    return np.stack(parts, axis=-2).reshape(-1, units.shape[-1])


def in_double(array):
    return np.asarray(array, np.result_type(array, float)).ravel()


def extended(array):
    """Return a flat copy in the widest precision that NumPy has."""
    return np.array(array, np.result_type(array, np.longdouble)).ravel()


def _product(matrix, x):
    """Multiply in the precision of x, unless the matrix is an operator, which has only double."""
    if isinstance(matrix, np.ndarray) or sp.issparse(matrix):
        return matrix @ x
    return matrix @ x.astype(complex if np.iscomplexobj(x) else float)


def _adjoint(matrix, y):
    return _product(matrix.T, y.conj()).conj()


def _column_norms(matrix):
    moduli = abs(matrix).astype(float)
    return np.sqrt((moduli * moduli).sum(axis=0))


def spectral_bound(matrix):
    """Return an upper bound on the largest singular value."""
    moduli = abs(matrix).astype(float)
    holder = np.sqrt(moduli.sum(axis=0).max() * moduli.sum(axis=1).max())
    return min(holder, norm(_column_norms(matrix)))


def dual_norm(matrix, result, weights=None, nonneg=False, terms=L1):
    """Return what y must be divided by, having checked the equations that no division mends."""
    rounding = SINGLE_ROUNDING if result.x.dtype.char in "fF" else DOUBLE_ROUNDING
    real = not np.iscomplexobj(result.x)
    y = extended(result.y)
    v = _adjoint(matrix, y)
    v = v.real if real else v
    if terms.D is None:
        lengths = terms.lengths(np.maximum(v, 0) if nonneg else v)
    else:
        p = extended(result.p)
        lengths = terms.lengths(p)
        dual_residual = v - _adjoint(terms.D, p)
        dual_residual = dual_residual.real if real else dual_residual
        dual_residual = np.maximum(dual_residual, 0) if nonneg else dual_residual
        size = norm(v) + spectral_bound(matrix) * norm(y) + spectral_bound(terms.D) * norm(p)
        assert norm(dual_residual) <= rounding * size, "Dᴴp is not Aᴴy"
    weights = np.ones(lengths.size) if weights is None else weights
    median = np.median(weights[weights > 0]) if weights.any() else 0.0
    free = weights <= NEGLIGIBLE_WEIGHT * median
    if free.any():
        column_norms = terms.lengths(_column_norms(matrix)) if terms.D is None else 0.0
        free &= lengths <= rounding * norm(y) * column_norms
        assert free[weights == 0].all(), "a free group's correlation does not vanish"
    ratios = lengths[~free] / weights[~free]
    return ratios.sum() if terms.largest else ratios.max(initial=0.0)


def assert_proven(
    matrix,
    b,
    result,
    tol,
    noise_norm=0.0,
    weights=None,
    nonneg=False,
    real=False,
    lam=0,
    terms=L1,
    scale=None,
):
    """Recompute the certificate in extended precision, from the returned arrays alone.

    `matrix` may be a SciPy LinearOperator. `scale` is the norm of what the best x of zero penalty
    leaves of b; by default it is ‖b‖, which is never less.
    """
    assert result.success, result.message
    b, x, y = map(extended, (b, result.x, result.y))
    assert not ((nonneg or real) and np.iscomplexobj(x))
    assert not nonneg or x.min() >= 0

    negligible = NEGLIGIBLE_RESIDUAL * norm(b)
    if scale is None or scale < negligible:
        scale = norm(b)
    residual_norm = norm(_product(matrix, x) - b)
    assert lam or residual_norm <= noise_norm + tol * scale, "x does not fit b"
    flat = terms.is_flat(x, weights)
    if flat and (not lam or residual_norm <= negligible):
        return

    assert y.any(), "there is no lower bound"
    penalty = terms.value(x, weights)
    divisor = dual_norm(matrix, result, weights, nonneg, terms)
    correlation = np.vdot(b, y).real
    if lam:
        objective = penalty + residual_norm**2 / (2 * lam)
        multiple = max(correlation, 0) / (lam * norm(y) ** 2)
        if multiple * divisor > 1:
            multiple = 1 / divisor
        bound = multiple * correlation - lam * (multiple * norm(y)) ** 2 / 2
    else:
        assert divisor > 0, "there is no lower bound"
        objective = penalty
        bound = (correlation - noise_norm * norm(y)) / divisor
    gap = (objective - bound) / (objective if flat else penalty)
    assert abs(gap) <= tol, f"the gap is {gap:.3g}"


def assert_closest_fit(matrix, b, result, tol, nonneg=False):
    """Recompute the proof that no x, or none that is non-negative, fits b better."""
    assert result.success, result.message
    b, x, y = map(extended, (b, result.x, result.y))
    assert not nonneg or x.min() >= 0
    dual_norm(matrix, result, np.zeros(x.size), nonneg)  # which checks that Aᴴy vanishes
    cost = norm(_product(matrix, x) - b) ** 2 / 2
    if not y.any():  # then x must fit b to rounding
        rounding = SINGLE_ROUNDING if result.x.dtype.char in "fF" else DOUBLE_ROUNDING
        assert np.sqrt(2 * cost) <= rounding * norm(_product(abs(matrix), abs(x)))
        return
    assert np.vdot(b, y).real - norm(y) ** 2 / 2 >= (1 - tol) * cost


class Reference(NamedTuple):
    """Another solver's answer: infinity if it finds the problem infeasible, and NaN if it fails."""

    optimum: float
    x: Any = None


def linear_program(matrix, b, weights=None, nonneg=False, **options):
    """Solve real basis pursuit by HiGHS."""
    n = matrix.shape[1]
    weights = np.ones(n) if weights is None else weights
    if np.iscomplexobj(matrix) or np.iscomplexobj(b):
        matrix = np.vstack([matrix.real, matrix.imag])
        b = np.concatenate([b.real, b.imag])
    if not nonneg:
        matrix = np.hstack([matrix, -matrix])
        weights = np.tile(weights, 2)
    answer = scipy.optimize.linprog(weights, A_eq=matrix, b_eq=b, options=options)
    if answer.status:
        return Reference(np.inf if answer.status == 2 else np.nan)
    return Reference(answer.fun, answer.x if nonneg else answer.x[:n] - answer.x[n:])


def cone_program(
    matrix, b, noise_norm=0.0, weights=None, nonneg=False, real=False, lam=0, terms=L1
):
    """Solve by Clarabel. Under `lam` the optimum is the objective over λ."""
    n = matrix.shape[1]
    b = in_double(b)
    complex_x = (np.iscomplexobj(matrix) or np.iscomplexobj(b)) and not (real or nonneg)
    lift = sp.hstack([sp.eye(n), 1j * sp.eye(n)]).tocsr() if complex_x else sp.eye(n).tocsr()
    rows = sp.csr_matrix(matrix) @ lift
    z = lift if terms.D is None else sp.csr_matrix(terms.D) @ lift
    labels = np.arange(z.shape[0]) if terms.labels is None else terms.labels
    if np.iscomplexobj(rows) or np.iscomplexobj(b):
        rows = sp.vstack([rows.real, rows.imag])
        b = np.concatenate([b.real, b.imag])
    if np.iscomplexobj(z):
        z = sp.vstack([z.real, z.imag])
        labels = np.tile(labels, 2)

    # The unknowns are the parts of x, a bound on the length of each group, and the residual.
    count = labels.max() + 1
    m = len(b)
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
        blocks = [*blocks, -parts]
        sides = [*sides, np.zeros(n)]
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
    b = in_double(b)
    x = in_double(result.x)

    def objective(x):
        return terms.value(x, weights) + (norm(matrix @ x - b) ** 2 / 2 / lam if lam else 0)

    value = objective(x)
    allowed = 10 * tol * abs(reference.optimum) + 1e-7
    if abs(value - reference.optimum) <= allowed:
        return ""
    if value < reference.optimum:
        is_feasible = lam or norm(matrix @ x - b) <= noise_norm + 1e-12 * norm(b)
        assert is_feasible, (value, reference.optimum)
        return "is higher than our feasible x"
    nonneg = signs.get("nonneg", False)
    theirs = np.maximum(reference.x, 0) if nonneg else reference.x
    missed = 0 if lam else max(norm(matrix @ theirs - b) - noise_norm, 0)
    y_norm = norm(result.y) / dual_norm(matrix, result, weights, nonneg, terms)
    assert value <= objective(theirs) + y_norm * missed + allowed, (value, reference.optimum)
    return "is lower, by missing the constraints"


def value_by_pieces(function, z):
    """Return the sum of the maxima that a function's pieces stand for, if they have no ψ."""
    total = 0.0
    for piece in function.pieces():
        entries, centres, curvatures, least, most, radii, begins_run = np.broadcast_arrays(*piece)
        moved = z[entries] - centres
        if np.isfinite(radii).any():
            lengths = np.sqrt(np.bincount(np.cumsum(begins_run) - 1, moved**2))
            bends = curvatures[begins_run]
            u = np.minimum(radii[begins_run], lengths / np.maximum(bends, 1e-200))
            total += u @ (lengths - bends * u / 2)
            continue
        for d, curvature, low, high in zip(moved, curvatures, least, most, strict=True):
            u = np.clip(d / curvature if curvature else np.copysign(np.inf, d), low, high)
            total += 0.0 if d == 0 else u * d - (curvature * u**2 / 2 if curvature else 0.0)
    return total
