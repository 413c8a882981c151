"""Which groups to work on: those awake, and those that a scan of A shows near to waking."""

from typing import Any, NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import assign, dot, gather, spread
from lbfw._methods.orthant.face import MEMORY, Face
from lbfw._penalties.norm import Norm, dual_norm, pull, value
from lbfw._problem.columns import (
    FULL,
    Columns,
    choose,
    choose_support,
    restricted,
    silence,
)
from lbfw._problem.store import ENTRIES, GROUPS
from lbfw._problem.task import Task
from lbfw._types import Array

#: λ stays above this share of the largest pull, so that few groups wake by mistake.
FALL = 0.5

# Where nothing pulls at all, λ starts here, which keeps r / λ within range.
_LEAST_LAM = 1e-100

# A group is chosen once it pulls with this share of what would wake it.
_NEAR = 0.9

# The same, where every step scans all of A.
_NEAR_ALWAYS = 0.97

# A scan of a stored A chooses at most this many groups, or else as many as are awake.
_FIRST_CHOICE = 100

# Groups are chosen afresh if this share of them sleeps, and at least `_MANY_ASLEEP`.
_SHARE_ASLEEP = 0.3
_MANY_ASLEEP = 200

# That forgets the pairs, so it waits for this many steps, and then for as many as have been taken.
_FIRST_WAIT = 12

STATE = np.dtype(
    [
        ("lam", "f8"),
        ("first_lam", "f8"),  # zero until the first scan
        ("least_lam", "f8"),  # until the next scan
        ("gamma", "f8"),  # the inverse curvature
        ("credit", "f8"),  # the work since the last scan, in scans
        ("patience", "f8"),  # the credit at which the next is due
        ("awake", "f8"),
        ("steps", "f8"),
        ("afresh", "f8"),  # the step at which groups were last chosen afresh
        ("top", "f8"),  # the dual norm of g
        ("keeps", "i8"),  # whether to start with the columns that the last run chose
        ("pairs", "i8"),
    ]
)


class Whole(NamedTuple):
    """Vectors over all of x, or of b."""

    x: Array
    scores: Array  # the last scan
    units: Array  # for each group, or one for all
    residual: Array
    image: Array


@inner
def _enrol(columns: Columns, whole: Whole, face: Face, size: int, count: int) -> None:
    """Start the groups chosen beyond the first `count`, which have `size` entries."""
    for k in range(size, columns.span[ENTRIES]):
        face.z[k], face.g[k] = whole.x[columns.entries[k]], whole.scores[columns.entries[k]]
        for slot in range(MEMORY):
            face.steps[slot, k] = face.changes[slot, k] = 0.0
    for k in range(count, columns.span[GROUPS]):
        face.units[k] = whole.units[smaller(columns.groups[k], whole.units.size - 1)]


@inner
def _bar(norm: Norm, scores: Array, low: float, high: float, most: float) -> float:
    """Return a pull per weight, from `low` up, that not many more than `most` groups exceed."""
    wide_vectors()
    bar, lowest = low, low
    for _ in range(20):
        count = 0
        for k in range(norm.weights.size):
            count += pull(norm, scores, k) > bar * norm.weights[k]
        if count <= most and (bar == lowest or count >= 0.75 * most):
            return bar
        low, high = (bar, high) if count > most else (low, bar)
        bar = (low + high) / 2
    return low


@inner
def choose_afresh(norm: Norm, columns: Columns, whole: Whole, face: Face, state: Any) -> bool:
    """Choose x's support, beside what the state keeps, and forget the pairs; False without room."""
    if state.keeps:
        assign(whole.scores, 1.0, whole.x)
        silence(columns, whole.scores)
        size = choose(norm, columns, whole.scores, 0.0, 0.0, whole.x.size)
    else:
        size = choose_support(norm, columns, whole.x)
    if size != FULL:
        _enrol(columns, whole, face, 0, 0)
    state.keeps, state.pairs, state.awake, state.afresh = 0, 0, columns.span[GROUPS], state.steps
    return size != FULL


@inner
def recruit(
    task: Task, columns: Columns, whole: Whole, face: Face, state: Any, misfit: float
) -> float:
    """From a new scan, choose more groups; return the others' dual norm, or −1 without room."""
    norm, fit, scores, first = task.norm, task.fit, whole.scores, state.first_lam == 0
    asleep = columns.span[GROUPS] - state.awake
    crowded = asleep > _MANY_ASLEEP and asleep > _SHARE_ASLEEP * columns.span[GROUPS]
    if crowded and state.steps > 2 * state.afresh + _FIRST_WAIT:
        spread(whole.x, face.z, columns.entries[: columns.span[ENTRIES]])
        choose_afresh(norm, columns, whole, face, state)
    size, count = columns.span[ENTRIES], columns.span[GROUPS]
    if first:  # a warm start shows its own λ
        gather(face.g, scores, columns.entries[:size])
        top, cost = dual_norm(norm, scores, 0.0), value(restricted(norm, columns), face.z)
        held = dot(face.z[:size], face.g) / cost if cost and fit.noise else fit.lam
        state.lam = state.first_lam = larger(held, (FALL * top if cost else top) + _LEAST_LAM)
    silence(columns, scores)
    top = dual_norm(norm, scores, 0.0)
    wanted = fit.lam or state.lam * smaller(fit.noise / misfit, 1.0)
    if columns.whole.size:
        bar = larger(_NEAR_ALWAYS * wanted, _NEAR * FALL * state.lam)
    else:
        bar = _bar(norm, scores, _NEAR * wanted, top, larger(_FIRST_CHOICE, state.awake))
        state.least_lam = FALL * bar
    if choose(norm, columns, scores, 0.0, bar, scores.size) == FULL:
        return -1.0
    _enrol(columns, whole, face, size, count)
    if columns.copy and (columns.span[ENTRIES] > size or state.pairs == 0):  # the scan was rough
        call(columns.adjoint, whole.residual, face.g)
    state.credit, state.patience = 0.0, 1.0 if top > state.lam or first else 2 * state.patience
    return smaller(top, bar)
