"""The pictures of a result and of a path."""

from typing import Any

import numpy as np

from lbfw._types import Array

# A path shows at most this many coefficients, the largest.
_MOST_LINES = 200

# A line is drawn as stems if at most this share of it is nonzero, or if that share is so few.
_SPARSE_SHARE = 0.5
_FEW_STEMS = 25

# A picture is stretched if one side is over this many times the other.
_LONG_RATIO = 4


def _panels(columns: int, rows: int = 1) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs Matplotlib, which lbfw's extra [plot] installs") from error

    size = max(5.5 * columns, 7.0), max(3.8, 2.2 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def plot_path(lams: Array, x: Array, penalty: Array, residual: Array, proven: Array) -> Any:
    """Draw the rows of x against λ, beside the trade-off between the residual and the penalty."""
    figure, ((left, right),) = _panels(2)
    peaks = np.abs(x).max(axis=1)
    rows = x[np.argsort(-peaks)[: min(np.count_nonzero(peaks), _MOST_LINES)]]
    left.plot(lams, np.abs(rows.T) if np.iscomplexobj(x) else rows.T, linewidth=0.8)
    left.set(
        xscale="log", xlabel="λ", ylabel="|x|" if np.iscomplexobj(x) else "x", title="Coefficients"
    )
    left.invert_xaxis()
    right.plot(penalty, residual, ".-", markersize=3)
    if not proven.all():
        right.plot(penalty[~proven], residual[~proven], "x", color="C3", label="not proven")
        right.legend()
    right.set(xlabel="penalty", ylabel="‖A x − b‖", title="Trade-off")
    right.set_yscale("log" if (residual > 0).any() else "linear")
    return figure


def plot_validation(
    grids: Array, losses: Array, ratios: list[float], marks: dict[str, float]
) -> Any:
    """Draw a curve for each row of alphas. The last axis of the losses counts the folds."""
    figure, ((axes,),) = _panels(1)
    folds = losses.shape[2]
    for alphas, own, ratio in zip(grids, losses, ratios, strict=True):
        is_finite = np.isfinite(own).all(axis=1)
        means = own[is_finite].mean(axis=1)
        errors = own[is_finite].std(axis=1, ddof=int(folds > 1)) / np.sqrt(folds)
        axes.plot(
            alphas[is_finite], means, label=f"l1_ratio {ratio:g}" if len(ratios) > 1 else None
        )
        axes.fill_between(alphas[is_finite], means - errors, means + errors, alpha=0.25)
    for (name, alpha), style in zip(marks.items(), ("--", ":"), strict=True):
        axes.axvline(alpha, color="0.3", linestyle=style, label=name)
    axes.set(xscale="log", xlabel="alpha", ylabel="mean held-out loss", title="Cross-validation")
    axes.invert_xaxis()
    axes.legend()
    return figure


def plot(parts: dict[Any, Array], std: Array | None, history: Array, status: str) -> Any:
    """Draw the parts one above another, beside the history of their run if there is one."""
    figure, grid = _panels(2 if history.size else 1, rows=len(parts))
    for axes, (name, part) in zip(grid[:, 0], parts.items(), strict=True):
        _draw_part(axes, part.squeeze() if part.size > 1 else part.ravel(), str(name), std)
    grid[0, 0].set_title(f"Solution: {status}")
    if history.size:
        for axes in grid[:, 1]:
            axes.remove()
        _draw_history(figure.add_subplot(grid[0, 0].get_gridspec()[:, 1]), history)
    return figure


def _draw_part(axes: Any, x: Array, name: str, std: Array | None) -> None:
    if np.iscomplexobj(x):
        x, name = np.abs(x), f"|{name}|"
    if x.ndim > 1:
        _draw_picture(axes, x, name)
        return
    support = np.flatnonzero(x)
    if support.size > _SPARSE_SHARE * x.size > _FEW_STEMS:
        axes.plot(x, linewidth=0.8)
    else:
        axes.axhline(0, color="0.6", linewidth=0.6)
        axes.vlines(support, 0, x[support], linewidth=0.7)
        axes.plot(support, x[support], ".", markersize=3)
    if std is not None:
        bars = {"fmt": "none", "color": "C1", "linewidth": 1.0, "label": "± 2 std"}
        axes.errorbar(support, x[support], 2 * std[support], **bars)
        axes.legend()
    axes.set(xlim=(-1, x.size), xlabel="index", ylabel=name)


def _draw_picture(axes: Any, x: Array, name: str) -> None:
    """Of a volume, draw the middle slice. A last axis of length three is colour."""
    is_colour = x.ndim == 3 and x.shape[-1] == 3 < min(x.shape[:2])
    if is_colour:
        axes.imshow((x - x.min()) / (np.ptp(x) or 1.0))
        return
    middle = tuple(length // 2 for length in x.shape[:-2])
    is_long = max(x.shape[-2:]) > _LONG_RATIO * min(x.shape[-2:])
    picture = axes.imshow(x[middle], cmap="gray", aspect="auto" if is_long else "equal")
    axes.figure.colorbar(picture, ax=axes, label=name + (str(list(middle)) if middle else ""))


def _draw_history(axes: Any, history: Array) -> None:
    """Draw the gap; or the residual, for a run that kicks or has none."""
    nit = history["nit"]
    kicks = history["kicked"]
    curve = np.abs(history["gap"])
    label = "relative gap"
    if kicks.any() or not np.isfinite(curve).any():
        curve, label = history["residual_norm"], "‖A x − b‖"
    is_known = np.isfinite(curve)
    axes.plot(nit[is_known], curve[is_known], ".-", markersize=2)
    if kicks.any():
        axes.plot(nit[kicks], curve[kicks], "^", color="C3", markersize=4, label="kick")
        axes.legend()
    axes.set(xlabel="iteration", ylabel=label, title="Convergence")
    axes.set_yscale("log" if (curve[is_known] > 0).any() else "linear")
