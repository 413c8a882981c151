"""Keep the FFT library from starting its pool of threads.

It would on its first transform, even one on a single thread, and raises if it cannot. It reads the
size of the pool from the environment at that moment, and never again.
"""

import contextlib
import functools
import os
from typing import Any

import lbfw

_VARIABLE = "DUCC0_NUM_THREADS"


@functools.cache
def _first_transform() -> None:
    from lbfw_builtin.fft_kernels import dct

    transform = lbfw.Operator(dct, dct, input_shape=4, args=((2, 2, 1), False), divisible=True)
    # Threads need no lock here, which a fork could orphan: none deletes before a transform is done.
    if _VARIABLE not in os.environ:
        os.environ[_VARIABLE] = "1"
        try:
            transform([0.0] * 4)
        finally:
            with contextlib.suppress(KeyError):
                del os.environ[_VARIABLE]


def without_pool(dtype: Any, cores: int) -> tuple[()]:
    """The `setup` of every operator that calls the library. It adds no arguments."""
    _first_transform()
    return ()
