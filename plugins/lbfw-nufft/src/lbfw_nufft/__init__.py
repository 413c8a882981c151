"""The Fourier transform at irregular points for lbfw, as the operator "nufft"."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import lbfw
from lbfw_nufft.transform import nufft

LBFW_INTERFACE = 1


@lbfw.hookimpl
def lbfw_operators() -> dict[str, Callable[..., lbfw.Operator]]:
    return {"nufft": nufft}


@lbfw.hookimpl
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (size // 2, 3))
    return {
        "nufft": [
            {"shape": size, "points": points[:, 0], "sign": 1},
            {"shape": (math.isqrt(size),) * 2, "points": points[:, :2]},
            {"shape": (3, 1, 5), "points": 9 * points, "tol": 1e-3, "rows": [4, 0]},
        ]
    }
