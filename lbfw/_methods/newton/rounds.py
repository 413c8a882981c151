"""Proximal Newton on a working set, for several values of λ, each of which is a `Lane`.

Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions" (2014).
A round takes the loss's slope y and curvature h at a lane's x, and has a `Descent` minimise

    (x′ − x)ᵀ Aᵀ diag(h) A (x′ − x) / 2 − ⟨Aᵀy, x′ − x⟩ + λ g(x′).

The step is halved until the objective falls enough. On squares, one round is enough. Products
have single precision, and so are only of the changes since a lane's anchor.

As a rule the lanes go one by one, each from where the last two point. If the set is so tall that
its products are the cost, they take their rounds together. Then each product is one of matrices,
and they share one Hessian, whose Cholesky factor stands in for the columns.
"""

import math

import numpy as np

from lbfw._compiled.routines import compiled
from lbfw._compiled.structs import Struct, struct
from lbfw._compiled.system import larger, smaller, wide_vectors
from lbfw._functions.losses.base import Misfit
from lbfw._functions.regularisers.separable import Separable
from lbfw._kernels.vectors import EPSILON, SINGLE_EPSILON, TINY, assign, norm, update
from lbfw._linear.dense_factors import gram_root
from lbfw._linear.design import Design
from lbfw._methods.newton.columns import Columns, DenseColumns, columns_of
from lbfw._methods.newton.descent import Descent
from lbfw._methods.newton.face import Face
from lbfw._methods.newton.lane import Lane
from lbfw._methods.newton.start import MOST_HALVINGS, SUFFICIENT, find_curvatures
from lbfw._monitor.monitor import Monitor
from lbfw._types import Array, Indices, SingleVector, Vector

# A round's model is solved to this share of the lane's aim, or of its error if that is more.
_FINAL_SHARE = 0.9
_FORCING = 0.03

# A lane that needs more rounds than these between two proofs is left to other methods.
_MOST_ROUNDS = 40

# A set is tall from so many stored numbers for each entry of its Hessian, if it has these in all.
_TALL = 6
_MANY_NUMBERS = 1 << 20

# A tall set that has over this share of the columns takes them all, and so needs no new copies.
_MOST_COLUMNS = 1 / 3

# A shared Hessian is made anew once the curvatures have changed by this share, their sum apart.
_STALE = 0.15


def is_tall(numbers: float, size: int) -> bool:
    """Whether so many columns, with so many stored numbers, are best replaced by their Gram."""
    return numbers > max(_TALL * size**2, _MANY_NUMBERS)


@compiled
def _swap(a: Vector, b: Vector) -> None:
    wide_vectors()
    for i in range(a.size):
        a[i], b[i] = b[i], a[i]


@struct
class Rounds(Struct):
    """Those on some groups. A subclass finds the products."""

    loss: Misfit
    is_quadratic: bool
    offset: float  # the loss's
    g: Separable
    face: Face
    descent: Descent
    monitor: Monitor
    most_rounds: int
    groups: Indices
    entries: Indices

    # Work space like y.
    curvatures: Vector
    trial_residual: Vector
    trial_y: Vector

    def __init__(self, newton: "Newton", groups: Array) -> None:
        self.newton = newton
        self.loss = newton.loss
        self.is_quadratic = newton.loss.square_weights is not None
        self.offset = newton.loss.offset
        self.g = newton.g
        self.face = newton.face
        self.monitor = newton.monitor
        self.most_rounds = newton.most_rounds
        self.groups = groups.astype(np.uint64)
        self.curvatures, self.trial_residual, self.trial_y = np.empty((3, newton.loss.b.size))

    def solve(self, again: list[Lane], new: list[Lane], last: Lane, earlier: Lane) -> None:
        """Go on with lanes that have begun, and begin new ones, which follow these two."""
        raise NotImplementedError

    @compiled
    def weigh(self, lane: Lane) -> None:
        """Give the descent the lane's Hessian."""
        raise NotImplementedError

    @compiled
    def accept(self, lane: Lane, image: SingleVector) -> None:
        """Take the step that has this image, or as much of it as lowers the objective enough.

        The work space is left with the residual and the y from before.
        """
        wide_vectors()
        loss = self.loss
        residual = self.trial_residual
        square = along = 0.0
        for i in range(residual.size):
            residual[i] = lane.residual[i] - image[i]
            square += np.float64(image[i]) * image[i]
            along += image[i] * lane.y[i]
        cost = loss.linearise(self.trial_y, residual)
        if not self.is_quadratic:
            rounding = SINGLE_EPSILON * norm(lane.y) * math.sqrt(square)
            rounding += EPSILON * math.sqrt(residual.size) * (lane.cost + self.offset)
            penalty = lane.lam * self.g.value(lane.last_x)
            allowed = lane.cost + penalty + 8 * rounding
            gain = SUFFICIENT * larger(along + penalty - lane.lam * self.g.value(lane.x), 0.0)
            for _ in range(MOST_HALVINGS):
                if cost + lane.lam * self.g.value(lane.x) <= allowed - gain:
                    break
                gain /= 2
                update(lane.x, 0.5, 0.5, lane.last_x)
                update(residual, 0.5, 0.5, lane.residual)
                cost = loss.linearise(self.trial_y, residual)
        lane.cost = cost
        assign(lane.last_x, 1.0, lane.x)
        _swap(lane.residual, residual)
        _swap(lane.y, self.trial_y)
        if lane.has_stepped:
            size = math.sqrt(2 * cost) if self.is_quadratic else norm(lane.residual)
            self.monitor.tick(lane.x, lane.residual, size, math.inf, False)
        lane.has_stepped = False

    @compiled
    def step(self, lane: Lane) -> bool:
        """Minimise the lane's model if there is need and hope. Say whether to measure it again."""
        face = self.face
        face.choose(lane.x, lane.v, lane.lam, self.groups)
        face.linearise()
        lane.error = face.error()
        if lane.error <= lane.aim:
            was_due = lane.is_due
            lane.is_due = True
            return not was_due
        may_go_on = lane.rounds < smaller(self.most_rounds, lane.anchored + _MOST_ROUNDS)
        if (
            not (may_go_on and not lane.is_stuck and math.isfinite(lane.error + lane.cost))
            or self.monitor.should_halt()
        ):
            return False
        aim = _FINAL_SHARE * lane.aim
        rough_aim = 0.0 if self.is_quadratic else _FORCING * smaller(lane.error, 1.0)
        self.weigh(lane)
        lane.is_stuck = not self.descent.minimise(larger(aim, rough_aim))
        lane.is_due = rough_aim <= aim
        lane.has_stepped = True
        lane.rounds += 1
        for i in range(face.size):
            lane.x[face.entries[i]] = face.x[i]
        return True


@struct
class _OneByOne(Rounds):
    """Each lane has its own Hessian, which is never formed."""

    image: SingleVector
    work: Vector  # for each entry of the set
    is_new: bool  # whether the descent has yet to get this lane's curvatures

    def __init__(self, newton: "Newton", groups: Array) -> None:
        columns = newton.descent.columns
        groups = columns.in_quick_order(groups) if newton.g.length == 1 else groups
        super().__init__(newton, groups)
        self.descent = newton.descent
        entries = newton.g.entries(groups)
        columns.hold(entries)
        self.entries = entries.astype(np.uint64)
        self.image = np.empty(columns.height, np.float32)
        self.work = np.empty(entries.size)

    @compiled
    def weigh(self, lane: Lane) -> None:
        if not self.is_quadratic:
            find_curvatures(self.curvatures, self.loss, lane.residual, lane.y, self.trial_residual)
            self.descent.weigh(self.curvatures, not self.is_new)
        self.is_new = False

    @compiled
    def _measure(self, lane: Lane) -> None:
        """Only a lane that is due has all of the set measured."""
        wide_vectors()
        columns = self.descent.columns
        image = self.image
        for k in range(self.entries.size):
            self.work[k] = lane.x[self.entries[k]] - lane.last_x[self.entries[k]]
        for i in range(image.size):
            image[i] = 0
        columns.add(image, self.entries, self.work)
        self.accept(lane, image)
        for i in range(image.size):
            image[i] = lane.y[i] - lane.known_y[i]
        entries = self.entries if lane.is_due else self.face.entries[: self.face.size]
        columns.correlate(self.work, entries, image)
        for k in range(entries.size):
            lane.v[entries[k]] = lane.known_v[entries[k]] + self.work[k]

    @compiled
    def _converge(self, lane: Lane) -> None:
        self.is_new = True
        self.face.choose(lane.x, lane.v, lane.lam, self.groups)
        self._measure(lane)
        while self.step(lane):
            self._measure(lane)

    def solve(self, again: list[Lane], new: list[Lane], last: Lane, earlier: Lane) -> None:
        for lane in again:
            self._converge(lane)
        for lane in new:
            lane.follow(last, earlier, *self.face.bounds)
            self._converge(lane)
            last, earlier = lane, last


@struct
class _Together(Rounds):
    """Each lane takes the shared Hessian times the curvature that its last step met."""

    shared: Vector  # the curvatures of that Hessian

    def __init__(self, newton: "Newton", groups: Array) -> None:
        super().__init__(newton, groups)
        self._entries = np.sort(newton.g.entries(groups))
        is_whole = self._entries.size == newton.g.size
        design = newton.design if is_whole else newton.design.on_columns(self._entries)
        self._design = design.in_single()
        self._has_hessian = False

    def _share_hessian(self, lane: Lane) -> bool:
        """Make it that of this lane, unless it is nearly so; return whether it is new."""
        h = self.curvatures
        if self.is_quadratic:
            h[:] = self.loss.square_weights
        else:
            find_curvatures(h, self.loss, lane.residual, lane.y, self.trial_residual)
        if self._has_hessian:
            change = np.abs(h / h.sum() - self.shared / self.shared.sum()).sum()
            if not change > _STALE:
                return False
        self.shared = h.copy()
        self._has_hessian = True
        root = gram_root(self._design.gram(h, dtype=np.float32))
        entries = self._entries
        columns = DenseColumns(
            len(root), self.g.size, lambda run: root.T[entries.searchsorted(run)]
        )
        columns.hold(entries)
        self.descent = self.newton.descent_on(columns, entries.size)
        return True

    @compiled
    def weigh(self, lane: Lane) -> None:
        weights = self.curvatures[: self.descent.columns.height]
        for i in range(weights.size):
            weights[i] = lane.multiple
        self.descent.weigh(weights, False)

    @compiled
    def _take(self, lane: Lane, image: SingleVector) -> None:
        """Accept the step, and replace its image by the change in y since the anchor."""
        wide_vectors()
        self.accept(lane, image)
        met = foreseen = 0.0
        for i in range(image.size):
            move = lane.residual[i] - self.trial_residual[i]
            met += move * (lane.y[i] - self.trial_y[i])
            foreseen += self.shared[i] * move * move
            image[i] = lane.y[i] - lane.known_y[i]
        lane.multiple = met / foreseen if met > TINY and not self.is_quadratic else 1.0

    def _measure(self, lanes: list[Lane]) -> None:
        entries = self._entries
        moves = np.array([(lane.x - lane.last_x)[entries] for lane in lanes])
        images = np.asarray(self._design.matvecs(moves), np.float32, order="C")
        for lane, image in zip(lanes, images, strict=True):
            self._take(lane, image)
        for lane, change in zip(lanes, self._design.rmatvecs(images), strict=True):
            lane.v[entries] = lane.known_v[entries] + change
            lane.is_due = True

    def solve(self, again: list[Lane], new: list[Lane], last: Lane, earlier: Lane) -> None:
        if not self._has_hessian:
            self._share_hessian(last)
        for lane in new:
            lane.follow(last, earlier, *self.face.bounds)
        lanes = again + new
        # The first step goes by the guesses, since it costs far less than to measure them.
        while lanes := [lane for lane in lanes if self.step(lane)]:
            self._measure(lanes)
            if (middle := lanes[len(lanes) // 2]).error > _STALE and self._share_hessian(middle):
                ratio = middle.multiple
                for lane in lanes:
                    lane.multiple /= ratio


class Newton:
    """What the working sets of one problem share. The loss is at a λ of 1."""

    def __init__(
        self,
        design: Design,
        loss: Misfit,
        g: Separable,
        monitor: Monitor,
        most_rounds: int,
        most_bytes: float,
    ) -> None:
        """A lane may take so many rounds, and a factor so many bytes."""
        self.design = design
        self.loss = loss
        self.g = g
        self.monitor = monitor
        self.most_rounds = most_rounds
        self.face = Face(g, design.norms)
        self._most_factored = int(math.sqrt(most_bytes / 8))
        self._counts = g.sums(np.append(design.counts, np.ones(int(design.has_ones))))
        self.descent = self.descent_on(columns_of(design), g.size)
        if loss.square_weights is not None:
            self.descent.weigh(np.full(loss.b.size, loss.square_weights), False)
        self._on_all: _Together | None = None

    def descent_on(self, columns: Columns, count: int) -> Descent:
        return Descent(
            self.face, columns, self.monitor, min(count, 2 * columns.height, self._most_factored)
        )

    def on(self, is_chosen: Array) -> Rounds:
        """Return the rounds on these groups, or perhaps on all."""
        groups = np.flatnonzero(is_chosen)
        size = self.g.sizes[groups].sum()
        if not is_tall(self._counts[groups].sum(), size):
            return _OneByOne(self, groups)
        if size <= _MOST_COLUMNS * self.g.size or not is_tall(self._counts.sum(), self.g.size):
            return _Together(self, groups)
        self._on_all = self._on_all or _Together(self, np.arange(self.g.count))
        return self._on_all
