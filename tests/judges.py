"""Judges that share no code with the solver: NumPy, HiGHS and Clarabel."""

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm


def assert_proven(matrix, b, result, tol, noise_norm=0.0, weights=None, nonneg=False, real=False):
    """Recompute the certificate in double precision. `matrix` may be a SciPy LinearOperator."""
    assert result.success, result.message
    b, x, y = (np.asarray(a, np.result_type(a, float)) for a in (b, result.x, result.y))
    weights = np.ones(x.size) if weights is None else weights
    assert norm(matrix @ x - b) <= noise_norm + tol * norm(b)
    assert not ((nonneg or real) and np.iscomplexobj(x))
    assert not nonneg or x.min() >= 0
    primal = weights @ np.abs(x)
    if primal == 0:
        return
    v = (matrix.T @ y.conj()).conj()
    v = np.maximum(v.real, 0) if nonneg else np.abs(v.real if real else v)
    free = weights == 0
    if free.any():
        rounding = 1e-6 if result.x.dtype.char in "fF" else 1e-10
        assert (v[free] <= rounding * norm(y) * norm(matrix[:, free], axis=0)).all()
    bound = (np.vdot(b, y).real - noise_norm * norm(y)) / (v[~free] / weights[~free]).max()
    assert abs(primal - bound) <= tol * primal


def highs(matrix, b, weights=None, nonneg=False, **options):
    """The optimum of the linear program, infinity if infeasible, or NaN if HiGHS fails."""
    weights = np.ones(matrix.shape[1]) if weights is None else weights
    if np.iscomplexobj(matrix) or np.iscomplexobj(b):
        matrix, b = np.vstack([matrix.real, matrix.imag]), np.concatenate([b.real, b.imag])
    if not nonneg:
        matrix, weights = np.hstack([matrix, -matrix]), np.tile(weights, 2)
    answer = scipy.optimize.linprog(weights, A_eq=matrix, b_eq=b, options=options)
    return {0: answer.fun, 2: np.inf}.get(answer.status, np.nan)


def conic(matrix, b, noise_norm=0.0, weights=None, nonneg=False, real=False):
    """The optimum of the second-order cone program, or NaN if Clarabel fails."""
    n = matrix.shape[1]
    is_complex = np.iscomplexobj(matrix) or np.iscomplexobj(b)
    parts = [0 * matrix, matrix] + [1j * matrix] * (is_complex and not (real or nonneg))
    rows = np.stack(parts, axis=2).reshape(len(b), -1)  # the unknowns: |xⱼ|, Re xⱼ, Im xⱼ
    if is_complex:
        rows, b = np.vstack([rows.real, rows.imag]), np.concatenate([b.real, b.imag])
    size = rows.shape[1]
    blocks, sides = [-np.eye(size)], [np.zeros(size)]
    cones = [clarabel.SecondOrderConeT(len(parts))] * n
    if noise_norm:
        blocks, sides = [*blocks, np.zeros((1, size)), rows], [*sides, [noise_norm], b]
        cones.append(clarabel.SecondOrderConeT(len(b) + 1))
    else:
        blocks, sides = [*blocks, rows], [*sides, b]
        cones.append(clarabel.ZeroConeT(len(b)))
    if nonneg:
        blocks, sides = [*blocks, -np.eye(size)[1::2]], [*sides, np.zeros(n)]
        cones.append(clarabel.NonnegativeConeT(n))
    cost = np.zeros(size)
    cost[:: len(parts)] = 1 if weights is None else weights
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrices = scipy.sparse.csc_matrix((size, size)), scipy.sparse.csc_matrix(np.vstack(blocks))
    solver = clarabel.DefaultSolver(
        matrices[0], cost, matrices[1], np.concatenate(sides), cones, settings
    )
    answer = solver.solve()
    return answer.obj_val if str(answer.status) == "Solved" else np.nan
