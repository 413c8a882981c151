"""The picture of a result."""

from typing import Any

import numpy as np

from lbfw._types import Array


def plot(x: Array, history: Array, status: str) -> Any:
    """Draw x beside the history of the run that found it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs Matplotlib, which lbfw's extra [plot] installs") from error

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    support = np.flatnonzero(x)
    values = np.abs(x[support]) if np.iscomplexobj(x) else x[support]
    left.axhline(0, color="0.6", linewidth=0.6)
    left.vlines(support, 0, values, linewidth=0.7)
    left.plot(support, values, ".", markersize=3)
    left.set(xlim=(-1, x.size), xlabel="index", ylabel="|x|" if np.iscomplexobj(x) else "x")
    left.set_title(f"Solution: {support.size} nonzeros, {status}")

    nit, residual, gap = history["nit"], history["residual_norm"], np.abs(history["gap"])
    right.plot(nit, residual, label="residual norm")
    if np.isfinite(gap).any():
        right.plot(nit, np.where(np.isfinite(gap), gap, np.nan), label="|relative gap|")
    kicks = history["kicked"]
    if kicks.any():
        right.plot(nit[kicks], residual[kicks], "^", color="C3", markersize=4, label="kick")
    if (residual > 0).any():
        right.set_yscale("log")
    right.set(xlabel="iteration", title="Convergence")
    right.legend()
    return figure
