"""What is recorded of every solver's run: time, products, error and memory."""

import abc
import tracemalloc
import warnings

import numpy as np

import lbfw

from .paper_problems import relative_error
from .sampling import Sampled

# asv compares ratios, so an error that is all rounding would raise false alarms.
_NEGLIGIBLE = 1e-9


def public(name):
    """Return `lbfw.name`, or have asv skip a commit that is too old to have it."""
    if not hasattr(lbfw, name):
        raise NotImplementedError(f"this commit has no lbfw.{name}")
    return getattr(lbfw, name)


class Measures(Sampled, abc.ABC):
    """A subclass's `setup` builds its problem and calls `prepare`; asv skips abstract classes."""

    @abc.abstractmethod
    def setup(self, *case): ...

    def prepare(self, call, x=None):
        """Run `call` once, which compiles. `x` is the signal that it should recover."""
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)  # `track_error` tells
        self.call = call
        self.x = x
        self.result = call()

    def error(self):
        return relative_error(self.result.x, self.x)

    def time_run(self, *case):
        self.sample(self.call)

    def track_products(self, *case):
        return int(np.sum(self.result.n_matvec + self.result.n_rmatvec))

    def track_error(self, *case):
        return max(float(self.error()), _NEGLIGIBLE)

    def track_peak_memory(self, *case):
        """The most that the call holds at once. At these sizes `peakmem_` sees only imports."""
        tracemalloc.start()
        try:
            self.call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    track_products.unit = "products"
    track_error.unit = "relative error"
    track_peak_memory.unit = "bytes"
