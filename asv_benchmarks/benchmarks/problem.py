"""A problem with its options, and a family of seeded problems. Both use only public names."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

import lbfw

from .paper_problems import relative_error


class Problem(NamedTuple):
    """The arguments of `lbfw.solve`. A subclass names another function."""

    A: Any
    b: Any
    x: Any  # the truth, or None if the minimiser is not meant to come near it
    options: dict

    function = "solve"

    def but(self, **changes):
        return self._replace(options=self.options | changes)

    def solve(self, **changes):
        return getattr(lbfw, self.function)(self.A, self.b, **self.options | changes)

    def proven(self, **changes):
        result = self.solve(**changes)
        assert np.all(result.success), result
        return result

    def error(self, result):
        """Return the distance from the truth, or else how far the proof falls short."""
        if self.x is not None:
            is_synthesised = result.x.size != self.x.size
            return relative_error(self.A @ result.x if is_synthesised else result.x, self.x)
        gap = np.max(np.abs(result.gap))
        if self.options.keys() & {"lam", "lams", "noise_norm"}:
            return gap
        return max(gap, result.residual_norm / np.linalg.norm(self.b))


class Batch(Problem):
    function = "solve_many"


class Denoising(Problem):
    function = "denoise"


class LassoPath(Problem):
    function = "path"

    def error(self, result):
        """Return the least along the path."""
        if self.x is None:
            return np.max(np.abs(result.gap))
        return min(relative_error(each, self.x) for each in result.x.T)


def products(result):
    return int(np.sum(result.n_matvec + result.n_rmatvec))


def as_drawn(problem):
    return problem


@dataclass
class Family:
    """Cases, each of which is one of the `draws` of data in one of the `forms`.

    A draw makes a problem from a generator, and a form makes another from that problem. Each draw
    gets a new generator, unless they are `in_one_stream`. Then it gets the one that the last draw
    left, and the first gets the one left by the family that it comes `after`. Either way, a case
    has the same data whichever others are run.
    """

    draws: dict[str, Callable[[np.random.Generator], Problem]]
    forms: dict[str, Callable[[Problem], Problem]] = field(default_factory=lambda: {"": as_drawn})
    in_one_stream: bool = False
    after: Self | None = None
    _ends: dict = field(default_factory=dict, init=False)

    @property
    def names(self):
        """The draw and the form of each case, by the case's name."""
        pairs = [(draw, form) for draw in self.draws for form in self.forms]
        return {", ".join(filter(None, pair)): pair for pair in pairs}

    def case(self, name, seed=0):
        draw, form = self.names[name]
        return self.forms[form](self.draw(draw, seed))

    def draw(self, name, seed=0):
        rng = self._start(name, seed)
        problem = self.draws[name](rng)
        self._ends[name, seed] = rng
        return problem

    def _start(self, name, seed):
        names = list(self.draws)
        if self.in_one_stream and name != names[0]:
            return self._end(names[names.index(name) - 1], seed)
        if self.after:
            return self.after._end(list(self.after.draws)[-1], seed)
        return np.random.default_rng(seed)

    def _end(self, name, seed):
        if (name, seed) not in self._ends:
            self.draw(name, seed)
        return copy.deepcopy(self._ends[name, seed])
