"""Ways to write a problem differently, which leave its minimiser or move it in a known way.

A change takes a `Rewriting` and returns the next one, or None if it does not apply.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from tests.equivalence.problems import Problem, Term
from tests.equivalence.twins import Twin
from tests.sweep import pick

# The largest power of two of each kind of change: in double precision, and in single, which must
# hold the changed data exactly.
OFFSET_BITS = 23, 13
FEATURE_BITS = 23, 20
OUTLIER_BITS = 30, 30
SCALE_BITS = 17, 17

# The square of a `noise_norm` that has grown by more would round away too much of the twin's.
NOISE_BITS = 11, 11

# A residual above this, which is more than any of Huber's δ, is an outlier.
OUTLYING = 2.0

# The judges see an outlier no further out than this, or than twice the answer's fit. That is beyond
# its reach, and still near enough for the objective to keep its digits.
FAR = 2.0**10

RAISED_WEIGHTS = 1e3, 1e8, 1 / np.finfo(float).eps, 1e30, 1e300, np.inf


@dataclass(frozen=True)
class Rewriting:
    """A twin, and the problem that is `written` in its place.

    An answer is mapped back to the twin's units, and there `judged`. That is the twin itself, but
    for changes that alter the cost of a wrong x, such as a raised weight.
    """

    twin: Twin
    written: Problem
    judged: Problem
    is_single: bool
    inverses: tuple = ()
    names: tuple = ()

    def back(self, x):
        """Map an answer to the written problem back to the twin."""
        for inverse in reversed(self.inverses):
            x = inverse(x)
        return x

    def rewritten(self, inverse: Any = None, **fields):
        """Change these fields of the written problem; `inverse` undoes what that does to x."""
        if "A" in fields and self.written.kind != "sparse":
            fields["kind"] = "dense"
        inverses = (*self.inverses, inverse) if inverse else self.inverses
        return replace(self, written=replace(self.written, **fields), inverses=inverses)

    def rejudged(self, **fields):
        return replace(self, judged=replace(self.judged, **fields))

    def bits(self, rng, limits):
        """Return an exponent from mild to the limit, and more often near the limit."""
        return round(limits[self.is_single] * rng.random() ** 0.5)


def _costless(problem, directions):
    convex = problem.convex()
    return [direction for direction in directions if convex.penalty(direction) == 0]


def raise_weights(rng, old):
    """Raise the weights of entries, or groups, that are zero at the optimum."""
    problem = old.written
    if problem.owners is None:
        return None
    weights = problem.weights_or_ones
    is_zero = np.bincount(problem.owners, np.abs(old.twin.best)) == 0
    is_raised = is_zero & (weights > 0) & (rng.random(weights.size) < pick(rng, 0.3, 1, 1))
    if not is_raised.any():
        return None
    weights = np.where(is_raised, pick(rng, *RAISED_WEIGHTS), weights)
    new = old.rewritten(weights=weights)
    return new if problem.lam == 0 else new.rejudged(weights=weights)  # where they cost nothing


def tiny_part(rng, old):
    """Add a penalty of so small a weight that the minimiser hardly moves."""
    problem = old.written
    name = pick(rng, "l1", "ridge", "tv")
    if problem.weights is not None or name in problem.names:
        return None
    terms = *problem.terms, Term(name, 10 ** rng.uniform(-12, -6))
    return old.rewritten(terms=terms).rejudged(terms=terms)


def inactive_bound(rng, old):
    """Put bounds that the minimiser does not reach where there are none."""
    problem = old.written
    if not problem.is_real or np.isfinite(problem.upper).all():
        return None
    reach = np.ceil(np.abs(old.twin.best).max()) + 2.0 ** old.bits(rng, OFFSET_BITS)
    upper = problem.upper.clip(max=pick(rng, reach, reach, np.inf))
    return old.rewritten(lower=problem.lower.clip(min=-reach), upper=upper)


def weights_of_one(rng, old):
    """Spell out the default weights and sample weights."""
    problem = old.written
    fields = {}
    if problem.sample_weight is None:
        fields["sample_weight"] = problem.s
    if problem.weights is None and problem.owners is not None:
        fields["weights"] = problem.weights_or_ones
    return old.rewritten(**fields) if fields else None


def move_outlier(rng, old):
    """Move an outlier further out. A robust loss has the same slope there."""
    problem = old.written
    if problem.loss not in ("l1", "huber") or not problem.is_real:
        return None
    residual = problem.b - problem.A @ old.twin.best
    outliers = np.flatnonzero(np.abs(residual) > OUTLYING)
    if not outliers.size:
        return None
    i = rng.choice(outliers)
    sign = np.sign(residual[i])
    distance = 2.0 ** old.bits(rng, OUTLIER_BITS)
    b = problem.b.copy()
    b[i] = sign * (np.ceil(sign * b[i]) + distance if distance < FAR else distance)
    return old.rewritten(b=b).rejudged(b=b)


def _split_rows(rng, problem):
    """Write some rows as four of half the size; return those fields, and what no column sees."""
    is_split = rng.random(problem.b.size) < pick(rng, 0, 0.5, 1)
    is_split[0] = True
    rows = np.repeat(np.arange(is_split.size), np.where(is_split, 4, 1))
    shares = np.where(is_split[rows], 0.5, 1)
    unseen = np.zeros(rows.size)
    unseen[is_split[rows]] = np.tile([1, -1], 2 * is_split.sum())
    fields = {"A": shares[:, None] * problem.A[rows], "b": shares * problem.b[rows]}
    if problem.sample_weight is not None:
        fields["sample_weight"] = problem.s[rows]
    return fields, unseen


def add_unseen(rng, old):
    """Add to b what is orthogonal to every column, which under squares only adds a constant."""
    problem = old.written
    if problem.loss != "squares" or old.twin.is_exact:
        return None
    seen = problem.s[:, None] * np.column_stack([problem.A, problem.b])
    blind = scipy.linalg.null_space(seen.conj().T)
    if blind.size and not old.is_single:  # such a vector is not on the grid
        fields = {"b": problem.b}
        unseen = blind @ rng.standard_normal(blind.shape[1])
    else:
        fields, unseen = _split_rows(rng, problem)
    noise_norm = problem.fit.get("noise_norm")
    unseen = unseen * 2.0 ** old.bits(rng, OFFSET_BITS if noise_norm is None else NOISE_BITS)
    fields["b"] = fields["b"] + unseen
    if noise_norm is not None:
        s = replace(problem, **fields).s
        fields["fit"] = {"noise_norm": np.sqrt(noise_norm**2 + s @ np.abs(unseen) ** 2)}
    return old.rewritten(**fields)


def add_offset(rng, old):
    """Add to b what a free column or a flat x explains; where only the loss counts, any column."""
    problem = old.written
    if problem.loss == "poisson":
        return None
    n = problem.n
    directions = [*np.eye(n), np.ones(n), np.arange(n) / 16]
    if problem.weights is not None and problem.owners is not None:
        is_held = np.isinf(problem.weights)[problem.owners]
        directions = [each for each in directions if not each[is_held].any()]
    if problem.lam != 0 or old.twin.is_exact:
        directions = _costless(problem, directions)
    if not directions:
        return None
    shift = pick(rng, *directions) * pick(rng, 1, 1, -1) * 2.0 ** old.bits(rng, OFFSET_BITS)
    image = problem.A @ shift
    fields = {"b": problem.b + image}
    if problem.loss == "clipped":
        fields["parameters"] = {name: limit + image for name, limit in problem.parameters.items()}
    bounds = {"lower": problem.lower + shift, "upper": problem.upper + shift}
    return old.rewritten(lambda x: x - shift, **fields, **bounds)


def shift_features(rng, old):
    """Add a multiple of a free column to the others, as for features that are far from zero."""
    problem = old.written
    free = _costless(problem, np.eye(problem.n)[~problem.is_bounded])
    if not free:
        return None
    unit = free[-1]
    multiples = (1 - unit) * 2.0 ** old.bits(rng, FEATURE_BITS)
    A = problem.A + np.outer(problem.A @ unit, multiples)
    return old.rewritten(lambda x: x + unit * (multiples @ x), A=A)


def _scales(rng, old, count):
    """Return powers of two: all alike, all different, or a few apart from the rest."""
    bits = old.bits(rng, SCALE_BITS)
    alike = np.full(count, pick(rng, bits, -bits))
    different = rng.integers(-bits, bits + 1, count)
    return 2.0 ** pick(rng, alike, different, alike * (rng.random(count) < 0.4))


def _scaled_term(term, scale):
    return term._replace(factor=term.factor * scale ** (2 if term.name == "ridge" else 1))


def scale_columns(rng, old):
    """Scale the columns with their weights and bounds; all alike if no weights can follow."""
    problem = old.written
    first = problem.terms[0]
    if problem.owners is not None and len(problem.terms) == 1:
        scales = _scales(rng, old, problem.owners.max() + 1)
        with np.errstate(over="ignore"):
            weights = problem.weights_or_ones * scales ** (2 if first.name == "ridge" else 1)
        fields = {"weights": weights}
        scales = scales[problem.owners]
    elif problem.names == {"analysis"}:
        scales = _scales(rng, old, problem.n)
        fields = {"terms": (first._replace(detail=first.detail * scales),)}
    else:
        scales = _scales(rng, old, 1)[0]
        fields = {"terms": tuple(_scaled_term(term, scales) for term in problem.terms)}
    bounds = {"lower": problem.lower / scales, "upper": problem.upper / scales}
    return old.rewritten(lambda x: x * scales, A=problem.A * scales, **fields, **bounds)


def scale_rows(rng, old):
    """Scale the rows with the loss's parameters and, unless the form is exact, sample weights."""
    problem = old.written
    scales = _scales(rng, old, problem.b.size)
    fields = {
        "A": scales[:, None] * problem.A,
        "b": scales * problem.b,
        "parameters": {name: scales * value for name, value in problem.parameters.items()},
    }
    if problem.fit:
        degree = 1 if problem.loss in ("l1", "poisson") else 2
        fields["sample_weight"] = problem.s / scales**degree
    return old.rewritten(**fields)


# Changes apply in this order, since those that read the twin's minimiser need its units. Each has
# the odds of being tried first, which are higher for those that seldom apply.
CHANGES = {
    raise_weights: 3,
    tiny_part: 1,
    inactive_bound: 1,
    weights_of_one: 0.5,
    move_outlier: 5,
    add_unseen: 3,
    add_offset: 5,
    shift_features: 3,
    scale_columns: 1,
    scale_rows: 1,
}

# Once one change applies, only this many are tried, or those that always apply would fill the rest.
TRIED = 6


def _applied(seeds, chosen, rewriting):
    """Return the rewriting after all these changes, or None if one does not apply."""
    for change, seed in zip(CHANGES, seeds, strict=True):
        if change in chosen:
            rewriting = change(np.random.default_rng(seed), rewriting)
            if rewriting is None:
                return None
            rewriting = replace(rewriting, names=(*rewriting.names, change.__name__))
    return rewriting


def rewrite(rng, twin, count, is_single):
    """Return the twin after `count` changes, or fewer if few apply."""
    unchanged = Rewriting(twin, twin.problem, twin.problem, is_single)
    seeds = rng.integers(2**32, size=len(CHANGES))
    odds = np.array(list(CHANGES.values()))
    candidates = rng.choice(list(CHANGES), odds.size, replace=False, p=odds / odds.sum())
    chosen = []
    rewriting = unchanged
    for tried, change in enumerate(candidates):
        if len(chosen) == count or (chosen and tried >= TRIED):
            break
        if longer := _applied(seeds, [*chosen, change], unchanged):
            chosen.append(change)
            rewriting = longer
    return rewriting
