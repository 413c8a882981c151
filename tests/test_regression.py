"""`intercept` and `standardize`, the losses of regression, and the route that their paths take."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit
from sklearn import linear_model

import lbfw
from lbfw._api import following
from lbfw._plugins import discovery, registry
from lbfw._setup.regression import Route
from tests import regression_sweep

BOTH = {"intercept": True, "standardize": True}
LOG_LINK = lbfw.loss("poisson", link="log")
STORES = np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array


def table(rng, m=80, n=30):
    """Columns in their own units, and a linear predictor of about the size 1."""
    Z = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7) + 0.5 * rng.random((m, 1))
    return (Z + 2 * (np.arange(n) % 2)) * 10 ** rng.uniform(-2, 2, n), Z[:, :3] @ [1, -0.7, 0.5]


def labels(rng, z):
    return 1.0 * (rng.random(z.size) < expit(2 * z))


@pytest.fixture
def only_newton(monkeypatch):
    """Have a path fail if it leaves any λ to the general methods."""
    monkeypatch.setattr(following, "_walk", lambda path, *others: pytest.fail(str(path.failed)))


@pytest.mark.parametrize("seed", [*range(48), 344, 899])  # those two end a hair from x = 0
def test_the_sweep(seed):
    assert regression_sweep.judge(seed).startswith("proven")


@pytest.mark.usefixtures("only_newton")
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("ratio", [1.0, 0.4])
@pytest.mark.parametrize("shape", [(40, 100), (30_000, 40)])
def test_a_path_is_scikit_learns_on_standardised_columns(store, ratio, shape, rng):
    X, z = table(rng, *shape)
    y = 50 + z + rng.standard_normal(z.size)
    penalty = ratio * lbfw.penalty("l1") + (1 - ratio) * lbfw.penalty("ridge")
    given = store(X)
    found = lbfw.path(given, y, 15, penalty=penalty, tol=1e-7 if ratio == 1 else 1e-9, **BOTH)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    settings = {"l1_ratio": ratio, "alphas": found.lam / len(y), "tol": 1e-12, "max_iter": 10**6}
    theirs = linear_model.enet_path(Z, y - y.mean(), **settings)[1]
    assert found.lam[0] == pytest.approx(np.abs(Z.T @ y).max() / ratio)
    assert_allclose(found.x * X.std(axis=0)[:, None], theirs, atol=2e-4)
    assert_allclose(found.intercept, y.mean() - X.mean(axis=0) @ found.x, atol=1e-9)
    assert_allclose(found.y * found.lam, y[:, None] - X @ found.x - found.intercept, atol=1e-4)
    assert_array_equal(sp.csr_array(given).toarray(), X)


@pytest.mark.usefixtures("only_newton")
@pytest.mark.parametrize("store", [*STORES, lambda X: X.astype(np.float32)])
@pytest.mark.parametrize("shape", [(60, 400), (30_000, 40)])
@pytest.mark.parametrize("name", ["logistic", "poisson"])
def test_each_lam_of_a_glm_meets_the_conditions_of_a_minimum(store, shape, name, rng):
    X, z = table(rng, *shape)
    given = store(X)
    X = sp.csr_array(given).toarray().astype(float)
    offset = 0.3 * rng.standard_normal(z.size)
    s = rng.uniform(0.5, 2, z.size)
    y = labels(rng, z) if name == "logistic" else rng.poisson(np.exp(z))
    loss = lbfw.loss(name, offset=offset, **{"link": "log"} if name == "poisson" else {})
    found = lbfw.path(given, y, 25, loss=loss, sample_weight=s, **BOTH)
    means = (expit if name == "logistic" else np.exp)(
        X @ found.x + found.intercept + offset[:, None]
    )
    slopes = s[:, None] * (y[:, None] - means) / found.lam
    centred = X - np.average(X, axis=0, weights=s)
    pulls = centred.T @ slopes / np.sqrt(np.average(centred**2, axis=0, weights=s))[:, None]
    assert np.abs(pulls).max() < 1.001
    assert_allclose(pulls[found.x != 0], np.sign(found.x[found.x != 0]), atol=1e-3)
    assert np.abs(slopes.sum(axis=0)).max() < 1e-3
    assert not found.x[:, 0].any()
    assert found.x[:, 1].any()


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_weights_are_repeated_rows_and_gaps_are_left_out(store, rng):
    X, z = table(rng)
    y = labels(rng, z)
    counts = rng.integers(0, 4, len(y))
    options = {"loss": "logistic", "tol": 1e-8, **BOTH}
    repeated = lbfw.path(store(X.repeat(counts, axis=0)), y.repeat(counts), 6, **options)
    y[counts == 0] = np.nan
    weighted = lbfw.path(store(X), y, 6, sample_weight=counts, **options)
    assert_allclose(weighted.lam, repeated.lam)
    assert_allclose(
        X @ weighted.x + weighted.intercept, X @ repeated.x + repeated.intercept, atol=1e-4
    )
    assert not weighted.y[counts == 0].any()


def test_a_row_that_is_left_out_may_hold_anything(rng):
    X, z = table(rng)
    expected = lbfw.path(X[1:], z[1:], 5, **BOTH)
    X[0] = z[0] = np.nan
    found = lbfw.path(X, z, 5, nan_policy="omit", **BOTH)
    assert_allclose(found.x, expected.x, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("loss", [None, "logistic"])
def test_offsets_units_and_constant_columns_change_nothing(store, loss, rng):
    X, z = table(rng)
    y = labels(rng, z)
    plain = lbfw.path(X, y, 6, loss=loss, tol=1e-7, **BOTH)
    other = np.c_[1e6 * (X + 1e4 * X.std(axis=0)), np.full(len(y), 0.1), 0 * y]
    found = lbfw.path(store(other), y, 6, loss=loss, tol=1e-7, **BOTH)
    assert not found.x[-2:].any()
    assert_allclose(other @ found.x + found.intercept, X @ plain.x + plain.intercept, atol=1e-3)


@pytest.mark.parametrize("free", [0, 2])
def test_data_that_cost_nothing_to_fit_give_a_path_of_zeros(free, rng):
    X, _ = table(rng)
    y = 0.1 + X[:, :free].sum(axis=1)
    found = lbfw.path(X, y, 3, weights=1.0 * (np.arange(30) >= free), **BOTH)
    assert not found.x[free:].any()
    assert_allclose(found.intercept, 0.1)


@pytest.mark.parametrize("loss", ["logistic", LOG_LINK])
def test_zero_is_proven_where_most_of_b_is_zero(loss, rng):
    X = rng.standard_normal((50, 6))
    result = lbfw.solve(X, np.arange(50) < 10, loss=loss, lam=100.0, bounds=(-1, 1))
    assert result.success
    assert not result.x.any()


def test_both_kinds_of_label_give_one_answer(rng):
    X, z = table(rng)
    y = labels(rng, z)
    options = {"loss": "logistic", "lam": 3.0, "tol": 1e-9, **BOTH}
    first, *others = (lbfw.solve(X, each, **options) for each in (y, 2 * y - 1, y > 0))
    for result in others:
        assert_allclose(
            np.r_[result.x, result.intercept], np.r_[first.x, first.intercept], atol=1e-5
        )


FORMS = {
    "exact": {},
    "noise_norm": {"noise_norm": 1.0},
    "lam": {"lam": 2.0},
    "max_penalty": {"max_penalty": 1.0},
}


@pytest.mark.parametrize("store", [np.array, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_solve_takes_an_intercept(store, form, rng):
    X = rng.standard_normal((20, 40)) + 1
    b = X[:, :3] @ [2, -1, 1] + 30 + 0.1 * rng.standard_normal(20)
    result = lbfw.solve(store(X), b, intercept=True, tol=1e-7, **FORMS[form])
    x, c = cp.Variable(40), cp.Variable()
    r = b - X @ x - c
    goal, *limits = {
        "exact": (cp.norm1(x), r == 0),
        "noise_norm": (cp.norm1(x), cp.norm(r) <= 1),
        "lam": (cp.sum_squares(r) / 2 + 2 * cp.norm1(x),),
        "max_penalty": (cp.sum_squares(r), cp.norm1(x) <= 1),
    }[form]
    cp.Problem(cp.Minimize(goal), limits).solve(cp.CLARABEL)
    assert_allclose(np.r_[result.x, result.intercept], np.r_[x.value, c.value], atol=2e-3)
    assert abs(result.y.sum()) < 1e-9 * np.abs(result.y).sum()
    assert result.parts is None


@pytest.mark.parametrize("store", [np.array, sp.csc_array])
def test_bounds_and_constraints_stay_in_the_callers_units(store, rng):
    X, z = table(rng, n=6)
    top = 0.3 / X.std(axis=0)
    total = LinearConstraint(X.std(axis=0), 0.2, 0.2)
    result = lbfw.solve(
        store(X), z, lam=1.0, bounds=(None, top), constraints=total, tol=1e-7, **BOTH
    )
    x, c = cp.Variable(6), cp.Variable()
    goal = cp.sum_squares(z - X @ x - c) / 2 + X.std(axis=0) @ cp.abs(x)
    cp.Problem(cp.Minimize(goal), [x <= top, X.std(axis=0) @ x == 0.2]).solve(cp.CLARABEL)
    assert (result.x <= top).all()
    assert_allclose(result.x * X.std(axis=0), x.value * X.std(axis=0), atol=1e-3)


@pytest.mark.parametrize("store", [np.array, sp.csc_array, aslinearoperator])
def test_each_channel_has_its_own_intercept(store, rng):
    X, z = table(rng, n=8)
    Y = np.c_[z + 5, 2 * z - 9]
    found = lbfw.path(store(X), Y, [8.0, 2.0], penalty="joint", intercept=True, tol=1e-8)
    theirs = linear_model.MultiTaskLasso(2 / len(z), tol=1e-13, max_iter=10**6).fit(X, Y)
    assert found.intercept.shape == (2, 2)
    assert_allclose(X @ found[1].x + found[1].intercept, theirs.predict(X), atol=1e-3)


def test_components_and_the_identity_take_an_intercept():
    b = [2.0, 2.0, 7.0, 2.0]
    result = lbfw.solve({"spikes": lbfw.Component(None)}, b, intercept=True)
    assert list(result.parts) == ["spikes"]
    for each in result, lbfw.solve(None, b, intercept=True):
        assert_allclose(np.r_[each.x, each.intercept], [0, 0, 5, 0, 2], atol=1e-3)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_the_weights_of_a_sum_go_to_the_part_that_takes_them(store, rng):
    X, z = table(rng)
    y = labels(rng, z)
    w = rng.uniform(0.5, 2, 10)
    penalty = lbfw.penalty("l1") + lbfw.penalty("group", groups=np.arange(30) // 3)
    found = lbfw.path(store(X), y, [2.0], penalty=penalty, weights=w, loss="logistic", **BOTH)
    u, c = cp.Variable(30), cp.Variable()
    z = X / X.std(axis=0) @ u + c
    lengths = cp.norm(cp.reshape(u, (10, 3), order="C"), axis=1)
    cp.Problem(cp.Minimize(cp.sum(cp.logistic(z)) - y @ z + 2 * (cp.norm1(u) + w @ lengths))).solve(
        cp.CLARABEL
    )
    assert_allclose(found.x[:, 0] * X.std(axis=0), u.value, atol=1e-2)
    assert found.p.shape == (30, 1)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_an_answer_is_its_own_warm_start(store, rng):
    X, z = table(rng)
    options = {"loss": "logistic", "lam": 1.0, **BOTH}
    y = labels(rng, z)
    cold = lbfw.solve(store(X), y, tol=1e-7, **options)
    assert lbfw.solve(store(X), y, warm_start=cold, **options).nit == 0 < cold.nit


def test_a_callback_sees_the_callers_x_and_the_intercept(rng):
    X, z = table(rng)
    seen = []
    options = {"loss": "logistic", "lam": 1.0, "callback": seen.append, **BOTH}
    result = lbfw.solve(X, labels(rng, z), **options)
    assert_allclose(X @ seen[-1].x + seen[-1].intercept, X @ result.x + result.intercept, atol=0.05)


def test_a_limit_holds_for_each_lam_on_its_own(rng):
    X, z = table(rng)
    y = labels(rng, z)
    assert lbfw.path(X, y, 50, loss="logistic", max_iter=8, **BOTH).success.all()
    for limit in {"max_iter": 1}, {"max_time": 0}:
        with pytest.warns(lbfw.ConvergenceWarning, match="limit"):
            assert np.isfinite(lbfw.path(X, y, 4, loss="logistic", **limit, **BOTH).x).all()


def test_the_intercept_is_stored_and_shown(rng):
    X, z = table(rng)
    found = pickle.loads(pickle.dumps(lbfw.path(X, z + 5, 3, **BOTH)))
    assert found[0].intercept == pytest.approx(z.mean() + 5)
    assert "intercept" in repr(found[0])
    assert lbfw.solve(X, z, lam=1.0).intercept == 0


@pytest.mark.parametrize("mean", [0.2, 1e3, 1e6])
def test_the_log_link_without_a_penalty_is_scikit_learns(mean, rng):
    X, z = table(rng, 200, 4)
    X /= X.std(axis=0)
    y = rng.poisson(mean * np.exp(z / 2))
    result = lbfw.solve(X, y, loss=LOG_LINK, lam=0, intercept=True)
    theirs = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10 * mean).fit(
        X, y
    )
    assert_allclose(
        np.r_[result.x, result.intercept], np.r_[theirs.coef_, theirs.intercept_], atol=1e-5
    )


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_a_quantile_is_that_of_highs(q, rng):
    X, z = table(rng, n=5)
    y = z + rng.standard_normal(z.size)
    result = lbfw.solve(X, y, loss=lbfw.loss("quantile", q=q), lam=2.0, tol=1e-7, **BOTH)
    ones, eye = np.ones((len(y), 1)), np.eye(len(y))
    costs = np.r_[2 * X.std(axis=0), 2 * X.std(axis=0), 0, 0, [q] * len(y), [1 - q] * len(y)]
    least = linprog(costs, A_eq=np.hstack([X, -X, ones, -ones, eye, -eye]), b_eq=y).fun
    r = y - X @ result.x - result.intercept
    assert np.maximum(q * r, (q - 1) * r).sum() + 2 * X.std(axis=0) @ np.abs(
        result.x
    ) == pytest.approx(least)


@pytest.mark.parametrize(
    ("loss", "is_newtons"), [("logistic", True), (lbfw.loss("huber", delta=0.2), False)]
)
def test_one_lam_on_a_sparse_matrix_takes_newtons_method_unless_the_loss_is_even(
    loss, is_newtons, rng, monkeypatch
):
    X, z = table(rng, 60, 100)
    y = labels(rng, z)
    dense = lbfw.solve(X, y, loss=loss, lam=2.0, **BOTH)
    spy = mock.create_autospec(Route.answers, side_effect=Route.answers)
    monkeypatch.setattr(Route, "answers", spy)
    sparse = lbfw.solve(sp.csc_array(X), y, loss=loss, lam=2.0, **BOTH)
    assert spy.called == is_newtons
    assert sparse.objective == pytest.approx(dense.objective, rel=2e-4)


def separable(rng, kind):
    X, z = table(rng, 100, 5)
    if kind == "complete":
        return X, X[:, 0] > np.median(X[:, 0]), "logistic"
    if kind == "wide":
        return rng.standard_normal((20, 50)), rng.random(20) < 0.5, "logistic"
    y = labels(rng, z) if kind == "rare" else rng.poisson(np.exp(z))
    is_rare = (y == 0) & (rng.random(100) < 0.2)
    return np.c_[X, is_rare], y, "logistic" if kind == "rare" else LOG_LINK


@pytest.mark.parametrize("kind", ["complete", "wide", "rare", "zero counts"])
def test_separable_data_have_no_closest_fit_unless_bounds_stop_it(kind, rng):
    X, y, loss = separable(rng, kind)
    with pytest.warns(lbfw.ConvergenceWarning, match="separable.*lam above zero"):
        found = lbfw.path(X, y, [1.0, 0.0], loss=loss, intercept=True)
    assert found.status.tolist() == [lbfw.Status.PROVEN, lbfw.Status.NO_MINIMUM]
    reach = 0.1 / X.std(axis=0)
    assert lbfw.solve(X, y, loss=loss, lam=0, bounds=(-reach, reach), intercept=True).success


X4 = np.array([[0.0, 1], [1, 1], [2, 1], [4, 1]])


@pytest.mark.parametrize(
    ("A", "b", "options", "words"),
    [
        (X4, [1, 1, 1, 1], {"loss": "logistic", "intercept": True}, "only one class"),
        (X4, [0, 0, 0, 0], {"loss": LOG_LINK, "intercept": True}, "no count above zero"),
        (X4, [0, 1, 2, 1], {"loss": "logistic"}, "labels of 0 and 1.* has 0, 1, 2"),
        (X4, [0, 1, -1, 1], {"loss": "logistic"}, "labels of 0 and 1"),
        (X4, [0, 1, -2, 1], {"loss": LOG_LINK}, "negative"),
        (X4, [0, 1, 2, 1], {"standardize": True}, "column 1 of A is constant"),
        (X4 * [np.nan, 1], [0, 1, 2, 1], BOTH, "A must be finite"),
        (sp.csr_array(X4 * [1, np.nan]), [0, 1, 2, 1], BOTH, r"finite.*\(0, 1\)"),
        (X4 * [1e-170, 1], [0, 1, 2, 1], BOTH, "column 0 of A is too large or too small"),
        (None, [0, 1, 2, 1], BOTH, "standardize needs A as a real array"),
        (X4, [0, 1, 2, 1], {"intercept": 1.5}, "intercept must be True or False"),
    ],
)
def test_a_mistake_is_named(A, b, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lbfw.solve(A, b, lam=1.0, **options)


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("quantile", {"q": 1}, "q must be between 0 and 1"),
        ("poisson", {"link": "logit"}, "link must be"),
        ("poisson", {"offset": 1.0}, "offset with link='log'"),
        ("poisson", {"link": "log", "background": 1.0}, "background goes with"),
        ("logistic", {"offset": np.inf}, "offset must be finite"),
    ],
)
def test_a_wrong_parameter_is_named(name, parameters, words):
    with pytest.raises(ValueError, match=words):
        lbfw.loss(name, **parameters)


@pytest.mark.parametrize("name", ["logistic", "quantile"])
def test_another_packages_loss_keeps_its_name(name, monkeypatch):
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    lbfw.register(losses={name: lambda: lbfw.loss("l1")})
    assert repr(lbfw.loss(name)) == "<Loss l1>"
    assert repr(lbfw.loss(f"lbfw:{name}")) == f"<Loss {name}>"
