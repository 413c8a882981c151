"""Echoes that come in bursts: the sum of the lengths of runs of `width` entries.

Three functions can describe any norm. This one could also be `lbfw.Penalty.of_groups`.
"""

import lbfw


@lbfw.kernel
def length(run):
    square = 0.0
    for entry in run:
        square += abs(entry) ** 2
    return square**0.5


@lbfw.kernel
def value(x, work, width):
    """J(x)"""
    total = 0.0
    for start in range(0, x.size, width):
        total += length(x[start : start + width])
    return total


@lbfw.kernel
def shrink(z, out, work, threshold, width):
    """out = the x that minimises ½‖x − z‖² + threshold J(x)"""
    for start in range(0, z.size, width):
        size = length(z[start : start + width])
        for j in range(start, min(start + width, z.size)):
            out[j] = z[j] * (1 - threshold / size if size > threshold else 0.0)


@lbfw.kernel
def dual_norm(v, work, width):
    """The largest Re⟨v, x⟩ / J(x)"""
    largest = 0.0
    for start in range(0, v.size, width):
        largest = max(largest, length(v[start : start + width]))
    return largest


def build(shape, width=4):
    """If the user leaves `shape` out, lbfw passes that of x."""
    (width,) = lbfw.as_shape(width)
    return lbfw.Penalty(value, shrink, dual_norm, shape=shape, args=(width,), name="glide_bursts")
