"""What a run returns."""

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lbfw._types import Array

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
        The solution, or the best iterate. It has shape (n, k) if b had k channels.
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
    residual_norm : float
        ‖A x − b‖, recomputed from `x`.
    gap : float
        How far the objective is above the lower bound that `y` gives, relative to the penalty.
    lam : float or None
        From `solve`, the λ of the penalised form that has this minimiser; 0 for exact data.
    nit, n_matvec, n_rmatvec : int
        Iterations, and products with A and with Aᴴ, whether on all columns or on some.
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
    _shape: tuple[int, ...] = (-1,)
    _part_forms: PartForms | None = None

    @property
    def parts(self) -> dict[Any, Array] | None:
        """Each component's share of x, in the shape of its operator's input; None without any."""
        return parts_of(self.x, self._part_forms)

    @property
    def success(self) -> bool:
        """Whether x is proven, or for `denoise`, whether the estimate was finished."""
        return self.status.success

    def plot(self) -> Any:
        """Draw the solution and the convergence, with kicks marked; return the figure.

        Needs the extra ``lbfw[plot]``.
        """
        from lbfw._results.plot import plot

        return plot(
            self.x.reshape(self._shape), self.history, self.status.value, self.noise_std is None
        )

    def __repr__(self) -> str:
        if self.noise_std is not None:
            quality = f"  noise     {self.noise_std:.3g} (standard deviation)"
        elif self.lam:
            quality = f"  gap       {self.gap:.2e}, at lam {self.lam:.4g}"
        else:
            quality = f"  gap       {self.gap:.2e}"
        lines = [
            f"Result: {self.message}",
            f"  x         {np.count_nonzero(self.x)} nonzeros of {self.x.size}, "
            f"l1 norm {np.abs(self.x).sum():.8g}",
            *[f"  intercept {np.array2string(np.asarray(self.intercept))}"]
            * bool(np.any(self.intercept)),
            f"  residual  {self.residual_norm:.2e} (norm of A x - b)",
            quality,
            f"  work      {self.nit} iterations, {self.n_matvec} + {self.n_rmatvec} products",
        ]
        return "\n".join(lines)
