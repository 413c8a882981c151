"""Race Clarabel on problems with sparse Newton systems: any loss, trends, bounds and mixed units.

Clarabel has its default settings, one thread, and a conic program that is written out for it before
its clock starts. Both are timed by the processor's clock.
"""

import time
from collections import Counter

import clarabel
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from asv_benchmarks.benchmarks.structured import draw
from asv_benchmarks.timing import geometric_mean, milliseconds, show

# Clarabel has answered if it reports a solution within this many seconds.
PATIENCE = 5.0


class Conic:
    """Minimise ½ vᵀP v + qᵀv with c − G v in cones. v is x, and then more variables."""

    def __init__(self, n):
        self.squares = np.zeros(n)
        self.slopes = np.zeros(n)
        self.rows = []
        self.cones = []

    def more(self, count, square=0.0, slope=0.0):
        """Add variables with these costs, and return the matrix that picks them."""
        first = self.slopes.size
        self.squares = np.append(self.squares, np.full(count, square))
        self.slopes = np.append(self.slopes, np.full(count, slope))
        return sp.eye_array(count, first + count, k=first)

    def require(self, cones, ends, *terms):
        """The ends less the sum of the terms times v lie in these cones."""
        self.rows.append((np.broadcast_to(ends, terms[0].shape[0]), terms))
        self.cones += cones

    def at_most(self, ends, *terms):
        self.require([clarabel.NonnegativeConeT(terms[0].shape[0])], ends, *terms)

    def charge_sizes(self, weights, ends, *terms):
        """Add Σ w |ends − terms v| to the cost."""
        sizes = self.more(terms[0].shape[0], slope=weights)
        self.at_most(ends, *terms, -sizes)
        self.at_most(-ends, *(-term for term in terms), -sizes)

    def arguments(self):
        def widened(term):
            term = sp.csr_array(term, copy=True)
            term.resize(term.shape[0], self.slopes.size)
            return term

        G = sp.vstack([sum(map(widened, terms)) for _, terms in self.rows], format="csc")
        ends = np.concatenate([ends for ends, _ in self.rows])
        return sp.diags_array(self.squares, format="csc"), self.slopes, G, ends, self.cones


def add_poisson(conic, A, b, background):
    conic.slopes[: A.shape[1]] += A.sum(axis=0)
    conic.at_most(background, -A[b == 0])
    count = np.count_nonzero(b)
    logs = conic.more(count, slope=-b[b > 0])
    first, _, third = (sp.kron(sp.eye_array(count), np.eye(3)[:, [k]]) for k in range(3))
    cones = [clarabel.ExponentialConeT()] * count
    conic.require(cones, np.tile([0, 1, background], count), -first @ logs, -third @ A[b > 0])


def add_loss(conic, statement):
    A = sp.csr_array(statement.A)
    b = statement.b
    if statement.loss == "l1":
        conic.charge_sizes(1.0, b, A)
    elif statement.loss == "huber":
        conic.charge_sizes(statement.level, b, A, conic.more(b.size, square=1.0))
    elif statement.loss == "poisson":
        add_poisson(conic, A, b, statement.level)
    elif statement.loss == "noise_norm":
        below_zeros = sp.vstack([sp.csr_array((1, A.shape[1])), A])
        conic.require(
            [clarabel.SecondOrderConeT(b.size + 1)], np.r_[statement.level, b], below_zeros
        )
    else:
        is_clipped = (b >= statement.level) & (statement.loss == "clipped")
        residuals = conic.more(b.size, square=1.0).tocsr()
        kept = A[~is_clipped], residuals[~is_clipped]
        conic.require([clarabel.ZeroConeT(kept[0].shape[0])], b[~is_clipped], *kept)
        conic.at_most(-b[is_clipped], -A[is_clipped], -residuals[is_clipped])


def conic_of(statement):
    identity = sp.eye_array(statement.weights.size, format="csr")
    conic = Conic(statement.weights.size)
    add_loss(conic, statement)
    conic.charge_sizes(statement.lam, 0.0, statement.D)
    weights = statement.lam * statement.weights
    if (statement.lower >= 0).all():
        conic.slopes[: weights.size] += weights
    else:
        conic.charge_sizes(weights[weights > 0], 0.0, identity[weights > 0])
    for sign, ends in ((-1, statement.lower), (1, statement.upper)):
        conic.at_most(sign * ends[np.isfinite(ends)], sign * identity[np.isfinite(ends)])
    return conic


def least_time(call):
    """Return the least processor time of up to five calls, and the answer."""
    times = []
    while len(times) < 5 and sum(times) < 0.2:
        start = time.process_time()
        answer = call()
        times.append(time.process_time() - start)
    return min(times), answer


def by_clarabel(statement):
    """Return its seconds and its x; or infinity and None, if it does not answer."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.time_limit = PATIENCE
    arguments = conic_of(statement).arguments()
    seconds, found = least_time(lambda: clarabel.DefaultSolver(*arguments, settings).solve())
    if found.status != clarabel.SolverStatus.Solved:
        return np.inf, None
    x = np.array(found.x)[: statement.weights.size]
    return seconds, x.clip(statement.lower, statement.upper)


def excess(statement, ours, theirs):
    """Return how far our objective is above theirs, over our penalty or else our loss."""
    objectives = [statement.cost(x) + statement.penalty(x) for x in (ours, theirs)]
    return (objectives[0] - objectives[1]) / (statement.penalty(ours) or objectives[0])


def summarise(heats):
    answered = [(ours, theirs, proven) for ours, theirs, proven in heats if theirs < np.inf]
    ratios = np.array([ours / theirs for ours, theirs, proven in answered if proven])
    counts = Counter(proven for _, theirs, proven in heats if theirs == np.inf)
    print(
        f"Clarabel answers {len(answered)} of {len(heats)}, and lbfw proves {ratios.size} of those:"
    )
    print(f"{np.sum(ratios <= 2)} in at most twice its time, and {np.sum(ratios < 1)} in less.")
    print(
        f"Speed-up: geometric mean {1 / geometric_mean(ratios):.1f}, least {1 / ratios.max():.2f}"
    )
    print(f"Of the others, lbfw proves {counts[True]} and leaves {counts[False]} unproven.\n")


def sparse_systems(cases, count=200):
    lines = []
    heats = []
    for index in range(count):
        name, problem, statement = draw(np.random.default_rng(cases.seed), index)
        if cases.only not in name:
            continue
        with threadpool_limits(1):
            problem.solve(max_time=0.2)  # which may compile
            theirs, x = by_clarabel(statement)
            ours, result = least_time(lambda problem=problem: problem.solve(max_time=4 * PATIENCE))
        above = "–" if x is None else f"{excess(statement, result.x, x):.0e}"
        lines.append(
            [index, name, milliseconds(ours), milliseconds(theirs), result.status.name, above]
        )
        heats.append((ours, theirs, result.success))
    show(["", "times in ms", "lbfw", "Clarabel", "status", "objective above Clarabel's"], lines)
    summarise(heats)


TABLES = [sparse_systems]
