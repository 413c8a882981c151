"""A 0-d array or tensor is a number wherever a number is taken."""

import numpy as np
import pytest

import lbfw

M = np.random.default_rng(0).standard_normal((20, 40))
B = M[:, [3, 7]] + M[:, [11, 30]]
b = B[:, 0]
ONES = np.ones(40)


class Tensor:
    """Like PyTorch's with a gradient, it gives up its number, but NumPy cannot read it."""

    ndim = 0
    shape = ()

    def __init__(self, value):
        self.value = value

    def item(self):
        return self.value

    def __float__(self):
        return float(self.value)

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("detach it first")


def product(name, **parameters):
    return lbfw.operator(name, **parameters) @ ONES


def penalised(penalty):
    return lbfw.solve(M, b, lam=0.5, penalty=penalty).x


CALLS = {
    "lam": lambda n: lbfw.solve(M, b, lam=n(0.5), tol=n(0.125), max_iter=n(900), max_time=n(99)).x,
    "noise_norm": lambda n: lbfw.solve(M, b, noise_norm=n(0.5)).x,
    "bounds": lambda n: lbfw.solve(M, b, lam=0.5, bounds=(n(0), n(0.5)), weights=n(2.0)).x,
    "many": lambda n: lbfw.solve_many(M, B, lam=n(0.5), tol=n(0.125), max_iter=n(900)).x,
    "many in balls": lambda n: lbfw.solve_many(M, B, noise_norm=n(0.5)).x,
    "many lams": lambda n: lbfw.solve_many(M, B, lam=[n(0.5), n(2.0)]).x,
    "path": lambda n: lbfw.path(M, b, lams=[n(2.0), n(0.5)], tol=n(0.125)).x,
    "denoise": lambda n: lbfw.denoise(M, b, noise_std=n(0.125), sparsity=n(2)).x,
    "c A": lambda n: n(2.0) * lbfw.as_operator(M) * n(1j) / n(4) @ ONES,
    "c J": lambda n: penalised(n(2.0) * lbfw.penalty("l1") / n(4)),
    "kron": lambda n: lbfw.kron([n(2), M[:, :20]]) @ ONES,
    "tv": lambda n: penalised(
        lbfw.penalty("tv", shape=(n(20), 2), axes=n(0), channel_axis=n(1), spacing=n(2.0))
    ),
    "huber": lambda n: lbfw.solve(M, b, lam=0.5, loss=lbfw.loss("huber", delta=n(0.5))).x,
    "rule": lambda n: lbfw.linearized_bregman(M, b, stop=lbfw.stopping("residual", tol=n(0.125))).x,
    "blur": lambda n: product("blur", shape=n(40), width=n(1.5), step=n(2)),
    "dct": lambda n: product("dct", shape=(5, 8), axes=(n(1),), oversample=n(2)),
    "gaussian": lambda n: product("gaussian", m=n(3), n=n(40), seed=n(1)),
    "pad": lambda n: product("pad", shape=40, width=n(2)),
    "radon": lambda n: product("radon", shape=(5, 8), angles=[1.5], detectors=n(9), centre=n(3.5)),
    "stft": lambda n: product("stft", shape=40, window=n(8), hop=n(2)),
}


@pytest.mark.parametrize("wrap", [np.array, Tensor])
@pytest.mark.parametrize("name", CALLS)
def test_it_gives_what_its_number_gives(name, wrap):
    np.testing.assert_allclose(CALLS[name](wrap), CALLS[name](lambda value: value), atol=1e-9)


@pytest.mark.parametrize("value", [np.array(True), Tensor(2.5), np.array([3]), np.array("3")])
def test_what_is_no_integer_is_still_refused(value):
    with pytest.raises(TypeError, match="max_iter must be an integer"):
        lbfw.solve(M, b, max_iter=value)
    with pytest.raises(TypeError, match="m must be an integer"):
        lbfw.operator("gaussian", m=value, n=3)
