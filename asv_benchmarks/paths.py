"""Race regression paths from the raw X, with an intercept and standardised columns.

Run it under ``taskset -c 0``, with the extra ``lbfw[bench]``. glmnet and adelie race if they are
installed; docs/benchmarks.md says how. lbfw proves every λ at its default tolerance. Each peer gets
the loosest tolerance that comes within 1e-4 of the least objective at every λ, which it is told.
"""

import contextlib
import itertools
import signal
import tracemalloc

import numpy as np
import scipy.sparse
import sklearn.linear_model
from sklearn.model_selection import PredefinedSplit

import lbfw
from asv_benchmarks import path_peers
from asv_benchmarks.benchmarks import regressions
from asv_benchmarks.benchmarks.regressions import MODELS, Regression
from asv_benchmarks.racing import report
from asv_benchmarks.timing import best_time, show, three_digits

TOL = 1e-4
FOLDS = 5

# A peer that is this many times slower than the best so far gets no tighter tolerance.
_HOPELESS = 1.5

# No path gets more than these seconds.
_PATIENCE = 20.0


def judge(case, lams):
    """Return the test that a path is near enough."""
    best = case.problem().proven(tol=TOL / 100)
    targets = (1 + TOL) * case.objectives(best.x, best.intercept, lams)

    def is_good(x, intercepts):
        is_whole = x.shape[1] == lams.size  # a peer may end early
        return is_whole and (case.objectives(x, intercepts, lams) <= targets).all()

    return is_good


def _give_up(*details):
    raise TimeoutError


@contextlib.contextmanager
def within(seconds):
    signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def first_good(ladder, is_good, to_beat):
    """Return the best time of the first call that is good, and that call's place; or infinity."""
    for rung, call in enumerate(ladder):
        try:
            with within(min(_HOPELESS * to_beat + 1, _PATIENCE)):
                seconds, *answer = call()
        except (TimeoutError, SystemError):  # Numba turns the first into the second
            break
        if is_good(*answer):
            repeats = 2 * (seconds < _HOPELESS * to_beat)
            return min([seconds] + [call()[0] for _ in range(repeats)]), rung
        if seconds > _HOPELESS * to_beat:
            break
    return np.inf, None


def peers_times(case):
    lams = case.lams()
    is_good = judge(case, lams)
    times = []
    for peer in path_peers.PEERS.values():
        times.append(first_good(peer(case, lams), is_good, min(times, default=np.inf))[0])
    return times


def chosen(cases, tables, models):
    for table, model in itertools.product(tables, models):
        if cases.among([name := f"{model}, {table}"]):
            yield name, Regression.of(table, model, cases.seed)


def paths(cases):
    print("A dash is a peer without the model, or one that was clearly behind before it got there.")
    heats = (
        (name, best_time(case.problem().proven, seconds=3.0, most=5), peers_times(case))
        for name, case in chosen(cases, regressions.TABLES, MODELS)
    )
    report(path_peers.PEERS, heats)


def _validated_by_scikit_learn(case, lams, folds, rung):
    def fit(X, tol):
        model = sklearn.linear_model.LassoCV(alphas=lams / len(case.y), cv=PredefinedSplit(folds))
        model.set_params(tol=tol, max_iter=100_000, copy_X=False).fit(X, case.y)
        return model.coef_[:, None], model.intercept_

    call = path_peers.ladder(case, fit, path_peers.SCIKIT_LEARN_TOLERANCES)[rung]
    return min(call()[0] for _ in range(2))


def validation_times(case):
    """Each peer has the tolerance that its path on all rows needs."""
    lams = case.lams()
    folds = np.arange(len(case.y)) % FOLDS
    is_good = judge(case, lams)
    times = [np.inf, np.inf]
    best, rung = first_good(path_peers.glmnet(case, lams), is_good, np.inf)
    if rung is not None:
        times[0] = path_peers.glmnet(case, lams, folds)[rung]()[0]
    _, rung = first_good(path_peers.scikit_learn(case, lams), is_good, 3 * best)
    if rung is not None:
        times[1] = _validated_by_scikit_learn(case, lams, folds, rung)
    return times


def validated(case):
    """Return a call of lbfw's own estimator."""
    kinds = {"logistic": lbfw.estimators.SparseLogisticRegressionCV}
    model = kinds.get(case.model, lbfw.estimators.LassoCV)(
        alphas=case.lams() / len(case.y),
        standardize=True,
        cv=PredefinedSplit(np.arange(len(case.y)) % FOLDS),
    )
    return lambda: model.fit(case.X, case.y)


def validation(cases):
    tables = "wide", "tall", "text", "genes"
    heats = (
        (name, best_time(validated(case), most=2), validation_times(case))
        for name, case in chosen(cases, tables, ("lasso", "logistic"))
    )
    report(("cv.glmnet", "scikit-learn"), heats)


def _bytes(X):
    return X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes


def _beyond_results(problem):
    tracemalloc.start()
    found = problem.proven()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - sum(each.nbytes for each in (found.x, found.y, found.p) if each is not None)


def memory(cases):
    print("The peak beyond X and the results, over X's size.")
    draws = {
        "wide": lambda rng: regressions.equally_correlated(rng, (500, 25_000), 0.0),
        "tall": lambda rng: regressions.equally_correlated(rng, (62_500, 200), 0.0),
        "square": lambda rng: regressions.equally_correlated(rng, (3600, 3500), 0.0),
        "float32": lambda rng: regressions.equally_correlated(rng, (1000, 25_000), 0.0).astype("f"),
        "text": lambda rng: regressions.text(rng, (100_000, 50_000)),
    }
    models = "lasso", "groups", "logistic"
    lines = []
    for name in cases.among(draws):
        X = draws[name](np.random.default_rng(cases.seed))
        rng = np.random.default_rng(cases.seed)
        problems = [Regression.on(rng, X, model).problem() for model in models]
        shares = [_beyond_results(problem) / _bytes(X) for problem in problems]
        lines.append([name, three_digits(_bytes(X) / 1e6), *(f"{each:.2f}" for each in shares)])
    show(["X", "MB", *models], lines)


TABLES = paths, validation, memory
