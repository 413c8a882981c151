"""Judge ``lam="auto"`` against the best λ in hindsight, and race it and `path` on matrices.

It needs the extra ``lbfw[bench]`` and lbfw-wavelets.
"""

from functools import partial

import numpy as np

import lbfw
from asv_benchmarks import peers
from asv_benchmarks.benchmarks import measured, noises
from asv_benchmarks.benchmarks.measured import OPERATORS, PICTURES
from asv_benchmarks.benchmarks.paper_problems import relative_error
from asv_benchmarks.racing import first_good, report, sized
from asv_benchmarks.timing import best_time, show, timed

SIZE = 4096
SEEDS = 3


def small_matrix(rng, n):
    return measured.dense_matrix(rng, 1000)


def against_hindsight(family, seed, **options):
    """Return the error over the least that any λ gives, and the time over one solve's."""
    rng = np.random.default_rng(seed)
    case = family(rng, SIZE)
    b = case.measure(rng, case.noise * 3.0 ** (seed % 3 - 1))[0]
    solve = partial(lbfw.solve, case.A, b, nonneg=case.nonneg, **options)
    chosen = solve(lam="auto")
    assert chosen.success, chosen.message
    lams = chosen.lam * np.geomspace(8, 1 / 8, 13)
    found = lbfw.path(case.A, b, lams, nonneg=case.nonneg, tol=1e-3, max_iter=300, **options)
    errors = [relative_error(x, case.x) for x in (chosen.x, *found.x.T)]
    times = [best_time(partial(solve, lam=lam)) for lam in ("auto", chosen.lam)]
    return errors[0] / min(errors), times[0] / times[1]


def hindsight():
    families = [(name, family, {}) for name, family in OPERATORS.items()]
    families.append(("small matrix", small_matrix, {}))
    families += [
        (f"TV {name}", family, {"penalty": "tv", "real": True}) for name, family in PICTURES.items()
    ]
    lines = []
    for name, family, options in families:
        draws = [against_hindsight(family, seed, **options) for seed in range(SEEDS)]
        errors, times = np.transpose(draws)
        label = name.replace("_", " ")
        lines.append([label, f"{errors.mean():.2f}", f"{errors.max():.2f}", f"{times.max():.1f}"])
    show(["family", "error over the best", "at worst", "most solves' time"], lines)


def smoothed(x, b):
    """Return the error under total variation over the least of any λ, and whether it warned."""
    chosen = lbfw.solve(None, b, lam="auto", penalty="tv", tol=1e-3)
    lams = np.std(b - x) * np.geomspace(2**-5, 2**9 if x.ndim == 1 else 4, 29)
    found = lbfw.path(None, b, lams, penalty="tv", tol=1e-2)
    errors = [relative_error(each, x.ravel()) for each in (chosen.x, *found.x.T)]
    return errors[0] / min(errors), "; but " in chosen.message


def smoothing():
    kinds = [(noises.white, level) for level in (0.01, 0.02, 0.05, 0.15, 0.5)]
    kinds += [(noises.correlated, 0.6), (noises.correlated, 1.2)]
    kinds += [(noises.impulses, 0.03), (noises.impulses, 0.25), (noises.photons, 30)]
    rng = np.random.default_rng(1)
    signals = [*noises.lines(rng), *noises.pictures(rng), *noises.volumes(rng)]
    lines = []
    for spoil, level in kinds:
        outcomes = [smoothed(x, spoil(rng, x, level)) for x in signals]
        silent = [error for error, warned in outcomes if not warned]
        errors = f"{np.median(silent):.2f}", f"{max(silent):.2f}"
        warned = f"{len(signals) - len(silent)} of {len(signals)}"
        lines.append([f"{spoil.__name__}, {level}", *errors, warned])
    show(["noise", "median error over the best", "at worst", "warned"], lines)


def celer_cv(A, b):
    """What celer's `LassoCV` does by default; the class itself fails with today's scikit-learn."""
    import celer

    alphas = np.abs(A.T @ b).max() / b.size * np.geomspace(1, 1e-3, 100)
    errors = 0
    for held in np.array_split(np.arange(b.size), 5):
        rest = np.setdiff1d(np.arange(b.size), held)
        x = celer.celer_path(A[rest], b[rest], "lasso", alphas=alphas, tol=1e-4, prune=True)[1]
        errors += ((A[held] @ x - b[held, None]) ** 2).sum(axis=0)
    return celer.celer_path(A, b, "lasso", alphas=alphas[[errors.argmin()]], tol=1e-4)[1][:, 0]


def sklearn_cv(A, b):
    from sklearn.linear_model import LassoCV

    return LassoCV(fit_intercept=False).fit(A, b).coef_


def race_validation(name, problem):
    """Each chooses and fits on four fifths of the rows, and is judged on the rest."""
    A, b, _, _ = problem
    cut = 4 * len(b) // 5
    seen = problem._replace(A=peers.by_columns(A[:cut]), b=b[:cut])
    runs = [(best_time(seen.solve), seen.solve().x)]
    runs += [timed(partial(peer, seen.A, seen.b)) for peer in (celer_cv, sklearn_cv)]
    times = [seconds for seconds, _ in runs]
    errors = [np.linalg.norm(A[cut:] @ x - b[cut:]) for _, x in runs]
    return sized(name, problem), times[0], times[1:], f"{errors[0] / min(errors[1:]):.3f}"


def validation(cases):
    heats = (race_validation(*each) for each in cases.of("validation"))
    report(["celer", "scikit-learn"], heats, ["test error over theirs"])


def race_path(name, problem):
    """A hundred values down to 0.01 of the first, each to a gap of 1e-4."""
    problem = problem._replace(A=peers.by_columns(problem.A))
    A, b, _, options = problem

    def is_good(x):
        return peers.path_gap(A, b, x, options["lams"]) <= 1e-4

    ours = best_time(problem.proven)
    others = [first_good(ladder, is_good) for ladder in peers.path_ladders(A, b, options["lams"])]
    return sized(name, problem), ours, others


def paths(cases):
    report(["celer", "scikit-learn"], (race_path(*each) for each in cases.of("paths")))


TABLES = hindsight, smoothing, validation, paths
