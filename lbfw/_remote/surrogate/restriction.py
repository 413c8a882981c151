"""The problem on a working set of columns, with every other entry of x held at zero.

Its minimiser is the original's once Aᴴy stays within the weights on the other columns too. Until
then, those that exceed theirs most come in, as in Massias, Gramfort and Salmon, "Celer" (2018). A
full set keeps its largest entries, as in Dai and Milenkovic, "Subspace pursuit" (2009).
"""

import math

import numpy as np

from lbfw._functions.regularisers.elastic import Elastic
from lbfw._functions.regularisers.groups import labelled
from lbfw._functions.regularisers.separable import Separable
from lbfw._operators.stored import Dense
from lbfw._problem.free import fit_free
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem
from lbfw._remote.operator import Remote
from lbfw._remote.surrogate.base import Surrogate, local_map
from lbfw._types import Array

# The first set has this many columns if there is room, and each later one twice the last. To send
# a column that is not needed costs far less than another pass.
_FIRST_COLUMNS = 1000


def _parts(model: Model) -> tuple[Remote, Separable]:
    remote = model.A.properties.remote
    assert remote is not None
    assert model.structure.groupwise is not None
    return remote, model.structure.groupwise


@per_model
def _labels(model: Model) -> Array:
    """Return the group of each entry of x."""
    _, g = _parts(model)
    groups = np.arange(g.count)
    labels = np.empty(g.size, np.intp)
    labels[g.entries(groups)] = groups.repeat(g.sizes)
    return labels


def _by_column(model: Model, of_entries: Array) -> Array:
    """Return the largest value among each column's entries of x."""
    remote, _ = _parts(model)
    return of_entries.reshape(remote.shape[1], -1).max(axis=1)


@per_model
def _is_required(model: Model) -> Array:
    """Return which columns have no weight, or bounds that keep them from zero."""
    _, g = _parts(model)
    is_off_zero = g.project(np.zeros(g.size)) != 0
    return _by_column(model, (g.weights == 0)[_labels(model)] | is_off_zero)


def _ratios(model: Model, y: Array) -> Array:
    """Return each column's correlation over its weight."""
    _, g = _parts(model)
    ratios = g.norms(model.A.rmatvec(y)) / np.where(g.weights > 0, g.weights, math.inf)
    return _by_column(model, ratios[_labels(model)])


def _dual_violation(model: Model, y: Array) -> float:
    remote, _ = _parts(model)
    return float(np.delete(_ratios(model, y), remote.chunks.held).max(initial=0.0)) - 1


class Restriction(Surrogate):
    """On the columns that are at hand now."""

    def __init__(self, model: Model) -> None:
        remote, g = _parts(model)
        properties = model.A.properties
        self._original = model
        self._entries = np.arange(g.size).reshape(remote.shape[1], -1)[remote.chunks.held].ravel()
        matrix = Dense(remote.held_part()).T
        A = local_map(matrix, properties, properties.y_width, properties.gain)
        self._model = Model(A, self._restricted(g), single=model.single)

    def _restricted(self, g: Separable) -> Separable:
        if self._original.structure.elastic is not None:
            vectors = g.weights, *g.parameters
            weights, ridges, lowers, uppers = (vector[self._entries] for vector in vectors)
            return Elastic(weights, ridges, lowers, uppers, g.far)
        groups, labels = np.unique(_labels(self._original)[self._entries], return_inverse=True)
        return labelled(g.weights[groups], labels, g.lower)

    def of(self, problem: Problem) -> Problem:
        free_fit = fit_free(self._model, problem.b)
        return Problem(self._model, problem.loss, free_fit, problem.as_returned)

    def lower(self, point: Point) -> Point:
        return Point(None if point.x is None else point.x[self._entries])

    def lift(self, points: list[Point]) -> list[Point]:
        xs = np.zeros((len(points), self._original.A.n))
        xs[:, self._entries] = [point.x for point in points]
        return [Point(x, point.y) for x, point in zip(xs, points, strict=True)]

    def dual_violation(self, point: Point) -> float:
        assert point.y is not None
        return _dual_violation(self._original, point.y)


def _best_columns(problem: Problem, point: Point, sizes: Array) -> Array:
    """Return the next working set. `sizes` has each column's part in A x."""
    model = problem.model
    chunks = _parts(model)[0].chunks
    y = point.y
    if y is None:
        y = problem.rest if point.x is None else problem.residual(point.x)
    priorities = _ratios(model, y)
    active = np.flatnonzero(sizes)
    priorities[active] = np.maximum(priorities[active], 1.0)
    largest = active[np.argsort(-sizes[active])[: chunks.capacity // 2]]
    priorities[largest] = np.finfo(float).max
    priorities[_is_required(model)] = math.inf
    needed = max(chunks.held.size, int(_is_required(model).sum()) + active.size)
    count = min(max(_FIRST_COLUMNS, 2 * needed), chunks.capacity)
    return np.sort(np.argpartition(-priorities, count - 1)[:count])


def restriction_near(problem: Problem, point: Point) -> Restriction | None:
    """Return that to the columns at hand, which are first renewed if the point shows a need."""
    model = problem.model
    if model.structure.groupwise is None:
        return None
    chunks = _parts(model)[0].chunks
    sizes = _by_column(model, np.abs(problem.start_x(point)) * model.A.properties.column_norms)
    needed = np.flatnonzero(_is_required(model) | (sizes > 0))
    if needed.size > chunks.capacity or np.count_nonzero(_is_required(model)) >= chunks.capacity:
        return None
    is_covered = chunks.held.size and np.isin(needed, chunks.held).all()
    if not is_covered or (point.y is not None and _dual_violation(model, point.y) > 0):
        chunks.hold(_best_columns(problem, point, sizes))
    return Restriction(model)
