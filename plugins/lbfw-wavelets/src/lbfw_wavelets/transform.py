"""Check the user's parameters and build the operator."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_wavelets import kernels, plan, stationary

# PyWavelets tabulates its orthogonal filters to 2e-11 or better. "dmey" is off by 2e-3.
ORTHOGONALITY_TOL = 1e-10

# Nanoseconds for each sample along each axis: to move it, and for each tap.
MOVE_COST = 0.3
TAP_COST = 0.07


def wavelet_transform(
    shape: int | Sequence[int],
    wavelet: Any = "db4",
    level: int | None = None,
    rows: ArrayLike | None = None,
    inverse: bool = False,
    axes: int | Sequence[int] | None = None,
    undecimated: bool = False,
) -> lbfw.Operator:
    """The orthogonal wavelet transform W, with periodic boundaries. ``W.H @ W`` is I.

    The coefficients are those of ``pywt.wavedecn(x, wavelet, "periodization", level)``, laid out
    as by ``pywt.coeffs_to_array``. Zeros first extend each length to a multiple of ``2**level``.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the signal.
    wavelet : str or pywt.Wavelet
        An orthogonal wavelet: "haar", "dbN", "symN", "coifN", or a filter bank of your own.
    level : int, optional
        By default ``pywt.dwtn_max_level``, but at least 1, and if the lengths are all even, no
        more than needs no zeros.
    rows : array_like, optional
        The outputs to keep, as flat indices or a mask.
    inverse : bool
        Map coefficients to a signal (synthesis) instead of a signal to coefficients (analysis).
    axes : int or sequence of int, optional
        The axes to transform, by default all.
    undecimated : bool
        Keep every shift: the bands of ``pywt.swtn(x, wavelet, level, trim_approx=True,
        norm=True)``, in order along a new first axis. No zeros are added.

    Examples
    --------
    >>> import lbfw
    >>> W = lbfw.operator("wavelet", shape=(230, 180), level=4)
    >>> W.output_shape, W.H.orthonormal_rows
    ((240, 192), True)
    """
    shape = lbfw.as_shape(shape)
    for name, value in (("inverse", inverse), ("undecimated", undecimated)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}")
    try:
        chosen = sorted(
            normalize_axis_tuple(range(len(shape)) if axes is None else axes, len(shape))
        )
    except (TypeError, ValueError):
        chosen = []
    if not chosen:
        raise ValueError(f"axes must be one or more distinct axes of shape {shape}, got {axes!r}")
    bank = _filter_bank(wavelet)
    depth = _depth(level, [shape[axis] for axis in chosen], bank.shape[1], undecimated)
    analysis = (stationary.build if undecimated else _decimated)(shape, chosen, bank, depth)
    analysis = lbfw.as_operator(analysis, orthonormal_columns=True, name="wavelet")
    whole = analysis.H if inverse else analysis
    return whole if rows is None else whole[rows]


def _decimated(
    shape: tuple[int, ...], axes: list[int], bank: NDArray[np.float64], depth: int
) -> lbfw.Operator:
    padded = tuple(n + -n % 2**depth * (axis in axes) for axis, n in enumerate(shape))
    own = tuple(padded[axis] for axis in axes)
    args, work_size = plan.build(own, bank, depth)
    levels = sum(2.0 ** (-len(own) * level) for level in range(depth))
    taps = bank.shape[1] + -bank.shape[1] % kernels.GROUP
    whole = lbfw.Operator(
        kernels.analyse,
        kernels.synthesise,
        input_shape=own,
        args=args,
        work_size=work_size,
        orthonormal_rows=True,
        name="wavelet",
        dtypes=(np.float32,),
        cost=math.prod(own) * levels * len(own) * (MOVE_COST + TAP_COST * taps),
    )
    others = [axis for axis in range(len(shape)) if axis not in axes]
    if others:
        whole = lbfw.kron([*(padded[axis] for axis in others), whole])
    if others and others[-1] > axes[0]:  # move the chosen axes to the end, and back
        order = np.arange(math.prod(padded)).reshape(padded).transpose(others + axes)
        moved = lbfw.operator("lbfw:identity", shape=padded, rows=order.ravel())
        whole = moved.H @ whole @ moved
    if padded != shape:
        width = [(0, longer - n) for longer, n in zip(padded, shape, strict=True)]
        whole = whole @ lbfw.operator("lbfw:pad", shape=shape, width=width)
    return whole


def _filter_bank(wavelet: Any) -> NDArray[np.float64]:
    """Return the low-pass and high-pass analysis filters as two rows, reversed for correlation."""
    import pywt  # not at the top, as lbfw imports every plugin whichever one is used

    families = "'haar', 'dbN', 'symN' or 'coifN'"
    if isinstance(wavelet, str):
        if wavelet.lower() not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"wavelet {wavelet!r} is not a discrete wavelet; use {families}")
        wavelet = pywt.Wavelet(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise TypeError(f"wavelet must be a name or a pywt.Wavelet, got {wavelet!r}")
    bank = np.array([wavelet.dec_lo, wavelet.dec_hi])[:, ::-1]

    # The transform is orthogonal if the filters and their shifts by two are orthonormal.
    # `wavelet.orthogonal` does not tell: it is true of "dmey", and false of a user's own bank.
    taps = bank.shape[1]
    overlaps = np.array([bank[:, s:] @ bank[:, : taps - s].T for s in range(0, taps, 2)])
    overlaps[0] -= np.eye(2)
    defect = np.abs(overlaps).max()
    if not defect <= ORTHOGONALITY_TOL:
        how = "only approximately" if wavelet.orthogonal else "not"
        raise ValueError(
            f"wavelet {wavelet.name!r} is {how} orthogonal: its filters are off by {defect:.1e}, "
            f"and at most {ORTHOGONALITY_TOL:g} is allowed; use {families}"
        )
    return bank


def _depth(level: int | None, lengths: list[int], taps: int, undecimated: bool) -> int:
    """Return the number of levels, each of which doubles the scale."""
    if level is None:
        # Beyond this depth the filter is longer than what it filters.
        useful = max(1, (min(lengths) // (taps - 1)).bit_length() - 1)
        common = math.gcd(*lengths)
        halvings = (common & -common).bit_length() - 1
        return useful if undecimated or not halvings else min(useful, halvings)
    if getattr(level, "ndim", None) == 0:
        level = lbfw.as_array(level, "level").item()
    if isinstance(level, bool) or not isinstance(level, numbers.Integral):
        raise TypeError(f"level must be an integer or None, got {level!r}")
    if level < 1:
        raise ValueError(f"level must be at least 1, got {level}")
    most = max(1, (min(lengths) - 1).bit_length())
    if int(level) > most:
        raise ValueError(
            f"level={level} is deeper than a length of {min(lengths)} allows; use level={most} or "
            "less, or leave that axis out of axes"
        )
    return int(level)
