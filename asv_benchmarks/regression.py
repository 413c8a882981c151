"""Race lbfw on the elastic net, bounds, sample weights, and Huber and ℓ1 regression.

It needs the extra ``lbfw[bench]``.
lbfw proves a gap of 1e-4, and its time includes that. The others need only come that near to the
optimum, which they are told, with the loosest tolerance that does.
"""

from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import skglm
import sklearn.linear_model
from skglm.experimental.pdcd_ws import PDCD_WS
from skglm.experimental.quantile_regression import Pinball

from asv_benchmarks import peers
from asv_benchmarks.benchmarks.cases import ridge_weight
from asv_benchmarks.benchmarks.losses import huber_delta
from asv_benchmarks.racing import first_good, near_optimum, report, sized
from asv_benchmarks.timing import best_times, timed

TOL = 1e-4
ROBUST_PEERS = "scikit-learn", "skglm", "HiGHS"

# The seconds after which a peer's setting is given up.
_PATIENCE = 5.0


def judge(problem, cost, penalty):
    return near_optimum(problem.solve(tol=TOL / 1000).x, TOL, cost, penalty)


def skglm_ladder(A, b, datafit, penalty, solver, **options):
    def run(tol):
        return solver(tol=tol, **options).solve(A, b, datafit, penalty)[0]

    run(1e3)  # which compiles
    return [partial(run, tol) for tol in np.geomspace(1e-1, 1e-9, 9)]


def best_of(ladders, is_good):
    """Return the time of each. A solver with no tolerance to loosen is slow, and runs only once."""
    times = []
    for ladder in ladders:
        if len(ladder) == 1:
            seconds, x = timed(ladder[0])
            times.append(seconds if is_good(x) else np.inf)
        else:
            times.append(first_good(ladder, is_good, _PATIENCE))
    return times


def race_squares(name, forms):
    """Yield a row for each option. The peers get weighted rows for nothing, and have no box."""
    lasso = forms.pop("lasso")
    A, b, _, options = lasso
    lam = options["lam"]
    ridge = ridge_weight(lasso)

    def theirs(rows, **settings):
        scaled = peers.by_columns(scipy.sparse.diags_array(rows) @ A)
        return [each[::2] for each in peers.lasso_ladders(scaled, rows * b, lam, **settings)]

    ones = np.ones(len(b))
    ladders = {
        "elastic net": theirs(ones, l1_ratio=1 / (1 + ridge)),
        "x ≥ 0": theirs(ones, positive=True),
        "sample weights": theirs(np.sqrt(forms["sample weights"].options["sample_weight"])),
    }
    plain, *times = best_times([problem.proven for problem in (lasso, *forms.values())])
    for (option, problem), seconds in zip(forms.items(), times, strict=True):
        s = problem.options.get("sample_weight", ones)
        rho = ridge if "penalty" in problem.options else 0.0
        is_good = judge(
            problem,
            lambda x, s=s: np.sum(s * (A @ x - b) ** 2) / 2,
            lambda x, rho=rho: lam * (np.abs(x).sum() + rho * x @ x / 2),
        )
        others = best_of(ladders.get(option, [[]] * 3), is_good)
        yield f"{option}, {sized(name, lasso)}", seconds, others, f"{seconds / plain:.2f}"


def highs(A, b, lam, method):
    """Solve the dual of ℓ1 regression, which is the smaller program; x is in its multipliers."""
    rows = np.vstack([A.T, -A.T])
    limits = np.full(len(rows), lam)
    answer = scipy.optimize.linprog(-b, rows, limits, bounds=(-1, 1), method=method)
    return np.subtract(*np.split(-answer.ineqlin.marginals, 2))


def race_robust(name, problem):
    A, b, _, options = problem
    lam = options["lam"]
    columns = np.asfortranarray(A)
    if name.startswith("huber"):
        delta = huber_delta(b)
        loss = partial(scipy.special.huber, delta)
        parts = skglm.datafits.Huber(delta), skglm.penalties.L1(lam / len(b))
        solver = partial(skglm.solvers.AndersonCD, fit_intercept=False)
        ladders = [[], skglm_ladder(columns, b, *parts, solver), []]
    else:
        loss = np.abs
        make = sklearn.linear_model.QuantileRegressor
        model = make(alpha=lam / len(b) / 2, fit_intercept=False, solver="highs")
        parts = Pinball(0.5), skglm.penalties.L1(lam / 2)
        ladders = [
            [lambda: model.fit(A, b).coef_],
            skglm_ladder(columns, b, *parts, PDCD_WS, dual_init=np.sign(b) / 2),
            *([partial(highs, A, b, lam, method)] for method in ("highs-ds", "highs-ipm")),
        ]
    is_good = judge(problem, lambda x: loss(b - A @ x).sum(), lambda x: lam * np.abs(x).sum())
    first, second, *of_highs = best_of(ladders, is_good)
    (seconds,) = best_times([problem.proven])
    return name, seconds, [first, second, min(of_highs)]


def squares(cases):
    heats = (row for each in cases.forms_of("squares") for row in race_squares(*each))
    report(peers.LASSO_PEERS, heats, ["over our lasso"])


def huber(cases):
    report(ROBUST_PEERS, (race_robust(*each) for each in cases.of("huber")))


def l1(cases):
    report(ROBUST_PEERS, (race_robust(*each) for each in cases.of("l1")))


TABLES = squares, huber, l1
