"""Choose the atoms that enter the active set. See `method`."""

import math
from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner, loop
from lbfw._compiled.system import larger, wide_vectors
from lbfw._kernels.vectors import EPSILON, assign, combine, dot
from lbfw._methods.active_set import atoms as basis
from lbfw._methods.active_set.atoms import Atoms
from lbfw._penalties.norm import pull
from lbfw._problem.task import Task
from lbfw._problem.watch import out_of_time, tick
from lbfw._types import Array

# A candidate from an earlier product enters if it has kept this share of its violation.
_STILL_WANTED = 0.4

# While none has entered, this many times the usual misses are allowed.
_PERSISTENCE = 8

# The updated vectors are refreshed after this many entries.
_REFRESH = 32

# So they are once b⊥ is down to this share of its peak, whose rounding it still carries.
_CANCELLED = 0.01

# A column this close to the span, in units of the products' rounding, is taken to lie in it.
_DEPENDENT = 1e3

# A free atom never leaves, so one that rounding let in would spoil the factors for good.
_FREE_DEPENDENT = 1e-8

# From a start, which may be far from the answer, only clearly independent columns are taken.
_SEED_DEPENDENT = 1e-5

# b⊥ is orthogonal to the atoms' true span only within this, which b⊥ / λ magnifies.
_OUTSIDE_FUZZ = 100 * EPSILON

# A column of weight zero enters unless it is orthogonal to y within this.
_FREE_FUZZ = 5e3 * EPSILON

STATE = np.dtype(
    [
        ("k", np.int64),  # atoms
        ("entries", np.int64),
        ("level_entries", np.int64),
        ("column", np.int64),  # the address of the product that fetches a column
        ("misses", np.int64),  # candidates that may prove stale before a new Aᴴy is taken
        ("level", np.float64),  # the λ aimed at
        ("lam", np.float64),  # the λ in force, which the noise may hold above that
        ("fall", np.float64),  # the factor to the next level
        ("loose", np.float64),  # the violation allowed, as a share of the weight
        ("bound", np.float64),  # the best lower bound on the optimum so far
        ("best", np.float64),  # the rank of the best iterate
        ("peak", np.float64),  # of ‖b⊥‖² since the last refresh
        ("work", np.float64),  # in estimated nanoseconds
        ("product_cost", np.float64),
        ("rounding", np.float64),  # of a product
        ("y_rounding", np.float64),  # of y, as the caller will have it
        ("free_fuzz", np.float64),  # the pull that counts as none, on a column of norm 1
        ("top", np.float64),  # the dual norm of Aᴴy, less what rounding explains
    ]
)


class Space(NamedTuple):
    x: Array
    v: Array  # Aᴴy
    best_x: Array
    y: Array
    residual: Array
    best_y: Array
    scores: Array
    norms: Array  # of the columns, roughly


@inner
def entry_cost(m: int, k: int) -> float:
    """Roughly the nanoseconds that one atom's entry takes, products aside."""
    return 0.55 * m * k + 3.0 * m + 1500


@inner
def settle(task: Task, atoms: Atoms, space: Space, state: Any) -> float:
    """Minimise over the present atoms and update y; return the residual norm."""
    before = state.k
    state.k, state.lam = basis.settle(atoms, before, state.level, task.fit.noise)
    state.work += entry_cost(task.b.size, before) * (before - state.k) / 2
    state.peak = max(state.peak, dot(atoms.outside, atoms.outside))
    square = combine(space.residual, 1.0, atoms.outside, state.lam, atoms.dual)
    assign(space.y, 1 / state.lam, space.residual)
    return math.sqrt(square)


@inner
def _weight(task: Task, space: Space, j: int, free_fuzz: float) -> float:
    """Column j's weight; zero if the column is so long that its pull cannot be told from that."""
    weight = task.norm.weights[j]
    return weight if weight > free_fuzz * space.norms[j] else 0.0


@inner
def _score(task: Task, atoms: Atoms, space: Space, state: Any) -> None:
    """scores = how far |Aᴴy| exceeds w, beyond what is allowed and what rounding explains."""
    wide_vectors()
    call(task.adjoint, space.y, space.v)
    state.work += state.product_cost
    y_norm, outside = math.sqrt(dot(space.y, space.y)), math.sqrt(dot(atoms.outside, atoms.outside))
    fuzz = 2 * state.rounding * y_norm + _OUTSIDE_FUZZ * outside / state.lam
    free_fuzz, bar = max(state.rounding, _FREE_FUZZ) * y_norm, 1 + state.loose
    top = 0.0
    for j in range(space.scores.size):
        weight = _weight(task, space, j, free_fuzz)
        sure = pull(task.norm, space.v, j) - (fuzz if weight > 0 else free_fuzz) * space.norms[j]
        ratio = sure / larger(weight, 1e-100)
        space.scores[j] = ratio - bar if weight > 0 else ratio
        top = larger(top, ratio if weight > 0 else 0.0)
    state.top, state.free_fuzz = top, free_fuzz
    basis.silence(atoms, state.k, space.scores)


@inner
def _take_best(scores: Array) -> int:
    """Return the entry with the highest positive score, and clear that; or −1."""
    wide_vectors()
    top = 0.0
    for j in range(scores.size):
        top = larger(top, scores[j])
    for j in range(scores.size if top > 0 else 0):
        if scores[j] == top:
            scores[j] = 0.0
            return j
    return -1


@inner
def admit(task: Task, atoms: Atoms, space: Space, state: Any, watch: Any) -> int:
    """Take one product Aᴴy and let in the atoms that it favours; return how many, or FULL."""
    _score(task, atoms, space, state)
    entered = misses = 0
    while misses < state.misses * (1 if entered else _PERSISTENCE):
        j = _take_best(space.scores)
        if j < 0:
            break
        size, sign = abs(space.v[j]), 1.0 if space.v[j] > 0 else -1.0
        weight = _weight(task, space, j, state.free_fuzz)
        basis.fetch(atoms, state.column, j, sign)
        counts = weight > 0  # free columns come first, and must not use up the others' turn
        misses += counts
        bar = weight * (1 + state.loose)
        if dot(atoms.column, space.y) - bar <= _STILL_WANTED * (size - bar):
            continue
        rounding = min(_DEPENDENT * state.rounding, _SEED_DEPENDENT)
        rounding = rounding if weight > 0 else max(rounding, _FREE_DEPENDENT)
        k = basis.enter(atoms, state.k, j, sign, weight, task.norm.floor, 0.0, rounding)
        if k == basis.FULL:
            return k
        if k == basis.REFUSED:
            continue

        state.k = k
        state.entries += 1
        state.work += entry_cost(task.b.size, k)
        cancelled = dot(atoms.outside, atoms.outside) < _CANCELLED**2 * state.peak
        if cancelled or state.entries % _REFRESH == 0:
            basis.refresh(atoms, k)
            state.peak = 0.0
        misfit = settle(task, atoms, space, state)
        if basis.is_last(atoms, state.k, j, sign):  # else rounding called it in
            entered, misses = entered + 1, misses - counts
        if watch.observer:
            basis.write_x(atoms, state.k, False, 0.0, space.x)
        primal = basis.penalty(atoms, state.k)
        gap = 1 - state.bound / primal if state.bound > 0 and primal > 0 else math.inf
        if tick(watch, space.x, space.residual, misfit, gap, False):
            break
    return entered


@loop
def seed(task: Task, atoms: Atoms, state: Any, x: Array, order: Array, watch: Any) -> None:
    """Enter x's entries in this order, as far as they are independent."""
    for j in order:
        size, sign, weight, k = abs(x[j]), 1.0 if x[j] > 0 else -1.0, task.norm.weights[j], state.k
        basis.fetch(atoms, state.column, j, sign)
        k = basis.enter(atoms, k, j, sign, weight, task.norm.floor, size, _SEED_DEPENDENT)
        state.k = max(state.k, k)
        if state.k == len(atoms.q) or out_of_time(watch, x):
            break
