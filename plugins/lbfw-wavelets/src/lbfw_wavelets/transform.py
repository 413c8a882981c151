"""Check the user's parameters and build the operator."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_wavelets import kernels, plan

# PyWavelets tabulates its orthogonal filters to 2e-11 or better. "dmey" is off by 2e-3.
ORTHOGONALITY_TOL = 1e-10


def wavelet_transform(
    shape: int | Sequence[int],
    wavelet: Any = "db4",
    level: int | None = None,
    rows: ArrayLike | None = None,
    inverse: bool = False,
) -> lbfw.Operator:
    """The orthogonal wavelet transform along every axis, with periodic boundaries.

    The coefficients are those of ``pywt.wavedecn(x, wavelet, "periodization", level)``, laid out
    in `shape` as by ``pywt.coeffs_to_array``.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the signal. Each length must be a multiple of ``2**level``.
    wavelet : str or pywt.Wavelet
        An orthogonal wavelet: "haar", "dbN", "symN", "coifN", or a filter bank of your own.
    level : int, optional
        By default ``pywt.dwtn_max_level``, but at least 1 and no more than `shape` allows.
    rows : array_like, optional
        The outputs to keep, as flat indices or a mask.
    inverse : bool
        Map coefficients to a signal (synthesis) instead of a signal to coefficients (analysis).
    """
    shape = lbfw.as_shape(shape)
    if not isinstance(inverse, bool | np.bool_):
        raise TypeError(f"inverse must be True or False, got {inverse!r}")
    bank = _filter_bank(wavelet)
    args, work_size = plan.build(shape, bank, _depth(level, shape, bank.shape[1]))
    analysis = lbfw.Operator(
        kernels.analyse,
        kernels.synthesise,
        input_shape=shape,
        args=args,
        work_size=work_size,
        orthonormal_rows=True,
        name="wavelet",
    )
    whole = analysis.H if inverse else analysis
    return whole if rows is None else whole[rows]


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


def _depth(level: int | None, shape: tuple[int, ...], taps: int) -> int:
    """Return the number of levels, each of which halves every length."""
    common = math.gcd(*shape)
    halvings = (common & -common).bit_length() - 1
    if halvings == 0:
        raise ValueError(f"every length in shape must be even, got {shape}; pad or crop the signal")
    if level is None:
        # Beyond this depth the filter is longer than what it filters.
        useful = (min(shape) // (taps - 1)).bit_length() - 1
        return max(1, min(useful, halvings))
    if isinstance(level, bool) or not isinstance(level, numbers.Integral):
        raise TypeError(f"level must be an integer or None, got {level!r}")
    if level < 1:
        raise ValueError(f"level must be at least 1, got {level}")
    if level > halvings:
        raise ValueError(
            f"level={level} needs every length in shape to be a multiple of 2**{level}, got "
            f"{shape}; use level={halvings} or less, or pad the signal"
        )
    return int(level)
