"""What lbfw-sweep offers to lbfw, which finds this module through its entry point."""

import numpy as np

import lbfw
from lbfw_sweep import penalty, transform

LBFW_INTERFACE = 2


@lbfw.hookimpl
def lbfw_operators():
    return {"sweep": transform.build}


@lbfw.hookimpl
def lbfw_penalties():
    return {"sweep_bursts": penalty.build}


@lbfw.hookimpl
def lbfw_examples(size):
    """Parameters for checks and benchmarks, with about `size` columns; the typical set first."""
    half = np.random.default_rng(0).permutation(size)[: size // 2]
    return {
        "sweep": [{"shape": size, "rows": half}, {"shape": (3, 5), "length": 20}],
        "sweep_bursts": [{"shape": size}, {"shape": 7, "width": 3}],
    }
