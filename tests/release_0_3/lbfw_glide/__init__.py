"""What lbfw-glide offers to lbfw, which finds this module through its entry point."""

import numpy as np

import lbfw
from lbfw_glide import loss, penalty, transform

LBFW_INTERFACE = 3


@lbfw.hookimpl
def lbfw_operators():
    return {"glide": transform.build}


@lbfw.hookimpl
def lbfw_penalties():
    return {"glide_bursts": penalty.build}


@lbfw.hookimpl
def lbfw_losses():
    return {"glide_floor": loss.build}


@lbfw.hookimpl
def lbfw_examples(size):
    """Parameters for checks and benchmarks, with about `size` columns; the typical set first."""
    half = np.random.default_rng(0).permutation(size)[: size // 2]
    return {
        "glide": [{"shape": size, "rows": half}, {"shape": (3, 5), "length": 20}],
        "glide_bursts": [{"shape": size}, {"shape": 7, "width": 3}],
        "glide_floor": [{"quantile": 0.2}],
    }
