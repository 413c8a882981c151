"""The short-time Fourier transform, as a tight frame."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

import lbfw
from lbfw_builtin.fourier import dft
from lbfw_builtin.multiply import multiply
from lbfw_builtin.parameters import count, finite_array, scalar, switch
from lbfw_builtin.resample import resample


def stft(
    shape: int | tuple[int, ...],
    window: ArrayLike = 1024,
    hop: int | None = None,
    rows: ArrayLike | None = None,
    inverse: bool = False,
) -> lbfw.Operator:
    """The DFTs of windowed frames along the last axis, or the adjoint if `inverse`, then `rows`.

    `shape` is the signal's, and the transform's ends in (frames, frequencies). `window` is an
    array, or the length of a Hann window; `hop` is a quarter of that length by default. Frame k
    ends just before sample (k + 1) × hop, and the window is rescaled so that ``W.H @ W`` is I.
    """
    *channels, n = shape = lbfw.as_shape(shape)
    window = scalar(window, "window")
    if isinstance(window, numbers.Number):
        (length,) = lbfw.as_shape(count(window, "window"))
        window = np.sin(np.pi * np.arange(length) / length) ** 2
    window = finite_array(window, "window")
    if window.ndim != 1 or window.dtype.kind == "c":
        raise ValueError(f"window must be a length or a real vector, got shape {window.shape}")
    hop = max(window.size // 4, 1) if hop is None else count(hop, "hop")
    phase = np.arange(window.size) % hop
    energy = np.bincount(phase, window**2)  # what a sample meets in all the frames together
    if hop > window.size or not energy.all():
        raise ValueError(f"hop={hop} leaves samples that no window sees; use a smaller one")

    starts = np.arange(hop - window.size, n, hop)
    frames = lbfw.as_shape((starts.size, window.size))
    at = (starts[:, None] + np.arange(window.size)).ravel()
    framing = resample((n,), [np.where((at >= 0) & (at < n), at, -1)])
    whole = dft(frames, axes=1) @ multiply(frames, window / np.sqrt(energy[phase])) @ framing
    whole = lbfw.as_operator(
        lbfw.kron([math.prod(channels), whole]) if channels else whole,
        orthonormal_columns=True,
        input_shape=shape,
        output_shape=(*channels, *frames),
        name="stft",
    )
    whole = whole.H if switch(inverse, "inverse") else whole
    return whole if rows is None else whole[rows]
