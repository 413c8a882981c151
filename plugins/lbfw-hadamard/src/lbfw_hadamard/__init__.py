"""The fast Walsh–Hadamard transform for lbfw, as the operator "hadamard"."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import lbfw
from lbfw_hadamard.transform import hadamard

LBFW_INTERFACE = 1


@lbfw.hookimpl
def lbfw_operators() -> dict[str, Callable[..., lbfw.Operator]]:
    return {"hadamard": hadamard}


@lbfw.hookimpl
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    side = math.isqrt(size)
    return {
        "hadamard": [
            {"shape": (side, side), "order": "sequency", "rows": np.arange(0, size, 3)},
            {"shape": 2 * size},  # an odd number of stages
            {"shape": (2, 1, 4), "order": "dyadic"},  # shorter than one register tile
            {"shape": 1},
        ]
    }
