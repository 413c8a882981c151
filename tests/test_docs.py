"""Each page's Python blocks run, in order, in one namespace."""

import importlib
import re
import runpy
from importlib.metadata import entry_points
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lbfw
from lbfw._plugins import discovery, registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GALLERY = runpy.run_path(str(ROOT / "docs" / "gallery" / "draw.py"))


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    (tmp_path / "page.py").write_text(code(page), "utf-8")
    assert "lbfw" in runpy.run_path("page.py")


#: A small size for each recipe.
SIZES = {"spikes": 400, "mri": 64, "ct": 64, "counts": 48, "spectrum": 1000, "unmixing": 32}
SIZES |= {"trend": 600, "robust_pca": 60, "logistic": 200, "equations": 2000}


@pytest.mark.parametrize("page", GALLERY["PAGES"], ids=lambda page: page.stem)
def test_a_recipe_succeeds_and_beats_the_plain_method(page, monkeypatch):
    monkeypatch.setattr(registry, "_local", discovery.Plugin("local", "-"))
    if not any(entry.module == "lbfw_lowrank" for entry in entry_points(group="lbfw")):
        monkeypatch.syspath_prepend(ROOT / "plugins" / "lbfw-lowrank" / "src")
        lbfw.register(penalties=importlib.import_module("lbfw_lowrank").lbfw_penalties())
    names = GALLERY["run"](page, SIZES[page.stem])
    plain, ours = names["errors"]
    assert np.all(names["result"].success)
    assert ours < 0.8 * plain
    names["figure"].canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("docs/gallery/*.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = lbfw.__all__ + lbfw.estimators.__all__ + lbfw.testing.__all__
    assert [name for name in names if f"`{name}" not in text] == []


def test_a_folder_imports_only_from_its_row_of_the_map_and_those_below():
    text = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    table = text[text.index("| Folder |") :].partition("\n\n")[0].splitlines()[2:]
    depths = {
        name: depth
        for depth, row in enumerate(table)
        for name in re.findall(r"`([\w/]+)", row.split("|")[1])
    }

    def listed(parts):
        """The name under which the map has a module: its own, or else its folder's."""
        return "/".join(parts[:2]) if "/".join(parts[:2]) in depths else parts[0]

    upward = []
    for file in ROOT.glob("lbfw/*/**/*.py"):
        own = depths[listed(file.relative_to(ROOT).with_suffix("").parts[1:])]
        modules = re.findall(r"^ *from lbfw\.([\w.]+)", file.read_text("utf-8"), re.M)
        imported = [listed(module.split(".")) for module in modules]
        upward += [(file.name, name) for name in imported if depths.get(name, own) < own]
    assert upward == []
