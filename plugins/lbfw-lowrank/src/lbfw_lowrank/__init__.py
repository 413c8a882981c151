"""The nuclear norm for lbfw, as the penalty "nuclear"."""

import math
from collections.abc import Callable
from typing import Any

import lbfw
from lbfw_lowrank.nuclear import nuclear

LBFW_INTERFACE = 2


@lbfw.hookimpl
def lbfw_penalties() -> dict[str, Callable[..., lbfw.Penalty]]:
    return {"nuclear": nuclear}


@lbfw.hookimpl
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    side = math.isqrt(size)
    return {"nuclear": [{"shape": (side, side)}, {"shape": (7, 3)}, {"shape": (1, 5)}]}
