"""The problems of `sweep` on a Dask array: ``python -m tests.remote_sweep [COUNT [FIRST]]``.

They are small, so the caller is allowed a larger share of them, and they go to both surrogates.
"""

import sys
from unittest import mock

import dask
import dask.array as da
import numpy as np

from lbfw._remote import chunks
from lbfw._remote import operator as remote
from lbfw._remote.surrogate import compression
from tests import sweep

# Beyond the surrogates each step takes two passes, so this many have to do.
STEPS = 100


def judge(seed):
    case = sweep.draw(seed // 2) if seed % 2 else sweep.draw_measured(seed // 2, large=0)
    if not isinstance(case.matrix, np.ndarray):
        return "no matrix"
    matrix = case.A if isinstance(case.A, np.ndarray) else case.matrix
    m, n = matrix.shape
    A = da.from_array(matrix, (m // (1 + seed % 3) + 1, n // (1 + seed % 5 // 3) + 1))
    solve = sweep.lbfw.solve

    def briefly(*problem, **options):
        return solve(*problem, **options | {"max_iter": STEPS})

    with mock.patch.object(sweep.lbfw, "solve", briefly):
        return sweep.verdict(case._replace(A=A), by_clarabel=seed % 4 == 0)


def main(count=300, first=0):
    with (
        dask.config.set(scheduler="synchronous"),
        mock.patch.object(remote, "_SMALL_BYTES", 0),
        mock.patch.object(chunks, "_HELD_SHARE", 0.6),
        mock.patch.object(compression, "_TALL", 1),
    ):
        return sweep.tally(judge, count, first)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
