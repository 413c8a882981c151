"""What lbfw-chirp offers to lbfw, which finds this module through its entry point."""

import numpy as np

import lbfw
from lbfw_chirp import transform

LBFW_INTERFACE = 1


@lbfw.hookimpl
def lbfw_operators():
    return {"chirp": transform.build}


@lbfw.hookimpl
def lbfw_examples(size):
    """Parameters for checks and benchmarks, with about `size` columns; the typical set first."""
    half = np.random.default_rng(0).permutation(size)[: size // 2]
    return {"chirp": [{"shape": size, "rows": half}, {"shape": (3, 5), "length": 20}]}
