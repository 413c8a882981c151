"""`lbfw.estimators.Lasso`, beside scikit-learn's and CVXPY."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import lbfw
from lbfw.estimators import Lasso, LassoCV, SparseLogisticRegression, SparseLogisticRegressionCV
from tests.judges import assert_proven
from tests.processes import python

M = 60
N = 24


@pytest.fixture
def data(rng):
    """Features and three targets, none with a mean of zero."""
    X = (rng.standard_normal((M, N)) + 1) * (rng.random((M, N)) < 0.6)
    W = rng.standard_normal((N, 3)) * (np.arange(N) % 5 == 0)[:, None]
    return X, X @ W - 4 + 0.1 * rng.standard_normal((M, 3))


ESTIMATORS = [Lasso(), Lasso(0.01, tol=1e-10), Lasso(0.01, l1_ratio=0.5, standardize=True)]
ESTIMATORS += [LassoCV(), SparseLogisticRegression(), SparseLogisticRegressionCV()]


@parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("targets", [0, slice(1), slice(3)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}])
def test_it_stands_in_for_scikit_learns(store, targets, weighted, options, data, rng):
    X = store(data[0])
    y = data[1][:, targets]
    weights = rng.integers(0, 4, M) if weighted else None
    ours = Lasso(0.05, tol=1e-9, **options).fit(X, y, weights)
    theirs = linear_model.Lasso(0.05, tol=1e-12, max_iter=10**5, **options).fit(X, y, weights)
    assert np.all(ours.result_.success)
    for name in ("coef_", "intercept_", "dual_gap_", "n_iter_", "n_features_in_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    assert_allclose(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray(), atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4, strict=True)
    assert_array_equal(sp.csr_array(X).toarray(), data[0])


def test_the_result_proves_the_centred_problem(data):
    X = data[0]
    y = data[1][:, 0]
    model = Lasso(0.05).fit(X, y)
    assert_array_equal(model.coef_, model.result_.x)
    assert_proven(X - X.mean(axis=0), y - y.mean(), model.result_, 1e-4, lam=0.05 * M)


def test_the_dual_gap_bounds_what_is_left_to_gain(data):
    X = data[0]
    y = data[1][:, 0]

    def objective(model):
        return np.mean((y - model.predict(X)) ** 2) / 2 + 0.01 * np.abs(model.coef_).sum()

    with pytest.warns(lbfw.ConvergenceWarning):
        early = Lasso(0.01, max_iter=3).fit(X, y)
    left = objective(early) - objective(Lasso(0.01, tol=1e-10).fit(X, y))
    assert 0 < left <= early.dual_gap_ <= objective(early)


def test_the_dual_gap_allows_for_the_rounding_of_each_residual(rng):
    X = rng.standard_normal((60, 20))
    y = X[:, 0] + 1e3 + 0.1 * rng.standard_normal(60)
    model = Lasso(0.0).fit(X, y)
    rounding = np.mean(np.abs(y - model.predict(X)) * np.spacing(y) / 2)
    assert rounding <= model.dual_gap_ <= 100 * rounding


PENALTIES = {
    "l1": (lambda: "l1", cp.norm1),
    "elastic net": (
        lambda: lbfw.penalty("l1") + 2 * lbfw.penalty("ridge"),
        lambda w: cp.norm1(w) + cp.sum_squares(w),
    ),
    "groups": (
        lambda: lbfw.penalty("group", groups=np.arange(N) % 8),
        lambda w: sum(cp.norm(w[k::8]) for k in range(8)),
    ),
    "fused": (lambda: lbfw.penalty("l1") + lbfw.penalty("tv"), lambda w: cp.norm1(w) + cp.tv(w)),
    "tv": (lambda: "tv", cp.tv),
}
LOSSES = {None: lambda r: cp.sum_squares(r) / 2, "l1": cp.norm1}


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", PENALTIES)
def test_other_penalties_and_losses_leave_the_intercept_free(store, positive, loss, name, data):
    X = data[0]
    y = data[1][:, 0]
    make, penalty = PENALTIES[name]
    model = Lasso(0.05, penalty=make(), loss=loss, positive=positive).fit(store(X), y)
    w = cp.Variable(N, nonneg=positive)
    c = cp.Variable()
    objective = LOSSES[loss](y - X @ w - c) / M + 0.05 * penalty(w)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    w.value = model.coef_
    c.value = model.intercept_
    assert model.result_.success
    assert objective.value == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
def test_joint_is_the_multi_task_lasso(store, data):
    X, Y = data
    ours = Lasso(0.05, penalty="joint", tol=1e-9).fit(store(X), Y)
    theirs = linear_model.MultiTaskLasso(0.05, tol=1e-12).fit(X, Y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
def test_auto_gives_each_target_the_fit_of_its_alpha(store, data):
    X, Y = data
    model = Lasso("auto", tol=1e-8).fit(store(X), Y)
    assert model.score(X, Y) > 0.98
    for j, alpha in enumerate(model.alpha_):
        theirs = linear_model.Lasso(alpha, tol=1e-12, max_iter=10**5).fit(X, Y[:, j])
        assert_allclose(model.coef_[j], theirs.coef_, atol=1e-4)


def test_it_works_in_a_pipeline_under_a_grid_search(data):
    X = pd.DataFrame(data[0]).add_prefix("x")
    y = data[1][:, 0]
    grid = {"lasso__alpha": [0.01, 10.0], "lasso__penalty": [None, 2 * lbfw.penalty("l1")]}
    search = GridSearchCV(make_pipeline(StandardScaler(), Lasso()), grid, cv=3).fit(X, y)
    assert search.best_params_["lasso__alpha"] == 0.01
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))
    assert Lasso().fit(X, y).feature_names_in_.tolist() == X.columns.tolist()


def test_a_warm_start_saves_steps_and_survives_other_shapes(data):
    X, Y = data
    model = Lasso(0.01, warm_start=True, tol=1e-8)
    assert model.fit(X, Y[:, 0]).n_iter_ > model.fit(X, Y[:, 0]).n_iter_
    assert model.fit(X[:, :5], Y).coef_.shape == (3, 5)


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"alpha": "auto"}])
def test_a_sparse_x_stays_sparse(options, rng):
    X = sp.random_array((4000, 6000), density=1e-3, format="csr", rng=rng)
    y = X @ (rng.random(6000) < 0.02) + 3 + 0.05 * rng.standard_normal(4000)
    model = Lasso(**{"alpha": 1e-4} | options).fit(X, y)  # which compiles
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.result_.success
    assert peak < 4000 * 6000 * 8 / 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": -1.0}, "alpha must be"),
        ({"alpha": "cv"}, "alpha must be a number or 'auto'"),
        ({"positive": "yes"}, "positive must be True or False"),
        ({"penalty": "lasso"}, "lasso"),
        ({"loss": "poisson"}, "target 0 could not be fitted"),
        ({"penalty": lbfw.penalty("l1", shape=5), "loss": "l1"}, "is for 5 entries, but w has 24"),
    ],
)
@pytest.mark.filterwarnings("ignore::lbfw.ConvergenceWarning")
def test_a_mistake_is_named(options, words, data):
    with pytest.raises((TypeError, ValueError), match=words):
        Lasso(**options).fit(*data)


def test_scikit_learn_is_imported_only_with_the_estimator():
    code = (
        "import sys, lbfw; print('sklearn' in sys.modules, lbfw.estimators.__all__[0], "
        "'sklearn' in sys.modules)"
    )
    assert python(code) == "False Lasso True"
