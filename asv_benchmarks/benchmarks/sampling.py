"""Samples steady enough for `asv continuous` to act on."""

import statistics
import time

import numpy as np

# Seconds that one sample spends on repeating a call and the reference.
_SAMPLE = 0.06

# A sample is in the seconds of a machine on which the reference takes this long.
_REFERENCE_SECONDS = 6e-4

_SIGNAL = np.cos(np.arange(4096.0) ** 2)
_MATRIX = np.resize(_SIGNAL, (200, 1000))


def _reference():
    """Do a fixed piece of work of the kinds that a solve does: Python, transforms and products."""
    for k in range(6):
        spectrum = np.fft.rfft(_SIGNAL)
        np.maximum(np.abs(spectrum) - k, 0).sum()
        np.einsum("ij,j->i", _MATRIX, _SIGNAL[:1000])
        sorted({str(j): j for j in range(300)}.values())


def _seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


class Sampled:
    """A benchmark whose `time_` methods hand their call to `sample`.

    A shared machine's speed drifts by a third between processes, which would hide a slowdown or
    pass for one. So a call takes turns with a reference, and its time is taken relative to that.
    asv reads `timer` before and after each method, and `sample` moves it on by that much.
    """

    # asv alternates the commits by rounds, so a slow spell of the machine touches both.
    rounds, number, repeat, warmup_time = 4, 1, (3, 5, 2.0), 0
    _clock = 0.0

    def timer(self):
        return self._clock

    def sample(self, call):
        ratios = []
        end = time.perf_counter() + _SAMPLE
        while time.perf_counter() < end or not ratios:
            seconds = _seconds(call)
            _reference()  # the call has left the caches cold
            ratios.append(seconds / _seconds(_reference))
        self._clock += _REFERENCE_SECONDS * statistics.median(ratios)
