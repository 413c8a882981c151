"""`path` against `solve`, and against the conditions for a minimum."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw


@pytest.fixture
def noisy(easy, rng):
    return easy[0], easy[1] + 0.1 * rng.standard_normal(40)


def test_each_column_is_a_minimiser(noisy):
    A, b = noisy
    found = lbfw.path(A, b, tol=1e-8)
    assert found.success.all()
    assert_allclose(found.lam, np.abs(A.T @ b).max() * np.geomspace(1, 1e-3, 100))
    assert not found.x[:, 0].any()
    correlations = A.T @ (b[:, None] - A @ found.x) / found.lam
    assert np.abs(correlations).max() <= 1 + 1e-4
    assert_allclose((correlations * found.x).sum(axis=0), found.penalty, rtol=1e-4)
    assert_allclose(found.penalty, np.abs(found.x).sum(axis=0))


def test_warm_starts_save_steps(noisy):
    found = lbfw.path(*noisy, 30)
    assert found.nit.sum() < 0.7 * sum(lbfw.solve(*noisy, lam=lam).nit for lam in found.lam)


@pytest.mark.parametrize(
    "options",
    [
        {"nonneg": True},
        {"weights": 1e3 * np.arange(100)},
        {"penalty": lbfw.penalty("group", groups=np.arange(100) // 4)},
        {"penalty": "tv"},
    ],
    ids=["nonneg", "weights", "group", "tv"],
)
def test_options_mean_what_they_do_to_solve(options, noisy):
    found = lbfw.path(*noisy, 4, tol=1e-7, **options)
    for j, lam in enumerate(found.lam):
        single = lbfw.solve(*noisy, lam=lam, tol=1e-7, **options)
        assert_allclose(found.x[:, j], single.x, atol=2e-3)


def test_the_penalty_includes_the_weights_in_any_units(noisy):
    A, b = noisy
    weights = 1e3 * np.arange(1, 101)
    found = lbfw.path(1e-9 * A, 1e5 * b, 4, weights=weights)
    assert_allclose(found.penalty, weights @ np.abs(found.x))


def test_given_values_are_taken_from_the_largest_down(noisy):
    lams = np.array([0.1, 5.0, 1.0])
    assert lbfw.path(*noisy, lams).lam.tolist() == [5.0, 1.0, 0.1]
    assert_array_equal(lams, [0.1, 5.0, 1.0])


def test_one_warning_for_all_that_is_unproven(noisy):
    with pytest.warns(lbfw.ConvergenceWarning) as caught:
        found = lbfw.path(*noisy, 5, max_iter=1)
    assert len(caught) == 1
    assert found.success.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("lams", [0, [], [[1.0]], [1.0, -1.0], [np.nan], [1j], "auto"], ids=repr)
def test_bad_values(lams, noisy):
    with pytest.raises((TypeError, ValueError), match="lams"):
        lbfw.path(*noisy, lams)


def test_the_plot(noisy):
    found = lbfw.path(*noisy, 10)
    figure = found.plot()
    coefficients, trade_off = figure.axes
    assert len(coefficients.lines) == found.x.any(axis=1).sum()
    assert_array_equal(trade_off.lines[0].get_ydata(), found.residual_norm)
    plt.close(figure)
