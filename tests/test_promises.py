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

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
FIRST, SECOND, THIRD = RELEASES
EXPECTED = {each: json.loads((each / "expected.json").read_text("utf-8")) for each in RELEASES}
PLUGINS = "chirp", "sweep", "glide"


def stored(release, name="results"):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def assert_has(thing, fields):
    for field, value in fields.items():
        assert repr(np.asarray(getattr(thing, field)).tolist()) == value


@pytest.mark.parametrize(
    "program",
    [file for release in RELEASES for file in sorted(release.glob("programs/*.txt"))],
    ids=lambda file: f"{file.parts[-3]}-{file.stem}",
)
def test_its_programs_run_unchanged(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    assert "lbfw" in runpy.run_path(str(program))  # they assert their own answers


@pytest.fixture
def old_plugins(tmp_path, monkeypatch):
    for name in PLUGINS:
        info = tmp_path / f"lbfw_{name}-0.1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: lbfw-{name}\nVersion: 0.1\n")
        (info / "entry_points.txt").write_text(f"[lbfw]\n{name} = lbfw_{name}\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *map(str, RELEASES), *sys.path])
    discovery.installed.cache_clear()
    yield
    discovery.installed.cache_clear()


@pytest.mark.usefixtures("old_plugins")
@pytest.mark.parametrize("name", PLUGINS)
def test_its_operator_loads_passes_the_checks_and_solves(name):
    A = lbfw.testing.example_operators(name, 64)[0]
    assert "adjoint" in lbfw.testing.check_operator(A)
    x = np.arange(64) == 20
    for options in ({}, {"lam": 1e-5}):
        np.testing.assert_allclose(lbfw.solve(A, A @ x, **options).x, x, atol=1e-2)


@pytest.mark.usefixtures("old_plugins")
@pytest.mark.parametrize("name", PLUGINS[1:])
def test_its_penalty_loads_passes_the_checks_and_solves(name):
    bursts = f"{name}_bursts"
    assert "dual_norm" in lbfw.testing.check_penalty(lbfw.penalty(bursts, shape=7, width=3))
    A = lbfw.testing.example_operators(name, 256)[0]
    x = np.zeros(256)
    x[88:92] = 1.0, -2.0, 0.5, 1.5
    np.testing.assert_allclose(lbfw.solve(A, A @ x, penalty=bursts).x, x, atol=1e-2)


@pytest.mark.usefixtures("old_plugins")
def test_its_loss_loads_passes_the_checks_and_solves():
    loss = lbfw.loss("glide_floor", quantile=0.25)
    assert "conjugate" in lbfw.testing.check_loss(loss)
    result = lbfw.solve(np.ones((9, 1)), np.arange(9.0), loss=loss, lam=0.01)
    np.testing.assert_allclose(result.x, [2.0], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [item for expected in EXPECTED.values() for item in expected["signatures"].items()],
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


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_its_pickles_load_whole(release):
    results = stored(release)
    for key, fields in EXPECTED[release]["results"].items():
        assert_has(results[key], fields)
        assert repr(pickle.loads(pickle.dumps(results[key]))) == repr(results[key])


@pytest.mark.parametrize("key", EXPECTED[FIRST]["results"])
def test_fields_that_it_lacked_are_none(key):
    result = stored(FIRST)[key]
    single = result[0] if key == "batch" else result
    assert (single.lam, single.p, result.p) == (None, None, None)
    assert single.plot().axes


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("key", "fields"), EXPECTED[THIRD]["estimators"].items())
def test_its_fitted_lasso_loads_predicts_and_fits_again(key, fields):
    lasso = stored(THIRD, "estimators")[key]
    assert_has(lasso, fields)
    assert np.all(lasso.result_.success)
    X = np.array([[1, 0, 2], [0, 1, 1], [2, 1, 0], [1, 3, 1], [0, 0, 1], [3, 1, 2.0]])
    y = lasso.predict(X)
    np.testing.assert_allclose(y, X @ lasso.coef_.T + lasso.intercept_)
    assert np.all(lasso.set_params(warm_start=True).fit(X, y).result_.success)


def test_its_results_serve_as_warm_starts():
    results = stored(FIRST)
    A = [[1, 2, 0, 1], [0, 1, 3, 1]]
    assert lbfw.solve(A, [4, 2], warm_start=results["solve"]).nit == 0
    assert lbfw.solve_many(A, [[4, 4, -4], [2, 2, -2]], warm_start=results["batch"]).nit[0] == 0


def test_its_path_still_gives_columns_pictures_and_starts():
    path = stored(SECOND)["path"]
    assert isinstance(path, lbfw.Path)
    assert len(path.plot().axes) == 2
    again = lbfw.solve([[1, 2, 0, 1], [0, 1, 3, 1]], [4, 2], lam=path.lam[1], warm_start=path[1])
    assert again.nit == 0
    np.testing.assert_array_equal(again.x, path.x[:, 1])
