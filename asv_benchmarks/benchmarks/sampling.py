"""Samples steady enough for `asv continuous` to act on."""

import math
import time

# Seconds that one sample spends on repeating a call.
_SAMPLE = 0.03


class Sampled:
    """A benchmark whose `time_` methods hand their call to `sample`.

    Where there is a `setup`, asv's own sample is a single call on cold caches, and such samples
    scatter too widely to show a doubling. Here it is the best of many calls: asv reads `timer`
    before and after each method, and `sample` moves it on by that much.
    """

    # asv alternates the commits by rounds, so a slow spell of the machine touches both.
    rounds, number, repeat, warmup_time = 4, 1, (3, 5, 2.0), 0
    _clock = 0.0

    def timer(self):
        return self._clock

    def sample(self, call):
        best, end = math.inf, time.perf_counter() + _SAMPLE
        while (start := time.perf_counter()) < end or best == math.inf:
            call()
            best = min(best, time.perf_counter() - start)
        self._clock += best
