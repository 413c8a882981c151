"""`solve_many`: one A, and a problem in each column of B."""

from __future__ import annotations

import contextlib
import math
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api import denoise, solve
from lbfw._batch.backends import Backend
from lbfw._batch.choice import backend_for
from lbfw._batch.job import BatchJob, Columns, Source
from lbfw._batch.schedule import completed
from lbfw._batch.storage import Reader, Writer, is_sliceable
from lbfw._containers import masked_or_plain
from lbfw._labels import warn_of_order
from lbfw._progress import progress_bar
from lbfw._results.batch import BatchResult
from lbfw._results.result import BUT, ConvergenceWarning, Result
from lbfw._setup.components import layout_of
from lbfw._setup.data_term import as_loss, require_budget_alone, require_lam
from lbfw._setup.doubts import warn_of_readings
from lbfw._setup.layout import Layout, is_mapping
from lbfw._types import Array

_METHODS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "solve": (solve.solve, solve.run),
    "denoise": (denoise.denoise, denoise.run),
}

# Options that may be given for each column, and the number of dimensions that then shows it.
_BY_COLUMN = {
    "noise_norm": 1,
    "lam": 1,
    "max_penalty": 1,
    "noise_std": 1,
    "sparsity": 1,
    "weights": 2,
    "sample_weight": 2,
    "warm_start": 2,
}

# A shared λ is the median of those that at most this many columns choose.
_VOTERS = 100


def solve_many(
    A: Any,
    B: ArrayLike,
    executor: Any = None,
    progress: bool = False,
    *,
    method: Literal["solve", "denoise"] = "solve",
    out: Any = None,
    **options: Any,
) -> BatchResult:
    """Solve for each column of B, in parallel, doing the work on A once.

    Parameters
    ----------
    A
        As for `solve`. With threads, a SciPy or PyLops operator must be safe to call from several.
    B : array_like, shape (m, k)
        It is read a block at a time, so it may be a memory map, or an HDF5, Zarr or Dask array.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default this machine's cores are used. A is sent to each worker once.
    progress : bool
        Show a bar of the columns done.
    method : "solve" or "denoise"
    out : array, shape (n, k), optional
        Where x goes: a memory map, or anything else that can be written by slices. Then y goes to
        a temporary file, so that memory stays bounded.
    **options
        The method's. `noise_norm`, `lam`, `max_penalty`, `noise_std` and `sparsity` may have a
        value for each column, `weights` and `warm_start` may have shape (n, k), `sample_weight`
        may have B's, and `warm_start` may be an earlier batch. Limits such as `max_time` hold for
        each column.
        ``lam="auto"`` chooses a λ for each column, and ``lam="shared"`` one for all.

    Returns
    -------
    BatchResult
        A bad or unproven column costs no other. One `ConvergenceWarning` names them.

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> A = np.random.default_rng(0).standard_normal((20, 60))
    >>> batch = lbfw.solve_many(A, A[:, :3])
    >>> batch.x.shape, batch.x.argmax(axis=0).tolist()
    ((60, 3), [0, 1, 2])
    """
    run = _runner(method, options)
    has_lam, has_noise_norm, has_budget = (
        options.get(name) is not None for name in ("lam", "noise_norm", "max_penalty")
    )
    if has_budget:
        require_budget_alone(has_lam, has_noise_norm)
    if options.get("loss") is not None:
        options["loss"] = as_loss(options["loss"])
        require_lam(options["loss"], has_lam or has_budget, has_noise_norm)
    warn_of_order(A=A, B=B, **options)
    if method == "denoise" and is_mapping(A):
        raise TypeError("A is a dict, but method='denoise' takes no components")
    B = _lazy_array(B)
    layout = layout_of(A, B.shape[:-1], options.pop("penalty", None), B.shape, **options)
    warn_of_readings(layout, **options)
    count = B.shape[-1]
    dtype = _checks.floating_dtype(B.dtype)
    dtype = dtype if layout.ours or layout.operator._single else np.result_type(dtype, np.float64)
    by_column = _take_by_column(options, layout, count)
    reader = Reader(B, dtype)

    def read(block: range) -> Columns:
        chosen = slice(block.start, block.stop, block.step)
        own = {name: get(chosen) for name, get in by_column.items()}
        return Columns(reader.read(block).reshape(-1, len(block)).T.copy(), own)

    def solved(columns: range, options: dict[str, Any], out: Any, progress: bool) -> BatchResult:
        job = BatchJob(layout._replace(ours=True), run, options, dtype)
        if method == "solve":
            job.plan_blocks(len(columns), by_column.keys())
        result = _empty_result(
            out, B, [((*shape, len(columns)), kind) for shape, kind in job.forms]
        )
        result._shape = layout.own_shape
        result._part_forms = layout.part_forms
        source = Source(len(columns), lambda block: read(columns[block.start : block.stop]))
        _fill(result, backend_for(executor, job, source), progress, is_lean=out is not None)
        if out is not None:
            result.x = out
        return result

    progress = _checks.flag(progress, "progress")
    if isinstance(options.get("lam"), str) and options["lam"] == "shared":
        some = range(0, count, math.ceil(count / _VOTERS))
        options["lam"] = _median_lam(solved(some, options | {"lam": "auto"}, None, progress))
    result = solved(range(count), options, out, progress)
    if result.failed.size:
        warnings.warn(repr(result), ConvergenceWarning, stacklevel=2)
    elif any(BUT in message for message in set(result.message.tolist())):
        warned = [j for j, message in enumerate(result.message) if BUT in message]
        message = f"{len(warned)} of {count} columns have a warning, the first in {warned[0]}: "
        warnings.warn(message + result.message[warned[0]], ConvergenceWarning, stacklevel=2)
    return result


def _fill(result: BatchResult, backend: Backend, progress: bool, is_lean: bool) -> None:
    with contextlib.ExitStack() as stack:
        stack.callback(backend.close)
        bar = None
        if progress:
            bar = stack.enter_context(progress_bar(total=len(result), unit="column"))
        for block, part in stack.enter_context(contextlib.closing(completed(backend))):
            result._set_block(block, part, is_lean)
            if bar is not None:
                bar.update(len(block))


def _median_lam(votes: BatchResult) -> float:
    """Return the median λ of the columns that have a signal, or else of all that have a λ."""
    has_lam = np.isfinite(votes.lam)
    if not has_lam.any():
        raise ValueError(f"lam='shared' found no column with a lam; the first: {votes.message[0]}")
    has_signal = has_lam & np.any(votes.x.reshape(-1, len(votes)), axis=0)
    is_clear = has_signal & [BUT not in message for message in votes.message]
    return float(np.median(votes.lam[is_clear if is_clear.any() else has_lam]))


def _runner(method: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """Return the method's inner function, having checked that it takes these options."""
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be 'solve' or 'denoise', got {method!r}")
    public, run = _METHODS[method]
    code = public.__code__
    known = code.co_varnames[2 : code.co_argcount + code.co_kwonlyargcount]
    known = tuple(name for name in known if name not in ("intercept", "standardize"))
    for name in options.keys() - set(known):
        raise TypeError(
            f"method={method!r} has no option {name!r}; it takes {', '.join(known)}"
            + (". Did you mean method='denoise'?" if name in ("noise_std", "sparsity") else "")
        )
    return run


def _lazy_array(B: Any) -> Any:
    """Return B without reading it, if it is an array already."""
    if not is_sliceable(B):
        B = _checks.array_with_gaps(B, "B")
    if len(B.shape) < 2:
        raise ValueError(f"B must have a problem in each column, got shape {B.shape}; call solve")
    if B.shape[-1] == 0:
        raise ValueError(f"B has shape {B.shape}: expected a problem in each of k >= 1 columns")
    return B


def _take_by_column(
    options: dict[str, Any], layout: Layout, count: int
) -> dict[str, Callable[[slice], Any]]:
    """Remove the options that vary by column; return functions that give those of some columns."""
    penalty = layout.penalty
    of_x = layout.operator.input_shape, layout.x_shape, penalty.shape, penalty._weights_shape
    of_b = layout.operator.output_shape, layout.y_shape
    getters: dict[str, Callable[[slice], Any]] = {}
    for name, dimensions in _BY_COLUMN.items():
        value: Any = options.get(name)
        shape: tuple[int, ...]
        if isinstance(value, BatchResult):
            shape = value.x.shape
            getters[name] = _earlier_results(value)
        elif dimensions == 1 and isinstance(value, list | tuple):  # which may mix numbers and words
            shape = (len(value),)
            getters[name] = value.__getitem__
        else:
            array = masked_or_plain(value, name)  # a masked entry costs only its own column
            shape = array.shape
            single = of_b if name == "sample_weight" else of_x
            is_shared = array.ndim > 1 and (shape[1:] == (1,) or shape in single)
            if array.ndim < dimensions or is_shared:
                continue
            getters[name] = np.moveaxis(array, -1, 0).__getitem__
        if shape[-1] != count:
            raise ValueError(
                f"{name} has shape {shape}; its last axis must count the {count} columns"
            )
        del options[name]
        if name == "warm_start":  # whose shape is then checked once for all
            options[name] = np.zeros(shape[:-1])
    return getters


def _earlier_results(batch: BatchResult) -> Callable[[slice], Any]:
    def results(columns: slice) -> list[Result | None]:
        indices = range(len(batch))[columns]
        return [batch[j] if np.isfinite(batch.residual_norm[j]) else None for j in indices]

    return results


def _empty_result(out: Any, B: Any, forms: list[tuple[tuple[int, ...], Any]]) -> BatchResult:
    """Return a result whose x, y and p have these shapes and dtypes."""
    if out is None:
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in forms)
        _checks.require_memory(size, "the result, unless a memory map is passed as out,")
        return BatchResult(*(np.empty(shape, dtype, "F") for shape, dtype in forms))
    (x_shape, x_dtype), *duals = forms
    if not (is_sliceable(out) and np.can_cast(x_dtype, out.dtype)):
        got = getattr(out, "dtype", type(out).__name__)
        raise TypeError(f"out must be an array that holds {x_dtype} without loss, got {got}")
    if out.shape != x_shape:
        raise ValueError(f"out has shape {out.shape}, expected {x_shape}")
    if not _can_take(out, B):
        raise ValueError("out must be writable, and must not overlap B")
    return BatchResult(Writer(out), *(_on_disk(*form) for form in duals))


def _can_take(out: Any, B: Any) -> bool:
    if not isinstance(out, np.ndarray):
        is_writable = hasattr(out, "__setitem__") and not getattr(out, "read_only", False)
        return is_writable and out is not B
    return out.flags.writeable and not (isinstance(B, np.ndarray) and np.may_share_memory(out, B))


def _on_disk(shape: tuple[int, ...], dtype: Any) -> Array:
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape, order="F")
