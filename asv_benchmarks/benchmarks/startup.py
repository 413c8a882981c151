"""Import and a first solve in a new process, with an empty Numba cache and with a full one."""

import subprocess
import sys
import tempfile

FIRST_SOLVE = """
import numpy as np
import lbfw

rng = np.random.default_rng(0)
A = lbfw.operator("dct", shape=1024, rows=rng.permutation(1024)[:400])
assert lbfw.solve(A, A @ (rng.random(1024) < 0.03).astype(float)).success
"""


class Cold:
    repeat, rounds, warmup_time = 1, 1, 0

    def setup(self):
        self.cache = tempfile.TemporaryDirectory()

    def teardown(self):
        self.cache.cleanup()

    def timeraw_first_solve(self):
        return FIRST_SOLVE, f"import os; os.environ['NUMBA_CACHE_DIR'] = {self.cache.name!r}"


class Warm:
    repeat, rounds, warmup_time = 2, 4, 0

    def setup_cache(self):
        subprocess.run([sys.executable, "-c", FIRST_SOLVE], check=True)

    def timeraw_first_solve(self):
        return FIRST_SOLVE

    def timeraw_dependencies(self):
        """The floor under the other: what no change to lbfw can save."""
        return "import numba, scipy.linalg, scipy.sparse"
