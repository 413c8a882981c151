"""A seeded sweep aimed at false successes: offsets, mixed units, warm starts and long signals.

Run ``python -m tests.certificate_sweep [count [first seed]]``; the tests run a slice.

Each case is a well-scaled problem in disguise. Its units are powers of two, its offset is a whole
number and its matrix has few digits, so the disguise comes off exactly. lbfw solves the disguised
problem, and HiGHS or Clarabel the plain one.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

import lbfw
from tests import judges, sweep
from tests.judges import Terms, extended

MAX_ITER = 3000

# The decimal exponents of the least and the largest offset.
OFFSETS = {np.float32: (2, 7), np.float64: (2, 13)}

# The share of signals that are long, and the decimal exponents of their lengths.
LONG_SHARE = 0.15
LONG_LENGTHS = 3, 4


class Model(NamedTuple):
    """A well-scaled A and penalty, with an x on which the penalty is small."""

    matrix: object  # sparse only if it is the identity, which lbfw is given as None
    terms: Terms
    weights: np.ndarray
    x: np.ndarray
    null_space: np.ndarray  # its columns are whole numbers, and span the x of zero penalty
    penalty: object = None  # None means the ℓ1 norm of x, or of D x
    channels: int = 1


def _length(rng):
    if rng.random() < LONG_SHARE:
        return int(10 ** rng.uniform(*LONG_LENGTHS))
    return int(rng.integers(20, 200))


def differences(n, order=1):
    stencil = {1: [-1.0, 1.0], 2: [1.0, -2.0, 1.0]}[order]
    return sp.diags_array(stencil, offsets=range(order + 1), shape=(n - order, n)).tocsr()


def _gradient(n):
    """Return forward differences that are zero past the edge."""
    return sp.vstack([differences(n), sp.csr_array((1, n))]).tocsr()


def _identity(n):
    return sp.eye_array(n).tocsr()


def gradient_2d(side):
    """Return `judges.differences` for a square, as a sparse matrix."""
    axes = [sp.kron(_gradient(side), _identity(side)), sp.kron(_identity(side), _gradient(side))]
    by_point = np.arange(2 * side**2).reshape(2, -1).T.ravel()
    return sp.csr_array(sp.vstack(axes))[by_point]


def _gaussian(rng, m, n):
    """Return a Gaussian matrix rounded to sixteenths, whose products with an offset are exact."""
    return np.round(16 * rng.standard_normal((m, n))) / 16


def _steps(rng, n):
    jumps = np.zeros(n)
    jumps[rng.choice(np.arange(1, n), 3, replace=False)] = rng.standard_normal(3)
    return jumps.cumsum()


def _spikes(rng, n):
    x = np.zeros(n)
    x[rng.choice(n, 3, replace=False)] = rng.choice([-1, 1], 3) * rng.uniform(0.5, 2, 3)
    return x


def _tv(rng, matrix):
    n = matrix.shape[1]
    terms = Terms(None, _gradient(n))
    penalty = lbfw.penalty("tv", shape=n)
    return Model(matrix, terms, np.ones(n), _steps(rng, n), np.ones((n, 1)), penalty)


def tv_denoising(rng):
    return _tv(rng, _identity(_length(rng)))


def tv_sensing(rng):
    n = int(rng.integers(20, 60))
    return _tv(rng, _gaussian(rng, int(rng.choice([0.6, 1.5]) * n), n))


def picture(rng):
    side = int(rng.integers(6, 16))
    n = side**2
    terms = Terms(np.arange(2 * n) // 2, gradient_2d(side))
    x = np.add.outer(_steps(rng, side), _steps(rng, side)).ravel()
    penalty = lbfw.penalty("tv", shape=(side, side))
    return Model(_identity(n), terms, np.ones(n), x, np.ones((n, 1)), penalty)


def first_differences(rng):
    n = _length(rng)
    terms = Terms(None, differences(n))
    return Model(_identity(n), terms, np.ones(n - 1), _steps(rng, n), np.ones((n, 1)))


def second_differences(rng):
    n = _length(rng)
    terms = Terms(None, differences(n, 2))
    x = 4 * _steps(rng, n).cumsum() / n
    return Model(_identity(n), terms, np.ones(n - 2), x, np.c_[np.ones(n), np.arange(n)])


def one_heavy_row(rng):
    n = int(rng.integers(4, 40))
    x = _spikes(rng, n)
    weights = np.ones(n)
    weights[rng.choice(np.flatnonzero(x == 0))] = 2.0 ** rng.integers(10, 31)
    return Model(_identity(n), Terms(None, _identity(n)), weights, x, np.empty((n, 0)))


def lasso(rng):
    n = int(rng.integers(20, 80))
    matrix = _gaussian(rng, int(rng.choice([0.6, 2]) * n), n)
    weights = 2.0 ** (rng.choice([0, 1, 6]) * rng.uniform(-1, 1, n)).round()
    return Model(matrix, Terms(), weights, _spikes(rng, n), np.empty((n, 0)))


def regression(rng):
    """A lasso with a free intercept, and at times a weight that is as good as zero."""
    model = lasso(rng)
    model.matrix[:, 0] = 1
    model.weights[0] = 0
    if rng.random() < 0.25:
        model.weights[1] = 2.0 ** -rng.integers(40, 60)
    return model._replace(null_space=np.eye(model.x.size, 1))


def joint(rng):
    n = int(rng.integers(20, 50))
    channels = 3
    x = np.outer(_spikes(rng, n), rng.standard_normal(channels)).ravel()
    terms = Terms(np.arange(x.size) // channels)
    matrix = np.kron(_gaussian(rng, 3 * n // 5, n), np.eye(channels))
    return Model(matrix, terms, np.ones(n), x, np.empty((x.size, 0)), "joint", channels)


KINDS = (
    *(tv_denoising, tv_sensing, picture, first_differences, second_differences),
    *(one_heavy_row, lasso, regression, joint, tv_denoising, regression),
)


class Units(NamedTuple):
    """The powers of two by which lbfw's problem differs from the plain one."""

    data: float
    penalty: float
    rows: np.ndarray
    columns: np.ndarray
    analysis_rows: np.ndarray


class Case(NamedTuple):
    model: Model
    b: np.ndarray  # of the plain problem, as are `fit` and `offset`
    fit: dict
    offset: np.ndarray  # an x of zero penalty
    units: Units
    dtype: type
    tol: float
    start: str
    change: str  # how A differed when the same `Operator` was last solved with

    @property
    def leaves_room(self):
        """Whether the rounding of x is far below `tol`."""
        rounding = np.finfo(self.dtype).eps * max(self.offset.max(), 1)
        return 100 * rounding <= self.tol


def _powers_of_two(rng, size, mixed):
    return 2.0 ** rng.integers(-10, 11, size) if mixed else np.ones(size)


def _draw_units(rng, model, exact):
    """Mix only those units that leave the minimiser and the kind of penalty as they are."""
    m, n = model.matrix.shape
    mixed = rng.random(5) < 0.3
    stored = not sp.issparse(model.matrix)
    entrywise = model.penalty is None
    analysis = entrywise and model.terms.D is not None
    analysis_rows = _powers_of_two(rng, model.weights.size, mixed[0] and analysis)
    if analysis and rng.random() < 0.7:  # the weights move into the rows of D
        analysis_rows *= model.weights
    return Units(
        data=_powers_of_two(rng, 1, mixed[1])[0] ** 2,
        penalty=_powers_of_two(rng, 1, mixed[2])[0] ** 2,
        rows=_powers_of_two(rng, m // model.channels, mixed[3] and exact).repeat(model.channels),
        columns=_powers_of_two(rng, n, mixed[4] and stored and entrywise),
        analysis_rows=analysis_rows,
    )


def _unexplained(model, b, rows=1.0):
    """Return the norm of what the best x of zero penalty leaves of b, with its rows so scaled."""
    basis = np.linalg.qr((rows * (model.matrix @ model.null_space).T).T).Q
    b = rows * b
    return norm(b - basis @ (basis.T @ b))


def _draw_fit(rng, model, b):
    if rng.random() < 0.5:
        return {"lam": 10 ** rng.uniform(-1.5, 2)}
    noise_norm = 1.05 * norm(b - model.matrix @ model.x)
    if rng.random() < 0.4:  # near the least noise_norm at which the answer is flat
        noise_norm = max(noise_norm, rng.uniform(0.85, 1.05) * _unexplained(model, b))
    return {"noise_norm": float(noise_norm)}


def draw(seed):
    rng = np.random.default_rng([seed, 3])
    model = KINDS[seed % len(KINDS)](rng)
    m, n = model.matrix.shape
    stored = not sp.issparse(model.matrix)
    dtype = np.float32 if rng.random() < 0.5 else np.float64
    if stored and rng.random() < 0.2:  # mixed rows that are part of the problem
        rows = 2.0 ** rng.integers(-3, 4, m // model.channels).repeat(model.channels)
        model = model._replace(matrix=rows[:, None] * model.matrix)

    level = np.round(10 ** rng.uniform(*OFFSETS[dtype])) * (rng.random() < 0.85)
    level_and_slope = np.array([level, rng.choice([0, 1]) * (level // n)])
    offset = model.null_space @ level_and_slope[: model.null_space.shape[1]]
    exact = m < n and rng.random() < 0.4
    b = model.matrix @ model.x
    if not exact:
        b += rng.choice([0.02, 0.1, 0.3]) * rng.standard_normal(m)
    shift = model.matrix @ extended(offset)
    b = ((b + shift).astype(dtype) - shift).astype(float)

    tols = [1e-2, 1e-3, 1e-4] if dtype is np.float32 else [1e-3, 1e-4, 1e-6]
    return Case(
        model=model,
        b=b,
        fit={} if exact else _draw_fit(rng, model, b),
        offset=offset,
        units=_draw_units(rng, model, exact),
        dtype=dtype,
        tol=float(rng.choice(tols)),
        start=str(rng.choice(["cold", "cold", "tighter", "looser", "flat", "ramp"])),
        change=str(rng.choice(["none", "none", "scale", "column"])) if stored else "none",
    )


class Disguised(NamedTuple):
    """The problem that lbfw is given."""

    matrix: object
    b: np.ndarray
    terms: Terms
    weights: np.ndarray | None
    fit: dict


def disguise(case):
    model = case.model
    units = case.units
    matrix = model.matrix
    if not sp.issparse(matrix):
        matrix = units.rows[:, None] * matrix * units.columns
    b = units.data * units.rows * (case.b + model.matrix @ extended(case.offset))

    terms = model.terms
    weights = units.penalty * model.weights
    if model.penalty is None and terms.D is None:
        weights *= units.columns
    elif model.penalty is None:
        terms = Terms(None, sp.diags_array(units.analysis_rows) @ terms.D)
        weights /= units.analysis_rows

    factors = {"noise_norm": units.data, "lam": units.data / units.penalty}
    fit = {name: factors[name] * value for name, value in case.fit.items()}
    weights = None if (weights == 1).all() else weights
    return Disguised(matrix, b.astype(case.dtype), terms, weights, fit)


def _warm_start(case, problem, solve):
    if case.start == "cold":
        return None
    if case.start == "ramp":
        ramp = case.offset + np.linspace(-1, 1, case.offset.size)
        x = (case.units.data * ramp / case.units.columns).astype(case.dtype)
        return x.reshape(-1, case.model.channels).squeeze()
    size = float(norm(extended(problem.b)))
    if case.start == "flat":
        return solve(noise_norm=2 * size)
    factor = 0.6 if case.start == "tighter" else 1.5
    fit = problem.fit or {"noise_norm": 0.01 * size}
    return solve(**{name: factor * value for name, value in fit.items()})


def run(case, problem):
    """Solve a case, after the solves that change its matrix or give it a warm start."""
    channels = case.model.channels
    b = problem.b.reshape(-1, channels).squeeze()
    penalty = case.model.penalty
    if penalty is None and problem.terms.D is not None:
        penalty = lbfw.penalty("analysis", operator=problem.terms.D)
    A = None
    if not sp.issparse(problem.matrix):
        A = problem.matrix[::channels, ::channels].astype(case.dtype)

    def solve(**options):
        options |= {"penalty": penalty, "weights": problem.weights, "tol": case.tol}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lbfw.ConvergenceWarning)
            return lbfw.solve(A, b, max_iter=MAX_ITER, **options)

    if case.change == "none":
        return solve(warm_start=_warm_start(case, problem, solve), **problem.fit)
    final = A
    stored = final.copy()
    stored[:, slice(None) if case.change == "scale" else -1] *= 3
    A = lbfw.as_operator(stored)
    solve(**problem.fit)
    start = _warm_start(case, problem, solve)
    stored[...] = final
    return solve(warm_start=start, **problem.fit)


def ask_outside(case):
    """Return the name of another solver, and its answer to the plain problem."""
    model = case.model
    if not case.fit and model.penalty is None:
        return "HiGHS", judges.linear_program(model.matrix, case.b, model.weights, **sweep.TIGHT)
    options = case.fit | {"weights": model.weights, "terms": model.terms}
    return "Clarabel", judges.cone_program(model.matrix, case.b, **options)


def compare(case, problem, result):
    """Return what the outside solver makes of a success; raise AssertionError if it does better.

    Its x is evaluated here, so an inaccurate answer can fail to confirm a result but cannot
    dispute one. By weak duality, an x that misses the constraint by δ can gain ‖y‖ δ.
    """
    model = case.model
    units = case.units
    solver, reference = ask_outside(case)
    if not np.isfinite(reference.optimum):
        return f"{solver} {sweep.UNANSWERED}"
    lam = case.fit.get("lam")

    def residual_norm(x):
        return norm(model.matrix @ x - case.b)

    def objective(x):
        loss = residual_norm(x) ** 2 / (2 * lam) if lam else 0.0
        return model.terms.value(x, model.weights) + loss

    x = extended(result.x) * units.columns / units.data - case.offset
    rival = extended(reference.x)
    flat = problem.terms.is_flat(extended(result.x), problem.weights)
    if flat and not lam:
        return f"{solver} agrees"  # that x fits is all there is to prove
    allowed = 2 * case.tol * (objective(x) if flat else model.terms.value(x, model.weights))
    if not lam:
        divisor = judges.dual_norm(problem.matrix, result, problem.weights, terms=problem.terms)
        y = extended(result.y) * units.rows / (divisor * units.penalty)
        allowed += norm(y) * max(residual_norm(rival) - case.fit.get("noise_norm", 0.0), 0)
    excess = objective(x) - objective(rival)
    assert excess <= allowed, f"{solver} finds {objective(rival):.8g} for {objective(x):.8g}"
    if -excess <= max(10 * case.tol, 1e-4) * objective(rival):
        return f"{solver} agrees"
    if lam or residual_norm(x) <= case.fit.get("noise_norm", 0.0):
        return f"{solver} stopped short, so {sweep.UNANSWERED}"
    return f"{solver} is higher, with a closer fit"


def verdict(case):
    """Return how a case came out; raise AssertionError for a false success."""
    problem = disguise(case)
    result = run(case, problem)
    precision = "single" if case.dtype is np.float32 else "double"
    if not result.success:
        return f"{precision}, {result.status.value}"
    scale = case.units.data * _unexplained(case.model, case.b, case.units.rows)
    options = problem.fit | {"weights": problem.weights, "terms": problem.terms, "scale": scale}
    judges.assert_proven(problem.matrix, problem.b, result, case.tol, **options)
    return f"{precision}, proven, {compare(case, problem, result)}"


def judge(seed):
    return verdict(draw(seed))


def main(count=2200, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
