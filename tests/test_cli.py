"""The ``lbfw`` command, and the plugin that it generates."""

import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import lbfw
from lbfw._cli import main, precompile
from lbfw._compiled.cache import Cache
from lbfw._plugins import discovery, registry
from tests.processes import TIMEOUT


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Run in an empty folder, with nothing registered."""
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def never(x, residual, memory, progress):
    return False


@pytest.mark.usefixtures("scratch")
def test_plugins_lists_package_version_compilation_and_parameters(capsys):
    lbfw.register(stopping_rules={"never": lambda: lbfw.StoppingRule(never)})
    assert main(["plugins"]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert f"dct lbfw {lbfw.__version__} yes shape, rows=None, inverse=False" in "\n".join(rows)
    parameters = "shape, isotropic=True, axes=None, channel_axis=None, spacing=1.0, order=1"
    assert f"tv lbfw {lbfw.__version__} yes {parameters}" in rows
    assert "never local - no" in rows


@pytest.mark.parametrize(
    ("arguments", "lines", "shown"),
    [
        (["gaussian"], 2, "orthonormal_rows"),
        (["blur", "shape=4,5", "width=1.5", "boundary=reflect"], 1, "shape=(4, 5)"),
        (["lbfw:gap"], 1, "verdict"),
        (["group", "groups=0,1,0"], 1, "pickling"),
    ],
)
def test_check_passes_examples_or_given_parameters(capsys, arguments, lines, shown):
    assert main(["check", *arguments]) == 0
    output = capsys.readouterr().out
    assert [line.split()[0] for line in output.splitlines()] == ["ok"] * lines
    assert shown in output


@pytest.mark.usefixtures("scratch")
def test_check_fails_a_false_claim_and_goes_on_to_a_rule_of_that_name(capsys):
    lbfw.register(
        operators={"both": lambda shape: lbfw.as_operator(np.tri(shape), orthonormal_rows=True)},
        stopping_rules={"both": lambda: lbfw.StoppingRule(never)},
    )
    assert main(["check", "both"]) == 1
    output = capsys.readouterr().out
    assert output.startswith("FAILED")
    assert "- orthonormal_rows:" in output
    assert output.splitlines()[-1].startswith("ok")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "stagnate"], "Did you mean 'stagnation'"),
        (["check", "dct", "64"], "key=value"),
        (["check", "dct", "n=64"], "it takes shape"),
        (["new-plugin", "chirp"], "such as lbfw-chirp"),
        (["new-plugin", "lbfw-"], "such as lbfw-chirp"),
        (["new-plugin", "lbfw-a/../b"], "such as lbfw-chirp"),
        (["new-plugin", "lbfw-builtin"], "lbfw's own plugins"),
    ],
)
def test_a_bad_command_says_why_and_writes_nothing(scratch, capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(scratch.iterdir())


def test_new_plugin_never_overwrites(scratch, capsys):
    assert main(["new-plugin", "lbfw-my-chirp2"]) == 0
    edited = scratch / "lbfw-my-chirp2/src/lbfw_my_chirp2/transform.py"
    edited.write_text("mine")
    assert main(["new-plugin", "lbfw-my-chirp2"]) == 2
    assert "already exists" in capsys.readouterr().err
    assert edited.read_text() == "mine"


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """Generate lbfw-chirp and install it apart; return its folder and a Python that sees it."""
    root = tmp_path_factory.mktemp("generated")
    path = filter(None, [str(root / "site"), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)}

    def python(*arguments, cwd=root):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=cwd,
            env=environment,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("-m", "lbfw", "new-plugin", "lbfw-chirp")
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    python("-m", "pip", "install", *offline, "--target", "site", "./lbfw-chirp")
    return root / "lbfw-chirp", python


def test_the_generated_plugin_passes_its_own_tests(generated):
    _, python = generated
    assert "5 passed" in python("-m", "pytest", "lbfw-chirp")


def test_the_generated_plugin_makes_pip_fetch_no_lbfw(generated):
    folder, _ = generated
    settings = tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))
    assert settings["project"]["dependencies"] == ["numpy"]
    assert settings["build-system"]["requires"] == ["hatchling"]


COUNT_COMPILATIONS = """
import lbfw, numpy as np
from numba.core import event

with event.install_recorder("numba:compile") as recorder:
    A = lbfw.operator("chirp", shape=64, rows=np.arange(0, 120, 2))
    A.H @ (A @ np.ones(64))
print(len(recorder.buffer))
"""


def test_a_second_process_compiles_nothing(generated):
    folder, python = generated
    with open(folder.parent / "site/lbfw_chirp/transform.py", "a") as source:
        source.write("# whatever was cached is now stale\n")
    assert int(python("-c", COUNT_COMPILATIONS)) > 0
    assert int(python("-c", COUNT_COMPILATIONS)) == 0


def test_the_generated_benchmark_is_valid_and_runs(generated):
    pytest.importorskip("asv")
    folder, python = generated
    assert "No problems found" in python("-m", "asv", "check", cwd=folder)
    script = "from benchmarks.products import Products as P; p = P(); p.setup(64)\n"
    assert float(python("-c", script + "p.time_adjoint(64); print(p.timer())", cwd=folder)) > 0


def test_compile_goes_on_past_a_broken_plugin(monkeypatch, capsys):
    def broken(shape):
        raise ValueError("no such luck")

    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    lbfw.register(operators={"broken": broken})
    assert main(["compile"]) == 1
    lines = capsys.readouterr().out.splitlines()
    (failure,) = (line for line in lines if not line.startswith("ok"))
    assert "operator broken" in failure
    assert "no such luck" in failure
    assert any("penalty tv" in line for line in lines)
    assert any("operator dct" in line for line in lines)


def test_compile_fails_if_nothing_can_be_saved(monkeypatch, capsys, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(Cache, "_folders", lambda self: [tmp_path / "file" / "folder"])
    monkeypatch.setattr(precompile, "_steps", lambda: [("one", lbfw.kernel(lambda: 1))])
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
