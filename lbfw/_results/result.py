"""What a run returns."""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lbfw._results import summary
from lbfw._types import Array

#: The shape of an x that is to stay as it is.
UNKNOWN_SHAPE = (-1,)

#: What joins a warning to the message of a success.
BUT = "; but "

#: The reason for an answer that may surprise.
ALL_NOISE = "x = 0, because noise_norm is at least the norm of b"


def proven(name: str, tol: float) -> str:
    """Return how the message of a success begins, for the penalty of this name."""
    return f"proven the {name} minimiser within tol={tol:g}"


#: By each component's name, its shape and whether bounds make it real.
PartForms = dict[Any, tuple[tuple[int, ...], bool]]


def parts_of(x: Any, forms: PartForms | None) -> dict[Any, Array] | None:
    """Return views of each component's rows of x, whose other axes they keep."""
    if forms is None:
        return None
    parts = {}
    first = 0
    for name, (shape, is_real) in forms.items():
        part = x[first : first + math.prod(shape)].reshape(shape + x.shape[1:])
        parts[name] = part.real if is_real else part
        first += math.prod(shape)
    return parts


class ConvergenceWarning(UserWarning):
    """A run ended without what was asked of it; its result says why.

    Examples
    --------
    >>> import warnings, lbfw
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = lbfw.solve([[1.0], [1.0]], [1.0, 2.0])
    >>> caught[0].category is lbfw.ConvergenceWarning
    True
    """


class Status(enum.Enum):
    """Why a run ended.

    Examples
    --------
    >>> import lbfw
    >>> lbfw.solve([[1.0, 2.0]], [4.0]).status
    <Status.PROVEN: 'proven'>
    """

    #: x is the minimiser within `tol`, and y proves it.
    PROVEN = "proven"
    #: `denoise` finished. Its x is a statistical estimate, which no certificate can prove.
    ESTIMATED = "estimated"
    #: The stopping rule or the callback ended the run before a proof.
    STOPPED = "stopped"
    #: The iterations ran out.
    MAX_ITER = "max_iter"
    #: The time ran out.
    MAX_TIME = "max_time"
    #: No x fits the data.
    INFEASIBLE = "infeasible"
    #: Rounding keeps `tol` out of reach.
    PRECISION = "precision"
    #: The methods ceased to make progress.
    STALLED = "stalled"
    #: `solve_many` could not solve for this column at all.
    ERROR = "error"
    #: `denoise` finished, but the data show that its estimate is poor.
    POOR_FIT = "poor_fit"
    #: The loss falls for ever as x grows, as on separable classes at ``lam=0``.
    NO_MINIMUM = "no_minimum"

    @property
    def success(self) -> bool:
        """Whether the run did what was asked of it."""
        return self in (Status.PROVEN, Status.ESTIMATED)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """An answer, with its proof or the reason that it has none.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The solution, or the best iterate. It is flat; `shaped` has it as a picture, say.
        It has shape (n, k) if b had k channels.
        With components it joins theirs, and `parts` has each by its name.
    intercept : float or ndarray
        What is added to A x: zero unless it was asked for, and then one for each channel.
    y : ndarray, shape (m,)
        The dual vector, with Re⟨b, y⟩ ≥ 0. It is zero where a sample was omitted.
    p : ndarray or None
        Under a penalty J(D x), the rest of the proof: Dᴴp = Aᴴy. It ends with the
        multipliers of any linear constraints.
    status : Status
    message : str
    objective : float or None
        What was minimised: the loss plus `lam` times the penalty; the penalty, for `noise_norm` or
        an exact fit; or else the loss, for ``lam=0`` or `max_penalty`. It counts from its least.
    penalty : float or None
        J(x), with its weights.
    residual_norm : float
        ‖A x − b‖, recomputed from `x`.
    gap : float
        How far the objective is above the lower bound that `y` gives, relative to the penalty.
    lam : float or None
        From `solve`, the λ of the penalised form that has this minimiser; 0 for exact data.
    nit, n_matvec, n_rmatvec : int
        Iterations, and products with A and with Aᴴ, whether on all columns or on some.
    time : float or None
        The seconds that the call took, with any compiling.
    history : ndarray
        Records with the fields `nit`, `residual_norm`, `gap` and `kicked`, one for each
        iteration, thinned evenly to at most 1024. `gap` is infinite until one is known.
    history_estimated : ndarray of bool, or None
        For each record of `history`, whether its gap is only an estimate.
    noise_std : float or None
        The noise level that `denoise` was given, or estimated.
    weights : ndarray or None
        After `reweight`, those of the problem that was proven: one for each entry or group. A sum
        of penalties has a tuple with each part's, and components have a dict.
    std, probability : ndarray or None
        From `denoise`, each entry's posterior standard deviation, and the chance that it is
        nonzero. They are None where they could not be trusted.

    Examples
    --------
    >>> import lbfw
    >>> result = lbfw.solve([[1.0, 2.0]], [4.0])
    >>> result.success, result.x.round(3)
    (True, array([0., 2.]))
    """

    x: Array
    y: Array
    status: Status
    message: str
    residual_norm: float
    gap: float
    nit: int
    n_matvec: int
    n_rmatvec: int
    history: Array
    noise_std: float | None = None
    lam: float | None = None
    p: Array | None = None
    history_estimated: Array | None = None
    intercept: Any = 0.0
    std: Array | None = None
    probability: Array | None = None
    weights: Any = None
    objective: float | None = None
    penalty: float | None = None
    time: float | None = None
    _shape: tuple[int, ...] = UNKNOWN_SHAPE
    _part_forms: PartForms | None = None

    @property
    def shaped(self) -> Array:
        """x in its own shape, such as that of a picture. It is a view of the flat `x`."""
        return self.x if self._shape == UNKNOWN_SHAPE else self.x.reshape(self._shape)

    @property
    def parts(self) -> dict[Any, Array] | None:
        """Each component's share of x, in the shape of its operator's input; None without any."""
        return parts_of(self.x, self._part_forms)

    @property
    def success(self) -> bool:
        """Whether x is proven, or for `denoise`, whether the estimate was finished."""
        return self.status.success

    def plot(self) -> Any:
        """Draw x, or each component, beside the course of the run; return the figure.

        Needs the extra ``lbfw[plot]``.
        """
        from lbfw._results.plot import plot

        is_joint = self.x.ndim > 1
        whole = {"x": np.linalg.norm(self.x, axis=1) if is_joint else self.shaped}
        # An estimate's history is that of many inner solves.
        history = self.history if self.noise_std is None else self.history[:0]
        return plot(self.parts or whole, self.std, history, self.status.value)

    def _rows(self) -> Iterator[tuple[str, str]]:
        """Yield the lines of a summary that apply, each with its label."""
        for name, part in (self.parts or {"x": self.shaped}).items():
            yield str(name), summary.of_array(part)
        if np.any(self.intercept):
            yield "intercept", np.array2string(np.asarray(self.intercept))
        if self.objective is not None:
            yield "objective", f"{self.objective:.8g}"
        if self.penalty is not None:
            yield "penalty", f"{self.penalty:.8g}"
        if self.lam:
            yield "lam", f"{self.lam:.4g}"
        yield "residual", f"{self.residual_norm:.3g} (norm of A x - b)"
        if self.noise_std is None:
            yield "gap", f"{self.gap:.2e} (relative)"
        else:
            yield "noise", f"{self.noise_std:.3g} (standard deviation)"
        if self.time is not None:
            yield "time", summary.of_seconds(self.time)
        yield "work", f"{self.nit} iterations, {self.n_matvec} + {self.n_rmatvec} products"

    def __repr__(self) -> str:
        return summary.as_text(f"Result: {self.message}", [*self._rows()])

    def _repr_html_(self) -> str:
        return summary.as_html(f"Result: {self.message}", [*self._rows()])
