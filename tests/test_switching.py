"""Both sides of each recipe in docs/switching.md give the same answer."""

import re
from pathlib import Path

import numpy as np
import pylops
import pytest
import sigpy.mri
import spgl1
from numpy.linalg import norm
from pylops.optimization import sparsity
from skimage.restoration import denoise_tv_chambolle
from skimage.util import img_as_float
from sklearn import linear_model

import lbfw

PAGE = (Path(__file__).parents[1] / "docs" / "switching.md").read_text("utf-8")
RECIPES = re.findall(r"\| `([^`]+)` \| `([^`]*lbfw[^`]+)` \|$", PAGE, re.MULTILINE)


@pytest.fixture(scope="module")
def names():
    """What the recipes' names stand for. Each λ is large enough that a factor of 2 would show."""
    rng = np.random.default_rng(0)
    m = 40
    n = 60
    A = rng.standard_normal((m, n)) / m**0.5
    x = np.zeros(n)
    x[[3, 20, 21, 50]] = 3, -2, -2, 2
    image = np.pad(np.kron(rng.random((2, 2)), np.ones((4, 4))), 4)
    maps = np.exp(6j * rng.random((2, 1, 1))) * np.ones(image.shape) / 2**0.5
    mask = np.ones(image.shape, bool)
    coils = lbfw.operator("dft", shape=maps.shape, axes=(1, 2), rows=mask, centred=True)
    coils = coils @ lbfw.operator("multiply", shape=image.shape, values=maps)
    modules = (
        pylops,
        pylops.signalprocessing,
        spgl1,
        sparsity,
        linear_model,
        sigpy.prox,
        sigpy.app,
        sigpy.mri.app,
    )
    return {name: item for module in modules for name, item in vars(module).items()} | {
        **{"lbfw": lbfw, "np": np, "denoise_tv_chambolle": denoise_tv_chambolle},
        **{"img_as_float": img_as_float, "image": np.uint8(255 * image)},
        **{"m": m, "n": n, "k": 4, "A": A, "x": x, "w": rng.uniform(1, 2, n), "rows": [0, 7, 9]},
        **{"b": A @ x + 0.02 * rng.standard_normal(m), "B": A @ (x[:, None] * rng.random((n, 3)))},
        **{"Op": pylops.MatrixMult(A), "S": pylops.signalprocessing.DCT(n)},
        **{"D": pylops.FirstDerivative(n, kind="forward"), "Linop": sigpy.linop.MatMul([n, 1], A)},
        **{"sigma": 0.8, "eps": 0.5, "mu": 1.5, "alpha": 0.008, "lamda": 0.1, "weight": 0.2},
        **{"alphas": np.array([0.02, 0.01]), "steps": 400, "tau": 5.0, "coils": coils},
        **{"kspace": mask * sigpy.fft(maps * image, axes=(1, 2)), "maps": maps, "mask": mask},
    }


def test_every_row_is_a_recipe():
    rows = [line for line in PAGE.splitlines() if line.startswith("|") and "lbfw." in line]
    assert len(RECIPES) == len(rows) > 20


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the other libraries' own
@pytest.mark.parametrize(("theirs", "ours"), RECIPES, ids=[each[0][:30] for each in RECIPES])
def test_a_recipe(theirs, ours, names):
    expected, got = (np.ravel(eval(code, names)) for code in (theirs, ours))
    assert norm(got - expected) <= 0.015 * norm(expected)
