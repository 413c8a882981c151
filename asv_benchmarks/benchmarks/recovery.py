"""The fewest rows from which each method recovers exact data."""

import warnings

import numpy as np

import lbfw

from .paper_problems import relative_error

#: A signal is recovered if its relative error is under this.
RECOVERED = 1e-3

# The paper's iteration slows down without bound near its limit, so it gets this many steps.
_PAPER_STEPS = 20_000

# The search for the fewest rows ends within this share of them.
_RESOLUTION = 0.005

METHODS = {
    "linearized_bregman": lambda A, b: lbfw.linearized_bregman(A, b, max_iter=_PAPER_STEPS),
    "solve": lbfw.solve,
    "reweight": lambda A, b: lbfw.solve(A, b, reweight=5),
    "denoise": lbfw.denoise,
}

LAWS = {
    "uniform": lambda rng, count: rng.uniform(-1, 1, count),
    "normal": lambda rng, count: rng.standard_normal(count),
    "signs": lambda rng, count: rng.choice([-1.0, 1.0], count),
}


def _transform(name):
    def sensor(rng, n):
        order = rng.permutation(n)
        return lambda m: lbfw.operator(name, shape=n, rows=np.sort(order[:m]))

    return sensor


def _gaussian(rng, n, parts=1):
    matrix = rng.standard_normal((n, parts * n)).view(float if parts == 1 else complex)
    return lambda m: matrix[:m]


def _orthonormal(rng, n):
    matrix = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return lambda m: lbfw.as_operator(matrix[:m], orthonormal_rows=True)


#: Each gives a function of m that returns the first m rows of one A; and whether x is complex.
SENSORS = {
    "gaussian": (_gaussian, False),
    "complex gaussian": (lambda rng, n: _gaussian(rng, n, parts=2), True),
    "orthonormal": (_orthonormal, False),
    "dct": (_transform("dct"), False),
    "dft": (_transform("dft"), True),
}


def signal(rng, n, count, law, is_complex=False):
    """Spikes at random places. Complex ones have the law in both of their parts."""
    x = np.zeros(n, complex if is_complex else float)
    x[rng.choice(n, count, replace=False)] = LAWS[law](rng, count * (1 + is_complex)).view(x.dtype)
    return x


def rows_needed(method, sensor, n, count, law, seed):
    """Return the fewest rows from which one draw is recovered, by bisection."""
    rng = np.random.default_rng(seed)
    make, is_complex = SENSORS[sensor]
    x = signal(rng, n, count, law, is_complex)
    first_rows = make(rng, n)
    too_few = count
    enough = min(round(3 * count * np.log(1 + n / count)), n)
    while enough - too_few > max(_RESOLUTION * enough, 1):
        m = (too_few + enough) // 2
        A = first_rows(m)
        with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
            is_recovered = relative_error(METHODS[method](A, A @ x).x, x) < RECOVERED
        too_few, enough = (too_few, m) if is_recovered else (m, enough)
    return enough


class Rows:
    """The median of five draws of 100 uniform spikes in 1000, on a partial DCT."""

    params = (list(METHODS),)
    param_names = ("method",)
    unit = "rows"
    timeout = 300

    def track_rows_needed(self, method):
        draws = [rows_needed(method, "dct", 1000, 100, "uniform", seed) for seed in range(5)]
        return float(np.median(draws))
