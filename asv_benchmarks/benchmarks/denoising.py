"""`denoise` on two rows of the paper's Table 2, and the three answers to unknown noise."""

from functools import partial

import numpy as np

from .measured import OPERATORS
from .measures import Measures, public
from .paper_problems import ROWS, add_noise, planted, relative_error


class Table2(Measures):
    params = ["gaussian", "dct"], ["given", "estimated"]
    param_names = "matrix", "noise"

    def setup(self, kind, noise):
        rng = np.random.default_rng(0)
        row = next(row for row in ROWS if row.kind == kind)
        A, x, _ = planted(row, rng)
        b, std = add_noise(A @ x, row.snr, rng)
        self.prepare(partial(public("denoise"), A, b, std if noise == "given" else None), x)


class UnknownNoise(Measures):
    params = ["partial_dct", "deconvolution", "dense_matrix"], ["auto", "denoise", "path"]
    param_names = "family", "method"

    def setup(self, family, method):
        rng = np.random.default_rng(0)
        path = public("path")  # which came with lam="auto"
        case = OPERATORS[family](rng, 2048)
        b = case.measure(rng)[0]
        calls = {
            "auto": partial(public("solve"), lam="auto"),
            "denoise": public("denoise"),
            "path": partial(path, lams=np.abs(case.A.T @ b).max() * np.geomspace(1, 0.01, 20)),
        }
        self.prepare(partial(calls[method], case.A, b), case.x)

    def error(self):
        """Of a path, the least along it."""
        columns = self.result.x.reshape(self.x.size, -1).T
        return min(relative_error(each, self.x) for each in columns)
