"""How a result describes itself, in a terminal and in a notebook."""

import html

import numpy as np

from lbfw._types import Array

#: Lines of text, each after its label.
Rows = list[tuple[str, str]]


def of_array(x: Array) -> str:
    """Count the nonzeros of a sparse one, and give the range of any other."""
    shape = f"shape {x.shape}, " if x.ndim > 1 else ""
    nonzeros = np.count_nonzero(x)
    if 2 * nonzeros <= x.size:
        return f"{shape}{nonzeros} nonzeros of {x.size}"
    shape = shape or f"{x.size} entries, "
    if np.iscomplexobj(x):
        return f"{shape}complex, of sizes up to {np.abs(x).max():.4g}"
    return f"{shape}from {x.min():.4g} to {x.max():.4g}"


def of_seconds(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def as_text(title: str, rows: Rows) -> str:
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in rows)])


def as_html(title: str, rows: Rows) -> str:
    def cell(tag: str, text: str, more: str = "") -> str:
        return f'<{tag}{more} style="text-align: left">{html.escape(text)}</{tag}>'

    lines = [cell("th", title, ' colspan="2"')]
    lines += [cell("th", label) + cell("td", text) for label, text in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
