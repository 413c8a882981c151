"""``lam="auto"``, `path` and `denoise` on noise and rows that could fool them."""

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import lbfw
from asv_benchmarks.benchmarks import measured, noises

op = lbfw.operator


def over_hindsight(x, b, penalty="tv"):
    """Return the error of denoising at the λ chosen over the least of any λ."""
    chosen = lbfw.solve(None, b, lam="auto", penalty=penalty, tol=1e-3)
    found = lbfw.path(None, b, chosen.lam * np.geomspace(8, 1 / 8, 13), penalty=penalty, tol=1e-3)
    errors = [norm(each - x.ravel()) for each in (chosen.x, *found.x.T)]
    return errors[0] / min(errors)


@pytest.mark.parametrize("deviation", [0.02, 0.3])
@pytest.mark.parametrize("shape", [(20000,), (64, 64), (16, 16, 16)])
def test_steps_in_white_noise(shape, deviation, rng):
    x = noises.steps(rng, shape, 4)
    assert over_hindsight(x, noises.white(rng, x, deviation)) <= 1.2


def test_a_photograph_with_faint_noise_is_improved(rng):
    x = measured.photograph(rng, 128**2)
    assert over_hindsight(x, noises.white(rng, x, 0.02)) <= 1.1


def test_a_simulation_s_seed_is_not_ours():
    x = noises.steps(np.random.default_rng(5), (64, 64), 2)
    for seed in range(3):
        assert over_hindsight(x, noises.white(np.random.default_rng(seed), x, 0.1)) <= 1.1


def test_a_saturated_part_does_not_hide_the_noise(rng):
    x = noises.steps(rng, (64, 64), 4)
    b = noises.white(rng, x, 0.1)
    x[:24] = b[:24] = 1
    assert over_hindsight(x, b) <= 1.2


def test_colours_and_complex_numbers(rng):
    x = np.stack([noises.steps(rng, (48, 48), 4) for _ in range(3)], axis=-1)
    b = noises.white(rng, x, 0.1)
    assert over_hindsight(x, b, lbfw.penalty("tv", axes=(0, 1))) <= 1.2
    assert over_hindsight(x @ [1, 1j, 0], b @ [1, 1j, 0]) <= 1.2


@pytest.mark.parametrize("shape", [(64, 64), (400,)])
def test_a_clean_picture_is_left_alone(shape, rng):
    x = noises.steps(rng, shape, 4)
    result = lbfw.solve(None, x, lam="auto", penalty="tv")
    assert norm(result.x - x.ravel()) <= 1e-4 * norm(x)


@pytest.mark.parametrize(
    ("spoil", "level"),
    [(noises.correlated, 0.6), (noises.correlated, 1.2), (noises.impulses, 0.25)],
)
@pytest.mark.parametrize("shape", [(4096,), (128, 128)])
def test_noise_that_is_not_white_is_removed(spoil, level, shape, rng):
    x = noises.steps(rng, shape, 4)
    assert over_hindsight(x, spoil(rng, x, level)) <= 1.3


@pytest.mark.parametrize(("spoil", "level"), [(noises.correlated, 0.6), (noises.impulses, 0.05)])
def test_a_flat_picture_may_get_its_shape_from_the_penalty(spoil, level, rng):
    b = spoil(rng, noises.steps(rng, (48, 64), 4), level)
    options = {"lam": "auto", "penalty": lbfw.penalty("tv", shape=b.shape), "tol": 1e-2}
    assert lbfw.solve(None, b.ravel(), **options).lam == lbfw.solve(None, b, **options).lam


@pytest.mark.parametrize("kind", ["blur", "basis"])
def test_noise_that_is_taken_for_signal_is_warned_of(kind, rng):
    x = noises.steps(rng, (64, 64), 2)
    A, penalty = {
        "blur": (op("blur", shape=x.shape, width=1.0, boundary="reflect"), "tv"),
        "basis": (op("dct", shape=x.shape, inverse=True), None),
    }[kind]
    with pytest.warns(lbfw.ConvergenceWarning, match="removed almost nothing.*noise_norm=[5-8]"):
        lbfw.solve(A, noises.correlated(rng, x, 0.6), lam="auto", penalty=penalty, tol=1e-2)
    lbfw.solve(A, noises.white(rng, x, 0.1), lam="auto", penalty=penalty, tol=1e-2)


@pytest.mark.parametrize("shape", [(20000,), (48, 48)])
def test_the_default_path_goes_from_flat_to_faint(shape, rng):
    b = noises.white(rng, noises.steps(rng, shape, 4), 0.3)
    found = lbfw.path(None, b, lams=12, penalty="tv", tol=1e-3)
    assert found.success.all()
    assert found.penalty[0] == 0 < found.penalty[2]
    assert found.residual_norm[-1] < 0.02 * norm(b - b.mean())


def test_so_it_does_for_differences_given_as_a_matrix(rng):
    b = noises.white(rng, noises.steps(rng, (700,), 2), 0.1)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(699, 700))
    found = lbfw.path(None, b, lams=3, penalty=lbfw.penalty("analysis", operator=D))
    assert found.lam[0] == pytest.approx(np.abs(np.cumsum(b - b.mean())).max(), rel=0.01)
    assert np.ptp(found.x[:, 0]) < 1e-9


@pytest.fixture
def noisy(rng):
    A = rng.standard_normal((100, 200))
    return A, A[:, :5].sum(axis=1) + rng.standard_normal(100)


ROWS = {
    "copies": lambda a: np.concatenate([a, a]),
    "negated": lambda a: np.concatenate([a, -a]),
    "zeros": lambda a: np.concatenate([a, 0 * a, 0 * a]),
    "rounding": lambda a: np.concatenate([a, 1e-18 * np.cos(a)]),
}


@pytest.mark.parametrize("more", ROWS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_without_noise_of_their_own_change_nothing(more, dtype, noisy):
    A, b = (each.astype(dtype) for each in noisy)
    longer = ROWS[more](A), ROWS[more](b)
    assert lbfw.denoise(*longer).noise_std == pytest.approx(lbfw.denoise(A, b).noise_std, 0.05)
    plain = lbfw.solve(A, b, lam="auto")
    padded = lbfw.solve(*longer, lam="auto")
    assert norm(padded.x - plain.x) <= 0.02 * norm(plain.x)


def test_a_mask_that_multiplies_is_like_one_that_selects(rng):
    x = rng.standard_normal(4096) * (rng.random(4096) < 0.03)
    mask = rng.random(4096) < 0.3
    dct = op("dct", shape=4096)
    A = op("multiply", shape=4096, values=mask) @ dct
    b = mask * noises.white(rng, dct @ x, 0.02)
    assert lbfw.denoise(A, b).noise_std == pytest.approx(0.02, rel=0.2)
    assert lbfw.solve(A, b, lam="auto").nit <= 2 * lbfw.solve(dct[mask], b[mask], lam="auto").nit


def test_repeats_with_discrete_data_are_no_copies(rng):
    A = np.eye(12).repeat(50, axis=0)
    rates = np.where(np.arange(12) < 3, 0.9, 0.0)
    b = 1.0 * (rng.random(600) < A @ rates)
    assert np.allclose(lbfw.denoise(A, b).x, rates, atol=0.12)


def test_rows_that_mix_others_are_warned_of(noisy, rng):
    mixing = rng.standard_normal((300, 100))
    A, b = (mixing @ each for each in noisy)
    with pytest.warns(lbfw.ConvergenceWarning, match="mixtures of the others"):
        lbfw.solve(A, b, lam="auto")
    with pytest.warns(lbfw.ConvergenceWarning, match="1 of 2 columns.*first in 1.*mixtures"):
        lbfw.solve_many(A, np.c_[b, b], lam=[5.0, "auto"])
    with pytest.warns(lbfw.ConvergenceWarning, match="fit any noise"):
        assert lbfw.denoise(A, b).status is lbfw.Status.POOR_FIT
    exact = A[:, :5].sum(axis=1)
    assert lbfw.denoise(A, exact).success
    assert lbfw.solve(A, exact, lam="auto").success


@pytest.mark.parametrize("noise_std", [0.0, 1e-15, 1e-8])
def test_a_noise_level_near_rounding_on_noisy_data_is_no_success(noise_std, noisy):
    with pytest.warns(lbfw.ConvergenceWarning, match="fit any noise"):
        assert not lbfw.denoise(*noisy, noise_std).success
