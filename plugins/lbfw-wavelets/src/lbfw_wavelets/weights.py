"""Weights for the bands of an undecimated transform."""

import numpy as np
from numpy.typing import NDArray

import lbfw


def band_weights(transform: lbfw.Operator) -> NDArray[np.float64]:
    """Return `weights` for `lbfw.solve`: for each coefficient, the energy of its wavelet.

    A coarse band has as many coefficients as a fine one, where a decimated transform has few. So
    with equal weights slow waves cost too much, and gaps are filled with too little.

    Parameters
    ----------
    transform : Operator
        An undecimated analysis or synthesis, before any `rows` are chosen.

    Examples
    --------
    >>> import lbfw
    >>> W = lbfw.operator("wavelet", shape=64, level=2, undecimated=True)
    >>> band_weights(W)[:, 0].round(2).tolist()
    [0.25, 0.25, 0.5]
    """
    if not isinstance(transform, lbfw.Operator):
        raise TypeError(f"band_weights takes a wavelet operator, got {type(transform).__name__}")
    is_synthesis = len(transform.input_shape) > len(transform.output_shape)
    analysis = transform.H if is_synthesis else transform
    shape = analysis.input_shape
    if analysis.output_shape[1:] != shape:
        raise ValueError(
            f"{transform!r} has no axis of bands; build it with undecimated=True, and without rows"
        )
    impulse = np.zeros(analysis.shape[1])
    impulse[0] = 1
    bands = (analysis @ impulse).reshape(-1, impulse.size)
    return (np.abs(bands) ** 2).sum(axis=1).repeat(impulse.size).reshape(analysis.output_shape)
