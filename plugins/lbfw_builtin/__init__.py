"""The operators, penalties, losses and rules that ship with lbfw, as an ordinary plugin."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lbfw
from lbfw_builtin import (
    beams,
    convolve,
    fourier,
    gaussian,
    logistic,
    losses,
    multiply,
    penalties,
    quantile,
    radon,
    resample,
    rules,
    slope,
    stft,
    tgv,
)

LBFW_INTERFACE = 3


@lbfw.hookimpl
def lbfw_operators() -> dict[str, Callable[..., lbfw.Operator]]:
    return {
        "blur": convolve.blur,
        "cone": beams.cone,
        "convolve": convolve.convolve,
        "crop": resample.crop,
        "dct": fourier.dct,
        "dft": fourier.dft,
        "fan": beams.fan,
        "gaussian": gaussian.gaussian,
        "identity": resample.identity,
        "multiply": multiply.multiply,
        "pad": resample.pad,
        "radon": radon.radon,
        "stft": stft.stft,
    }


@lbfw.hookimpl
def lbfw_penalties() -> dict[str, Callable[..., lbfw.Penalty]]:
    return {
        "analysis": penalties.analysis,
        "group": penalties.group,
        "joint": penalties.joint,
        "l1": penalties.l1,
        "ridge": penalties.ridge,
        "slope": slope.slope,
        "tgv": tgv.tgv,
        "tv": penalties.tv,
    }


@lbfw.hookimpl
def lbfw_losses() -> dict[str, Callable[..., lbfw.Loss]]:
    return {
        "clipped": losses.clipped,
        "huber": losses.huber,
        "l1": losses.l1,
        "logistic": logistic.logistic,
        "poisson": losses.poisson,
        "quantile": quantile.quantile,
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
    rng = np.random.default_rng(0)
    half = rng.permutation(size)[: size // 2]
    square = (round(size**0.5),) * 2
    transforms: list[dict[str, Any]] = [
        {"shape": size, "rows": half},
        {"shape": square, "rows": half, "inverse": True},
        {"shape": size + 3},
        {"shape": square, "axes": 0, "oversample": 1.5},
    ]
    matrix = {"m": size // 4, "n": size, "seed": 0}
    side = round(size ** (1 / 3))
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    far = {"angles": turn, "source_distance": 3.0 * square[0], "detector_distance": square[0]}
    near = {"angles": turn[::5] + 0.7, "source_distance": 9.0, "detector_distance": 4.5}
    return {
        "blur": [
            {"shape": size, "width": 2.0, "rows": np.arange(0, size, 2)},
            {"shape": square, "width": (1.0, 3.0), "boundary": "periodic"},
            {"shape": square, "width": 1.5, "boundary": "reflect", "rows": half},
            {"shape": square, "width": 2.0, "step": 3},
        ],
        "cone": [
            far | {"shape": (side,) * 3},
            near
            | {
                "shape": (4, 9, 12),
                "detectors": (7, 17),
                "spacing": (0.6, 2),
                "centre": (2.5, 7.3),
            },
        ],
        "convolve": [
            {"shape": square, "kernel": rng.random((3, 4)), "boundary": "reflect", "step": 2},
            {"shape": size, "kernel": rng.standard_normal(size)},  # by FFT
        ],
        "crop": [{"shape": square, "width": (1, 2)}],
        "dct": transforms,
        "dft": [*transforms, {"shape": (2, size // 2), "axes": 1, "centred": True}],
        "fan": [
            far | {"shape": square},
            near | {"shape": (2, 9, 12), "detectors": 17, "spacing": 2.5, "centre": 7.3},
        ],
        "identity": [{"shape": size, "rows": half}],
        "multiply": [
            {"shape": size, "values": 1 + rng.random(size)},
            {"shape": square, "values": np.exp(1j * rng.random((3, 1, square[0])))},
        ],
        "pad": [{"shape": square, "width": 2}, {"shape": size, "width": 3, "boundary": "reflect"}],
        "radon": [
            {"shape": square, "angles": np.linspace(0, np.pi, 24, endpoint=False)},
            {"shape": (2, 9, 12), "angles": rng.uniform(-3, 3, 7), "detectors": 17, "centre": 7.3},
        ],
        "stft": [{"shape": size // 4, "window": 16, "inverse": True}],
        "gaussian": [matrix, matrix | {"orthonormal": True}],
        "analysis": [
            {"operator": fourier.dct(size)},
            {"operator": fourier.dft(size, oversample=2)},
        ],
        "group": [{"groups": np.arange(size) // 8}, {"groups": rng.integers(size // 4, size=size)}],
        "joint": [{"shape": (size // 8, 8)}],
        "slope": [{"shape": size}, {"shape": (3, 4), "factors": np.linspace(2, 0, 12)}],
        "tgv": [{"shape": (3, 5, 6)}, {"shape": (2, size), "ratio": 5.0}],
        "tv": [
            {"shape": square},
            {"shape": (4, 3, 5), "isotropic": False, "spacing": (3, 1, 1)},
            {"shape": size},
            {"shape": (5, 2, 6), "channel_axis": 1},
            {"shape": (6, 7), "order": 2},
        ],
        "clipped": [{"lower": -1.0, "upper": 1.0}, {"upper": 2.0}],
        "huber": [{"delta": 0.5}],
        "poisson": [{"background": 0.5}, {}, {"link": "log", "offset": -0.5}],
        "logistic": [{}, {"offset": 0.7}],
        "quantile": [{"q": 0.9}],
        "discrepancy": [{"noise_std": 0.01}],
        "gap": [{"tol": 1e-4}],
        "residual": [{"tol": 1e-5}],
        "stagnation": [{"tol": 1e-6, "patience": 5}],
    }
