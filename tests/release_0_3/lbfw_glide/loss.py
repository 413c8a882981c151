"""The pinball loss of a residual r: quantile r above zero, and (quantile − 1) r below.

With a low quantile, A x runs along the floor of b, under any clutter that only adds to it.
"""

import lbfw


@lbfw.kernel
def value(r, out, b, quantile):
    for i in range(r.size):
        out[i] = max(quantile[i] * r[i], (quantile[i] - 1) * r[i])


@lbfw.kernel
def prox(r, out, steps, b, quantile):
    """out = the u that minimises ½(u − r)² + step value(u)"""
    for i in range(r.size):
        out[i] = r[i] - min(max(r[i], steps[i] * (quantile[i] - 1)), steps[i] * quantile[i])


@lbfw.kernel
def conjugate(q, out, b, quantile):
    """out = the largest q r − value(r), for q within the slopes"""
    out[:] = 0


def slopes(b, quantile):
    return quantile - 1, quantile


def build(quantile=0.5):
    if not 0 < quantile < 1:
        raise ValueError(f"quantile must be between 0 and 1, got {quantile}")
    return lbfw.Loss(
        value, prox, conjugate, slopes=slopes, parameters={"quantile": quantile}, name="glide_floor"
    )
