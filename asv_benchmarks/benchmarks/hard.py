"""`solve` on each family of hard problems."""

from functools import partial

import numpy as np

import lbfw

from .families import FAMILIES
from .measures import Measures


class Families(Measures):
    params = (list(FAMILIES),)
    param_names = ("family",)

    def setup(self, family):
        A, x = FAMILIES[family](np.random.default_rng(0), 512)
        self.b = A @ x
        self.prepare(partial(lbfw.solve, A, self.b, tol=1e-6))

    def error(self):
        """The planted x is seldom the minimiser here, so this is how far the proof falls short."""
        return max(abs(self.result.gap), self.result.residual_norm / np.linalg.norm(self.b))
