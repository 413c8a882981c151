"""The length of a step, from the curvature that the last one met.

Wright, Nowak and Figueiredo, "Sparse reconstruction by separable approximation" (2009). Such steps
are quick only if the objective may rise now and then, so it need only stay under a running mean
of its past values: Zhang and Hager, "A nonmonotone line search technique" (2004).
"""

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller

# The running mean keeps this share of its height above the objective, as Zhang and Hager advise.
_MEMORY = 0.85

# A step is at most this many times as long as the last, or as short.
_GROWTH = 5.0

# One that was refused is tried again at least this many times as short.
_RETREAT = 2.0


@struct
class SpectralSteps(Struct):
    curvature: float  # that the next step assumes
    slack: float  # the mean, less the objective

    @compiled
    def restart(self, curvature: float) -> None:
        self.curvature = curvature
        self.slack = 0.0

    @compiled
    def accepts(self, change: float, curvature: float) -> bool:
        """Judge a step by its change in the objective and the curvature that it met."""
        is_accepted = curvature <= self.curvature or change < self.slack
        least = self.curvature / _GROWTH if is_accepted else _RETREAT * self.curvature
        self.curvature = larger(least, smaller(curvature, _GROWTH * self.curvature))
        if is_accepted:
            self.slack = _MEMORY * (self.slack - change)
        return is_accepted
