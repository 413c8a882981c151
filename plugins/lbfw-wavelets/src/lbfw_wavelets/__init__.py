"""Orthogonal and undecimated wavelet transforms for lbfw, as the operator "wavelet"."""

import math
from collections.abc import Callable
from typing import Any

import lbfw
from lbfw_wavelets.transform import wavelet_transform
from lbfw_wavelets.weights import band_weights

__all__ = ["band_weights"]

LBFW_INTERFACE = 1


@lbfw.hookimpl
def lbfw_operators() -> dict[str, Callable[..., lbfw.Operator]]:
    return {"wavelet": wavelet_transform}


@lbfw.hookimpl
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    return {
        "wavelet": [
            {"shape": (math.isqrt(size),) * 2, "inverse": True},
            {"shape": size, "wavelet": "haar"},
            {"shape": (4, 12), "wavelet": "coif3", "level": 2},  # the filter wraps many times
            {"shape": (4, 8, 4), "wavelet": "sym5", "level": 2, "rows": [9, 0, 127]},
            {"shape": (7, 3, 10), "level": 2, "axes": (0, 2)},
            {"shape": (9, 12), "wavelet": "db2", "level": 2, "undecimated": True},
        ]
    }
