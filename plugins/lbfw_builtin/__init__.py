"""The operators and stopping rules that ship with lbfw, as an ordinary plugin."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lbfw
from lbfw_builtin import blur, fourier, gaussian, rules

LBFW_INTERFACE = 1


@lbfw.hookimpl
def lbfw_operators() -> dict[str, Callable[..., lbfw.Operator]]:
    return {
        "blur": blur.blur,
        "dct": fourier.dct,
        "dft": fourier.dft,
        "gaussian": gaussian.gaussian,
    }


@lbfw.hookimpl
def lbfw_stopping_rules() -> dict[str, Callable[..., lbfw.StoppingRule]]:
    return {
        "discrepancy": rules.discrepancy,
        "gap": rules.gap,
        "residual": rules.residual,
        "stagnation": rules.stagnation,
    }


@lbfw.hookimpl
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    half = np.random.default_rng(0).permutation(size)[: size // 2]
    square = (round(size**0.5),) * 2
    transforms: list[dict[str, Any]] = [
        {"shape": size, "rows": half},
        {"shape": square, "rows": half, "inverse": True},
        {"shape": size + 3},
    ]
    matrix = {"m": size // 4, "n": size, "seed": 0}
    return {
        "blur": [
            {"shape": size, "width": 2.0, "rows": np.arange(0, size, 2)},
            {"shape": square, "width": (1.0, 3.0), "boundary": "periodic"},
            {"shape": square, "width": 1.5, "boundary": "reflect", "rows": half},
        ],
        "dct": transforms,
        "dft": transforms,
        "gaussian": [matrix, matrix | {"orthonormal": True}],
        "discrepancy": [{"noise_std": 0.01}],
        "gap": [{"tol": 1e-4}],
        "residual": [{"tol": 1e-5}],
        "stagnation": [{"tol": 1e-6, "patience": 5}],
    }
