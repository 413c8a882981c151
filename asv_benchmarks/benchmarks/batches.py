"""`solve_many` on this machine's cores."""

from functools import partial

import numpy as np

from .families import spikes
from .measures import Measures, public
from .paper_problems import ROWS, planted

COLUMNS = 32


class SolveMany(Measures):
    params = (["gaussian", "dct"],)
    param_names = ("matrix",)

    def setup(self, kind):
        rng = np.random.default_rng(0)
        row = next(row for row in ROWS if row.kind == kind)
        A = planted(row, rng)[0]
        X = np.column_stack([spikes(rng, row.n, row.spikes) for _ in range(COLUMNS)])
        self.prepare(partial(public("solve_many"), A, A @ X), X)
