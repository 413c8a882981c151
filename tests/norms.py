"""Two norms as a plugin would write them: one in plain Python, and one compiled."""

import numpy as np

import lbfw


def largest(x, work):
    return np.abs(x).max()


def total(v, work):
    return np.abs(v).sum()


def cap(z, out, work, threshold):
    """Cut the largest entries down to the level that takes `threshold` off them in all."""
    sizes = np.abs(z)
    level = max(((np.sort(sizes)[::-1].cumsum() - threshold) / np.arange(1, z.size + 1)).max(), 0)
    out[:] = z * (level / np.maximum(sizes, level)) if level > 0 else 0


def peak(shape):
    """The ℓ∞ norm."""
    return lbfw.Penalty(largest, cap, total, shape=shape, name="peak")


@lbfw.kernel
def sum_of_blocks(x, work, starts):
    result = 0.0
    for k in range(starts.size - 1):
        result += length(x[starts[k] : starts[k + 1]])
    return result


@lbfw.kernel
def longest_block(v, work, starts):
    result = 0.0
    for k in range(starts.size - 1):
        result = max(result, length(v[starts[k] : starts[k + 1]]))
    return result


@lbfw.kernel
def prox_of_blocks(z, out, work, threshold, starts):
    for k in range(starts.size - 1):
        size = length(z[starts[k] : starts[k + 1]])
        for j in range(starts[k], starts[k + 1]):
            out[j] = z[j] * (1 - threshold / size if size > threshold else 0.0)


@lbfw.kernel
def length(x):
    square = 0.0
    for entry in x:
        square += abs(entry) ** 2
    return square**0.5


def blocks(shape, size=3):
    """The sum of the lengths of runs of `size` entries."""
    n = int(np.prod(shape))
    args = (np.append(np.arange(0, n, size), n),)
    functions = sum_of_blocks, prox_of_blocks, longest_block
    return lbfw.Penalty(*functions, shape=shape, args=args, name="blocks")
