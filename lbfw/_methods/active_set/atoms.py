"""The active-set method's state: atoms B = Q R with coefficients z ≥ 0. See `method`.

Each function takes the number of atoms, k, and those that change it return the new one.
"""

import math
from typing import NamedTuple

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import inner
from lbfw._kernels.matrix import combine_rows
from lbfw._kernels.vectors import add, assign, clear, combine, dot
from lbfw._methods.active_set import qr
from lbfw._types import Address, Array

REFUSED, FULL = -1, -2

_OF_B, _OF_DUAL, _OF_ENTERING = range(3)  # the rows of `coordinates`: Qᵀb, R⁻ᵀw, Qᵀ(new atom)
_FIELDS = 6
_ENTRY, _SIGN, _NORM, _WEIGHT, _FLOOR, _VALUE = range(_FIELDS)  # `table`'s columns


class Atoms(NamedTuple):
    q: Array
    r: Array
    coordinates: Array
    table: Array  # a row for each atom: its entry, sign, norm, weight, z's floor, and z
    trial: Array
    spare_k: Array
    outside: Array  # b⊥ = b − Q Qᵀb
    dual: Array  # Q R⁻ᵀw, the shortest y with Bᵀy = w
    column: Array
    spare_m: Array
    unit: Array  # all zero between calls

    @classmethod
    def allocate(cls, b: Array, n: int, capacity: int) -> "Atoms":
        factors = np.empty((capacity, b.size)), np.empty((capacity, capacity))
        tables = (
            np.zeros((3, capacity + 1)),
            np.zeros((capacity, _FIELDS)),
            *np.zeros((2, capacity)),
        )
        return cls._make((*factors, *tables, b.copy(), *np.zeros((3, b.size)), np.zeros(n)))

    def enlarged(self, capacity: int) -> "Atoms":
        """Return the same state with room for more atoms."""
        larger = self.allocate(self.outside, self.unit.size, capacity)
        for new, old in zip(larger, self, strict=True):
            new[tuple(map(slice, old.shape))] = old
        return larger


@inner
def fetch(atoms: Atoms, forward: Address, j: int, sign: float) -> None:
    """column = sign times column j of A."""
    atoms.unit[j] = sign
    call(forward, atoms.unit, atoms.column)
    atoms.unit[j] = 0.0


@inner
def _remove(atoms: Atoms, k: int, position: int) -> int:
    """Leaves b⊥ as it is: the caller either returns q[k] to it, or fills that place again."""
    qr.delete(atoms.q, atoms.r, k, position, atoms.coordinates)
    k -= 1
    for i in range(position, k):
        for field in range(_FIELDS):
            atoms.table[i, field] = atoms.table[i + 1, field]
    add(atoms.dual, -atoms.coordinates[_OF_DUAL, k], atoms.q[k])
    for i in range(k):
        if atoms.table[i, _WEIGHT] > 0:
            return k
    clear(atoms.dual)  # only free atoms are left, and λ would magnify any rounding here without end
    clear(atoms.coordinates[_OF_DUAL])
    return k


@inner
def _move_until_blocked(atoms: Atoms, k: int, longest: float) -> tuple[int, float]:
    """z −= step trial, as far as `longest` or z ≥ 0 allows; return what blocked (or −1), step."""
    blocking, step = -1, longest
    for i in range(k):
        room = atoms.table[i, _VALUE] - atoms.table[i, _FLOOR]
        if atoms.trial[i] > 0 and room < step * atoms.trial[i]:
            blocking, step = i, room / atoms.trial[i]
    if step < math.inf:
        for i in range(k):
            moved = atoms.table[i, _VALUE] - step * atoms.trial[i]
            atoms.table[i, _VALUE] = max(moved, atoms.table[i, _FLOOR])
    return blocking, step


@inner
def enter(
    atoms: Atoms,
    k: int,
    j: int,
    sign: float,
    weight: float,
    floor: float,
    value: float,
    rounding: float,
) -> int:
    """Add the fetched column with coefficient `value`; return k, REFUSED or FULL.

    A column within `rounding` of the span, with value 0, takes over from an atom without
    changing B z, as in the simplex method.
    """
    h, norm = atoms.coordinates[_OF_ENTERING], math.sqrt(dot(atoms.column, atoms.column))
    data, cost = atoms.coordinates[_OF_B], atoms.coordinates[_OF_DUAL]
    h[k] = qr.orthogonalize(atoms.q, k, atoms.column, h, atoms.spare_k, atoms.spare_m)
    if h[k] > rounding * norm:
        if k == len(atoms.q):
            return FULL
        assign(atoms.q[k], 1 / h[k], atoms.column)
        data[k] = dot(atoms.q[k], atoms.outside)
        add(atoms.outside, -data[k], atoms.q[k])
    else:
        if value > 0:
            return REFUSED
        assign(atoms.trial[:k], 1.0, h)
        qr.back_substitute(atoms.r, k, atoms.trial)
        for i in range(k):
            if abs(atoms.trial[i]) * atoms.table[i, _NORM] <= rounding * norm:
                atoms.trial[i] = 0.0
        leaving, value = _move_until_blocked(atoms, k, math.inf)
        if leaving < 0:
            return REFUSED
        k = _remove(atoms, k, leaving)
    for i in range(k + 1):
        atoms.r[i, k] = h[i]
    cost[k] = (weight - dot(h[:k], cost)) / h[k]
    add(atoms.dual, cost[k], atoms.q[k])
    row = atoms.table[k]
    row[_ENTRY], row[_SIGN], row[_NORM], row[_VALUE], row[_WEIGHT] = j, sign, norm, value, weight
    row[_FLOOR] = 0.0 if weight > 0 else floor  # a free atom of either sign never has to leave
    return k + 1


@inner
def is_last(atoms: Atoms, k: int, j: int, sign: float) -> bool:
    """Whether this is the newest atom."""
    row = atoms.table[max(k - 1, 0)]
    return k > 0 and row[_ENTRY] == j and row[_SIGN] == sign


@inner
def silence(atoms: Atoms, k: int, scores: Array) -> None:
    """Zero the scores of the atoms' own columns, which only rounding can have raised."""
    for i in range(k):
        scores[int(atoms.table[i, _ENTRY])] = 0.0


@inner
def penalty(atoms: Atoms, k: int) -> float:
    """wᵀz"""
    total = 0.0
    for i in range(k):
        total += atoms.table[i, _WEIGHT] * atoms.table[i, _VALUE]
    return total


@inner
def strength(atoms: Atoms, k: int) -> float:
    """‖aⱼ‖ / wⱼ on average over the atoms that cost something, each counting as it does in wᵀz."""
    total = 0.0
    for i in range(k):
        total += atoms.table[i, _NORM] * atoms.table[i, _VALUE] * (atoms.table[i, _WEIGHT] > 0)
    return total / max(penalty(atoms, k), 1e-300)


@inner
def _minimise(atoms: Atoms, k: int, lam: float) -> None:
    """trial = the minimiser over these atoms, whatever its signs."""
    combine(atoms.trial[:k], 1.0, atoms.coordinates[_OF_B], -lam, atoms.coordinates[_OF_DUAL])
    qr.back_substitute(atoms.r, k, atoms.trial)


@inner
def settle(atoms: Atoms, k: int, level: float, noise: float) -> tuple[int, float]:
    """Move z to the minimiser, dropping atoms that reach zero; return k and λ.

    λ is `level`, or more if that would take the residual below `noise`.
    """
    while True:
        room, lam = noise * noise - dot(atoms.outside, atoms.outside), level
        cost = dot(atoms.dual, atoms.dual)
        if room > 0 and cost > 0:
            lam = max(level, math.sqrt(room / cost))
        _minimise(atoms, k, lam)
        for i in range(k):
            atoms.trial[i] = atoms.table[i, _VALUE] - atoms.trial[i]
        leaving, _ = _move_until_blocked(atoms, k, 1.0)
        if leaving < 0:
            return k, lam
        k = _remove(atoms, k, leaving)
        add(atoms.outside, atoms.coordinates[_OF_B, k], atoms.q[k])


@inner
def refresh(atoms: Atoms, k: int) -> None:
    """Clear the rounding that updates have left in b⊥ and Q R⁻ᵀw."""
    h = atoms.coordinates[_OF_ENTERING]
    qr.orthogonalize(atoms.q, k, atoms.outside, h, atoms.spare_k, atoms.spare_m)
    add(atoms.coordinates[_OF_B][:k], 1.0, h)
    combine_rows(atoms.q, atoms.coordinates[_OF_DUAL][:k], atoms.dual, 0, atoms.dual.size)


@inner
def write_x(atoms: Atoms, k: int, limit: bool, negligible: float, x: Array) -> float:
    """Write out x, or if `limit` its value at λ = 0 less what is negative or `negligible`.

    Returns a bound on how much leaving those out has changed A x.
    """
    if limit:
        _minimise(atoms, k, 0.0)
    clear(x)
    change = 0.0
    for i in range(k):
        row = atoms.table[i]
        value, at = atoms.trial[i] if limit else row[_VALUE], int(row[_ENTRY])
        if limit and (value < row[_FLOOR] or abs(value) * row[_NORM] <= negligible):
            change += abs(value) * row[_NORM]
        else:
            x[at] += value * row[_SIGN]
    return change
