"""`solve` on problems large enough to show in the memory of the whole process."""

import numpy as np

import lbfw

from .paper_problems import ROWS, planted
from .sampling import Sampled

LARGE = {"gaussian": ROWS[2], "dct": ROWS[6]._replace(n=2**19, m=2**18, spikes=2**14)}


class Large(Sampled):
    params = (list(LARGE),)
    param_names = ("matrix",)

    def setup_cache(self):
        """Compile in a process of its own, or the compiler's memory would be the peak."""
        for kind in LARGE:
            self.setup(kind)

    def setup(self, kind):
        self.A, x, _ = planted(LARGE[kind], np.random.default_rng(0))
        self.b = self.A @ x
        lbfw.solve(self.A, self.b)

    def time_solve(self, kind):
        self.sample(lambda: lbfw.solve(self.A, self.b))

    def peakmem_solve(self, kind):
        lbfw.solve(self.A, self.b)
