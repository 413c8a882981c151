"""Finding plugins: real entry points on a temporary path, sound and broken."""

import ast
import sys
from pathlib import Path

import pytest

import lbfw
import lbfw_builtin
from lbfw._cli import main
from lbfw._plugins import discovery, registry
from lbfw.testing import example_operators, operator_names
from tests import processes

SOUND = """
import numpy as np
import lbfw

LBFW_INTERFACE = 1

def twice(shape):
    return lbfw.as_operator(2 * np.eye(shape))

@lbfw.hookimpl
def lbfw_operators():
    return {"twice": twice}
"""

EXAMPLES = SOUND + "\n@lbfw.hookimpl\ndef lbfw_examples(size):\n    return "


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that installs a distribution for the length of one test."""
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    modules = []

    def add(package, source):
        module = package.replace("-", "_")
        modules.append(module)
        (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{module}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[lbfw]\nplugin = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        discovery.installed.cache_clear()

    yield add
    discovery.installed.cache_clear()
    for module in modules:
        sys.modules.pop(module, None)


BROKEN = {
    "import": ("import no_such_module", "No module named 'no_such_module'"),
    "syntax": ("def (", "SyntaxError"),
    "exit": ("raise SystemExit('bye')", "SystemExit: bye"),
    "hook raises": (SOUND.replace('{"twice": twice}', "1 / 0"), "ZeroDivisionError"),
    "not a dict": (SOUND.replace('{"twice": twice}', "[twice]"), "must return a dict"),
    "misspelt hook": (SOUND.replace("lbfw_operators", "lbfw_operator"), "'lbfw_operator'"),
    "unmarked hook": (SOUND.replace("@lbfw.hookimpl", ""), "mark each with @lbfw.hookimpl"),
    "no interface": (SOUND.replace("LBFW_INTERFACE = 1", ""), "does not set LBFW_INTERFACE"),
    "newer interface": (
        SOUND.replace("LBFW_INTERFACE = 1", "LBFW_INTERFACE = 99"),
        "version 99, and this lbfw has version 3; upgrade lbfw",
    ),
}


@pytest.mark.parametrize("case", BROKEN)
def test_a_broken_plugin_is_explained_and_harms_nothing_else(install, capsys, case):
    source, reason = BROKEN[case]
    install("lbfw-broken", source)
    install("lbfw-sound", SOUND)
    assert lbfw.operator("twice", shape=3).shape == (3, 3)
    assert lbfw.operator("dct", shape=8).shape == (8, 8)
    with pytest.raises(ValueError, match="lbfw-broken failed to load") as caught:
        lbfw.operator("missing")
    assert reason in str(caught.value)
    assert main(["plugins"]) == 0
    listing = capsys.readouterr().out
    assert reason in listing.partition("lbfw-broken 1.2 failed to load")[2]


def test_a_clash_names_both_packages_and_how_to_choose(install):
    install("lbfw-one", SOUND)
    install("lbfw-two", SOUND.replace("2 *", "3 *"))
    with pytest.raises(ValueError, match="choose one as 'lbfw-one:twice' or 'lbfw-two:twice'"):
        lbfw.operator("twice", shape=1)
    assert lbfw.operator("lbfw-one:twice", shape=1) @ [1.0] == [2]
    assert lbfw.operator("lbfw-two:twice", shape=1) @ [1.0] == [3]
    names = operator_names()
    assert names == sorted(names)
    assert {"dct", "lbfw-one:twice", "lbfw-two:twice"} <= set(names)
    assert "twice" not in names


@pytest.mark.parametrize(
    ("build", "typed", "meant"),
    [
        (lbfw.operator, "gausian", "gaussian"),
        (lbfw.operator, "DCT", "dct"),
        (lbfw.stopping, "residuals", "residual"),
    ],
)
def test_an_unknown_name_suggests_near_ones(build, typed, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        build(typed)


def test_wrong_parameters_and_results_are_explained(install):
    install("lbfw-raw", SOUND.replace("lbfw.as_operator", ""))
    with pytest.raises(TypeError, match="'size'; it takes shape"):
        lbfw.operator("twice", size=3)
    with pytest.raises(TypeError, match="plugin lbfw-raw returned ndarray"):
        lbfw.operator("twice", shape=3)


def test_importing_lbfw_imports_no_plugin(install, tmp_path):
    install("lbfw-sound", SOUND)
    script = (
        "import sys, lbfw, lbfw.testing; print('lbfw_sound' in sys.modules);"
        "lbfw.testing.operator_names(); print('lbfw_sound' in sys.modules)"
    )
    output = processes.python(script, tmp_path)
    assert output.split() == ["False", "True"]


@pytest.mark.usefixtures("install")
def test_a_script_registers_and_replaces_its_own():
    for value in (2.0, 3.0):
        lbfw.register(
            operators={"mine": lambda value=value: lbfw.as_operator([[value]])},
            stopping_rules={"mine": lambda: lbfw.stopping("gap")},
        )
        assert lbfw.operator("mine") @ [1.0] == [value]
    assert isinstance(lbfw.stopping("local:mine"), lbfw.StoppingRule)


@pytest.mark.usefixtures("install")
@pytest.mark.parametrize(
    ("operators", "error", "message"),
    [
        ({"good": print, "a:b": print}, ValueError, "without a colon"),
        ({"good": print, "built": lbfw.as_operator([[1]])}, TypeError, "function that builds"),
        ([print], TypeError, "expected a dict"),
    ],
)
def test_a_bad_registration_registers_nothing(operators, error, message):
    with pytest.raises(error, match=message):
        lbfw.register(operators=operators)
    assert "good" not in operator_names()


@pytest.mark.parametrize(
    ("source", "columns"),
    [(SOUND, [64]), (EXAMPLES + '{"twice": [{"shape": size // 2}, {"shape": 3}]}', [32, 3])],
    ids=["by shape", "from the hook"],
)
def test_examples_come_in_the_plugins_order(install, source, columns):
    install("lbfw-sound", source)
    assert [op.shape[1] for op in example_operators("twice", 64)] == columns


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (SOUND.replace("shape", "n"), "needs an example in an lbfw_examples hook"),
        (EXAMPLES + '{"twice": [{"n": 3}]}', "cannot be built from an example"),
        (EXAMPLES + '{"twice": {"shape": 3}}', "dict of names to lists"),
        (EXAMPLES + '{"twice": [3]}', "dict of parameters"),
        (EXAMPLES + "1 / 0", "ZeroDivisionError"),
    ],
    ids=["none", "unbuildable", "not a list", "not a dict", "raises"],
)
def test_bad_examples_are_explained_and_harm_nothing_else(install, capsys, source, message):
    install("lbfw-odd", source)
    with pytest.raises((TypeError, ValueError), match=f"lbfw-odd.*{message}"):
        example_operators("twice", 64)
    assert main(["plugins"]) == 0
    rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()]
    assert ["twice", "lbfw-odd", "1.2", "unknown"] in rows


@pytest.mark.parametrize("size", [16, 100, 128])
def test_examples_keep_the_hooks_promise_about_size(size):
    with pytest.raises(ValueError, match="size must be"):
        example_operators("dct", size)


def test_bundled_plugins_use_only_public_names():
    used = set()
    for file in Path(lbfw_builtin.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                used |= {prefix + alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute):
                used.add(ast.unparse(node))
    assert "lbfw.Operator" in used
    assert [name for name in used if "._" in name] == []
