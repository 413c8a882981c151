"""Batches, paths and tall matrices on the normal equations."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import lbfw
from asv_benchmarks.benchmarks import instruments, pixels
from asv_benchmarks.benchmarks.families import as_matrix, spikes
from asv_benchmarks.schedule import alone
from lbfw._methods.working_set import dense
from lbfw._proof.block import products_at
from tests import block_sweep
from tests.block_sweep import together
from tests.judges import assert_closest_fit, assert_proven


@pytest.fixture
def noisy(rng):
    A = rng.standard_normal((30, 50))
    X = np.column_stack([spikes(rng, 50, 4) for _ in range(40)])
    return A, A @ X + 0.02 * rng.standard_normal((30, 40))


@pytest.fixture
def decays(rng):
    rows, B = instruments.decays(rng, 24)
    return lbfw.operator("dft", shape=512, inverse=True, rows=rows), B


def correlated(rng, m, n):
    A = scipy.signal.lfilter([1], [1, -0.95], rng.standard_normal((m, n)))
    return A, A @ spikes(rng, n, n // 5) + rng.standard_normal(m)


@pytest.mark.parametrize("seed", [*range(40), 112, 560])  # the last two fit exactly
def test_random_blocks_have_no_false_success(seed):
    outcomes = block_sweep.outcomes(seed)
    assert "ERROR" not in outcomes


@pytest.mark.parametrize("seed", [*range(60), 1088, 3011])
def test_random_blocks_with_options_have_no_false_success(seed):
    assert "ERROR" not in block_sweep.outcomes_with_options(seed)


@pytest.mark.parametrize("seed", range(12))
def test_random_blocks_with_constraints_have_no_false_success(seed):
    assert "ERROR" not in block_sweep.outcomes_with_options(seed, has_rows=True)


L1 = lbfw.penalty("l1")
GROUPS = lbfw.penalty("group", groups=np.arange(50) // 5)
OPTIONS = {
    "idle bounds": {"bounds": (-100, 100)},
    "active bounds": {"bounds": (-0.25, 0.5)},
    "bounds without zero": {"bounds": (0.0625, 0.5)},
    "sample weights": {"sample_weight": 1e3 * (np.arange(30) % 4)},
    "free columns": {"weights": np.arange(50) % 25},
    "held columns": {"weights": np.where(np.arange(50) % 25, 1, np.inf)},
    "elastic net": {"penalty": L1 + 3 * lbfw.penalty("ridge"), "nonneg": True},
    "groups": {"penalty": 10 * GROUPS},
    "a free group": {"penalty": 10 * GROUPS, "weights": np.arange(10).clip(0, 1)},
    "sparse groups": {"penalty": 3 * L1 + GROUPS},
    "slight groups": {"penalty": 3 * L1 + 1e-6 * GROUPS},
    "huber": {"loss": lbfw.loss("huber", delta=0.05), "sample_weight": 1 + np.arange(30) % 2},
}


def watched(A, b, **options):
    """Solve by the general methods, since a block has no steps to show."""
    return lbfw.solve(A, b, callback=lambda state: False, **options)


def assert_alike(result, other):
    assert (result.x.dtype, result.y.dtype) == (other.x.dtype, other.y.dtype)
    assert norm(result.x - other.x) <= 0.02 * norm(other.x)
    assert norm(result.y - other.y) <= 0.05 * norm(other.y)
    assert result.lam == pytest.approx(other.lam, rel=0.01)
    assert (result.p is None) == (other.p is None)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_stays_in_the_block(name, dtype, noisy):
    A, B = (each.astype(dtype) for each in noisy)
    B[:, 7] = 0
    B[:, 8] *= 1e-3
    B[3, ::2] += 5 * (name == "huber")
    options = OPTIONS[name] | {"lam": 0.3, "tol": 1e-3}
    batch = lbfw.solve_many(A, B, **options)
    assert together(batch).mean() > 0.9
    for j in (0, 1, 8):
        assert_alike(batch[j], watched(A, B[:, j], **options | {"tol": 1e-4}))
        assert lbfw.solve(A, B[:, j], warm_start=batch[j], **options).nit == 0


@pytest.mark.parametrize("name", ["active bounds", "sample weights", "free columns"])
def test_a_noise_norm_with_options(name, noisy):
    A, B = noisy
    options = OPTIONS[name] | {"noise_norm": 30.0 if name == "sample weights" else 2.0}
    batch = lbfw.solve_many(A, B / 2, **options)
    assert together(batch).mean() > 0.9
    other = watched(A, B[:, 0] / 2, **options)
    assert_alike(batch[0], other)
    assert batch.residual_norm[0] == pytest.approx(other.residual_norm, rel=1e-3)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_lam_is_still_chosen_with_each_option(name, noisy):
    with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
        batch = lbfw.solve_many(noisy[0], noisy[1][:, :2], lam="auto", tol=1e-2, **OPTIONS[name])
    assert batch.success.all()


@pytest.mark.parametrize("kind", ["joint", "complex groups", "complex and free", "operator"])
def test_other_shapes_of_groups(kind, noisy):
    A, B = noisy
    options = {"lam": 3.0, "penalty": GROUPS, "sample_weight": 1 + np.arange(30) % 2}
    if kind == "joint":
        B = B.reshape(30, 2, 20)
        options = {"lam": 3.0, "penalty": "joint"}
    elif kind == "operator":
        A = lbfw.operator("dct", shape=50, rows=np.arange(30))
    else:
        A, B = A * np.exp(1j * np.arange(50)), B + 1j * B[::-1]
    if kind == "complex and free":
        options = {"lam": 10.0, "weights": np.arange(50).clip(0, 1)}
    batch = lbfw.solve_many(A, B, **options)
    assert together(batch).all()
    assert_alike(batch[0], watched(A, B[..., 0], **options))


def on_simplex(A, b):
    """Lawson and Hanson's reduction to one non-negative problem."""
    rows = np.vstack([A - b[:, None], np.ones(A.shape[1])])
    z = scipy.optimize.nnls(rows, np.eye(len(rows))[-1], maxiter=10_000)[0]
    return z / z.sum()


def assert_all_certified(A, B, batch, lam, options):
    """Each column is a block's, and passes the general certificate."""
    assert together(batch).all()
    options = {"penalty": None, "tol": 1e-4} | options
    case = block_sweep.Case(A, B, "lam" if lam else "closest", np.full(len(batch), lam), options)
    for j in range(len(batch)):
        assert block_sweep.general_proof(case, j, batch[j]).error <= 1e-4


@pytest.mark.parametrize("lam", [0, 1.0, 1e4])
@pytest.mark.parametrize(("dtype", "unit"), [(float, 1), (float, 1e-9), (np.float32, 1e4)])
@pytest.mark.parametrize("materials", [4, 150])
def test_shares_with_a_sum_of_one(materials, dtype, unit, lam, rng):
    A, B, _ = pixels.unmixing(rng, 8, bands=100, materials=materials)
    expected = np.array([on_simplex(A, b) for b in B.T])
    A, B = (unit * A).astype(dtype), (unit * B).astype(dtype)
    options = {"nonneg": True, "constraints": LinearConstraint(np.full(materials, 100), 100, 100)}
    batch = lbfw.solve_many(A, B, lam=lam * unit**2, **options)
    assert_all_certified(A, B, batch, lam * unit**2, options)
    assert_allclose(batch.x.sum(axis=0, dtype=float), 1, atol=2 * np.finfo(dtype).eps, rtol=0)
    assert_allclose(batch.x.T, expected, atol=1e-7 if dtype is float else 1e-4)


@pytest.mark.parametrize("lam", [0, 0.1])
@pytest.mark.parametrize("kind", ["vertices", "shade", "at most one", "little noise"])
def test_awkward_mixtures_stay_in_the_block(kind, lam, rng):
    A = rng.random((40, 6))
    X = rng.dirichlet(np.ones(6), 12).T
    options = {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(6), 1, 1)}
    if kind == "vertices":
        X = 1.05 * np.tile(np.eye(6), 2)
    elif kind == "shade":
        A[:, 0] = 0
        options["bounds"] = (-np.inf, np.inf)
    elif kind == "at most one":
        X *= np.linspace(0, 2, 12)
        options["constraints"] = LinearConstraint(np.ones(6), ub=1)
    B = A @ X + (5e-4 if kind == "little noise" else 1e-2) * rng.standard_normal((40, 12))
    batch = lbfw.solve_many(A, B, lam=lam, **options)
    assert_all_certified(A, B, batch, lam, options)
    if kind == "at most one":
        assert_array_equal(np.sign(batch.p[0]), X.sum(axis=0) > 1)


@pytest.mark.parametrize("lam", [0, 3e4])
def test_one_small_problem_under_constraints_is_a_block(lam, rng, monkeypatch):
    A, B, _ = pixels.unmixing(rng, 1, bands=40, materials=6)
    A, b = 1e3 * A, 1e3 * B[:, 0]
    options = {"lam": lam, "nonneg": True, "constraints": LinearConstraint(np.full(6, 9), 9, 9)}
    other = watched(A, b, tol=1e-6, **options)
    monkeypatch.setattr("lbfw._api.solve.search", None)
    monkeypatch.setattr("lbfw._api.solve.least_loss", None)
    result = lbfw.solve(A, b, **options)
    assert_alike(result, other)
    assert_allclose(result.p, other.p, rtol=1e-3)
    assert result.history["residual_norm"][-1] == pytest.approx(result.residual_norm)


def test_a_block_proves_nothing_under_constraints_that_no_x_meets(noisy):
    options = {"nonneg": True, "constraints": LinearConstraint(np.ones(50), -1e-3, -1e-3)}
    with pytest.warns(lbfw.ConvergenceWarning):
        batch = lbfw.solve_many(noisy[0], noisy[1][:, :2], lam=0.1, **options)
    assert (batch.status == lbfw.Status.INFEASIBLE).all()


@pytest.mark.parametrize("lam", [1.0, 1e5])
def test_a_large_lam_does_not_loosen_a_blocks_proof(lam, rng, monkeypatch):
    """Each x is moved along the simplex, where its penalty stays as it is."""

    def moved(problems, A, x, *others):
        x[:, :2] += np.outer(x.sum(axis=1), [0.03, -0.03])
        return products_at(problems, A, x, *others)

    A = rng.random((40, 4))
    B = A @ rng.dirichlet(np.full(4, 20), 4).T + 0.01 * rng.standard_normal((40, 4))
    options = {"lam": lam, "nonneg": True, "constraints": LinearConstraint(np.ones(4), 1, 1)}
    assert together(lbfw.solve_many(A, B, **options)).all()
    monkeypatch.setattr("lbfw._schedule.block.products_at", moved)
    assert not together(lbfw.solve_many(A, B, **options)).any()


def test_a_compositional_path_with_an_intercept_is_a_block(rng):
    X = np.column_stack([3 + rng.standard_normal((30, 50)), np.ones(30)])
    b = X[:, 0] - X[:, 1] + 5 + 0.1 * rng.standard_normal(30)
    weights = np.append(np.ones(50), 0)
    options = {"weights": weights, "constraints": LinearConstraint(weights, 0, 0)}
    found = lbfw.path(X, b, 10, **options)
    assert together(found).all()
    assert not found.x[:50, 0].any()
    assert_allclose(weights @ found.x, 0, atol=1e-14)
    assert_alike(found[5], watched(X, b, lam=found.lam[5], **options))


@pytest.mark.parametrize("lam", [0, 1e-3])
def test_four_unknowns_in_a_box(lam, rng):
    A = rng.random((32, 4))
    B = A @ rng.uniform(-0.5, 1.5, (4, 100)) + 0.01 * rng.standard_normal((32, 100))
    batch = lbfw.solve_many(A, B, lam=lam, bounds=(0, 1))
    assert together(batch).all()
    fits = [scipy.optimize.lsq_linear(A, b, (0, 1), "bvls").x for b in B.T]
    assert_allclose(batch.x.T, fits, atol=1e-10 + 2 * lam)


@pytest.mark.parametrize("bounds", [(0, None), (0, 1)])
def test_a_fit_with_little_noise_is_polished(bounds, rng):
    A = rng.random((224, 50))
    B = A @ rng.random((50, 20)).round() + 0.01 * rng.standard_normal((224, 20))
    assert together(lbfw.solve_many(A, B, lam=0, bounds=bounds)).all()


def test_a_block_tests_a_plugins_conjugate(noisy):
    def value(r, out, b):
        out[:] = r * r / 2

    def prox(r, out, steps, b):
        out[:] = r / (1 + steps)

    def too_low(q, out, b):
        out[:] = (1 - 1e-5) * q * q / 2

    def slope(r, out, b):
        out[:] = r

    with pytest.warns(lbfw.ConvergenceWarning, match="disagree"):
        batch = lbfw.solve_many(*noisy, lam=3.0, loss=lbfw.Loss(value, prox, too_low, slope=slope))
    assert not batch.success.any()


@pytest.mark.parametrize("fit", [{"lam": 0}, {"lam": 0.01}, {"noise_norm": 1.0}])
@pytest.mark.parametrize(
    "options", [{"nonneg": True}, {"bounds": (-1, 1), "sample_weight": 5 * (np.arange(40) % 3)}]
)
def test_one_small_problem_is_a_block_with_a_whole_result(fit, options, rng):
    A = rng.random((40, 6))
    b = A @ [0, 0.5, 0, 0.9, 0, 0.2] + 0.01 * rng.standard_normal(40)
    result = lbfw.solve(A, b, **fit, **options)
    other = watched(A, b, **fit, **options)
    assert_alike(result, other)
    assert result.message.split("(")[0] == other.message.split("(")[0]
    assert (result.n_matvec, result.n_rmatvec) == (1, 2)
    assert result.history["nit"].tolist() == [*range(1, result.nit + 1)]
    assert result.history["gap"][-1] == result.gap
    assert result.residual_norm == pytest.approx(other.residual_norm, rel=1e-3)


@pytest.mark.parametrize("name", ["active bounds", "elastic net", "groups"])
def test_the_history_of_a_block_of_one_leads_to_its_residual(name, noisy):
    options = OPTIONS[name] | {"lam": 0.3, "bounds": (-0.25, 0.5) if name != "groups" else None}
    result = lbfw.solve(noisy[0], noisy[1][:, 0], **options)
    norms = result.history["residual_norm"]
    assert norms[0] > norms[-1] == result.residual_norm
    assert norms[-2] == pytest.approx(norms[-1], rel=0.05)


@pytest.mark.parametrize("fit", [{"lam": 0.3}, {"noise_norm": 0.15}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
def test_a_block_reports_what_solve_does(fit, dtype, noisy):
    A, B = noisy
    B = (B * (1 + 1j) if np.dtype(dtype).kind == "c" else B).astype(dtype)
    A = A.astype(B.real.dtype)
    before = A.copy(), B.copy()
    batch = lbfw.solve_many(A, B, tol=1e-3, **fit)
    assert together(batch).all()
    assert_array_equal(A, before[0])
    assert_array_equal(B, before[1])
    for j in range(0, 40, 8):
        one = lbfw.solve(A, B[:, j], tol=1e-5, **fit)
        assert_proven(A, B[:, j], batch[j], 1e-3, **fit)
        assert batch[j].x.dtype == batch[j].y.dtype == one.x.dtype
        assert norm(batch[j].x - one.x) < 0.02 * norm(one.x)
        assert norm(batch[j].y - one.y) < 0.05 * norm(one.y)
        assert batch.lam[j] == pytest.approx(one.lam, rel=0.05)
        assert batch.residual_norm[j] == pytest.approx(norm(A @ batch[j].x - B[:, j]), rel=1e-4)
    assert_array_equal(pickle.loads(pickle.dumps(batch)).message, batch.message)


@pytest.mark.parametrize("family", [pixels.relaxometry, pixels.unmixing])
def test_non_negative_least_squares_is_scipys(family, rng):
    A, B, _ = family(rng, 100)
    batch = lbfw.solve_many(A, B, lam=0, nonneg=True)
    assert together(batch).all()
    for b, column in zip(B.T, batch, strict=True):
        assert_closest_fit(A, b, column, 1e-4, nonneg=True)
        assert column.residual_norm == pytest.approx(scipy.optimize.nnls(A, b)[1], rel=1e-8)
        assert column.lam == 0


def test_among_equally_close_fits_a_block_leaves_the_least_penalty(rng):
    A = np.array([[1.0, 0, 0.8], [0, 1, 0.8], [0, 0, 0]])
    B = np.array([[2.0], [1], [1]]) * rng.uniform(1, 2, 10)
    batch = lbfw.solve_many(A, B, lam=0, nonneg=True)
    assert_allclose(batch.x / B[1], np.tile([[1], [0], [1.25]], 10), atol=1e-3)


def test_data_that_can_be_fitted_exactly_get_the_exact_problems_answer(easy):
    A, b, x = easy
    batch = lbfw.solve_many(A, np.tile(b[:, None], 4), lam=0)
    assert_allclose(batch.x, np.tile(x[:, None], 4), atol=1e-3)


@pytest.mark.parametrize("fit", [{"lam": 1e3}, {"noise_norm": 1e3}, {"lam": 0, "nonneg": True}])
def test_answers_of_zero_stay_in_the_block(fit, noisy):
    A = np.abs(noisy[0])
    B = -np.abs(noisy[1])
    B[:, 3] = 0
    batch = lbfw.solve_many(A, B, **fit)
    assert together(batch).all()
    assert not batch.x.any()
    for j in (2, 3):
        one = lbfw.solve(A, B[:, j], **fit)
        assert_allclose(batch[j].y, one.y)
        assert one.message.startswith(batch.message[j])


def test_a_bad_or_extreme_column_costs_no_other_in_its_block(noisy):
    A, B = noisy
    lams = np.full(40, 0.3)
    B[2, 5] = np.nan
    lams[6:8] = -1, np.nan
    for j, scale in ((8, 1e200), (9, 1e-200)):
        B[:, j] *= scale
        lams[j] *= scale
    with pytest.warns(lbfw.ConvergenceWarning, match="without success: 5, 6, 7"):
        batch = lbfw.solve_many(A, B, lam=lams)
    assert np.flatnonzero(~together(batch)).tolist() == [5, 6, 7, 8, 9]
    assert np.isnan(batch.x[:, 5:8]).all()
    assert np.isnan(batch.residual_norm[5:8]).all()
    assert_allclose(batch.x[:, 8] / 1e200, lbfw.solve(A, B[:, 8] / 1e200, lam=0.3).x, atol=1e-3)


def test_limits_and_callbacks_hold_for_each_column(noisy):
    with pytest.warns(lbfw.ConvergenceWarning):
        limited = lbfw.solve_many(*noisy, lam=0.01, max_iter=2)
    assert limited.nit.max() == 2
    assert set(limited.status) == {lbfw.Status.MAX_ITER}
    seen = []
    watched = lbfw.solve_many(*noisy, lam=0.3, callback=seen.append)
    assert len(seen) == watched.nit.sum() > 0


def test_a_warm_start_of_the_wrong_shape_is_refused_at_once(noisy):
    with pytest.raises(ValueError, match="warm_start has shape"):
        lbfw.solve_many(*noisy, lam=0.3, warm_start=np.zeros((7, 40)))


def test_the_executor_changes_no_digit(rng):
    A, B, _ = pixels.patches(rng, 300)
    with ThreadPoolExecutor(3) as pool:
        shared = lbfw.solve_many(A, B, pool, lam=0.05)
    assert_array_equal(shared.x, lbfw.solve_many(A, B, lam=0.05).x)


@pytest.mark.parametrize("fit", [{"lam": 0.05}, {"lam": 0.004}, {"noise_norm": 0.5}])
def test_complex_spectra(fit, decays):
    A, B = decays
    batch = lbfw.solve_many(A, B, tol=1e-2, **fit)
    assert together(batch).all()
    assert batch.nit.max() < 400
    for j in range(0, 24, 6):
        assert_proven(as_matrix(A), B[:, j], batch[j], 1e-2, **fit)


@pytest.mark.parametrize("data", ["noisy", "decays"])
def test_each_column_chooses_the_lam_that_solve_would(data, request):
    A, B = request.getfixturevalue(data)
    B[:, 1] = 0
    batch = lbfw.solve_many(A, B, lam="auto", tol=1e-2)
    assert together(batch).mean() > 0.9
    ratios = [lbfw.solve(A, B[:, j], lam="auto", tol=1e-2).lam / batch.lam[j] for j in range(12)]
    assert np.median(np.abs(np.log(ratios))) < 0.1


def test_a_column_of_noise_is_remarked_on(noisy, rng):
    A = noisy[0]
    B = rng.standard_normal((30, 40))
    with pytest.warns(lbfw.ConvergenceWarning, match="b is noise"):
        batch = lbfw.solve_many(A, B, lam="auto")
    assert not batch.x[:, ["b is noise" in message for message in batch.message]].round(9).any()


@pytest.mark.parametrize("penalty", [None, "tv"])
def test_a_shared_lam_is_the_median_of_the_columns_with_a_signal(penalty, noisy):
    A = noisy[0]
    B = noisy[1][:, :9]
    if penalty:
        B = A @ np.cumsum(lbfw.solve_many(A, B, lam=0.3).x, axis=0) + 0.1 * np.cos(B * 1e3)
    own = lbfw.solve_many(A, B, lam="auto", penalty=penalty)
    shared = lbfw.solve_many(A, np.hstack([B, 0 * B]), lam="shared", penalty=penalty)
    assert_allclose(shared.lam, np.median(own.lam), rtol=1e-6)


def test_a_shared_lam_needs_a_column_that_can_choose(noisy):
    with pytest.raises(ValueError, match=r"lam='shared'.*must be finite"):
        lbfw.solve_many(noisy[0], np.nan * noisy[1], lam="shared")


def test_a_path_on_a_tall_matrix_ends_in_least_squares(rng):
    A, b = correlated(rng, 600, 40)
    lams = [*np.abs(b @ A).max() * np.geomspace(2, 1e-4, 20), 0]
    found = lbfw.path(A, b, lams, tol=1e-6)
    assert together(found).all()
    for j in range(20):
        assert_proven(A, b, found[j], 1e-6, lam=lams[j])
    assert_allclose(found.penalty, np.abs(found.x).sum(axis=0))
    assert_allclose(found.x[:, -1], np.linalg.lstsq(A, b)[0], atol=1e-9)


def test_a_path_goes_on_where_the_normal_equations_give_out(decays):
    A = decays[0]
    b = decays[1][:, 0]
    found = lbfw.path(A, b, lams=60)
    assert together(found)[0]
    assert not together(found)[-1]
    for j in range(0, 60, 7):
        assert_proven(as_matrix(A), b, found[j], 1e-4, lam=found.lam[j])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("form", ["lam", "noise_norm"])
@pytest.mark.parametrize(
    "options", [{"tol": 1e-4}, {"tol": 1e-9}, {"tol": 1e-4, "nonneg": True, "weights": 1.0}]
)
def test_a_tall_correlated_matrix_takes_a_few_rounds(order, form, options, rng):
    A, b = correlated(rng, 1500, 203)
    A = np.asarray(A * 10 ** rng.uniform(-1, 1, 203), order=order)
    if "weights" in options:
        options = options | {"weights": rng.uniform(1, 3, 203)}
    fit = {"lam": 1e-3 * np.abs(b @ A).max()}
    if form == "noise_norm":
        fit = {form: lbfw.solve(A, b, **fit, **options).residual_norm}
    result = alone("normal", A, b, **fit, **options)
    assert_proven(A, b, result, **fit, **options)
    assert result.nit <= 8


def test_a_tall_matrix_with_no_room_for_copies_takes_its_whole_normal_matrix(rng, monkeypatch):
    monkeypatch.setattr(dense, "_LARGE_MATRIX", 0)
    A, b = correlated(rng, 6000, 500)
    lam = 1e-4 * np.abs(b @ A).max()
    result = alone("normal", A, b, lam=lam)
    assert_proven(A, b, result, 1e-4, lam=lam)
    assert np.count_nonzero(result.x) > 0.45 * 500
