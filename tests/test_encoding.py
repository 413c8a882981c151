"""Whatever lbfw says can be written in any encoding.

On Windows a stream that goes to a file has the ANSI code page, and raises for any other letter.
"""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
DRAWN = ROOT / "lbfw/_results/plot.py"  # whose words go into pictures
SOURCES = {
    file
    for pattern in ("lbfw/**/*.py", "plugins/lbfw_builtin/*.py", "plugins/*/src/**/*.py")
    for file in ROOT.glob(pattern)
}


def strings(file):
    """Yield the line and the text of each string that is no docstring."""
    nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        is_string = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_string and node not in docstrings:
            yield node.lineno, node.value


def test_every_string_is_ascii():
    others = [
        f"{file.relative_to(ROOT)}:{line}"
        for file in sorted(SOURCES - {DRAWN})
        for line, text in strings(file)
        if not text.isascii()
    ]
    assert others == []
