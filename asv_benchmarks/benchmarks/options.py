"""Four plain problems, and the options that a user might add to each."""

from functools import partial

import numpy as np

import lbfw

from .families import spikes
from .measured import Case, correlated_columns, photograph
from .problem import Batch, Family, Problem, as_drawn

# The limit on every run in seconds, which in a batch holds for each column.
MAX_TIME = 5.0

# The weights of a second part: one that leaves the answer as it is, and one that moves it.
TINY = 1e-7
REAL = 0.5

GROUP_SIZE = 6


def _measured(rng, A, x, noise, **options):
    return Problem(A, Case(A, x, noise).measure(rng)[0], x, options | {"max_time": MAX_TIME})


def regression(rng, shape=(400, 3600)):
    """Correlated features, of which eight groups matter."""
    A = correlated_columns(rng, shape, 0.5)
    x = spikes(rng, shape[1] // GROUP_SIZE, 8).repeat(GROUP_SIZE) * rng.uniform(1, 5, shape[1])
    problem = _measured(rng, A, x, 0.1, penalty="l1")
    return problem.but(lam=0.03 * np.abs(A.T @ problem.b).max())


def deconvolution(rng):
    """Echoes of either sign along a trace."""
    A = lbfw.operator("blur", shape=24_000, width=2.0)
    return _measured(rng, A, spikes(rng, 24_000, 300), 0.1, penalty="l1", lam=0.002, tol=1e-3)


def reconstruction(rng):
    """A photograph from a camera with half its resolution."""
    image = photograph(rng, 144**2)
    A = lbfw.operator("blur", shape=image.shape, width=1.0, step=2)
    return _measured(rng, A, image.ravel(), 0.03, penalty="tv", lam=0.004, tol=1e-3)


def batch(rng):
    """Short records that each mix five of 72 known responses."""
    A = correlated_columns(rng, (40, 72), 0.3)
    X = np.column_stack([spikes(rng, 72, 5) for _ in range(4096)])
    B = A @ X + 0.1 * rng.standard_normal((40, 4096))
    return Batch(A, B, X, {"penalty": "l1", "lam": 1.5, "max_time": MAX_TIME})


def _shape(problem):
    return getattr(problem.A, "input_shape", problem.A.shape[1:])


def _ones_but(size, count):
    """Return ones, with this many zeros spread evenly among them."""
    values = np.ones(size)
    values[np.linspace(0, size, count + 2, dtype=int)[1:-1]] = 0
    return values


def idle_bounds(problem):
    limit = 30 * np.abs(problem.x).max()
    return problem.but(bounds=(-limit, limit))


def active_bounds(problem):
    """These cut off the highest and the lowest tenth of the truth's nonzeros."""
    return problem.but(bounds=tuple(np.quantile(problem.x[problem.x != 0], (0.1, 0.9))))


def sample_weights(problem):
    return problem.but(sample_weight=1 + 0.5 * np.sin(np.arange(len(problem.b))))


def samples_left_out(problem):
    m = len(problem.b)
    return problem.but(sample_weight=_ones_but(m, m // 20))


def weights_of_zero(problem):
    return problem.but(weights=_ones_but(problem.A.shape[1], 4))


def huber(problem, deviations):
    """δ is so many deviations of the noise."""
    delta = deviations * np.std(problem.b - problem.A @ problem.x)
    return problem.but(loss=lbfw.loss("huber", delta=delta))


def _norm(problem, name):
    return lbfw.penalty("tv", shape=_shape(problem)) if name == "tv" else lbfw.penalty(name)


def ridge(problem):
    return 1 / np.abs(problem.x).max() * lbfw.penalty("ridge")


def groups(problem):
    labels = np.arange(problem.A.shape[1]) // GROUP_SIZE
    return lbfw.penalty("group", groups=labels.reshape(_shape(problem)))


def other_norm(problem):
    return _norm(problem, "l1" if problem.options["penalty"] == "tv" else "tv")


def plus(problem, part, weight):
    return problem.but(penalty=_norm(problem, problem.options["penalty"]) + weight * part(problem))


OPTIONS = {
    "idle bounds": idle_bounds,
    "active bounds": active_bounds,
    "sample weights": sample_weights,
    "samples left out": samples_left_out,
    "weights of zero": weights_of_zero,
    "tiny ridge": partial(plus, part=ridge, weight=TINY),
    "ridge": partial(plus, part=ridge, weight=REAL),
    "tiny groups": partial(plus, part=groups, weight=TINY),
    "groups": partial(plus, part=groups, weight=REAL),
    "tiny tv or l1": partial(plus, part=other_norm, weight=TINY),
    "tv or l1": partial(plus, part=other_norm, weight=REAL),
    "idle Huber": partial(huber, deviations=1e5),
    "active Huber": partial(huber, deviations=1.5),
}

FAMILY = Family(
    {draw.__name__: draw for draw in (regression, deconvolution, reconstruction, batch)},
    {"base": as_drawn} | OPTIONS,
)
