"""What is recorded of every solver's run: time, products, error and memory."""

import abc
import operator
import warnings

import lbfw

from .problem import products
from .sampling import Sampled, peak_memory

# asv compares ratios, so an error that is all rounding would raise false alarms.
_NEGLIGIBLE = 1e-9


def require(name):
    """Have asv skip a commit that is too old to have `lbfw.name`."""
    try:
        operator.attrgetter(name)(lbfw)
    except AttributeError:
        raise NotImplementedError(f"this commit has no lbfw.{name}") from None


class Measures(Sampled, abc.ABC):
    """A subclass's `setup` builds its problem and calls `prepare`; asv skips abstract classes."""

    @abc.abstractmethod
    def setup(self, *case): ...

    def prepare(self, problem):
        """Solve it once, which compiles."""
        require(problem.function)
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)  # `track_error` tells
        self.problem = problem
        self.result = problem.solve()

    def time_run(self, *case):
        self.sample(self.problem.solve)

    def track_products(self, *case):
        return products(self.result)

    def track_error(self, *case):
        return max(float(self.problem.error(self.result)), _NEGLIGIBLE)

    def track_peak_memory(self, *case):
        """At these sizes `peakmem_` sees only imports."""
        return peak_memory(self.problem.solve)[0]

    track_products.unit = "products"
    track_error.unit = "relative error"
    track_peak_memory.unit = "bytes"
