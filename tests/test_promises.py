"""What was written for a release still runs, and what it stored still loads."""

import inspect
import json
import pickle
import pkgutil
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import lbfw
import lbfw.testing
from lbfw._plugins import discovery, registry

RELEASE = Path(__file__).parent / "release_0_1"
EXPECTED = json.loads((RELEASE / "expected.json").read_text("utf-8"))
RELEASE_0_2 = Path(__file__).parent / "release_0_2"
EXPECTED_0_2 = json.loads((RELEASE_0_2 / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize(
    "program",
    sorted([*RELEASE.glob("programs/*.txt"), *RELEASE_0_2.glob("programs/*.txt")]),
    ids=lambda file: f"{file.parts[-3]}-{file.stem}",
)
def test_its_programs_run_unchanged(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    assert "lbfw" in runpy.run_path(str(program))  # they assert their own answers


@pytest.fixture
def old_plugins(tmp_path, monkeypatch):
    for name in ("chirp", "sweep"):
        info = tmp_path / f"lbfw_{name}-0.1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: lbfw-{name}\nVersion: 0.1\n")
        (info / "entry_points.txt").write_text(f"[lbfw]\n{name} = lbfw_{name}\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), str(RELEASE), str(RELEASE_0_2), *sys.path])
    discovery.installed.cache_clear()
    yield
    discovery.installed.cache_clear()


@pytest.mark.usefixtures("old_plugins")
@pytest.mark.parametrize("name", ["chirp", "sweep"])
def test_its_operator_loads_passes_the_checks_and_solves(name):
    A = lbfw.testing.example_operators(name, 64)[0]
    assert "adjoint" in lbfw.testing.check_operator(A)
    x = np.arange(64) == 20
    for options in ({}, {"lam": 1e-5}):
        np.testing.assert_allclose(lbfw.solve(A, A @ x, **options).x, x, atol=1e-2)


@pytest.mark.usefixtures("old_plugins")
def test_its_penalty_loads_passes_the_checks_and_solves():
    assert "dual_norm" in lbfw.testing.check_penalty(lbfw.penalty("sweep_bursts", shape=7, width=3))
    A = lbfw.testing.example_operators("sweep", 256)[0]
    x = np.zeros(256)
    x[88:92] = 1.0, -2.0, 0.5, 1.5
    np.testing.assert_allclose(lbfw.solve(A, A @ x, penalty="sweep_bursts").x, x, atol=1e-2)


@pytest.mark.parametrize(
    ("name", "parameters"), [*EXPECTED["signatures"].items(), *EXPECTED_0_2["signatures"].items()]
)
def test_its_names_take_the_same_arguments(name, parameters):
    public = pkgutil.resolve_name(name)
    if parameters:
        now = inspect.signature(public).parameters.values()
        written = [
            f"{p.kind.name.lower()} {p.name}" + f"={p.default!r}" * (p.default is not p.empty)
            for p in now
        ]
        if name == "lbfw.kernel" and "=" not in parameters[0]:  # optional since 0.2.0
            written[0] = written[0].removesuffix("=None")
        positional = [each for each in parameters if each.startswith("positional")]
        assert written[: len(positional)] == positional
        assert set(parameters) <= set(written)


@pytest.mark.parametrize("key", EXPECTED["results"])
def test_its_pickles_load_whole(key):
    result = pickle.loads((RELEASE / "results.pickle").read_bytes())[key]
    for field, value in EXPECTED["results"][key].items():
        assert repr(np.asarray(getattr(result, field)).tolist()) == value
    single = result[0] if key == "batch" else result
    assert (single.lam, single.p, result.p) == (None, None, None)
    assert single.plot().axes
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("key", EXPECTED_0_2["results"])
def test_pickles_with_lam_and_p_load_whole(key):
    result = pickle.loads((RELEASE_0_2 / "results.pickle").read_bytes())[key]
    for field, value in EXPECTED_0_2["results"][key].items():
        assert repr(np.asarray(getattr(result, field)).tolist()) == value
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_its_results_serve_as_warm_starts():
    stored = pickle.loads((RELEASE / "results.pickle").read_bytes())
    A = [[1, 2, 0, 1], [0, 1, 3, 1]]
    assert lbfw.solve(A, [4, 2], warm_start=stored["solve"]).nit == 0
    assert lbfw.solve_many(A, [[4, 4, -4], [2, 2, -2]], warm_start=stored["batch"]).nit[0] == 0


def test_its_path_still_gives_columns_pictures_and_starts():
    path = pickle.loads((RELEASE_0_2 / "results.pickle").read_bytes())["path"]
    assert isinstance(path, lbfw.Path)
    assert len(path.plot().axes) == 2
    again = lbfw.solve([[1, 2, 0, 1], [0, 1, 3, 1]], [4, 2], lam=path.lam[1], warm_start=path[1])
    assert again.nit == 0
    np.testing.assert_array_equal(again.x, path.x[:, 1])
