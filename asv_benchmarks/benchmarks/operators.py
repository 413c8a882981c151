"""Every registered operator, those of installed plugins included: alone, and under each method."""

from functools import partial

import numpy as np

from lbfw.testing import example_operators, operator_names

from .families import spikes
from .measures import Measures
from .paper_problems import add_noise
from .problem import Denoising, Problem
from .sampling import Sampled

# Small enough for an operator that stores a dense matrix.
SIZE = 4**5


def example(name):
    """Return the operator's typical example, and a signal sparse enough to recover."""
    A = example_operators(name, SIZE)[0]
    return A, spikes(np.random.default_rng(0), A.shape[1], max(min(A.shape) // 25, 1))


class Products(Sampled):
    params = (operator_names(),)
    param_names = ("operator",)

    def setup(self, name):
        self.A, self.x = example(name)
        self.y = self.A.matvec(self.x)  # these two calls compile, so that no timed one does
        self.A.rmatvec(self.y)

    def time_forward(self, name):
        self.sample(partial(self.A.matvec, self.x))

    def time_adjoint(self, name):
        self.sample(partial(self.A.rmatvec, self.y))


class Bregman(Problem):
    function = "linearized_bregman"


KINDS = {kind.function: kind for kind in (Problem, Bregman, Denoising)}


class Methods(Measures):
    params = operator_names(), list(KINDS)
    param_names = "operator", "method"

    def setup(self, name, method):
        A, x = example(name)
        b = A @ x
        if method == "denoise":
            b, _ = add_noise(b, 30, np.random.default_rng(1))
        self.prepare(KINDS[method](A, b, x, {}))
