"""Import and the first solves in a new process, with an empty Numba cache and with a full one."""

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

FIRST_LASSO = """
import numpy as np
import lbfw

rng = np.random.default_rng(0)
A = rng.standard_normal((100, 300))
x = rng.standard_normal(300) * (rng.random(300) < 0.04)
b = A @ x + 0.1 * rng.standard_normal(100)
assert lbfw.solve(A, b, lam=2.0).success
"""

SEVEN_MORE_KINDS = """
assert lbfw.solve(A, b, lam="auto").success
assert lbfw.solve(A, A @ x).success
assert lbfw.denoise(A, b).success

groups = lbfw.penalty("group", groups=np.arange(300) // 5)
assert lbfw.solve(A, b, lam=5.0, penalty=groups).success

dft = lbfw.operator("dft", shape=300, rows=rng.permutation(300)[:100])
spectrum = dft @ ((1 + 1j) * x) + 0.01 * rng.standard_normal(100)
assert lbfw.solve(dft, spectrum, lam=0.02).success

image = np.kron(rng.random((4, 4)), np.ones((16, 16)))
noisy = image + 0.1 * rng.standard_normal(image.shape)
assert lbfw.solve(None, noisy, lam=0.1, penalty="tv", tol=1e-3).success

blur = lbfw.operator("blur", shape=image.shape, width=1.5)
blurred = blur @ image.ravel() + 0.01 * rng.standard_normal(image.size)
assert lbfw.solve(blur, blurred, lam=0.01, penalty="tv", tol=1e-2).success
"""

EIGHT_KINDS = FIRST_LASSO + SEVEN_MORE_KINDS

# Seconds. On a slow machine, compiling for all eight kinds outlasts asv's default.
TIMEOUT = 300


class Cold:
    repeat = 1
    rounds = 1
    warmup_time = 0
    timeout = TIMEOUT

    def setup(self):
        self.cache = tempfile.TemporaryDirectory()
        self.use_cache = f"import os; os.environ['NUMBA_CACHE_DIR'] = {self.cache.name!r}"

    def teardown(self):
        self.cache.cleanup()

    def timeraw_first_solve(self):
        return FIRST_SOLVE, self.use_cache

    def timeraw_first_lasso(self):
        return FIRST_LASSO, self.use_cache

    def timeraw_eight_kinds(self):
        return EIGHT_KINDS, self.use_cache


class Warm:
    repeat = 2
    rounds = 4
    warmup_time = 0

    def setup_cache(self):
        subprocess.run([sys.executable, "-c", FIRST_SOLVE + EIGHT_KINDS], check=True)

    setup_cache.timeout = TIMEOUT

    def timeraw_first_solve(self):
        return FIRST_SOLVE

    def timeraw_eight_kinds(self):
        return EIGHT_KINDS

    def timeraw_dependencies(self):
        """The floor under the others: what no change to lbfw can save."""
        return "import numba, scipy.linalg, scipy.sparse"
