"""Operators that only copy samples: the identity, padding and cropping."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import ArrayLike, NDArray

import lbfw

Array = NDArray[Any]
Shape = tuple[int, ...]

# Our names for the boundaries and scipy.ndimage's, as np.pad's.
_PADDING = {
    "zero": "constant",
    "constant": "constant",
    "periodic": "wrap",
    "wrap": "wrap",
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
}

# Nanoseconds to copy an entry, and to start on a run of them.
_ENTRY_COST = 0.2
_RUN_COST = 3.0


@lbfw.kernel
def _copy(x: Array, out: Array, work: Array, lines: Array, runs: Array, step: int) -> None:
    """Fill each line of `out` from the line of x at ``lines[i]``, run by run; −1 is for zeros."""
    length = out.size // lines.size
    for i in range(lines.size):
        line = lines[uint64(i)]
        for k in range(runs.shape[0]):
            to = i * length + runs[k, 0]
            at = runs[k, 1]
            count = runs[k, 2]
            if (line | at) < 0:
                for j in range(count):
                    out[uint64(to + j)] = 0
            else:
                for j in range(count):
                    out[uint64(to + j)] = x[uint64(line + at + j * step)]


@lbfw.kernel
def _fold(y: Array, out: Array, work: Array, lines: Array, runs: Array, step: int) -> None:
    """Add each sample to where `_copy` took it from."""
    length = y.size // lines.size
    for j in range(out.size):
        out[j] = 0
    for i in range(lines.size):
        line = lines[uint64(i)]
        for k in range(runs.shape[0]):
            at = i * length + runs[k, 0]
            to = runs[k, 1]
            if (line | to) >= 0:
                for j in range(runs[k, 2]):
                    out[uint64(line + to + j * step)] += y[uint64(at + j)]


def padding(boundary: Any) -> Any:
    """Return np.pad's mode for a boundary."""
    if not isinstance(boundary, str) or boundary not in _PADDING:
        raise ValueError(
            "boundary must be 'zero', 'periodic', 'reflect', 'mirror' or 'nearest', got "
            f"{boundary!r}"
        )
    return _PADDING[boundary]


def extended(length: int, before: int, after: int, mode: Any) -> Array:
    """Return the sample that each place on a padded axis repeats, or −1 for a zero."""
    lbfw.as_shape(before + length + after)
    return np.pad(np.arange(1, length + 1), (before, after), mode) - 1


def flat_indices(sources: Sequence[Array], shape: Shape) -> Array:
    """Return the flat index of each combination of one source for each axis, or −1."""
    flat = np.zeros((), np.int64)
    for source, length in zip(sources, shape, strict=True):
        before = flat.reshape(flat.shape + (1,) * source.ndim)
        flat = np.where((before < 0) | (source < 0), -1, before * length + source)
    return flat


def resample(shape: Shape, sources: Sequence[Array], step: int = 1) -> lbfw.Operator:
    """Return ``x[np.ix_(*sources)]``, with zeros for −1; quick where the last rises by `step`."""
    output_shape = lbfw.as_shape([len(source) for source in sources])
    last = sources[-1]
    lines = flat_indices(sources[:-1], shape[:-1]).ravel() * shape[-1]
    goes_on = np.where(last[:-1] < 0, last[1:] < 0, np.diff(last) == step)
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    runs = np.column_stack([starts, last[starts], np.diff(starts, append=last.size)])
    uses = [np.bincount(s[s >= 0], minlength=n) for s, n in zip(sources, shape, strict=True)]
    most = math.prod(int(use.max()) for use in uses)
    entries = math.prod(shape) + math.prod(output_shape) * min(step, 2)
    return lbfw.Operator(
        _copy,
        _fold,
        input_shape=shape,
        output_shape=output_shape,
        args=(lines, runs.astype(np.int64), step),
        orthonormal_rows=most == 1 and all(source.min() >= 0 for source in sources),
        orthonormal_columns=most == 1 and all(use.min() == 1 for use in uses),
        norm_bound=math.sqrt(most) or None,
        name="resample",
        dtypes=(np.float32, np.complex64, np.complex128),
        cost=_ENTRY_COST * entries + _RUN_COST * lines.size * len(runs),
    )


def _margins(width: Any, shape: Shape) -> list[list[int]]:
    try:
        margins = np.broadcast_to(lbfw.as_array(width, "width"), (len(shape), 2))
    except (TypeError, ValueError):
        raise ValueError(
            "width must be a number, a pair (before, after), or a pair for each axis of "
            f"{shape}, got {width!r}"
        ) from None
    if margins.dtype.kind not in "iu":
        raise TypeError(f"width must be integers, got {width!r}")
    if margins.min() < 0:
        raise ValueError(f"width must be at least 0, got {width!r}")
    return margins.tolist()


def identity(shape: int | Shape, rows: ArrayLike | None = None) -> lbfw.Operator:
    """x itself, then `rows`. In a product it costs nothing."""
    whole = lbfw.as_operator(lbfw.kron(lbfw.as_shape(shape)), input_shape=shape, name="identity")
    return whole if rows is None else whole[rows]


def pad(shape: int | Shape, width: ArrayLike, boundary: str = "zero") -> lbfw.Operator:
    """``np.pad(x, width)``, with a `boundary` as for "convolve"."""
    shape = lbfw.as_shape(shape)
    mode = padding(boundary)
    margins = _margins(width, shape)
    sources = [
        extended(n, left, right, mode) for n, (left, right) in zip(shape, margins, strict=True)
    ]
    return lbfw.as_operator(resample(shape, sources), name="pad")


def crop(shape: int | Shape, width: ArrayLike) -> lbfw.Operator:
    """x without the margins that ``np.pad(..., width)`` would add."""
    shape = lbfw.as_shape(shape)
    margins = _margins(width, shape)
    sources = [np.arange(left, n - right) for n, (left, right) in zip(shape, margins, strict=True)]
    if not all(map(len, sources)):
        raise ValueError(f"width {width!r} leaves nothing of shape {shape}")
    return lbfw.as_operator(resample(shape, sources), name="crop")
