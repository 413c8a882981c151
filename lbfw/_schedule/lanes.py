"""Follow falling λ on a stored matrix, a window of lanes at a time, and certify every answer.

A window is solved on the columns that its last λ is foreseen to need. One pass over A then gives
the proofs of all its lanes, shows any column that was missed, and foresees those of the next.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lbfw._functions.losses.base import Misfit
from lbfw._kernels.vectors import TINY, dot
from lbfw._linear.design import Design
from lbfw._methods.newton import Anchor, Lane, Newton, best_free_x, share_of_pull
from lbfw._methods.normal import whole_penalty
from lbfw._monitor.monitor import Monitor
from lbfw._problem.block import along_path
from lbfw._problem.model import Model
from lbfw._proof.block import Certificates, free_columns, judge_all, products_at
from lbfw._types import Array

# A lane aims at this share of the tolerance, and after a proof has failed, at a tenth of its last.
_AIM_SHARE = 0.8
_STRICTER = 0.1

# Single precision takes an error down by this factor, before exact products are needed again.
_REACH = 1e-5

# A lane gets so many proofs without a new column, and a path ends after so many lanes that fail.
_MOST_TRIES = 5
_MOST_FAILURES = 3

# λ falls by at most this factor from one lane to the next. Any that are added have a rough aim.
_LONGEST_STEP = 0.5
_ROUGH_AIM = 0.02

# In a window it falls by at most this one, or by its square once the set has this share of all.
_WINDOW = 0.4
_NEARLY_ALL = 0.9

# A working set takes the entries that are foreseen to lack only this share of the pull to move,
_FORESEEN = 0.3

# but of those that are zero only this many, or this multiple of the others.
_FEW_GROUPS = 300
_GROWTH = 4

# The vectors of a window may take so many bytes, or else this share of A's; a factor, half of that.
_FEW_BYTES = 25 << 20
_BYTES_SHARE = 0.25

# A lane has about this many vectors like x, and as many like y.
_VECTORS = 5


class Found(NamedTuple):
    """The answers at some `places` among the values of λ. One without a proof is only a start."""

    places: Array
    proofs: Certificates
    rounds: Array

    def some(self, rows: Array) -> "Found":
        return Found(self.places[rows], self.proofs.some(rows), self.rounds[rows])

    @staticmethod
    def joined(parts: list["Found"]) -> "Found":
        places, proofs, rounds = zip(*parts, strict=True)
        fields = zip(*proofs, strict=True)
        whole = Certificates._make(None if f[0] is None else np.concatenate(f) for f in fields)
        return Found(np.concatenate(places), whole, np.concatenate(rounds))


def _lanes(lams: Array, first: float, aim: float) -> Iterator[Lane]:
    """Yield one for each value, and any that shorten the way from the first λ that moves x."""
    above = first
    for place, lam in enumerate(lams.tolist()):
        count = math.ceil(math.log(lam / above, _LONGEST_STEP)) if above > lam else 1
        for k in range(1, count):
            yield Lane(above * (lam / above) ** (k / count), _ROUGH_AIM)
        yield Lane(lam, aim, place)
        above = min(lam, first)


def _taken(waiting: collections.deque[Lane], least: float, most: int) -> list[Lane]:
    """Take up to so many of the first lanes whose λ is at least this."""
    taken: list[Lane] = []
    while waiting and len(taken) < most and waiting[0].lam >= least:
        taken.append(waiting.popleft())
    return taken


class Lanes:
    """One problem, whose loss is at a λ of 1. The design may have other rows than the model's A."""

    def __init__(
        self, model: Model, design: Design, loss: Misfit, monitor: Monitor, most_rounds: int
    ) -> None:
        g = whole_penalty(model)
        assert g is not None
        self._model = model
        self._design = design
        self._loss = loss
        self._g = g
        self._nearness = share_of_pull(g, _FORESEEN)
        most_bytes = max(_FEW_BYTES, _BYTES_SHARE * design.nbytes)
        self._most_lanes = max(int(most_bytes / (8 * _VECTORS * sum(design.shape))), 1)
        self._newton = Newton(design, loss, g, monitor, most_rounds, most_bytes / 2)
        self._origin = self._lane_at(best_free_x(loss, g, free_columns(model)))

    @property
    def first_lam(self) -> float:
        """The least λ at which a norm in the penalty holds x at its best free value."""
        return self._origin.lam

    def _anchor(self, lane: Lane, anchor: Anchor) -> None:
        """The anchor's y may be any multiple of the loss's slope."""
        x, residual, y, v = anchor
        slope = np.zeros(y.size)
        cost = self._loss.linearise(slope, residual)
        factor = dot(slope, y) / (dot(y, y) + TINY)
        lane.anchor(Anchor(x, residual, factor * y, factor * v), cost)

    def _lane_at(self, x: Array) -> Lane:
        """Return one at the λ that this x is nearest to being the minimiser for."""
        residual = self._loss.b - self._design.matvecs(x[None])[0]
        y = np.zeros(residual.size)
        self._loss.linearise(y, residual)
        v = self._design.rmatvecs(y[None])[0]
        lane = Lane(self._g.dual_norm_at(x, v, 0.0), 0.0)
        self._anchor(lane, Anchor(x, residual, y, v))
        return lane

    def _first_lane(self, start: Array | None, lam: float) -> Lane:
        starts = [self._origin] + ([] if start is None else [self._lane_at(start)])
        return min(starts, key=lambda lane: lane.cost + lam * self._g.value(lane.x))

    def _pulls(self, v: Array, lam: float) -> Array:
        """Return each group's share of the pull that would move it from zero."""
        g = self._g
        pulls = np.empty(g.count)
        g.violations(pulls, v, lam, self._nearness * lam)
        return np.divide(
            pulls, lam * g.weights, out=np.full(g.count, math.inf), where=g.weights > 0
        )

    def _working_set(self, known: list[Lane], new: list[Lane], earlier: Lane) -> Array:
        """Return which groups are in it. The last of the known lanes is followed by the new."""
        last = known[-1]
        pulls = np.max([self._pulls(lane.v, lane.lam or 1.0) for lane in known], axis=0)
        if new:
            foreseen = Lane(new[-1].lam, 0.0)
            foreseen.follow(last, earlier, *self._newton.face.bounds)
            np.maximum(pulls, self._pulls(foreseen.v, foreseen.lam), out=pulls)
        pulls[self._g.sums(np.abs([lane.x for lane in known]).sum(axis=0)) > 0] = math.inf
        used = int(np.count_nonzero(pulls == math.inf))
        most = used + max(_FEW_GROUPS, _GROWTH * used)
        is_chosen = pulls >= self._nearness
        if np.count_nonzero(is_chosen) > most:
            is_chosen[np.argpartition(pulls, -most)[:-most]] = False
        return is_chosen

    def _certify(self, lanes: list[Lane], tol: float, kept: tuple[Lane, Lane]) -> Certificates:
        """Also anchor the lanes that are still needed: these two, and those without a proof."""
        lams = np.array([lane.lam for lane in lanes])
        problems = along_path(self._model, self._loss, lams)
        x = np.array([lane.x for lane in lanes])
        for lane in lanes:
            lane.release()
        products = products_at(problems, self._design, x, None, lams, is_rough=True)
        x, residuals, y, v, _ = products
        squares = np.vecdot(y, y)
        proofs = judge_all(problems, products, lams, tol, self._design.rounding)
        for j, lane in enumerate(lanes):
            if lane in kept or not proofs.error[j] <= tol:
                multiple = math.sqrt(dot(y[j], y[j]) / (squares[j] + TINY))  # that y has become
                self._anchor(lane, Anchor(x[j], residuals[j], y[j], multiple * v[j]))
        return proofs

    def _may_go_on(self, lane: Lane, is_chosen: Array, tol: float) -> bool:
        """Whether a lane without a proof lacks only a column, or else a stricter aim."""
        if not lane.error <= lane.aim:
            return False
        if (self._pulls(lane.v, lane.lam)[~is_chosen] > 1).any():
            return True
        lane.tries += 1
        lane.aim = max(min(_AIM_SHARE * tol, _STRICTER * lane.aim), _REACH * lane.aim)
        return lane.tries < _MOST_TRIES

    def _sort_out(
        self, window: list[Lane], is_chosen: Array, tol: float, kept: tuple[Lane, Lane]
    ) -> tuple[Found, list[Lane]]:
        """Return the answers that are final, and the lanes that go on."""
        proofs = self._certify(window, tol, kept)
        again, rows = [], []
        for j, lane in enumerate(window):
            if lane.place is None:
                continue
            if not proofs.error[j] <= tol and self._may_go_on(lane, is_chosen, tol):
                again.append(lane)
            else:
                rows.append(j)
        places = np.array([window[j].place for j in rows], int)
        return Found(places, proofs.some(rows), np.array([window[j].rounds for j in rows])), again

    def follow(self, lams: Array, tol: float, start: Array | None) -> Iterator[Found]:
        """Yield the answers for falling values above zero, until too many have no proof."""
        last = earlier = self._first_lane(start, lams[0])
        if not math.isfinite(last.cost + last.lam):
            return
        waiting = collections.deque(_lanes(lams, last.lam, max(_AIM_SHARE * tol, _REACH)))
        again: list[Lane] = []
        is_chosen = np.zeros(self._g.count, bool)
        failures = 0
        while (waiting or again) and failures < _MOST_FAILURES:
            top = again[0].lam if again else min(last.lam, waiting[0].lam / _LONGEST_STEP)
            depth = _WINDOW**2 if is_chosen.mean() > _NEARLY_ALL else _WINDOW
            new = _taken(waiting, depth * top, self._most_lanes - len(again))
            is_chosen = (is_chosen & bool(again)) | self._working_set([*again, last], new, earlier)
            self._newton.on(is_chosen).solve(again, new, last, earlier)
            earlier, last = [earlier, last, *new][-2:]
            found, again = self._sort_out(again + new, is_chosen, tol, (earlier, last))
            failures += int(np.sum(~(found.proofs.error <= tol)))
            if found.places.size:
                yield found
            del found
