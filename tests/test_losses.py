"""Losses, bounds, sample weights and sums of penalties, alone and with every other option."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, Lasso

import lbfw
from asv_benchmarks.benchmarks import losses as cases
from asv_benchmarks.schedule import alone
from tests import loss_sweep, norms
from tests.convex import Convex, Part, logistic
from tests.judges import differences

L1, RIDGE, TV = map(lbfw.penalty, ("l1", "ridge", "tv"))
PLAIN = [Part("l1", 1.0)]
M = 90
N = 60


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_a_slice_of_the_sweep(first):
    outcomes = [loss_sweep.judge(seed) for seed in range(first, first + 25)]
    assert sum(not each.startswith("proven") for each in outcomes) <= 1


@pytest.fixture
def blocks(rng):
    """A positive matrix, and an x with two flat blocks."""
    x = np.zeros(N)
    x[10:15] = 2
    x[40:45] = 1
    return rng.random((M, N)) ** 4, x


def case(name, A, x, rng):
    """Return data, options that include `lam`, and the same problem for the judges."""
    clean = A @ x
    b = clean + 0.05 * rng.standard_normal(M)
    wild = b + 5 * (rng.random(M) < 0.1)
    s = rng.uniform(0.2, 3, M)
    groups = np.arange(N) // 5
    counts = {"background": np.full(M, 0.5)}
    limit = {"upper": np.quantile(b, 0.7)}
    b, options, judged = {
        "l1": (wild, {"loss": "l1"}, {"loss": "l1"}),
        "huber": (
            wild,
            {"loss": lbfw.loss("huber", delta=0.1)},
            {"loss": "huber", "parameters": {"delta": 0.1}},
        ),
        "poisson": (
            rng.poisson(100 * clean + 0.5),
            {"loss": lbfw.loss("poisson", **counts), "nonneg": True},
            {"loss": "poisson", "parameters": {"background": 0.5}, "lower": 0.0},
        ),
        "clipped": (
            b.clip(max=limit["upper"]),
            {"loss": lbfw.loss("clipped", **limit)},
            {"loss": "clipped", "parameters": limit},
        ),
        "bounds": (b, {"bounds": (-0.01, 1.95)}, {"lower": -0.01, "upper": 1.95}),
        "sample_weight": (clean + (b - clean) / s**0.5, {"sample_weight": s}, {"s": s}),
        "elastic net": (b, {"penalty": L1 + RIDGE / 4}, {"parts": [*PLAIN, Part("ridge", 0.25)]}),
        "sparse group": (
            b,
            {"penalty": L1 + lbfw.penalty("group", groups=groups)},
            {"parts": [*PLAIN, Part("norms", 1.0, groups)]},
        ),
        "fused": (
            b,
            {"penalty": L1 + 2 * TV},
            {"parts": [*PLAIN, Part("norms", 2.0, D=differences((N,)))]},
        ),
    }[name]
    fit = {"lam": 0.3}
    return b, options | fit, Convex(A, b, **{"parts": PLAIN, "fit": fit} | judged)


NAMES = "l1", "huber", "poisson", "clipped", "bounds", "sample_weight"
NAMES += "elastic net", "sparse group", "fused"


@pytest.mark.parametrize("name", NAMES)
class TestEveryOption:
    def test_warm_start(self, name, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        kept = b.copy()
        first = lbfw.solve(blocks[0], b, **options)
        convex.assert_proven(first, 1e-4)
        assert lbfw.solve(blocks[0], b, warm_start=first, **options).nit == 0
        convex.assert_proven(lbfw.solve(blocks[0], b, warm_start=first, tol=1e-7, **options), 1e-7)
        convex.assert_proven(lbfw.solve(blocks[0], b, warm_start=-3 * first.x, **options), 1e-4)
        assert_array_equal(b, kept)

    def test_gaps(self, name, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        keep = rng.random(M) < 0.8
        result = lbfw.solve(blocks[0], np.where(keep, b, np.nan), nan_policy="omit", **options)
        assert not result.y[~keep].any()
        convex.A = convex.A[keep]
        convex.b = b[keep]
        convex.s = np.broadcast_to(convex.s, M)[keep]
        convex.assert_proven(result, 1e-4, keep)

    def test_a_callback_sees_each_iterate_and_stops_the_run(self, name, blocks, rng):
        b, options, _ = case(name, *blocks, rng)

        def stop(state):
            assert_allclose(state.residual, b - blocks[0] @ state.x, atol=1e-9 * b.max())
            return state.nit == 3

        with pytest.warns(lbfw.ConvergenceWarning, match="callback"):
            assert lbfw.solve(blocks[0], b, callback=stop, **options).nit == 3

    def test_path(self, name, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        del options["lam"]
        found = lbfw.path(blocks[0], b, 8, **options)
        assert not found.x[:, 0].any()
        assert found.x[:, 1].any()
        for j, lam in enumerate(found.lam):
            convex.fit = {"lam": lam}
            convex.assert_proven(found[j], 1e-4)
            assert found.penalty[j] == pytest.approx(convex.penalty(found.x[:, j]))

    def test_auto(self, name, blocks, rng):
        A, x = blocks
        b, options, convex = case(name, A, x, rng)
        x = x * (100 if name == "poisson" else 1)
        result = lbfw.solve(A, b, **options | {"lam": "auto"})
        convex.fit = {"lam": result.lam}
        convex.assert_proven(result, 1e-4)
        del options["lam"]
        errors = norm(lbfw.path(A, b, 20, **options).x.T - x, axis=1)
        assert norm(result.x - x) < 2 * errors.min()  # 90 rows make a noisy choice

    def test_solve_many(self, name, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        B = np.c_[b, b // 4 if name == "poisson" else b / 300, 0 * b]
        batch = lbfw.solve_many(blocks[0], B, **options | {"lam": [0.3, 1e-3, 0.3]})
        for j, lam in enumerate(batch.lam):
            convex.b = B[:, j]
            convex.fit = {"lam": lam}
            convex.assert_proven(batch[j], 1e-4)

    def test_single_precision(self, name, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        result = lbfw.solve(blocks[0].astype("f"), b.astype("f"), **options)
        assert result.x.dtype == np.float32
        assert (result.x >= convex.lower).all()
        assert (result.x.astype(float) <= convex.upper).all()
        best = lbfw.solve(blocks[0], b, tol=1e-7, **options).x
        assert convex.objective(result.x) - convex.objective(best) < 2e-4 * convex.penalty(best)

    @pytest.mark.parametrize("method", ["owlqn", "pdhg", "multipliers"])
    def test_each_method_alone(self, name, method, blocks, rng):
        b, options, convex = case(name, *blocks, rng)
        result = alone(method, blocks[0], b, **options)
        if method == "owlqn" and name in ("l1", "sparse group", "fused"):
            assert result is None
        else:
            convex.assert_proven(result, 1e-4)
            assert result.nit < {"owlqn": 400, "pdhg": 20_000, "multipliers": 200}[method]


def test_options_reach_other_processes(blocks, rng):
    A, x = blocks
    B = rng.poisson(20 * A @ x + 1, (2, M)).T
    options = {"loss": lbfw.loss("poisson", background=1), "penalty": L1 + TV, "bounds": (0, 50)}
    options |= {"lam": 0.1, "sample_weight": rng.uniform(1, 2, B.shape)}
    with ProcessPoolExecutor(1) as pool:
        batch = lbfw.solve_many(A, B, pool, **options)
    single = lbfw.solve(A, B[:, 1], **options | {"sample_weight": options["sample_weight"][:, 1]})
    assert_allclose(batch.x[:, 1], single.x)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csc_array])
def test_the_elastic_net_and_sample_weights_agree_with_scikit_learn(store, rng):
    A, b, _ = cases.regression(rng, (120, 600))
    s = rng.uniform(0.5, 1.5, 120)
    s /= s.mean()
    theirs = {"fit_intercept": False, "tol": 1e-12, "max_iter": 10**5}
    penalty = 0.7 * L1 + 0.3 * RIDGE
    ours = lbfw.solve(store(A), b, lam=0.05 * 120, penalty=penalty, tol=1e-10).x
    expected = ElasticNet(0.05, l1_ratio=0.7, **theirs).fit(A, b).coef_
    assert_allclose(ours, expected, atol=1e-4)
    assert_array_equal(ours != 0, expected != 0)
    ours = lbfw.solve(store(A), b, lam=0.05 * 120, sample_weight=s, tol=1e-8).x
    assert_allclose(ours, Lasso(0.05, **theirs).fit(A, b, sample_weight=s).coef_, atol=1e-6)


@pytest.mark.parametrize("other", ["ridge", "group", "tv"])
def test_sums_have_exact_zeros(other, rng):
    A = rng.standard_normal((200, 1000))
    x = np.zeros(1000)
    x[100:110] = 2
    x[600:608] = -1
    b = A @ x + 0.1 * rng.standard_normal(200)
    part = lbfw.penalty(other, **{"groups": np.arange(1000) // 10} if other == "group" else {})
    found = lbfw.solve(A, b, lam=10.0, penalty=L1 + (0.01 if other == "ridge" else 1) * part).x
    assert found[x != 0].all()
    assert np.count_nonzero(found) < (60 if other == "ridge" else 30)


def test_penalties_add_and_scale_like_numbers():
    b = np.array([3.0, -1.0, 0.2])
    penalty = sum([np.float64(0.5) * L1, L1 * 0.5, 0 * TV]) + (RIDGE + RIDGE) / 2
    assert repr(penalty) == "<Penalty 0.5 * l1 + 0.5 * l1 + 0.5 * ridge + 0.5 * ridge>"
    revived = pickle.loads(pickle.dumps(penalty))
    assert_allclose(lbfw.solve(None, b, lam=1, penalty=revived, tol=1e-12).x, [1, 0, 0], atol=1e-6)
    twice = lbfw.solve(None, b, lam=0.5, penalty=2 * norms.peak(3), tol=1e-9).x
    assert_allclose(twice, [2, -1, 0.2], atol=1e-4)


def test_weights_go_to_each_part_that_they_fit(rng):
    A = np.c_[rng.standard_normal((40, 19)), np.ones(40)]
    b = A[:, 0] + 1000
    result = lbfw.solve(A, b, lam=1e4, penalty=L1 + RIDGE, weights=np.arange(20) < 19)
    assert_allclose(result.x, np.r_[np.zeros(19), b.mean()])
    labels = np.arange(20) // 5
    weights = np.array([1, 2, 3, 0.0])
    penalty = L1 + lbfw.penalty("group", groups=labels)
    result = lbfw.solve(A, b, lam=5.0, penalty=penalty, weights=weights)
    Convex(A, b, [*PLAIN, Part("norms", weights, labels)], {"lam": 5.0}).assert_proven(result, 1e-4)


def test_terms_of_very_different_scales_and_kinds(rng):
    A = rng.standard_normal((20, 16))
    b = rng.standard_normal(20)
    W = 1e9 * np.fft.fft(np.eye(16))
    penalty = TV + 1e-9 * lbfw.penalty("analysis", operator=W)
    parts = [Part("norms", 1.0, D=differences((16,))), Part("norms", 1e-9, D=W)]
    convex = Convex(A, b, parts, {"lam": 0.1})
    convex.assert_proven(lbfw.solve(A, b, lam=0.1, penalty=penalty), 1e-4)


@pytest.mark.parametrize("as_lists", [False, True])
def test_groups_span_channels(as_lists, rng):
    A = rng.standard_normal((30, 60))
    labels = np.arange(60) // 3
    X = rng.standard_normal((60, 5)) * (labels < 2)[:, None]
    B = A @ X + 0.1 * rng.standard_normal((30, 5))
    penalty = lbfw.penalty("group", groups=np.arange(60).reshape(20, 3) if as_lists else labels)
    weights = rng.uniform(1, 2, 20)
    result = lbfw.solve(A, B, lam=10.0, penalty=penalty, weights=weights)
    assert result.x.shape == (60, 5)
    assert_array_equal(result.x != 0, X != 0)
    parts = [Part("norms", weights, labels.repeat(5))]
    convex = Convex(np.kron(A, np.eye(5)), B.ravel(), parts, {"lam": 10.0})
    convex.assert_proven(result, 1e-4)
    convex.assert_proven(lbfw.solve(A, B, lam=10.0, penalty=penalty, weights=weights[labels]), 1e-4)
    assert lbfw.solve(A, B[:, :1], lam=10.0, penalty=penalty).x.shape == (60,)
    assert lbfw.solve(None, X, lam=1.0, penalty=penalty + L1).x.shape == (60, 5)


class TestNoPenalty:
    @pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-0.1, 0.3), (0.1, 0.2)])
    @pytest.mark.parametrize("penalty", ["l1", "tv", "ridge"])
    def test_it_is_least_squares_within_the_bounds(self, bounds, penalty, rng):
        A = rng.random((30, 8))
        b = rng.standard_normal(30) + 1
        result = lbfw.solve(A, b, lam=0, bounds=bounds, penalty=penalty)
        assert (result.success, result.lam) == (True, 0)
        assert_allclose(result.x, scipy.optimize.lsq_linear(A, b, bounds, "bvls").x, atol=1e-3)
        none = [Part("l1", 0.0)]
        convex = Convex(A, b, none, {"lam": 1.0}, lower=bounds[0], upper=bounds[1])
        assert convex.lower_bound(result.x, result.y, None) > (1 - 1e-4) * convex.cost(result.x)

    def test_of_equal_fits_it_takes_the_least_penalty(self, rng):
        A = rng.standard_normal((30, 4))
        b = rng.standard_normal(30)
        result = lbfw.solve(np.c_[A, 2 * A], b, lam=0)
        assert_allclose(result.x, np.r_[np.zeros(4), np.linalg.lstsq(A, b)[0] / 2], atol=1e-3)

    def test_exact_data_keep_their_answer(self, easy):
        A, b, _ = easy
        for options in ({}, {"loss": "l1"}):
            assert_array_equal(lbfw.solve(A, b, lam=0, **options).x, lbfw.solve(A, b).x)

    def test_another_loss(self, rng):
        b = rng.standard_t(1, 31)
        median = lbfw.solve(np.ones((31, 1)), b, lam=0, loss="l1", tol=1e-7).x
        assert median == pytest.approx(np.median(b), abs=1e-5)
        counts = rng.poisson(7, 31)
        loss = lbfw.loss("poisson", background=2)
        found = lbfw.path(np.ones((31, 1)), counts, [1.0, 0.0], loss=loss)
        assert found.x[0, 1] == pytest.approx(counts.mean() - 2, rel=1e-4)

    def test_decays_that_are_numerically_dependent(self, rng):
        A = np.exp(-np.arange(1, 33)[:, None] / np.geomspace(1, 200, 60))
        b = A[:, 10] + A[:, 35] + 0.01 * rng.standard_normal(32)
        result = lbfw.solve(A, b, lam=0, nonneg=True)
        assert result.residual_norm == pytest.approx(scipy.optimize.nnls(A, b)[1], rel=1e-4)

    def test_a_blur_too_large_to_store(self, rng):
        A = lbfw.operator("blur", shape=(48, 48), width=1.0)
        b = A @ (50 * (rng.random(48 * 48) < 0.01)) + 0.1 * rng.standard_normal(48 * 48)
        result = lbfw.solve(A, b, lam=0, nonneg=True)
        assert (A.H @ result.y).max() <= 1e-11 * norm(result.y)
        assert b @ result.y - norm(result.y) ** 2 / 2 > (1 - 1e-4) * result.residual_norm**2 / 2


@pytest.mark.parametrize("fit", [{}, {"noise_norm": 0.1}])
@pytest.mark.parametrize(
    "options", [{}, {"penalty": "tv"}, {"loss": lbfw.loss("clipped", upper=2)}]
)
def test_bounds_that_allow_no_fit(fit, options, easy):
    A, b, _ = easy
    with pytest.warns(lbfw.ConvergenceWarning, match="no x within the bounds fits b"):
        result = lbfw.solve(A, b, bounds=(-0.01, 0.01), **fit, **options)
    assert result.status is lbfw.Status.INFEASIBLE
    room = 1.02 * result.residual_norm
    assert lbfw.solve(A, b, bounds=(-0.01, 0.01), noise_norm=room, **options).success


@pytest.mark.parametrize("penalty", ["l1", "tv"])
def test_bounds_may_keep_x_from_zero_data(penalty, easy):
    result = lbfw.solve(easy[0], np.zeros(40), lam=1e-3, bounds=(1e-7, 1e30), penalty=penalty)
    assert_allclose(result.x, 1e-7, rtol=1e-3)


@pytest.mark.parametrize(
    "loss", ["l1", lbfw.loss("huber", delta=0.1), lbfw.loss("poisson", background=1)]
)
def test_flat_data_and_flat_answers(loss, rng):
    level = 4.0 if "poisson" in repr(loss) else 5.0
    assert_allclose(lbfw.solve(None, np.full((8, 8), 5.0), lam=1, loss=loss, penalty="tv").x, level)
    b = rng.poisson(9, (8, 8))
    assert np.ptp(lbfw.solve(None, b, lam=100, loss=loss, penalty="tv").x) < 1e-12
    assert lbfw.path(None, b, 3, loss=loss, penalty="tv").penalty[0] < 1e-12


def test_counts_that_nothing_can_explain():
    with pytest.warns(lbfw.ConvergenceWarning, match="loss is finite"):
        lbfw.solve([[1.0, 2.0], [-1.0, 0.0]], [3, 4], lam=1, loss="poisson", nonneg=True)


@pytest.mark.parametrize("background", [0.0, 0.01, 10.0])
def test_stars_need_few_steps_on_any_background(background, rng):
    A, b, _, options = cases.stars(rng, 40, background=background)
    result = lbfw.solve(A, b, max_iter=800, **options)
    judged = {"loss": "poisson", "parameters": {"background": background}, "lower": 0.0}
    convex = Convex(A @ np.eye(b.size), b.ravel(), PLAIN, {"lam": options["lam"]}, **judged)
    convex.assert_proven(result, options["tol"])


@pytest.mark.parametrize("dtype", "fd")
def test_declipping_mends_sound(dtype, rng):
    A, b, sound, options = cases.clipped(cases.notes(rng, 4096), 0.35)
    result = lbfw.solve(A, b.astype(dtype), **options)
    assert norm(A @ result.x - sound) < 0.7 * norm(b - sound)


def test_a_plugin_in_plain_python_takes_labels(rng):
    A = rng.standard_normal((200, 20))
    B = np.sign(A[:, :2] + 0.3 * rng.standard_normal((200, 2)))
    batch = lbfw.solve_many(A, B, loss=logistic(), lam="auto")
    assert batch.x.argmax(axis=0).tolist() == [0, 1]


A = np.ones((3, 2))
B = np.array([1.0, 2.0, 4.0])


@pytest.mark.parametrize(
    ("words", "b", "options"),
    [
        ("exact fit has no meaning with <Loss l1>", B, {"loss": "l1", "lam": None}),
        ("noise_norm has no meaning", B, {"loss": "poisson", "lam": None, "noise_norm": 1}),
        ("negative one, -1", B - 2, {"loss": "poisson"}),
        ("complex b", 1j * B, {"loss": "poisson"}),
        ("complex b", 1j * B, {"loss": lbfw.loss("clipped", upper=1)}),
        ("unknown loss 'hubre'. Did you mean 'huber'", B, {"loss": "hubre"}),
        ("delta", B, {"loss": "huber"}),
        ("loss must be a name", B, {"loss": L1}),
        ("background has shape", B, {"loss": lbfw.loss("poisson", background=[1, 2])}),
        ("crossed.*at least 2 and at most 1, at index 1", B, {"bounds": ([0, 2], 1)}),
        ("and nonneg are crossed", B, {"bounds": (None, -1), "nonneg": True}),
        ("crossed", B, {"bounds": (np.inf, None)}),
        ("upper bound has NaN", B, {"bounds": (0, np.nan)}),
        ("lower bound must be real", B, {"bounds": (1j, 2)}),
        ("lower bound has shape", B, {"bounds": (B, None)}),
        ("a pair", B, {"bounds": 1}),
        ("sample_weight must not be negative", B, {"sample_weight": B - 2}),
        ("sample_weight must be finite", B, {"sample_weight": B * np.inf}),
        ("sample_weight has shape", B, {"sample_weight": [1, 2]}),
        ("zero for every sample", B, {"sample_weight": 0}),
        ("is for 5 entries", B, {"penalty": L1 + lbfw.penalty("tv", shape=5)}),
        ("weights has shape", B, {"penalty": L1 + RIDGE, "weights": B}),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(words, b, options):
    with pytest.raises((TypeError, ValueError), match=words):
        lbfw.solve(A, b, **{"lam": 1.0} | options)


@pytest.mark.parametrize(
    ("words", "mistake"),
    [
        ("delta must be finite and positive", lambda: lbfw.loss("huber", delta=0)),
        ("background must be finite and not negative", lambda: lbfw.loss("poisson", background=-1)),
        ("lower must be below upper", lambda: lbfw.loss("clipped", lower=1, upper=-1)),
        ("needs the limit", lambda: lbfw.loss("clipped")),
        ("factor of a penalty must be finite and at least 0", lambda: -1 * L1),
        ("adds only to another", lambda: L1 + "tv"),
        ("has no shrink", lambda: lbfw.linearized_bregman(A, B, penalty=L1 + RIDGE)),
        ("needs lam", lambda: lbfw.solve_many(A, np.c_[B, B], loss="l1")),
    ],
)
def test_other_mistakes(words, mistake):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()


@pytest.mark.parametrize("seed", [1, 2])
def test_a_finish_that_began_cold_takes_up_a_settled_start(seed):
    """Without that, these take 1,300 steps or more."""
    A, b, _, options = cases.robust(np.random.default_rng(seed), "l1", (200, 1000), 0.05)
    result = lbfw.solve(A, b, **options)
    assert result.success
    assert result.nit < 1000
