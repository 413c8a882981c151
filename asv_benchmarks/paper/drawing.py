"""What the figures share. As in the paper, the truth is red and an estimate is blue."""

import numpy as np
from matplotlib.figure import Figure

TRUE = "tab:red"
FOUND = "tab:blue"


def panels(title, rows, columns):
    """Return a figure and its axes, in reading order."""
    figure = Figure(figsize=(5.5 * columns, 3.6 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns).ravel()


def save(figure, folder, name):
    """Save a figure, and return the Markdown that shows it."""
    figure.savefig(folder / f"{name}.png", dpi=110)
    return f"![{name}]({name}.png)"


def legend(axes):
    """Put the legend under the axes, where it hides no data."""
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3, frameon=False)


def compare(axes, true, found, labels=("true", "recovered"), **settings):
    """Draw the nonzeros of `true` as dots inside the circles of `found`."""
    circles = {"marker": "o", "color": FOUND, "fillstyle": "none", "markersize": 7}
    dots = {"marker": ".", "color": TRUE, "markersize": 5, "zorder": 3}
    for values, label, style in zip((true, found), labels, (dots, circles), strict=True):
        places = np.flatnonzero(values)
        axes.plot(places, values[places], linestyle="", label=label, **style)
    axes.set(**{"xlabel": "index"} | settings)
    legend(axes)


def convergence(axes, result, b, title):
    """Draw the relative residual, with the kicks marked."""
    history = result.history
    nit = history["nit"]
    kicked = history["kicked"].astype(bool)
    residual = history["residual_norm"] / np.linalg.norm(b)
    axes.semilogy(nit, residual, color=FOUND, label="residual")
    if kicked.any():
        axes.plot(nit[kicked], residual[kicked], ".", color="tab:orange", label="kick")
        legend(axes)
    axes.set(title=title, xlabel="iteration", ylabel="‖Ax − b‖ / ‖b‖")
