"""Each method alone on each kind of problem that it supports, since a race hides a broken one."""

import copy
import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks.families import as_matrix, some_rows
from asv_benchmarks.schedule import NAMES, alone
from tests import norms
from tests.judges import Terms, assert_proven, differences
from tests.sweep import add_noise

# Under some seeds a greedy method picks a wrong group, or an exact fit is nearly degenerate.
SEED = 2

ROWS = 48
COLUMNS = 64
MAX_ITER = 10_000


class Kind(NamedTuple):
    penalty: str
    matrix: str
    domain: str
    fit: str

    @property
    def composite(self):
        """Whether J is a norm of D x."""
        return self.penalty in ("tv_1d", "tv_2d", "tight_frame", "general_analysis")

    @property
    def real_l1(self):
        return self.penalty in ("l1", "weighted_l1") and self.domain != "complex"

    @property
    def tol(self):
        """First-order methods can have a long tail on a composite penalty."""
        return 1e-4 if self.composite else 1e-6


class Method(NamedTuple):
    """The problems that a method supports, and a ceiling on its steps for each fit that it does."""

    supports: Callable[[Kind], bool]
    ceilings: dict[str, int]


def method(supports, **ceilings):
    return Method(lambda kind: kind.fit in ceilings and supports(kind), ceilings)


# The ceilings are about 2.5 times the most steps that any case takes.
METHODS = {
    "pursuit": method(lambda kind: not kind.composite, exact=60),
    "normal": method(lambda kind: False),  # it needs a large tall matrix, as in test_blocks
    "fused_lasso": method(lambda kind: kind.matrix == "square", noise_norm=0, lam=0),
    "variation": method(lambda kind: False),  # it has problems of its own, in test_variation
    "owlqn": method(lambda kind: not kind.composite, noise_norm=65, lam=65),
    "proximal_point": method(lambda kind: not kind.composite, exact=75, noise_norm=350, lam=230),
    "pdhg": method(lambda kind: True, exact=2000, noise_norm=1500, lam=500),
    "active_set": method(lambda kind: kind.real_l1, exact=10, noise_norm=35, lam=20),
    "interior": method(
        lambda kind: kind.penalty != "plugin_norm", exact=25, noise_norm=40, lam=25
    ),
    "sparse_interior": method(
        lambda kind: kind.penalty != "plugin_norm", exact=25, noise_norm=40, lam=25
    ),
    "multipliers": method(lambda kind: True, exact=250, noise_norm=250, lam=250),
}  # fmt: skip

# The domain of x for each penalty and matrix. Each entry is solved with every fit.
# Under "real_part", A and b are complex and x is real.
MATRICES = "dense", "sparse", "orthonormal"
DOMAINS = {
    "l1":               ("real nonneg complex real_part", "real nonneg", "real nonneg complex"),
    "weighted_l1":      ("real complex",                  "nonneg",      "real real_part"),
    "equal_groups":     ("real nonneg",                   "complex",     "real complex"),
    "scattered_groups": ("real complex",                  "real",        "nonneg"),
    "joint":            ("real complex",                  "nonneg",      "real"),
    "plugin_norm":      ("real",                          "real",        "real complex"),
    "tv_1d":            ("real complex",                  "nonneg",      "real"),
    "tv_2d":            ("real nonneg",                   "real",        "complex real_part"),
    "tight_frame":      ("real",                          "complex",     "real nonneg"),
    "general_analysis": ("real nonneg",                   "real",        "complex"),
}  # fmt: skip

KINDS = [
    Kind(penalty, matrix, domain, fit)
    for penalty, row in DOMAINS.items()
    for matrix, domains in zip(MATRICES, row, strict=True)
    for domain in domains.split()
    for fit in ("exact", "noise_norm", "lam")
]
KINDS += [
    Kind("tv_1d", "square", domain, fit)
    for domain in ("real", "nonneg")
    for fit in ("noise_norm", "lam")
]


class Model(NamedTuple):
    """A penalty for the solver, the same for the judges, and an x ≥ 0 on which it is small."""

    penalty: object
    terms: Terms
    x: np.ndarray
    weights: np.ndarray | None = None


def on_few_groups(rng, labels, count):
    active = rng.choice(labels.max() + 1, count, replace=False)
    return rng.uniform(1, 2, labels.size) * np.isin(labels, active)


def l1(rng):
    return Model(None, Terms(), on_few_groups(rng, np.arange(COLUMNS), 3))


def weighted_l1(rng):
    weights = rng.uniform(0.5, 2, COLUMNS)
    weights[0] = 0
    model = l1(rng)
    model.x[0] = 3
    return model._replace(weights=weights)


def equal_groups(rng):
    labels = np.arange(COLUMNS) // 4
    return Model(lbfw.penalty("group", groups=labels), Terms(labels), on_few_groups(rng, labels, 2))


def scattered_groups(rng):
    sizes = np.tile([1, 2, 2, 3], COLUMNS // 8)
    labels = rng.permutation(np.repeat(np.arange(sizes.size), sizes))
    penalty = lbfw.penalty("group", groups=labels)
    return Model(penalty, Terms(labels), on_few_groups(rng, labels, 3), np.sqrt(sizes))


def joint(rng):
    labels = np.arange(3 * COLUMNS) // 3
    return Model("joint", Terms(labels), on_few_groups(rng, labels, 2).reshape(COLUMNS, 3))


def plugin_norm(rng):
    labels = np.arange(COLUMNS) // 3
    return Model(norms.blocks(COLUMNS), Terms(labels), on_few_groups(rng, labels, 2))


def tv_1d(rng):
    x = np.repeat([1.0, 0, 2, 0.5], COLUMNS // 4)
    return Model(lbfw.penalty("tv", shape=COLUMNS), Terms(None, differences((COLUMNS,))), x)


def tv_2d(rng):
    image = np.zeros((8, 8))
    image[3:, 4:] = 1
    terms = Terms(np.arange(2 * COLUMNS) // 2, differences(image.shape))
    return Model(lbfw.penalty("tv", shape=image.shape), terms, image.ravel())


def tight_frame(rng):
    W = lbfw.vstack([lbfw.operator(name, shape=COLUMNS) for name in ("dct", "identity")])
    return Model(lbfw.penalty("analysis", operator=W), Terms(None, as_matrix(W)), l1(rng).x)


def general_analysis(rng):
    W = np.vstack([np.eye(COLUMNS), rng.standard_normal((COLUMNS // 2, COLUMNS)) / 8])
    return Model(lbfw.penalty("analysis", operator=W.copy()), Terms(None, W), l1(rng).x)


MODELS = {
    model.__name__: model
    for model in (
        *(l1, weighted_l1, equal_groups, scattered_groups, joint, plugin_norm),
        *(tv_1d, tv_2d, tight_frame, general_analysis),
    )
}


def draw_matrix(rng, kind):
    """Return an A whose rows have about unit norm."""
    is_complex = kind.domain in ("complex", "real_part")
    if kind.matrix == "square":
        return lbfw.operator("dct", shape=COLUMNS)
    if kind.matrix == "orthonormal":
        # The first row sees the mean, which total variation leaves free. A real x has conjugate
        # pairs of frequencies, so under "real_part" the rows are mixed instead.
        rows = np.union1d(0, some_rows(rng, COLUMNS, ROWS))
        A = lbfw.operator("dft" if kind.domain == "complex" else "dct", shape=COLUMNS, rows=rows)
        return lbfw.operator("dft", shape=rows.size) @ A if kind.domain == "real_part" else A
    A = rng.standard_normal((ROWS, COLUMNS))
    if is_complex:
        A = A + 1j * rng.standard_normal(A.shape)
    if kind.matrix == "sparse":
        A *= rng.random(A.shape) < 0.3
    A /= norm(A, axis=1, keepdims=True)
    return scipy.sparse.csr_array(A) if kind.matrix == "sparse" else A


class Problem(NamedTuple):
    A: object
    b: np.ndarray
    model: Model
    options: dict

    def arrays(self):
        """Return a copy of every input that a method could overwrite."""
        return [copy.deepcopy(each) for each in (as_matrix(self.A), self.b, self.model.weights)]


def draw(kind):
    rng = np.random.default_rng([SEED, zlib.crc32(" ".join(kind[:3]).encode())])
    model = MODELS[kind.penalty](rng)
    A = draw_matrix(rng, kind)
    x = model.x
    if kind.domain != "nonneg":
        phases = [1, 1j, 0.6 - 0.8j] if kind.domain == "complex" else [1, -1]
        constant_pieces = kind.penalty in ("tv_1d", "tv_2d")
        x = x * (phases[-1] if constant_pieces else rng.choice(phases, x.shape))
    b = as_matrix(A) @ x
    options = {
        "weights": model.weights,
        "nonneg": kind.domain == "nonneg",
        "real": kind.domain == "real_part",
    }
    if kind.fit != "exact":
        b, noise_norm = add_noise(rng, b, 0.05)
        options[kind.fit] = noise_norm if kind.fit == "noise_norm" else 0.05
    return Problem(A, b, model, options)


def test_every_method_is_in_the_table():
    assert set(METHODS) == set(NAMES)


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_each_method_alone_proves_the_same_answer(kind):
    problem = draw(kind)
    A, b, model, options = problem
    before = problem.arrays()
    solve = functools.partial(
        alone, A=A, b=b, penalty=model.penalty, tol=kind.tol, max_iter=MAX_ITER
    )
    results = {name: solve(name, **options) for name in METHODS}
    results = {name: result for name, result in results.items() if result is not None}

    assert set(results) == {name for name in METHODS if METHODS[name].supports(kind)}
    for old, new in zip(before, problem.arrays(), strict=True):
        np.testing.assert_array_equal(new, old)

    matrix = np.kron(as_matrix(A), np.eye(model.x.size // COLUMNS))
    first = next(iter(results.values()))
    for name, result in results.items():
        assert result.success, f"{name}: {result.message}"
        assert_proven(matrix, b, result, kind.tol, terms=model.terms, **options)
        assert norm(result.x - first.x) <= 2 * kind.tol**0.5 * norm(first.x), name
        assert result.nit <= METHODS[name].ceilings[kind.fit], name
