"""Real entries: the active set of `lbfw._methods.active_set`, on an updated Cholesky factor of G.

Bro and de Jong, "A fast non-negativity-constrained least squares algorithm" (1997). The atoms that
most exceed |c − G x| ≤ λ w enter, until none does.
"""

import math

import numpy as np

from lbfw import _costs
from lbfw._compiled.jit import inner
from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._kernels.vectors import EPSILON, assign, dot, update
from lbfw._methods.active_set.atoms import OF_B, OF_COLUMN, OF_W, Atoms
from lbfw._methods.normal.solver import NormalSolver, subtract_rows
from lbfw._types import Matrix, Vector

# An atom counts as having at least this much of its square outside the span of the others. One that
# is in the span then sends the minimiser far along a null direction, and so drives another out.
_LEAST_PIVOT = 1e-14

# Without a penalty, atoms need this much of their length outside that span. Otherwise a pull that
# passes for rounding could hide a much closer fit.
_CLEAR_PIVOT = 1e-4

# One gradient lets in atoms while they have kept this share of their violation.
_STILL_VIOLATED = 0.5

#: A correlation is rounding under this share of ‖b‖.
ROUNDING = 16 * EPSILON


@inner
def project_atom(
    atoms: "Cholesky", j: int, sign: float, row: Vector, correlation: float, lam: float
) -> float:
    """The body of `Cholesky.project`, for a subclass that adds to it."""
    k = atoms.k
    h = atoms.coordinates[OF_COLUMN]
    of_b = atoms.coordinates[OF_B]
    for i in range(k):
        h[i] = sign * atoms.signs[i] * row[atoms.entries[i]]
    atoms.forward_substitute(h)
    h[k] = math.sqrt(larger(atoms.square(j, row) - dot(h[:k], h), _LEAST_PIVOT))
    outside = sign * correlation - dot(h[:k], of_b)
    of_b[k] = outside / h[k]
    return outside + lam * dot(h[:k], atoms.coordinates[OF_W])


@struct
class Cholesky(Atoms):
    energy: float  # ‖b‖²

    @compiled
    def outside_square(self) -> float:
        of_b = self.coordinates[OF_B, : self.k]
        return self.energy - dot(of_b, of_b)

    @compiled
    def square(self, j: int, row: Vector) -> float:
        """Return that of column j, given its row of G."""
        return row[j]

    @compiled
    def ridge_square(self) -> float:
        """Return the part of ‖r‖² that is from the rows which stand for a ridge."""
        return 0.0

    @compiled
    def project(self, j: int, sign: float, row: Vector, correlation: float, lam: float) -> float:
        """Prepare to `append` an atom, given its row of G and its entry of c.

        Return its correlation with the residual of the others' minimiser, whatever its signs.
        """
        return project_atom(self, j, sign, row, correlation, lam)


@struct
class NormalActiveSet(NormalSolver):
    normal: Matrix  # G
    atoms: Cholesky
    correlation: Vector  # c
    gradient: Vector  # c − G x
    violations: Vector  # its size less λ w

    def __init__(self, normal: Matrix, lower: float, most_atoms: int) -> None:
        n = len(normal)
        self.normal = normal
        self.atoms = Cholesky(lower, most_atoms)
        self.correlation = np.empty(n)
        self.gradient = np.empty(n)
        self.violations = np.empty(n)

    @compiled
    def begin(self, correlation: Vector, energy: float, x: Vector) -> None:
        atoms = self.atoms
        for j in range(correlation.size):
            self.correlation[j] = correlation[j] * self.units[j]
        self.energy = atoms.energy = energy
        atoms.k = 0
        for j in range(x.size if dot(x, x) > 0 else 0):
            if x[j] != 0:
                sign = 1.0 if x[j] > 0 else -1.0
                atoms.project(j, sign, self.normal[j], self.correlation[j], 0.0)
                atoms.append(j, sign, self.weights[j], abs(x[j]) / self.units[j])

    @compiled
    def find_correlation(self, out: Vector, x: Vector, v: Vector, residual_square: float) -> float:
        """Fill in c and return ‖b‖², given Aᵀr and ‖r‖² at some x."""
        wide_vectors()
        for j in range(out.size):
            out[j] = v[j] * self.units[j]
        for j in range(out.size):
            if x[j] != 0:
                update(out, 1.0, x[j] / self.units[j], self.normal[j])
        energy = residual_square
        for j in range(out.size):
            energy += (v[j] + out[j] / self.units[j]) * x[j]
        return energy

    @compiled
    def refine(self, x: Vector, v: Vector, residual_square: float) -> None:
        atoms = self.atoms
        self.energy = atoms.energy = self.find_correlation(self.correlation, x, v, residual_square)
        of_b = atoms.coordinates[OF_B]
        for i in range(atoms.k):
            of_b[i] = atoms.signs[i] * self.correlation[atoms.entries[i]]
        atoms.forward_substitute(of_b)

    @compiled
    def _find_gradient(self) -> None:
        atoms = self.atoms
        assign(self.gradient, 1.0, self.correlation)
        for i in range(atoms.k):
            atoms.trial[i] = atoms.z[i] * atoms.signs[i]
        subtract_rows(self.gradient, self.normal, atoms.entries[: atoms.k], atoms.trial)

    @compiled
    def _find_violations(self) -> None:
        wide_vectors()
        lower = self.atoms.lower
        lam = self.lam
        for j in range(self.violations.size):
            self.violations[j] = abs(larger(self.gradient[j], lower)) - lam * self.weights[j]

    @compiled
    def _sign(self, j: int) -> float:
        """Return the way that a violated entry would go."""
        return 1.0 if self.gradient[j] > 0 else -1.0

    @compiled
    def _worst_entry(self) -> int:
        wide_vectors()
        violations = self.violations
        largest = -math.inf
        for j in range(violations.size):
            largest = larger(largest, violations[j])
        last = worst = violations.size - 1
        for j in range(violations.size):
            worst = smaller(worst, j if violations[j] == largest else last)
        return worst

    @compiled
    def _admit(self, rounding: float) -> int:
        """Let in the atoms with the largest violation, until one has lost it; count them."""
        atoms = self.atoms
        for i in range(atoms.k):
            self.violations[atoms.entries[i]] = -math.inf
        most = atoms.z.size - atoms.k
        for count in range(most):
            j = self._worst_entry()
            if self.violations[j] <= rounding:
                return count
            sign = self._sign(j)
            correlation = atoms.project(j, sign, self.normal[j], self.correlation[j], self.lam)
            violation = correlation - self.lam * self.weights[j]
            if count and violation < _STILL_VIOLATED * self.violations[j]:
                return count
            atoms.append(j, sign, self.weights[j], 0.0)
            self.violations[j] = -math.inf
        return most

    @compiled
    def _is_unique_fit(self, rounding: float) -> bool:
        """Whether the atoms are clearly independent, and no other column could enter at no cost."""
        for i in range(self.atoms.k):
            if self.atoms.r[i, i] < _CLEAR_PIVOT:
                return False
        for j in range(self.violations.size):
            is_idle = abs(self.gradient[j]) <= rounding
            if is_idle and self.violations[j] > -math.inf and self.normal[j, j] > 0:
                return False
        return True

    @compiled
    def minimise(self, lam: float, radius: float) -> bool:
        return self.exchange(lam, radius)

    @compiled
    def exchange(self, lam: float, radius: float) -> bool:
        """Let atoms enter and leave until none wants to."""
        atoms = self.atoms
        self.steps = 0
        self.lam = lam
        if self.energy <= radius * radius:
            atoms.k = 0
            return True
        rounding = ROUNDING * math.sqrt(self.energy)
        work = 0.0
        while True:
            self.lam = atoms.minimise(lam, radius)
            if self.trace.size:
                self.record()
            if atoms.k == atoms.z.size < self.violations.size:  # more than could ever stay
                return False
            self._find_gradient()
            self._find_violations()
            entered = self._admit(rounding)
            if not entered:
                return self.lam > 0 or (radius == 0 and self._is_unique_fit(rounding))
            self.steps += entered
            work += atoms.k * (self.violations.size + (2 + entered) * atoms.k) * _costs.READ
            if self.steps > self.most_steps or self.is_spent(work):
                return False

    @compiled
    def factor(self, lam: float) -> None:
        """Make the atoms those of the x that was given last. `begin` has done so."""

    @compiled
    def polish(self, x: Vector, v: Vector) -> None:
        """One step of iterative refinement, on the same atoms."""
        self.begin(v, 0.0, x)
        self.factor(0.0)
        atoms = self.atoms
        change = atoms.trial
        for i in range(atoms.k):
            j = atoms.entries[i]
            change[i] = atoms.signs[i] * self.units[j] * v[j]
        atoms.forward_substitute(change)
        atoms.back_substitute(change)
        for i in range(atoms.k):
            j = atoms.entries[i]
            x[j] += atoms.signs[i] * self.units[j] * change[i]

    @compiled
    def residual_square(self) -> float:
        atoms = self.atoms
        of_w = atoms.coordinates[OF_W, : atoms.k]
        return atoms.outside_square() + self.lam * self.lam * dot(of_w, of_w) - atoms.ridge_square()

    @compiled
    def write_x(self, x: Vector) -> None:
        self.atoms.write_x(x)
        for i in range(self.atoms.k):
            j = self.atoms.entries[i]
            x[j] *= self.units[j]
