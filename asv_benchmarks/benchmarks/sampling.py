"""Samples steady enough for `asv continuous` to act on."""

import copy
import math
import time
import tracemalloc

import numpy as np

# A sample has so many turns of the call and of the reference, each of about this many seconds.
_TURNS = 10
_TURN_SECONDS = 0.003

# A sample is in the seconds of a machine on which the reference takes this long.
_REFERENCE_SECONDS = 1e-4

_SIGNAL = np.cos(np.arange(1024.0) ** 2)
_NESTED = [1.0, 2, {"b": (3, "x")}] * 12


def _reference():
    """Run through much different code, as a solve does. A tight loop hardly feels the drift."""
    copy.deepcopy(_NESTED)
    np.median(_SIGNAL)
    np.unique(_SIGNAL[:64])
    np.polyfit(_SIGNAL[:9], _SIGNAL[9:18], 2)
    np.fft.irfft(np.fft.rfft(_SIGNAL))


def _turn(call):
    """Return the least time of the calls that fit in a turn."""
    best = math.inf
    end = time.perf_counter() + _TURN_SECONDS
    while (start := time.perf_counter()) < end or best == math.inf:
        call()
        best = min(best, time.perf_counter() - start)
    return best


def peak_memory(call):
    """Return the most bytes that a call holds at once, and its result."""
    tracemalloc.start()
    try:
        result = call()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


class Sampled:
    """A benchmark whose `time_` methods hand their call to `sample`.

    A shared machine's speed drifts by a third between processes, which would hide a slowdown or
    pass for one. So a call takes turns with a reference, and its time is taken relative to that.
    asv reads `timer` before and after each method, and `sample` moves it on by that much.
    """

    # asv alternates the commits by rounds, so a slow spell of the machine touches both.
    rounds = 4
    number = 1
    repeat = (3, 5, 2.0)
    warmup_time = 0
    _clock = 0.0

    def timer(self):
        return self._clock

    def sample(self, call):
        turns = [(_turn(call), _turn(_reference))]
        while len(turns) < _TURNS and len(turns) * turns[0][0] < _TURNS * _TURN_SECONDS:
            turns.append((_turn(call), _turn(_reference)))
        own, reference = np.min(turns, axis=0)
        self._clock += float(_REFERENCE_SECONDS * own / reference)
