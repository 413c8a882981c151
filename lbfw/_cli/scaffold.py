"""``lbfw new-plugin``: write a working plugin package from the files in ``template``."""

import re
import shutil
from importlib import resources
from pathlib import Path
from string import Template

from lbfw._plugins.hooks import INTERFACE

# Where each template goes. Their suffix hides them from tools that look for Python files.
_FILES = {
    "README.md.in": "README.md",
    "asv.conf.json.in": "asv.conf.json",
    "benchmark.py.in": "benchmarks/products.py",
    "gitignore.in": ".gitignore",
    "hooks.py.in": "src/$module/__init__.py",
    "loss.py.in": "src/$module/loss.py",
    "penalty.py.in": "src/$module/penalty.py",
    "pyproject.toml.in": "pyproject.toml",
    "test.py.in": "tests/test_$module.py",
    "transform.py.in": "src/$module/transform.py",
}


def _render(package: str) -> dict[str, str]:
    """Return the text of each file by its path."""
    if not re.fullmatch(r"lbfw-[a-z][a-z0-9]*(-[a-z0-9]+)*", package):
        raise ValueError(
            "the name must be lbfw- and then lower-case words joined by hyphens, such as "
            f"lbfw-chirp, got {package!r}"
        )
    if package == "lbfw-builtin":
        raise ValueError("lbfw-builtin would replace the module of lbfw's own plugins")
    module = package.replace("-", "_")
    name = module.removeprefix("lbfw_")
    words = {"package": package, "module": module, "name": name, "interface": INTERFACE}
    folder = resources.files("lbfw._cli") / "template"
    files = {path: (folder / source).read_text("utf-8") for source, path in _FILES.items()}
    files["benchmarks/__init__.py"] = ""
    return {
        Template(path).substitute(words): Template(text).substitute(words)
        for path, text in files.items()
    }


def run(package: str) -> int:
    """Write the folder `package` in the current directory."""
    files = _render(package)
    root = Path(package)
    try:
        root.mkdir()
    except FileExistsError:
        raise FileExistsError(f"{package} already exists; move it or choose another name") from None
    try:
        for path, text in files.items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_text(text, "utf-8")
    except OSError:
        shutil.rmtree(root)  # half a package would block the next attempt
        raise
    print(f"Wrote {package}; its README.md says what to edit. To try it:")
    print(f"    pip install -e ./{package}\n    pytest {package}")
    return 0
