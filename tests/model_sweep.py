"""Components, penalties of D x and linear constraints, in random units, against Clarabel.

Run ``python -m tests.model_sweep [COUNT [FIRST]]``. Clarabel gets a twin whose numbers are near 1.
"""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import norm
from scipy.optimize import LinearConstraint

import lbfw
from tests import norms, sweep
from tests.convex import Convex, Part
from tests.judges import in_double

TOL = 1e-4

# Clarabel's objective is trusted to this share.
ACCURACY = 1e-7

SUMS = [
    *([kind] for kind in ("l1", "l1", "none", "ridge", "group", "tv", "trend", "peak")),
    *([kind] for kind in ("ridge @ differences", "ridge @ D", "group @ D", "peak @ D", "tv @ D")),
    ["l1", "ridge"],
    ["l1", "tv"],
    ["l1", "group"],
    ["l1", "ridge @ differences"],
]
FORMS = "lam", "lam", "lam", "large lam", "lam=0", "noise_norm", "exact", "budget lam"
LOSSES = {"squares": {}, "huber": {"delta": 0.3}, "l1": {}}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


def _operator(rng, m, is_free):
    """Return what lbfw is given, and the same as a matrix."""
    kind = "few" if is_free else pick(rng, "identity", "dense", "tall", "sparse", "dct", "blur")
    if kind == "identity":
        return None, np.eye(m)
    if kind in ("dct", "blur"):
        A = lbfw.operator(kind, shape=m, **({"width": 1.5} if kind == "blur" else {}))
        return A, A @ np.eye(m)
    n = {"few": 3, "tall": m // 2}.get(kind, 3 * m // 2)
    matrix = rng.standard_normal((m, n)) / np.sqrt(m)
    if kind == "sparse":
        matrix *= 2 * (rng.random((m, n)) < 0.3)
        return scipy.sparse.csr_array(matrix), matrix
    return matrix, matrix


def _part(rng, name, n):
    """Return a penalty, and the same for the twin."""
    kind, _, of = name.partition(" @ ")
    D = None
    if of:
        D = differences(n, pick(rng, 1, 2))
        D = rng.standard_normal((pick(rng, 9, 60), n)) / np.sqrt(n) if of == "D" else D
        n = len(D)
    labels = np.arange(n) // 3
    if kind in ("tv", "trend"):
        order = 1 + (kind == "trend")
        own = differences(n, order)
        twin = Part("l1", 1.0, D=own if D is None else own @ D)
        penalty = lbfw.penalty("tv", order=order)
    elif kind == "group":
        twin = Part("norms", 1.0, labels, D)
        penalty = lbfw.penalty("group", groups=labels)
    else:
        twin = Part(kind, 1.0, D=D)
        penalty = norms.peak(n) if kind == "peak" else lbfw.penalty(kind)
    return penalty if D is None else penalty @ pick(rng, D, scipy.sparse.csr_array(D)), twin


class Piece(NamedTuple):
    """A component in the twin's units."""

    A: object
    matrix: np.ndarray
    parts: list  # of pairs from `_part`, with the factor in the second
    lower: float
    upper: float
    x: np.ndarray
    label: str


def _piece(rng, m):
    names = pick(rng, *SUMS)
    A, matrix = _operator(rng, m, names == ["none"])
    n = matrix.shape[1]
    parts = [_part(rng, name, n) for name in names if name != "none"]
    parts = [(J, twin._replace(weights=10 ** rng.uniform(-1, 1))) for J, twin in parts]
    x = rng.standard_normal(n) * (rng.random(n) < 0.2)
    x[rng.integers(n)] = 1
    x = np.cumsum(x) / 2 if "l1" not in names else x
    lower, upper = pick(rng, *[(-np.inf, np.inf)] * 3, (0, np.inf), (-0.5, 1.0))
    return Piece(A, matrix, parts, lower, upper, x.clip(lower, upper), "+".join(names))


def _rows(rng, x):
    """Return constraints that x meets, or some that nothing does, and their name."""
    n = x.size
    kind = pick(rng, "sum", "sum", "equalities", "one-sided", "intervals", "slopes", "impossible")
    C = {"sum": np.ones((1, n)), "slopes": differences(n, 1)}.get(kind)
    C = rng.standard_normal((pick(rng, 2, min(n - 1, 8)), n)) if C is None else C
    image = C @ x
    if kind == "impossible":
        high = np.append(np.full(len(C), np.inf), image.sum() - 0.1)  # under the sum of the lows
        return (np.vstack([C, C.sum(0)]), np.append(image, -np.inf), high), kind
    slack = rng.random((2, len(C))) * (kind not in ("sum", "equalities")) / 3
    return (C, image - slack[0], image + slack[1] + (np.inf if kind == "one-sided" else 0)), kind


@dataclass
class Case:
    pieces: list
    twin: Convex
    label: str
    b_unit: float
    x_units: list
    row_units: np.ndarray
    dtype: type

    @property
    def entry_units(self):
        return np.repeat(self.x_units, [piece.x.size for piece in self.pieces])

    def _component(self, piece, unit):
        """Each part costs what it does in the twin."""
        A = piece.A
        if unit != self.b_unit:
            A = lbfw.operator("identity", shape=piece.x.size) if A is None else A
            A = self.b_unit / unit * A
        powers = [1 + (twin.kind == "ridge") for _, twin in piece.parts]
        pairs = zip(piece.parts, powers, strict=True)
        penalty = sum(twin.weights / unit**power * J for (J, twin), power in pairs)
        options = {"penalty": penalty} if piece.parts else {"weights": 0}
        return A, options | {"bounds": (unit * piece.lower, unit * piece.upper)}

    def arguments(self):
        twin = self.twin
        components = [*map(self._component, self.pieces, self.x_units)]
        A, options = components[0]
        if len(components) > 1:
            A = {f"part {k}": lbfw.Component(A, **own) for k, (A, own) in enumerate(components)}
            options = {}
        if twin.rows is not None:
            C, low, high = twin.rows
            units = self.row_units
            C = units[:, None] * C / self.entry_units
            options["constraints"] = LinearConstraint(C, units * low, units * high)
        if twin.loss != "squares":
            parameters = {name: self.b_unit * value for name, value in twin.parameters.items()}
            options["loss"] = lbfw.loss(twin.loss, **parameters)
        power = 1 + ("lam" in twin.fit and twin.loss != "l1")
        options |= {name: value * self.b_unit**power for name, value in twin.fit.items()}
        return A, (self.b_unit * twin.b).astype(self.dtype), options


def _twin_parts(pieces):
    picks = np.split(np.eye(sum(p.x.size for p in pieces)), np.cumsum([p.x.size for p in pieces]))
    return [
        twin._replace(D=own if twin.D is None else twin.D @ own)
        for piece, own in zip(pieces, picks, strict=False)
        for _, twin in piece.parts
    ]


def _fit(rng, form, twin, x):
    if form in ("exact", "lam=0"):
        return {} if form == "exact" else {"lam": 0.0}
    if form == "noise_norm":
        return {"noise_norm": norm(twin.b - twin.A @ x) * rng.uniform(1.1, 2)}
    balance = max(twin.cost(0 * x), 0.1) / max(twin.penalty(x), 1)
    return {"lam": balance * 10 ** rng.uniform(*((0, 3) if form == "large lam" else (-3, -0.5)))}


def draw(seed):
    rng = np.random.default_rng([33, seed])
    m = pick(rng, 12, 24, 48)
    pieces = [_piece(rng, m) for _ in range(pick(rng, 1, 1, 2, 2, 3))]
    x = np.concatenate([piece.x for piece in pieces])
    A = np.hstack([piece.matrix for piece in pieces])
    form = pick(rng, *FORMS)
    loss = pick(rng, "squares", "squares", *LOSSES) if "lam" in form else "squares"
    b = A @ x + 0.05 * rng.standard_normal(m) * (form != "exact")
    rows, kind = (
        _rows(rng, x) if rng.random() < (0.8 if len(pieces) == 1 else 0.3) else (None, "no")
    )
    lower, upper = (np.concatenate([np.full(p.x.size, p[k]) for p in pieces]) for k in (3, 4))
    twin = Convex(A, b, _twin_parts(pieces), {}, loss, LOSSES[loss], 1.0, lower, upper, rows=rows)
    twin = replace(twin, fit=_fit(rng, form, twin, x))
    decades = pick(rng, 0, 0, 3, 8)
    b_unit, *x_units = 10 ** rng.uniform(-decades, decades, 1 + len(pieces))
    row_units = 10 ** rng.uniform(-decades, decades, 0 if rows is None else len(rows[0]))
    dtype = np.float32 if rng.random() < 0.1 and form != "exact" else float
    label = f"{loss} {form}; {', '.join(piece.label for piece in pieces)}; {kind} constraints"
    return Case(pieces, twin, label, b_unit, x_units, row_units, dtype)


def _minimiser(twin):
    for accuracy in (1e-10, 1e-8):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        with warnings.catch_warnings(action="ignore"):
            if (x := twin.clarabel(is_real=True, **settings)) is not None:
                return x
    return None


def _assert_allowed(twin, x, rounding):
    assert (x >= twin.lower - rounding).all()
    assert (x <= twin.upper + rounding).all()
    if twin.rows is not None:
        C, low, high = twin.rows
        image = C @ x
        allowed = rounding * (np.abs(C) @ np.abs(x) + np.abs(x).max())
        assert (np.abs(image - image.clip(low, high)) <= allowed).all(), "a constraint is missed"
    if "lam" not in twin.fit:
        excess = norm(twin.b - twin.A @ x) - twin.fit.get("noise_norm", 0)
        assert excess <= TOL * norm(twin.b), "x does not fit b"


def check(case):
    """Return the outcome, or raise AssertionError if lbfw claims what is false."""
    A, b, options = case.arguments()
    twin = case.twin
    is_impossible = "impossible" in case.label
    if "budget" in case.label:  # which allows the minimiser of that λ, and little more
        best = np.ones(twin.A.shape[1]) if is_impossible else _minimiser(twin)
        if best is None:
            return f"Clarabel {sweep.UNANSWERED}"
        options |= {"lam": None, "max_penalty": (1 + ACCURACY) * twin.penalty(best) + ACCURACY}
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        result = lbfw.solve(A, b, max_iter=20_000, **options)
    if is_impossible or result.status is lbfw.Status.INFEASIBLE:
        assert is_impossible
        assert not result.success
        return "found infeasible" if result.status is lbfw.Status.INFEASIBLE else "not found out"
    if not result.success:
        return f"unproven: {result.status.value}"
    x = in_double(result.x) / case.entry_units
    rounding = 1e-6 if case.dtype is np.float32 else 1e-13
    _assert_allowed(twin, x, rounding if result.x.dtype == np.float32 else 1e-13)
    assert twin.penalty(x) <= (1 + rounding) * options.get("max_penalty", np.inf) + 1e-11
    twin = replace(twin, parts=[], fit={"lam": 1.0}) if twin.lam == 0 else twin
    best = _minimiser(twin)
    if best is None:
        return f"proven; Clarabel {sweep.UNANSWERED}"
    lam_ratio = max(result.lam / case.arguments()[2]["lam"], 1) if "budget" in case.label else 1
    allowed = 2 * TOL * min(lam_ratio, 1e3) * twin.penalty(x)  # at a corner, many λ have one x
    allowed += max(ACCURACY, 10 * rounding) * (1 + twin.objective(best))
    assert twin.objective(x) <= twin.objective(best) + allowed, "Clarabel's x costs less"
    return "proven, confirmed by Clarabel"


def judge(seed):
    return check(draw(seed))


def main(count=1500, first=0):
    return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
