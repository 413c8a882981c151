"""`denoise` on the first Gaussian and the first DCT row of the paper's Table 2."""

from functools import partial

import numpy as np

from .measures import Measures, public
from .paper_problems import ROWS, add_noise, planted


class Table2(Measures):
    params = ["gaussian", "dct"], ["given", "estimated"]
    param_names = "matrix", "noise"

    def setup(self, kind, noise):
        rng, row = np.random.default_rng(0), next(row for row in ROWS if row.kind == kind)
        A, x, _ = planted(row, rng)
        b, std = add_noise(A @ x, row.snr, rng)
        self.prepare(partial(public("denoise"), A, b, std if noise == "given" else None), x)
