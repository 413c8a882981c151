"""The pictures of a result and of a path."""

from typing import Any

import numpy as np

from lbfw._types import Array

# A path shows at most this many coefficients, the largest.
_MOST_LINES = 200


def _panels(panels: int) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs Matplotlib, which lbfw's extra [plot] installs") from error

    return plt.subplots(1, panels, figsize=(5.5 * panels, 3.8), layout="constrained", squeeze=False)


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


def plot(x: Array, history: Array, status: str, with_gap: bool) -> Any:
    """Draw x beside the history of the run that found it, if there is one."""
    figure, axes = _panels(2 if history.size else 1)
    axes[0, 0].set_title(f"Solution: {np.count_nonzero(x)} nonzeros, {status}")
    _draw_solution(axes[0, 0], x)
    if history.size:
        _draw_history(axes[0, 1], history, with_gap)
    return figure


def _draw_solution(axes: Any, x: Array) -> None:
    values, label = (np.abs(x), "|x|") if np.iscomplexobj(x) else (x, "x")
    if x.ndim == 2 and min(x.shape) > 1:
        from matplotlib.colors import PowerNorm  # a few large entries would hide the rest

        picture = axes.imshow(np.abs(x), cmap="magma", norm=PowerNorm(0.4))
        axes.figure.colorbar(picture, ax=axes, label="|x|")
        return
    support = np.flatnonzero(values)
    axes.axhline(0, color="0.6", linewidth=0.6)
    axes.vlines(support, 0, values.flat[support], linewidth=0.7)
    axes.plot(support, values.flat[support], ".", markersize=3)
    axes.set(xlim=(-1, x.size), xlabel="index", ylabel=label)


def _draw_history(axes: Any, history: Array, with_gap: bool) -> None:
    nit = history["nit"]
    residual = history["residual_norm"]
    kicks = history["kicked"]
    lines = axes.plot(nit, residual, label="residual norm", zorder=3)
    if kicks.any():
        lines += axes.plot(nit[kicks], residual[kicks], "^", color="C3", markersize=4, label="kick")
    axes.set(xlabel="iteration", ylabel="‖A x − b‖", title="Convergence")
    axes.set_yscale("log" if (residual > 0).any() else "linear")
    gap = np.abs(history["gap"])
    known = np.isfinite(gap) & (gap > 0)
    if with_gap and known.any():
        twin = axes.twinx()
        lines += twin.semilogy(nit[known], gap[known], color="C1", label="|relative gap|")
        twin.set_ylabel("|relative gap|")
    axes.legend(handles=lines)
