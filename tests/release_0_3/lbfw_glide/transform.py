"""Echoes of a chirp: x holds reflectors, and A x is its convolution with a rising tone."""

import numpy as np

import lbfw


@lbfw.kernel
def forward(x, out, work, pulse):
    """out = A x"""
    out[:] = 0
    for k in range(pulse.size):
        delayed = out[k:]
        for j in range(x.size):
            delayed[j] += pulse[k] * x[j]


@lbfw.kernel
def adjoint(y, out, work, pulse):
    """out = Aᴴ y"""
    out[:] = 0
    for k in range(pulse.size):
        delayed = y[k:]
        for j in range(out.size):
            out[j] += pulse[k] * delayed[j]


def build(shape, rows=None, length=64):
    """Convolve the flattened x with a chirp of `length` samples, then keep `rows`."""
    (length,) = lbfw.as_shape(length)
    pulse = np.cos(0.5 * np.pi * np.arange(length) ** 2 / length) / np.sqrt(length)
    whole = lbfw.Operator(
        forward,
        adjoint,
        input_shape=shape,
        output_shape=np.prod(lbfw.as_shape(shape)) + length - 1,
        args=(pulse,),
        norm_bound=np.abs(pulse).sum(),
        name="glide",
    )
    return whole if rows is None else whole[rows]
