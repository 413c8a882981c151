"""`recheck` accepts what is proven, and nothing that Clarabel can beat."""

import dataclasses
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint

import lbfw
from tests import loss_sweep, model_sweep, norms, processes, regression_sweep

M = 24
N = 36


def unwarned(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*arguments, **options)


@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_clarabel_on_finished_and_unfinished_runs(seed):
    case = loss_sweep.draw(seed)
    convex = case.convex
    result = lbfw.solve(case.A, case.b, **case.options)
    found = lbfw.recheck(case.A, case.b, result, **case.options)
    assert found
    if not convex.lam or (theirs := unwarned(convex.clarabel, np.isrealobj(result.x))) is None:
        return
    least = convex.lam * convex.objective(theirs)
    early = unwarned(lbfw.solve, case.A, case.b, **case.options | {"max_iter": 2})
    for each in (result, early):
        found = lbfw.recheck(case.A, case.b, each, **case.options)
        objective = convex.lam * convex.objective(each.x.ravel())
        assert found.bound <= least * (1 + 1e-5) + 1e-7
        if np.isfinite(objective):
            assert found.objective == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_components_and_constraints(seed):
    A, b, options = model_sweep.draw(seed).arguments()
    result = unwarned(lbfw.solve, A, b, max_iter=20_000, **options)
    assert bool(lbfw.recheck(A, b, result, **options)) == result.success


@pytest.mark.parametrize("seed", range(20))
def test_columns_of_a_path_with_an_intercept_or_standardised(seed):
    case = regression_sweep.draw(seed)
    path = unwarned(lbfw.path, case.A, case.b, 12, **case.options)
    for j in (0, 3, 11):
        assert lbfw.recheck(case.A, case.b, path[j], lam=path.lam[j], **case.options)
    assert not lbfw.recheck(case.A, case.b, path[3], lam=path.lam[5], **case.options)


OPTIONS = {
    "exact": {},
    "noise_norm": {"noise_norm": 1.0},
    "auto": {"lam": "auto"},
    "closest fit": {"lam": 0, "bounds": (0, 0.1)},
    "budget": {"max_penalty": 1.0},
    "reweight": {"lam": 0.3, "reweight": 2},
    "free and held": {"lam": 0.3, "weights": np.r_[0, np.inf, np.ones(N - 2)]},
    "slope": {"lam": 0.3, "penalty": "slope", "weights": np.arange(N) > 0},
    "plugin": {"lam": 0.3, "penalty": 2 * norms.peak(N)},
    "tv": {"lam": 0.3, "penalty": lbfw.penalty("tv", shape=(6, 6), spacing=(1, 3)), "nonneg": True},
    "colours": {"lam": 0.3, "penalty": lbfw.penalty("tv", shape=(3, 2, 6), channel_axis=1)},
    "trend": {"lam": 0.3, "penalty": lbfw.penalty("tv", order=2), "loss": "l1"},
    "a sum of one": {"lam": 0, "nonneg": True, "constraints": LinearConstraint(np.ones(N), 1, 1)},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("form", ["dense", "single", "sparse", "operator"])
def test_a_proof_holds_until_x_or_y_is_spoilt(form, name, rng):
    A = rng.standard_normal((M, N))
    b = A[:, :3].sum(axis=1) + 0.3 * rng.standard_normal(M)
    A, b = {
        "dense": (A, b),
        "single": (A.astype("f"), b.astype("f")),
        "sparse": (scipy.sparse.csr_array(A), b),
        "operator": (lbfw.as_operator(A) @ lbfw.operator("multiply", shape=N, values=2.0), b),
    }[form]
    options = OPTIONS[name]
    result = unwarned(lbfw.solve, A, b, **options)
    assert result.success
    assert lbfw.recheck(A, b, result, **options)
    spoilt = {"x": 0.9 * result.x, "y": result.y + 0.1 * np.roll(result.y, 1)}
    for field, value in spoilt.items():
        assert not lbfw.recheck(A, b, dataclasses.replace(result, **{field: value}), **options)


def test_it_reads_nothing_of_the_verdict(easy):
    A, b, _ = easy
    early = unwarned(lbfw.solve, A, b + 1, max_iter=1)
    assert not lbfw.recheck(A, b + 1, dataclasses.replace(early, status=lbfw.Status.PROVEN, gap=0))
    result = dataclasses.replace(lbfw.solve(A, b), status=lbfw.Status.STALLED, gap=1.0)
    assert lbfw.recheck(A, b, result)
    assert not lbfw.recheck(A, b, result, nonneg=True)
    assert not lbfw.recheck(A, b + 1, lbfw.solve(A, b + 1, reweight=1))


def test_a_row_that_is_left_out_may_hold_nan(easy):
    A, b, _ = easy
    A[0, 0] = np.nan
    options = {"sample_weight": np.arange(40) > 0, "lam": 1.0, "standardize": True}
    assert lbfw.recheck(A, b, lbfw.solve(A, b, **options), **options)


def test_complex_data_with_gaps_and_channels(rng):
    A = rng.standard_normal((M, 2 * N)).view(complex)
    B = rng.standard_normal((M, 6)).view(complex)
    B[3, 1] = np.nan
    options = {"penalty": "joint", "lam": 2.0, "nan_policy": "omit"}
    for more in ({}, {"real": True}, {"intercept": True}):
        assert lbfw.recheck(A, B, lbfw.solve(A, B, **options, **more), **options, **more)
    real = lbfw.solve(A, B, real=True, **options)
    assert not lbfw.recheck(A, B, real, **options)


def test_its_mathematics_imports_only_numpy_and_runs_without_the_compiler(tmp_path):
    for file in Path(lbfw.__file__).with_name("_recheck").glob("*.py"):
        modules = re.findall(
            r"^ *(?:from|import) (lbfw\.\w+|numba|scipy)", file.read_text("utf-8"), re.M
        )
        assert set(modules) <= {"lbfw._recheck"}
    A = np.arange(12.0).reshape(3, 4) ** 2
    options = {"lam": 0.5, "penalty": "tv", "loss": "l1"}
    stored = A, lbfw.solve(A, [1, 5, 2], **options), options
    (tmp_path / "stored").write_bytes(pickle.dumps(stored))
    code = """
        import pathlib, pickle, lbfw

        A, result, options = pickle.loads(pathlib.Path("stored").read_bytes())
        print(lbfw.recheck(A, [1, 5, 2], result, **options).holds)
    """
    assert (
        processes.output(processes.start(code, tmp_path, NUMBA_DISABLE_JIT="1")).strip() == "True"
    )


def test_what_it_cannot_judge_is_refused(easy):
    A, b, _ = easy
    result = lbfw.solve(A, b)
    with pytest.raises(ValueError, match="no proof"):
        lbfw.recheck(A, b, lbfw.denoise(A, b))
    with pytest.raises(TypeError, match=r"such as path\[j\]"):
        lbfw.recheck(A, b, lbfw.path(A, b, 3))
    with pytest.raises(ValueError, match="shapes"):
        lbfw.recheck(A[:, 1:], b, result)
    with pytest.raises(ValueError, match="p is too short"):
        lbfw.recheck(A, b, result, penalty="tv")
    with pytest.raises(TypeError, match="lamda"):
        lbfw.recheck(A, b, result, lamda=1.0)
