"""One problem on a tall, real, dense matrix: the normal equations of a growing working set.

Each round scans A for the columns that correlate most with the residual, adds their inner products
to G, and solves exactly on the set. So a few rounds do, however much alike the columns are. On a
wide matrix OWL-QN is as quick, since its steps read only short columns.

G may come from copies in single precision. A round therefore takes c = Aᵀr + G x from the true
residual r, which is iterative refinement.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._kernels.matrix import inner_products
from lbfw._kernels.vectors import norm, update
from lbfw._linear.stacked import normal_matrix
from lbfw._methods.normal.active_set import NormalActiveSet
from lbfw._methods.normal.choice import is_tall
from lbfw._methods.protocol import SETTLED_GAP, Candidate, Job, Method, Run
from lbfw._methods.working_set import WorkingSet, bytes_beside, unstored_set, working_set
from lbfw._monitor.ending import Ending
from lbfw._problem.free import free_entries
from lbfw._problem.model import Model, per_model
from lbfw._problem.problem import Point, Problem

# A round adds the columns that have this share of the correlation that would make them active,
_ENTRY_SHARE = 0.85

# but at most this many, or else as many as are active.
_FIRST_COLUMNS = 100

# A rough scan shows that a column is inactive if it stays under this share.
_CLEARLY_INACTIVE = 0.97

# OWL-QN takes about this many steps over the square of the least pivot.
_OWLQN_STEPS = 12

# Under this pivot, rounding in G is likely to mislead.
_LEAST_PIVOT = 1e-3

# More entries than this for each column can only be a cycle that rounding has made.
_MOST_ENTRIES = 10


class _Equations:
    """G for the first columns of a working set, and the minimiser on those."""

    def __init__(self, model: Model, columns: WorkingSet) -> None:
        self._A = model.A
        self._group_units = model.group_units
        self._columns = columns
        self.forget()

    def forget(self) -> None:
        self.entries = np.empty(0, np.uint64)
        self.solver = NormalActiveSet(np.empty((0, 0)), self._columns.whole.lower, 0)

    @property
    def is_current(self) -> bool:
        """Whether the working set has only grown since."""
        columns = self._columns
        count = self.entries.size
        return count <= columns.size and np.array_equal(columns.entries[:count], self.entries)

    def extend(self) -> None:
        """Take in the working set's new columns."""
        columns = self._columns
        known = self.entries.size
        size = columns.size
        if size == known:
            return
        self.entries = columns.entries[:size].copy()
        units = self._group_units[self.entries]
        normal = np.empty((size, size))
        normal[:known, :known] = self.solver.normal
        if columns.has_copies:
            inner_products(normal, columns.copies, units, known)
        else:  # all of A, in order
            np.multiply(normal_matrix(self._A), np.outer(units, units), out=normal)
        solver = NormalActiveSet(normal, columns.whole.lower, size)
        solver.atoms.take_over(self.solver.atoms)
        solver.units = units
        solver.weights = columns.g.weights[:size] * units
        self.solver = solver

    def least_pivot(self) -> float:
        """Return the least share of an atom that is outside the span of those before."""
        atoms = self.solver.atoms
        return float(atoms.r.diagonal()[: atoms.k].min(initial=1.0))


@per_model
def _equations(model: Model, columns: WorkingSet) -> _Equations:
    """Return the equations as they were left: along a path, the next λ needs much the same."""
    return _Equations(model, columns)


class _Rounds:
    """The state of a run. z is x on the working set, and v is Aᵀr there."""

    def __init__(self, job: Job) -> None:
        self._problem = problem = job.problem
        self._loss = problem.loss
        self._monitor = job.monitor
        columns = working_set(problem.model, job.tolerances.gap)
        columns.resume(problem.b)
        self._use(columns)
        self._lam = self._loss.lam  # of the last round
        self._least_pivot = self._equations.least_pivot()
        self.x = np.zeros(problem.A.n)
        self.residual = problem.b.copy()

    def _use(self, columns: WorkingSet) -> None:
        self.columns = columns
        self._equations = _equations(self._problem.model, columns)
        if not self._equations.is_current:
            self._equations.forget()
        self._z = np.zeros(columns.entries.size)
        self._v = np.empty(columns.entries.size)

    def take_all(self) -> None:
        """Go on with A itself, whose G takes longer but needs no room for copies."""
        columns = unstored_set(self._problem.model)
        columns.empty()
        columns.add_support(np.ones(self.x.size))
        self._use(columns)
        self._z[:] = self.x

    @property
    def point(self) -> Point:
        if not self._lam:  # the radius is not yet within reach, and y is only a direction
            return Point(self.x, self.residual)
        return Point(self.x, self.residual / self._lam)

    def repays(self) -> bool:
        """Whether the working set is likely to be solved sooner here than by OWL-QN."""
        m = self._problem.A.m
        size = self.columns.size
        pivot = self._least_pivot
        if not size or pivot < _LEAST_PIVOT or 16 * size**2 > bytes_beside(self._problem.model):
            return False
        cost = _costs.SINGLE_MULTIPLY * m * size**2 / 2 + _costs.FACTOR_MULTIPLY * size**3
        return cost <= _OWLQN_STEPS / pivot**2 * _costs.STREAM * m * size

    def scan(self) -> bool:
        """Look at the columns outside the set; return whether any may want to enter."""
        columns = self.columns
        if columns.size < columns.whole.size:
            columns.scan(self.residual)
        lam = self._loss.lam or self._lam
        columns.find_violations(columns.full_gradient, lam, _ENTRY_SHARE * lam)
        return columns.worst_violation() > _CLEARLY_INACTIVE * lam

    def grow(self) -> None:
        """Add the columns that correlate most."""
        most = max(_FIRST_COLUMNS, self._equations.solver.atoms.k)
        if not self.columns.admit(_ENTRY_SHARE * (self._loss.lam or self._lam), most):
            self.take_all()

    def minimise(self) -> bool:
        """Move x to the minimiser on the set; return False if that could not be found."""
        columns = self.columns
        self._equations.extend()
        solver = self._equations.solver
        columns.adjoint(self.residual, self._v)
        solver.refine(self._z, self._v, norm(self.residual) ** 2)
        solver.most_steps = _MOST_ENTRIES * columns.size
        solver.most_work = math.inf
        solver.monitor = self._monitor
        solver.minimise(self._loss.lam, self._loss.radius)
        self._lam = solver.lam
        self._least_pivot = self._equations.least_pivot()
        solver.write_x(self._z)
        self.x[self._equations.entries] = self._z[: columns.size]
        columns.forward(self._z, self.residual)
        update(self.residual, -1.0, 1.0, self._problem.b)
        return solver.steps <= solver.most_steps

    def gap(self) -> float:
        """Return the gap, as far as the last scan shows it."""
        g = self.columns.g
        self.columns.adjoint(self.residual, self._v)
        dual_norm = max(g.dual_norm(self._v), self.columns.worst_violation())
        bound = self._loss.lower_bound(self.residual, dual_norm)
        return self._loss.relative_gap(self.residual, g.value(self._z), self.residual, bound)


def _supports(problem: Problem) -> bool:
    is_smooth = problem.structure.is_euclidean and problem.loss.is_smooth
    properties = problem.A.properties
    is_dense = properties.dense is not None and not properties.fits_in_cache
    return is_smooth and is_dense and is_tall(problem.model) and problem.structure.l1 is not None


def _run(job: Job, start: Point) -> Run:
    problem, tolerances, monitor = job
    rounds = _Rounds(job)
    free = problem.g.on_free(np.ones(problem.A.n))
    if not rounds.columns.add_support(np.abs(problem.start_x(start)) + free):
        rounds.take_all()
    if rounds.columns.size == free_entries(problem.model).size:
        rounds.scan()
        rounds.grow()
    last_gap = math.inf
    while rounds.repays() and rounds.minimise():
        is_complete = not rounds.scan()
        gap = rounds.gap() if is_complete else math.inf
        monitor.tick(rounds.x, rounds.residual, norm(rounds.residual), gap, False)
        fits = problem.loss.violation(rounds.residual) <= tolerances.violation
        ready = fits and abs(gap) <= tolerances.gap
        yield Candidate(rounds.point, ready=ready, settled=abs(gap) < SETTLED_GAP)
        if is_complete:  # then another round can only refine
            if ready or not abs(gap) < last_gap / 2:
                break
            last_gap = abs(gap)
        else:
            rounds.grow()
    return Ending.STALLED


NORMAL = Method("normal", _supports, _run)
