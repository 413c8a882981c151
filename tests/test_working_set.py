"""Sums and plugins' norms get the working set: the same answers as ours, in about as few steps."""

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lbfw
from lbfw.estimators import Lasso
from tests import norms
from tests.convex import Convex, Part

ROWS = 120
COLUMNS = 402  # so that a dense A does not fit in the cache
LABELS = np.arange(COLUMNS) // 3
DIFFERENCES = np.eye(COLUMNS, k=1) - np.eye(COLUMNS)
DIFFERENCES[-1] = 0

L1 = lbfw.penalty("l1")
GROUPS = lbfw.penalty("group", groups=LABELS)
TV = lbfw.penalty("tv")


def regression(rng, form="dense", mean=0.0):
    matrix = rng.standard_normal((ROWS, COLUMNS)) + mean
    if form == "sparse":
        matrix *= rng.random(matrix.shape) < 0.2
    x = np.zeros(COLUMNS)
    x[[0, 1, 30, 31, 32, 200, 301]] = 1 + rng.random(7)
    noise = 0.05 * rng.standard_normal(ROWS)
    forms = {"sparse": scipy.sparse.csc_array, "operator": scipy.sparse.linalg.aslinearoperator}
    return forms.get(form, np.asarray)(matrix), matrix, matrix @ x, noise


def fit_of(name, clean, noise):
    fits = {"lam": {"lam": 2.0}, "noise_norm": {"noise_norm": norm(noise)}, "exact": {}}
    return clean + noise * (name != "exact"), fits[name]


FORMS = pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
FITS = pytest.mark.parametrize("fit", ["lam", "noise_norm", "exact"])


@FORMS
@FITS
@pytest.mark.parametrize("weight", [1e-6, 0.5])
@pytest.mark.parametrize("second", ["groups", "tv"])
def test_a_second_part_is_proven_in_few_steps(second, weight, fit, form, rng):
    A, matrix, clean, noise = regression(rng, form)
    b, options = fit_of(fit, clean, noise)
    nonneg = form == "sparse"
    J, part = {
        "groups": (GROUPS, Part("norms", weight, LABELS)),
        "tv": (TV, Part("norms", weight, D=DIFFERENCES)),
    }[second]
    result = lbfw.solve(A, b, penalty=L1 + weight * J, nonneg=nonneg, **options)
    lower = 0.0 if nonneg else -np.inf
    Convex(matrix, b, [Part("l1", 1.0), part], options, lower=lower).assert_proven(result, 1e-4)
    assert result.nit <= 250


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("of_l1", "of_groups"), [(1, 1e-6), (1e-4, 1), (1, 1)])
@FITS
def test_the_dual_of_the_groups_survives_rounding(fit, of_l1, of_groups, dtype, rng):
    _, matrix, clean, noise = regression(rng)
    b, options = fit_of(fit, clean, noise)
    J = of_l1 * L1 + of_groups * GROUPS
    result = lbfw.solve(matrix.astype(dtype), b.astype(dtype), penalty=J, **options)
    assert result.success
    assert result.nit <= 400
    assert np.bincount(LABELS, result.p**2.0).max() ** 0.5 <= of_groups * (1 + 1e-5)


@FORMS
@FITS
@pytest.mark.parametrize("change", ["none", "nonneg", "free", "weights", "complex"])
def test_a_plugins_norm_is_the_same_as_ours(change, fit, form, rng):
    A, _, clean, noise = regression(rng, form)
    b, options = fit_of(fit, clean * (1 + 1j if change == "complex" else 1), noise)
    weights = {"free": LABELS > 0, "weights": rng.uniform(0.3, 3, LABELS[-1] + 1)[LABELS]}
    options |= {"nonneg": change == "nonneg", "weights": weights.get(change), "tol": 1e-6}
    ours = lbfw.solve(A, b, penalty=GROUPS, **options)
    theirs = lbfw.solve(A, b, penalty=norms.blocks(COLUMNS), **options)
    assert theirs.success
    assert_allclose(theirs.x, ours.x, atol=1e-3)
    assert theirs.nit <= 600


def test_a_weighted_plugin_serves_in_a_sum_and_in_a_box(rng):
    A = rng.standard_normal((20, 12))
    b = rng.standard_normal(20)
    labels = np.arange(12) // 3
    options = {"lam": 1.0, "weights": np.array([0, 1, 2, 3.0])[labels], "tol": 1e-7}
    groups = lbfw.penalty("group", groups=labels)
    for other, bounds in ((L1, None), (0 * L1, (-0.1, 0.2))):
        ours = lbfw.solve(A, b, penalty=groups + other, bounds=bounds, **options)
        theirs = lbfw.solve(A, b, penalty=norms.blocks(12) + other, bounds=bounds, **options)
        assert_allclose(theirs.x, ours.x, atol=1e-3)


def test_weights_are_refused_for_a_norm_that_is_not_of_the_sizes():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def shrink(z, out, work, threshold):
        out[:] = z - turn.T @ (turn @ z).clip(-threshold, threshold)

    def value(x, work):
        return abs(turn @ x).sum()

    J = lbfw.Penalty(value, shrink, lambda v, work: abs(turn @ v).max(), shape=2)
    with pytest.raises(ValueError, match="weights has no meaning"):
        lbfw.solve(None, [1.0, 2.0], penalty=J, lam=0.1, weights=[1, 2])


def test_slope_leaves_an_intercept_free_on_a_sparse_matrix(rng):
    A, matrix, clean, noise = regression(rng, "sparse")
    fits = [Lasso(0.02, penalty="slope", tol=1e-7).fit(X, clean + noise + 50) for X in (A, matrix)]
    assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-4)
    assert fits[0].intercept_ == pytest.approx(fits[1].intercept_)


@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.parametrize("option", ["none", "huber", "ridge", "plugin"])
def test_features_far_from_zero_cost_few_steps_beside_an_intercept(option, form, rng):
    centred = rng.standard_normal((300, 900))
    b = centred[:, 1:6].sum(axis=1) + 0.1 * rng.standard_normal(300)
    centred[:, 0] = 1
    far = centred + 1e3 * (np.arange(900) > 0)
    options = {
        "huber": {"loss": lbfw.loss("huber", delta=0.2)},
        "ridge": {"penalty": L1 + 0.1 * lbfw.penalty("ridge")},
        "plugin": {"penalty": norms.blocks(900, 1)},
    }.get(option, {})
    options |= {"lam": 4.0, "weights": np.arange(900) > 0}
    near = lbfw.solve(centred, b, **options)
    A = far if form == "dense" else scipy.sparse.linalg.aslinearoperator(far)
    result = lbfw.solve(A, b, **options)
    assert_allclose(result.x[1:], near.x[1:], atol=1e-3)
    assert result.nit <= 150


@FORMS
@pytest.mark.parametrize("fit", ["lam", "noise_norm"])
@pytest.mark.parametrize("other", ["ridge", "box"])
def test_groups_keep_their_working_set_beside_a_ridge_or_in_a_box(other, fit, form, rng):
    A, matrix, clean, noise = regression(rng, form)
    b, options = fit_of(fit, clean, noise * (1 if other == "ridge" else 10))
    parts = [Part("norms", 1.0, LABELS)]
    if other == "ridge":
        result = lbfw.solve(A, b, penalty=GROUPS + 0.1 * lbfw.penalty("ridge"), **options)
        judge = Convex(matrix, b, [*parts, Part("ridge", 0.1)], options)
    else:
        result = lbfw.solve(A, b, penalty=GROUPS, bounds=(-0.01, 1.8), **options)
        judge = Convex(matrix, b, parts, options, lower=-0.01, upper=1.8)
    judge.assert_proven(result, 1e-4)
    assert result.nit <= 250


@FORMS
@pytest.mark.parametrize(("upper", "most_steps"), [(10.0, 80), (1.5, 5000)])
@pytest.mark.parametrize("of_groups", [0.0, 0.1])
def test_a_guess_on_exact_data_keeps_to_its_box(of_groups, upper, most_steps, form, rng):
    A, matrix, b, _ = regression(rng, form)
    penalty = L1 + 0.01 * lbfw.penalty("ridge")
    parts = [Part("l1", 1.0), Part("ridge", 0.01)]
    if of_groups:
        penalty += of_groups * GROUPS
        parts.append(Part("norms", of_groups, LABELS))
    result = lbfw.solve(A, b, penalty=penalty, bounds=(-1, upper))
    Convex(matrix, b, parts, {}, lower=-1.0, upper=upper).assert_proven(result, 1e-4)
    assert result.nit <= most_steps
