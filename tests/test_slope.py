"""The sorted ℓ1 norm, against its definition, Clarabel and the lasso."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from scipy.stats import norm as normal

import lbfw
import lbfw.testing
from lbfw._plugins import discovery, registry
from lbfw_builtin import slope


def by_default(n, q=0.1):
    quantiles = normal.ppf(1 - np.arange(1, n + 1) * q / (2 * n))
    return quantiles / quantiles[0]


FACTORS = {
    "default": by_default,
    "equal": np.ones,
    "linear": lambda n: np.linspace(30, 0.1, n),
    "largest three": lambda n: 1.0 * (np.arange(n) < 3),
}


def falling(x):
    return np.sort(np.abs(x))[::-1]


def vectors(rng, n, dtype):
    dense = rng.standard_normal(n * (1 + (dtype is complex))).view(dtype)
    yield from (dense, dense**3, dense.round(), dense * (rng.random(n) < 0.05), 0 * dense)
    yield from (1e-200 * dense, 1e200 * dense, np.linspace(1, 2, n, dtype=dtype))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("n", [1, 33, 700])
def test_the_functions_equal_those_that_sort_everything(n, name, dtype, rng):
    factors = FACTORS[name](n)
    work = np.empty(n, dtype)
    for z in vectors(rng, n, dtype):
        sizes = falling(z)
        clearing = (sizes.cumsum() / factors.cumsum()).max()
        assert_allclose(slope.value(z, work, factors), sizes @ factors, rtol=1e-13)
        assert_allclose(slope.dual_norm(z, work, factors), clearing, rtol=1e-13)
        for threshold in clearing * np.array([0, 0.01, 0.5, 0.9, 0.999, 1.001]):
            shrunk = np.empty(n)
            pooled = isotonic_regression(sizes - threshold * factors, increasing=False).x
            shrunk[np.argsort(-np.abs(z))] = pooled.clip(0)
            out = np.full(n, np.nan, dtype)
            slope.shrink(z, out, work, threshold, factors)
            assert_allclose(out, shrunk * np.sign(z), atol=1e-13 * sizes[0])


def test_nan_is_not_passed_over():
    z = np.r_[np.zeros(40), np.nan, 1.0]
    out, work = np.zeros((2, z.size))
    factors = by_default(z.size)
    slope.shrink(z, out, work, 0.1, factors)
    assert np.isnan(
        [slope.value(z, work, factors), slope.dual_norm(z, work, factors), out[40]]
    ).all()


@pytest.mark.parametrize("name", FACTORS)
def test_it_keeps_the_contract(name):
    penalty = lbfw.penalty("slope", shape=(5, 9), factors=FACTORS[name](45))
    assert "dual_norm" in lbfw.testing.check_penalty(penalty)
    assert penalty.compiled


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("fit", [{}, {"lam": 3.0}, {"noise_norm": 1.0}], ids=str)
@pytest.mark.parametrize(
    "parameters", [{}, {"q": 0.6}, {"factors": np.linspace(2, 0, 30)}], ids=len
)
def test_it_agrees_with_clarabel(parameters, fit, dtype, rng):
    A = rng.standard_normal((16, 30 * (1 + (dtype is complex)))).view(dtype)
    b = A[:, :4] @ [2, -2, 2, 1] + 0.2 * rng.standard_normal(16)
    factors = parameters.get("factors", by_default(30, parameters.get("q", 0.1)))
    result = lbfw.solve(A, b, penalty=lbfw.penalty("slope", **parameters), tol=1e-6, **fit)
    assert result.success

    x = cp.Variable(30, complex=dtype is complex)
    drops = -np.diff(factors, append=0)
    penalty = sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))
    ours = falling(result.x) @ factors
    if "lam" in fit:
        problem = cp.Problem(cp.Minimize(penalty + cp.sum_squares(A @ x - b) / (2 * fit["lam"])))
        ours += norm(A @ result.x - b) ** 2 / (2 * fit["lam"])
    else:
        fits = cp.norm(A @ x - b) <= fit["noise_norm"] if fit else A @ x == b
        problem = cp.Problem(cp.Minimize(penalty), [fits])
    assert ours == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)


def test_the_first_entry_comes_in_about_where_the_lassos_does():
    b = np.r_[5.0, np.zeros(99)]
    assert_allclose(lbfw.solve(None, b, penalty="slope", lam=2.0, tol=1e-9).x, 0.6 * b, atol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"q": 0}, "q must be above 0"),
        ({"q": 1}, "under 1"),
        ({"factors": [3, 2]}, "each of 3 entries"),
        ({"factors": [3, 1, 2]}, "must not increase, but do at index 2"),
        ({"factors": [1, 0, -1]}, "at least 0"),
        ({"factors": [0, 0, 0]}, "not all zero"),
        ({"factors": [np.inf, 1, np.nan]}, "finite"),
        ({"factors": [3, 2, 1], "q": 0.2}, "one or the other"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        lbfw.penalty("slope", shape=3, **parameters)


def test_another_plugin_keeps_the_name(monkeypatch):
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    lbfw.register(penalties={"slope": lambda shape: lbfw.Penalty.of_groups(shape, name="theirs")})
    assert "theirs" in lbfw.solve(None, [1.0, 2.0], penalty="slope", lam=0.1).message
    assert "slope" in repr(lbfw.penalty("lbfw:slope", shape=4))
