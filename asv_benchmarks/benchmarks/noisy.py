"""`solve` on each family of measured data, given the noise norm or λ."""

from functools import partial

import numpy as np

import lbfw

from .measured import MATRICES, OPERATORS
from .measures import Measures, public


class Operators(Measures):
    params = (list(OPERATORS),)
    param_names = ("family",)

    def setup(self, name):
        rng = np.random.default_rng(0)
        case = OPERATORS[name](rng, 4096)
        b, noise = case.measure(rng)
        self.prepare(partial(lbfw.solve, case.A, b, noise_norm=noise, nonneg=case.nonneg), case.x)


class Regressions(Measures):
    params = (list(MATRICES),)
    param_names = ("family",)

    def setup(self, name):
        public("path")  # which came with `lam`
        rng = np.random.default_rng(0)
        case = MATRICES[name](rng, 2000)
        b = case.measure(rng)[0]
        lam = 0.03 * np.abs(case.A.T @ b).max()
        self.prepare(partial(lbfw.solve, case.A, b, lam=lam), case.x)
