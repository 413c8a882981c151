"""Race lbfw on the elastic net, bounds, sample weights, and Huber and ℓ1 regression.

Run ``python -m asv_benchmarks.regression [squares] [huber] [l1]`` with the extra ``lbfw[bench]``.
lbfw proves a gap of 1e-4, and its time includes that. The others need only come that near to the
optimum, which they are told, with the loosest tolerance that does.
"""

import argparse
import warnings
from functools import partial

import celer
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import skglm
import sklearn.linear_model
from skglm.experimental.pdcd_ws import PDCD_WS
from skglm.experimental.quantile_regression import Pinball

import lbfw
from asv_benchmarks.benchmarks.losses import robust
from asv_benchmarks.benchmarks.measured import MATRICES
from asv_benchmarks.noisy import TOL, proven
from asv_benchmarks.peers import estimator_ladder
from asv_benchmarks.timing import (
    best_times,
    first_good,
    geometric_mean,
    markdown,
    milliseconds,
    timed,
)

SHAPES = (200, 1000), (1000, 200), (5000, 50)

# The seconds after which a peer's setting is given up.
_PATIENCE = 5.0


def judge(ours, cost, penalty):
    """Return the test that an x is within TOL of the optimum, over its penalty."""
    best = ours(tol=TOL / 1000).x
    target = cost(best) + (1 + TOL) * penalty(best)
    return lambda x: cost(x) + penalty(x) <= target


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


def lasso_ladders(A, b, alpha, l1_ratio=1.0, **options):
    """scikit-learn, skglm and celer."""
    ladder = partial(estimator_ladder, A=A, b=b, alpha=alpha / l1_ratio, **options)
    name = "Lasso" if l1_ratio == 1 else "ElasticNet"
    if l1_ratio < 1:
        ladder = partial(ladder, l1_ratio=l1_ratio)
    theirs = ladder(getattr(sklearn.linear_model, name), max_iter=100_000, copy_X=False)
    others = [ladder(getattr(module, name)) for module in (skglm, celer)]
    return [each[::2] for each in (theirs, *others)]


def race_squares(name, share, rng):
    """Yield a row for each option. The peers get weighted rows for nothing, and have no box."""
    case = MATRICES[name](rng, 5000)
    A = case.A
    b = case.measure(rng)[0]
    m = len(b)
    lam = share * np.abs(A.T @ b).max()
    solve = partial(lbfw.solve, A, b, lam=lam, tol=TOL)
    size = np.abs(solve().x).max()
    weights = rng.uniform(0.2, 1.8, m)
    ridge = 0.5 / size

    def theirs(rows=1.0):
        scaled = scipy.sparse.diags_array(rows * np.ones(m)) @ A
        return scaled.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(scaled), rows * b

    options = {
        "elastic net": {"penalty": lbfw.penalty("l1") + ridge * lbfw.penalty("ridge")},
        "box": {"bounds": (-0.8 * size, 0.8 * size)},
        "tight box": {"bounds": (-0.5 * size, 0.5 * size)},
        "x ≥ 0": {"bounds": (0, None)},
        "sample weights": {"sample_weight": weights},
    }
    ladders = {
        "elastic net": lasso_ladders(*theirs(), lam / m, 1 / (1 + ridge)),
        "x ≥ 0": lasso_ladders(*theirs(), lam / m, positive=True),
        "sample weights": lasso_ladders(*theirs(np.sqrt(weights)), lam / m),
    }
    calls = [partial(proven, A, b, lam=lam, **each) for each in ({}, *options.values())]
    plain, *times = best_times(calls)
    for (option, keywords), seconds in zip(options.items(), times, strict=True):
        s = keywords.get("sample_weight", 1.0)
        rho = ridge if "penalty" in keywords else 0.0
        is_good = judge(
            partial(solve, **keywords),
            lambda x, s=s: np.sum(s * (A @ x - b) ** 2) / 2,
            lambda x, rho=rho: lam * (np.abs(x).sum() + rho * x @ x / 2),
        )
        label = f"{option}, {name}, {m} x {A.shape[1]}, λ = {share}"
        others = best_of(ladders.get(option, [[]] * 3), is_good)
        yield label, seconds, others, f"{seconds / plain:.2f}"


def highs(A, b, lam, method):
    """Solve the dual of ℓ1 regression, which is the smaller program; x is in its multipliers."""
    rows = np.vstack([A.T, -A.T])
    limits = np.full(len(rows), lam)
    answer = scipy.optimize.linprog(-b, rows, limits, bounds=(-1, 1), method=method)
    return np.subtract(*np.split(-answer.ineqlin.marginals, 2))


def race_robust(name, shape, share, rng):
    A, b, _, options = robust(rng, name, shape, share)
    lam = options["lam"]
    columns = np.asfortranarray(A)
    if name == "huber":
        delta = 0.1 * np.median(np.abs(b))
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
    is_good = judge(
        partial(lbfw.solve, A, b, **options),
        lambda x: loss(b - A @ x).sum(),
        lambda x: lam * np.abs(x).sum(),
    )
    first, second, *of_highs = best_of(ladders, is_good)
    (seconds,) = best_times([partial(proven, A, b, **options)])
    return f"{name}, {shape[0]} x {shape[1]}, λ = {share}", seconds, [first, second, min(of_highs)]


def report(header, rows):
    lines = []
    ratios = []
    for label, seconds, others, *more in rows:
        ratios.append(min(others) / seconds)
        speed_up = f"{ratios[-1]:.1f}" if ratios[-1] < np.inf else "–"
        lines.append([label, *map(milliseconds, [seconds, *others]), speed_up, *more])
    print(markdown(["times in ms", "lbfw", *header], lines))
    finite = [ratio for ratio in ratios if ratio < np.inf]
    print(f"Speed-up: geometric mean {geometric_mean(finite):.1f}, least {min(finite):.1f}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["squares", "huber", "l1"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' loose settings warn
    rng = np.random.default_rng(options.seed)
    if "squares" in options.kinds:
        races = (race_squares(name, share, rng) for name in MATRICES for share in (0.1, 0.01))
        header = ["scikit-learn", "skglm", "celer", "speed-up", "over our lasso"]
        report(header, (row for race in races for row in race))
    for name in sorted({"huber", "l1"} & set(options.kinds)):
        rows = (race_robust(name, shape, share, rng) for shape in SHAPES for share in (0.3, 0.05))
        report(["scikit-learn", "skglm", "HiGHS", "speed-up"], rows)


if __name__ == "__main__":
    main()
