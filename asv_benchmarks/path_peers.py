"""The peers of a regression path. Each starts from the raw X, and its time includes any scaling.

A peer is a function of a `Regression` and its values of λ. It returns a ladder: calls from the
loosest tolerance to the tightest, each of which returns its seconds, x and the intercepts. The
ladder is empty if the peer lacks the model or is not installed.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import skglm
import sklearn.linear_model

from asv_benchmarks.benchmarks.regressions import GROUP_SIZE, deviations
from asv_benchmarks.timing import timed

_FAMILIES = {"logistic": "binomial", "poisson": "poisson"}

SCIKIT_LEARN_TOLERANCES = np.geomspace(1e-2, 1e-8, 7)


def _by_r(case, lams, folds, threshold):
    X, y, model = case
    arrays = {"y": y, "alphas": lams / len(y)} | ({} if folds is None else {"folds": folds})
    if scipy.sparse.issparse(X):
        X = X.tocsc()
        arrays |= {"X": X.data, "indices": X.indices, "indptr": X.indptr}
    else:
        arrays["X"] = X.T
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.ascontiguousarray(array, float).tofile(Path(folder, name))
        script = Path(__file__).with_name("glmnet.R")
        given = folder, *X.shape, _FAMILIES.get(model, "gaussian"), case.shares[0], threshold
        subprocess.run(["Rscript", script, *map(str, given)], check=True)
        answer = np.fromfile(Path(folder, "answer"))
    found = answer[1:].reshape(-1, X.shape[1] + 1).T
    return answer[0], found[1:], found[0]


def glmnet(case, lams, folds=None):
    """R gets X in its own layout, and times itself. With `folds`, this is `cv.glmnet`."""
    if "groups" in case.model or not shutil.which("Rscript"):
        return []
    return [partial(_by_r, case, lams, folds, each) for each in np.geomspace(1e-4, 1e-12, 9)]


def standardised(X):
    """Return a copy by columns, its means and its deviations. A sparse X is only scaled."""
    if scipy.sparse.issparse(X):
        scales = deviations(X)
        columns = scipy.sparse.csc_matrix(X)
        columns.data = columns.data / scales.repeat(np.diff(columns.indptr))
        return columns, np.zeros(X.shape[1]), scales
    means = X.mean(axis=0)
    columns = np.subtract(X, means, order="F")
    scales = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(X))
    columns /= scales
    return columns, means, scales


def ladder(case, fit, tolerances):
    """`fit` takes a standardised X and a tolerance, and returns x and the intercepts."""

    def run(tol):
        X, means, scales = standardised(case.X)
        x, intercepts = fit(X, tol)
        x = x / scales[:, None]
        return x, intercepts - means @ x

    def clocked(tol):
        seconds, answer = timed(partial(run, tol))
        return seconds, *answer

    return [partial(clocked, tol) for tol in tolerances]


def adelie(case, lams):
    if case.model == "sparse groups" or not importlib.util.find_spec("adelie"):
        return []
    import adelie

    family = getattr(adelie.glm, _FAMILIES.get(case.model, "gaussian"))
    options = {"lmda_path": lams / len(case.y), "early_exit": False, "progress_bar": False}
    if case.model == "groups":
        options["groups"] = np.arange(0, case.X.shape[1], GROUP_SIZE)
    else:
        options["alpha"] = case.shares[0]

    def fit(X, tol):
        X = adelie.matrix.sparse(X) if scipy.sparse.issparse(X) else X
        found = adelie.grpnet(X, family(case.y), tol=tol, irls_tol=tol, **options)
        return found.betas.toarray().T, found.intercepts

    return ladder(case, fit, np.geomspace(1e-4, 1e-12, 9))


def _skglm_parts(case, alpha):
    """Return the loss, the penalty and the class of the solver."""
    of_l1, _, of_groups = case.shares
    n = case.X.shape[1]
    datafits, penalties, solvers = skglm.datafits, skglm.penalties, skglm.solvers
    if case.model in _FAMILIES:
        loss = datafits.Logistic() if case.model == "logistic" else datafits.Poisson()
        return loss, penalties.L1(alpha), solvers.ProxNewton
    if not of_groups:
        return datafits.Quadratic(), penalties.L1_plus_L2(alpha, of_l1), solvers.AndersonCD
    groups = np.arange(0, n + 1, GROUP_SIZE, np.int32), np.arange(n, dtype=np.int32)
    weights = np.full(n // GROUP_SIZE, of_groups)
    loss = datafits.QuadraticGroup(*groups)
    if not of_l1:
        return loss, penalties.WeightedGroupL2(alpha, weights, *groups), solvers.GroupBCD
    penalty = penalties.WeightedL1GroupL2(alpha, weights, np.full(n, of_l1), *groups)
    return loss, penalty, partial(solvers.GroupBCD, ws_strategy="fixpoint")


def by_skglm(case, lams):
    if case.model == "sparse groups" and scipy.sparse.issparse(case.X):
        return []
    y = 2 * case.y - 1 if case.model == "logistic" else case.y

    def fit(X, tol, lams=lams):
        # Its sparse groups take no intercept, so they get centred data.
        is_centred = case.model == "sparse groups"
        w = np.zeros(X.shape[1] + (not is_centred))
        b = y - y.mean() if is_centred else y
        image = np.zeros(len(y))
        found = []
        for lam in lams:
            loss, penalty, solver = _skglm_parts(case, lam / len(y))
            w = solver(tol=tol, fit_intercept=not is_centred).solve(X, b, loss, penalty, w, image)[
                0
            ]
            found.append(np.append(w, y.mean()) if is_centred else w.copy())
            image = X @ found[-1][:-1] + found[-1][-1] * (not is_centred)
        found = np.transpose(found)
        return found[:-1], found[-1]

    fit(standardised(case.X)[0], 0.1, lams[:2])  # which compiles
    return ladder(case, fit, np.geomspace(1e-2, 1e-8, 7))


def scikit_learn(case, lams):
    if case.model not in ("lasso", "elastic net"):
        return []
    y = case.y
    options = {"alphas": lams / len(y), "l1_ratio": case.shares[0], "max_iter": 100_000}

    def fit(X, tol):
        means = np.zeros(X.shape[1])
        centring = {}
        if scipy.sparse.issparse(X):
            means = np.ravel(X.mean(axis=0))
            centring = {"X_offset": means, "X_scale": np.ones(means.size)}
        path = sklearn.linear_model.enet_path
        x = path(X, y - y.mean(), tol=tol, copy_X=False, **options, **centring)[1]
        return x, y.mean() - means @ x

    return ladder(case, fit, SCIKIT_LEARN_TOLERANCES)


PEERS = {"glmnet": glmnet, "adelie": adelie, "scikit-learn": scikit_learn, "skglm": by_skglm}
