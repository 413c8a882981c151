"""asv's classes: one for each of the registry's quick families, and the cost of each option."""

import abc
import warnings

import lbfw

from . import costs, options
from .cases import CASES
from .measures import Measures, require

#: The families that asv tracks, each with a public name that came with what it needs.
TRACKED = {
    "small_hard": "solve",
    "small_operators": "solve",
    "small_matrices": "path",
    "awkward": "path",
    "table_2": "denoise",
    "unknown_noise": "path",
    "regressions": "Result.intercept",
    "penalties": "penalty",
    "small_variation": "penalty",
    "beams": "loss",
    "losses": "loss",
    "structured": "loss",
    "models": "Component",
    "instruments": "penalty",
    "batches": "solve_many",
    "pixels": "loss",
}


def _class_of(family):
    class Cases(Measures):
        params = (list(CASES[family].names),)
        param_names = ("case",)

        def setup(self, name):
            require(TRACKED[family])
            self.prepare(CASES[family].case(name))

    Cases.__name__ = family
    return Cases


globals().update({family: _class_of(family) for family in TRACKED})


class _Costs(abc.ABC):
    @abc.abstractmethod
    def measure(self, *row): ...

    def setup(self, *row):
        warnings.simplefilter("ignore", lbfw.ConvergenceWarning)  # `track_unproven` tells
        try:
            self.cost = self.measure(*row)
        except Exception as error:
            raise NotImplementedError(f"this commit cannot run it: {error!r}") from error

    def track_cost(self, *row):
        return self.cost.figure

    def track_unproven(self, *row):
        """This is 1 if unproven, since asv takes a rise for a change for the worse."""
        return int(not self.cost.is_proven)


class Options(_Costs):
    params = list(options.FAMILY.draws), list(options.OPTIONS)
    param_names = "problem", "option"

    def measure(self, problem, option):
        return costs.of_option(options.FAMILY.draw(problem), option)


class Neighbours(_Costs):
    params = (list(costs.NEIGHBOURS),)
    param_names = ("row",)

    def measure(self, row):
        return costs.of_neighbour(row)
