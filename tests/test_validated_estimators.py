"""The elastic net, links, the classifier and cross-validation, beside scikit-learn's."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import linear_model
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lbfw
from lbfw.estimators import Lasso, LassoCV, SparseLogisticRegression, SparseLogisticRegressionCV

M = 150
N = 40
TIGHT = {"tol": 1e-12, "max_iter": 10**6}


@pytest.fixture
def X(rng):
    return (rng.standard_normal((M, N)) + 1) * rng.uniform(0.5, 2, N)


@pytest.fixture
def z(X):
    return X[:, :3] @ [1, -0.8, 0.5]


@pytest.fixture
def y(z, rng):
    return 4 + z + rng.standard_normal(M)


@pytest.fixture
def words(z, rng):
    return np.where(rng.random(M) < expit(z - z.mean()), "spam", "ham")


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_l1_ratio_and_standardize_are_an_elastic_net_after_a_scaler(store, X, y):
    ours = Lasso(0.1, l1_ratio=0.3, standardize=True, tol=1e-10).fit(store(X), y)
    theirs = make_pipeline(StandardScaler(), linear_model.ElasticNet(0.1, l1_ratio=0.3, **TIGHT))
    assert_allclose(ours.predict(X), theirs.fit(X, y).predict(X), atol=1e-4)


def test_a_penalty_factor_rescales_its_column_frees_it_or_drops_it(X, y, rng):
    factors = np.r_[0, np.inf, rng.uniform(0.5, 2, N - 2)]
    ours = Lasso(0.1, penalty_factor=factors, tol=1e-9).fit(X, y)
    scaled = X / factors.clip(1e-7)
    theirs = linear_model.Lasso(0.1, **TIGHT).fit(scaled, y)
    assert_allclose(ours.predict(X), theirs.predict(scaled), atol=1e-3)
    assert ours.coef_[1] == 0


def test_a_regressor_predicts_through_its_link(X, z, rng):
    counts = rng.poisson(np.exp(z / 2))
    ours = Lasso(0.1, l1_ratio=0, loss=lbfw.loss("poisson", link="log"), tol=1e-10).fit(X, counts)
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12)
    assert_allclose(
        pickle.loads(pickle.dumps(ours)).predict(X), theirs.fit(X, counts).predict(X), rtol=1e-4
    )


@pytest.mark.parametrize("targets", [(), (3,)])
def test_a_max_iter_that_is_ample_for_scikit_learn_is_ample_here(targets, rng):
    X = rng.standard_normal((600, 300))
    y = X @ rng.standard_normal((300, *targets)) + rng.standard_normal((600, *targets))
    theirs = linear_model.Lasso(0.01, max_iter=100).fit(X, y)
    assert_allclose(Lasso(0.01, max_iter=100).fit(X, y).coef_, theirs.coef_, atol=0.05)


def test_joint_takes_one_target(X, y):
    theirs = linear_model.MultiTaskLasso(0.1, **TIGHT).fit(X, y[:, None])
    ours = Lasso(0.1, penalty="joint", tol=1e-9).fit(X, y[:, None], check_input=False)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5, strict=True)


def test_a_warm_start_is_from_coef(X, y):
    warm = Lasso(0.01, warm_start=True)
    warm.coef_ = Lasso(0.01, tol=1e-9).fit(X, y).coef_
    assert warm.fit(X, y).n_iter_ < Lasso(0.01).fit(X, y).n_iter_


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="older scikit-learn")
def test_sparse_coef_follows_the_sparse_interface(X, y):
    with sklearn.config_context(sparse_interface="sparray"):
        assert isinstance(Lasso(0.1).fit(X, y).sparse_coef_, sp.sparray)


@pytest.mark.parametrize("kind", [lbfw.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_either_librarys_filter_catches_the_warning(kind, X, y):
    with pytest.warns(kind, match="max_iter") as caught:
        Lasso(0.01, max_iter=1).fit(X, y)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", kind)
        Lasso(0.01, max_iter=1).fit(X, y)


def test_messages_name_the_estimators_own_parameters(X, z):
    with pytest.warns(lbfw.ConvergenceWarning, match="as w grows; pass an alpha above zero"):
        SparseLogisticRegression(0).fit(X, z > 1)
    with pytest.raises(ValueError, match="penalty_factor has shape"):
        Lasso(penalty_factor=[1, 2]).fit(X, z)
    with pytest.raises(ValueError, match=r"column 0 of X is constant.*fit_intercept=True"):
        Lasso(standardize=True, fit_intercept=False).fit(np.c_[np.ones(M), X], z)
    with pytest.raises(ValueError, match="y has a negative one"):
        Lasso(loss="poisson").fit(X, z)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_the_classifier_is_scikit_learns(store, X, words):
    ours = SparseLogisticRegression(0.02, l1_ratio=0, tol=1e-10).fit(store(X), words)
    theirs = linear_model.LogisticRegression(C=1 / (0.02 * M), solver="newton-cholesky", tol=1e-12)
    theirs.fit(X, words)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    for name in "predict_proba", "predict_log_proba", "decision_function":
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-4)
    for name in "coef_", "intercept_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4, strict=True)


@pytest.mark.parametrize("kind", [SparseLogisticRegression, SparseLogisticRegressionCV])
@pytest.mark.parametrize(("classes", "words"), [(1, "only one class"), (3, "no multinomial model")])
def test_the_classifiers_need_two_classes(kind, classes, words, X):
    with pytest.raises(ValueError, match=words):
        kind().fit(X, np.arange(M) % classes)


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
@pytest.mark.parametrize("weighted", [False, True])
def test_lasso_cv_is_scikit_learns(store, weighted, X, y, rng):
    weights = rng.integers(0, 4, M) if weighted else None
    cv = KFold(4, shuffle=True, random_state=0)
    ours = LassoCV(cv=cv, tol=1e-8).fit(store(X), y, weights)
    theirs = linear_model.LassoCV(cv=cv, **TIGHT).fit(X, y, weights)
    for name in "alphas_", "alpha_", "mse_path_", "coef_", "intercept_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4, err_msg=name)


def test_several_ratios_are_an_elastic_net_cv(X, y):
    ours = LassoCV(l1_ratio=[0.2, 0.9], tol=1e-9).fit(X, y)
    theirs = linear_model.ElasticNetCV(l1_ratio=[0.2, 0.9], **TIGHT).fit(X, y)
    for name in "alphas_", "alpha_", "l1_ratio_", "mse_path_", "coef_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-3, err_msg=name)


def test_the_rule_of_one_standard_error(X, y):
    model = LassoCV(rule="1se").fit(X, y)
    means = model.loss_path_.mean(axis=1)
    limit = means.min() + model.loss_path_[means.argmin()].std(ddof=1) / np.sqrt(5)
    assert model.alpha_ == model.alphas_[means <= limit].max() > model.alpha_min_
    assert model.alpha_min_ == model.alphas_[means.argmin()]
    assert_allclose(model.coef_, Lasso(model.alpha_).fit(X, y).coef_, atol=1e-3)


def test_a_fold_is_judged_by_the_loss_with_its_own_offsets(X, z, rng):
    offset = rng.uniform(0, 2, M)
    counts = rng.poisson(np.exp(z / 2 + offset))
    groups = np.arange(M) % 7
    loss = lbfw.loss("poisson", link="log", offset=offset)
    model = LassoCV(alphas=[0.1, 0.5], loss=loss, cv=GroupKFold(3), standardize=True)
    model.fit(X, counts, groups=groups)
    train, test = next(GroupKFold(3).split(X, counts, groups))
    own = lbfw.loss("poisson", link="log", offset=offset[train])
    fold = Lasso(0.1, loss=own, standardize=True).fit(X[train], counts[train])
    deviance = mean_poisson_deviance(counts[test], fold.predict(X[test]) * np.exp(offset[test]))
    assert model.loss_path_[1, 0] == pytest.approx(deviance / 2, rel=1e-2)


def test_the_classifier_validates_on_stratified_folds_with_any_number_of_jobs(X, words):
    model = SparseLogisticRegressionCV(alphas=20, eps=0.01).fit(X, words)
    train, test = next(StratifiedKFold().split(X, words))
    fold = SparseLogisticRegression(model.alphas_[8]).fit(X[train], words[train])
    expected = log_loss(words[test], fold.predict_proba(X[test]))
    assert model.loss_path_[8, 0] == pytest.approx(expected, rel=1e-3)
    in_threads = SparseLogisticRegressionCV(alphas=20, eps=0.01, n_jobs=2).fit(X, words)
    assert_array_equal(in_threads.loss_path_, model.loss_path_)


def test_folds_without_a_proof_draw_a_warning(X, y):
    with pytest.warns(lbfw.ConvergenceWarning) as caught:
        LassoCV(alphas=3, max_iter=1).fit(X, y)
    assert "of the folds' 15 fits have no proof" in str(caught[0].message)


@pytest.mark.parametrize("ratios", [1.0, [0.5, 1.0]])
def test_the_plot(ratios, X, y):
    model = LassoCV(alphas=10, l1_ratio=ratios).fit(X, y)
    figure = model.plot()
    *curves, least, within = figure.axes[0].lines
    assert_allclose(
        [each.get_ydata() for each in curves], np.atleast_2d(model.loss_path_.mean(axis=-1))
    )
    assert (least.get_xdata()[0], within.get_xdata()[0]) == (model.alpha_min_, model.alpha_1se_)
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rule": "best"}, "rule must be 'min' or '1se'"),
        ({"alphas": [1.0, -1.0]}, "each of alphas"),
        ({"eps": 2}, "eps"),
        ({"l1_ratio": 1.5}, "l1_ratio must be between 0 and 1"),
        ({"cv": []}, "cv gave no folds"),
    ],
)
def test_a_mistake_is_named(options, words, X, y):
    with pytest.raises((TypeError, ValueError), match=words):
        LassoCV(**options).fit(X, y)
