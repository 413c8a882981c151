"""What `solve_many` returns."""

import collections
import operator
from typing import Any

import numpy as np

from lbfw._monitor.monitor import HISTORY
from lbfw._results import summary
from lbfw._results.result import UNKNOWN_SHAPE, PartForms, Result, Status, parts_of
from lbfw._types import Array

_UNLESS_NAN = "noise_std", "lam", "objective", "penalty"  # which are then None in a `Result`
_FLOATS = "residual_norm", "gap", *_UNLESS_NAN
_COUNTS = "nit", "n_matvec", "n_rmatvec"
_SCALARS = "status", "message", *_FLOATS, *_COUNTS

# Only some columns have these.
_OPTIONAL = "std", "probability", "weights"

# A summary names this many of the columns that failed.
_NAMED = 10


class BatchResult:
    """The results for k right-hand sides. ``batch[j]`` is column j's `Result`, less its history.

    That alone has a column's `std`, `probability` and `weights`, and none has if x went to `out`.

    Attributes
    ----------
    x : ndarray, shape (n, k)
    y : ndarray, shape (m, k)
    p : ndarray or None
        Under a penalty J(D x), each column's `Result.p`.
    status, message, success, objective, penalty, residual_norm, gap, lam, noise_std : ndarray
    nit, n_matvec, n_rmatvec : ndarray
        As in `Result`, each of shape (k,). A column that could not be solved has the status
        `ERROR`, the error in its message, and NaN for its x and y.
    failed : ndarray
        The indices of the columns without `success`.

    Examples
    --------
    >>> import lbfw
    >>> batch = lbfw.solve_many([[1.0, 2.0]], [[4.0, -6.0]])
    >>> batch.success, batch[1].x.round(3)
    (array([ True,  True]), array([ 0., -3.]))
    """

    _shape: tuple[int, ...] = UNKNOWN_SHAPE
    _part_forms: PartForms | None = None

    def __init__(self, x: Any, y: Any, p: Any = None) -> None:
        k = x.shape[-1]
        self.x = x
        self.y = y
        self.p = p
        self.status = np.full(k, Status.ERROR)
        self.message = np.empty(k, object)
        self._optional: dict[int, dict[str, Any]] = {}  # by column
        self.residual_norm, self.gap, self.noise_std, self.lam = np.full((4, k), np.nan)
        self.objective, self.penalty = np.full((2, k), np.nan)
        self.nit, self.n_matvec, self.n_rmatvec = np.zeros((3, k), np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        unknown = {name: np.full(len(state["status"]), np.nan) for name in _UNLESS_NAN}
        vars(self).update({"p": None, "_optional": {}} | unknown | state)

    @classmethod
    def _of(cls, results: list[Result]) -> "BatchResult":
        vectors = (results[0].x, results[0].y, results[0].p)
        batch = cls(*(np.empty((*v.shape, len(results))) for v in vectors if v is not None))
        for j, result in enumerate(results):
            batch._set_column(j, result)
        return batch

    @property
    def _vectors(self) -> tuple[str, ...]:
        return ("x", "y") if self.p is None else ("x", "y", "p")

    def _set_column(self, j: int, outcome: Result | str) -> None:
        """Take in a result, or an error message."""
        values: dict[str, Any]
        if isinstance(outcome, str):
            values = dict.fromkeys((*self._vectors, *_FLOATS), np.nan) | dict.fromkeys(_COUNTS, 0)
            values |= {"status": Status.ERROR, "message": outcome}
        else:
            values = vars(outcome)
        fields = vars(self)
        for name in self._vectors:
            fields[name][..., j] = values[name]
        for name in _SCALARS:
            fields[name][j] = values[name]
        if own := {name: values[name] for name in _OPTIONAL if values.get(name) is not None}:
            self._optional[j] = own

    def _set_all(self, attributes: dict[str, Any]) -> None:
        """Take in arrays with all columns, of which x and y may be flat. Those two stay shared."""
        for name in attributes.keys() & vars(self).keys():
            if name in self._vectors:
                setattr(self, name, attributes[name].reshape(getattr(self, name).shape))
            else:
                getattr(self, name)[...] = attributes[name]

    def _set_block(self, block: range, part: "BatchResult", is_lean: bool = False) -> None:
        """Take in some columns. A lean result keeps no vector of a column's in memory."""
        for name in (*self._vectors, *_SCALARS):
            getattr(self, name)[..., block.start : block.stop] = getattr(part, name)
        if not is_lean:
            self._optional |= {block[j]: own for j, own in part._optional.items()}

    @property
    def success(self) -> Array:
        return (self.status == Status.PROVEN) | (self.status == Status.ESTIMATED)

    @property
    def shaped(self) -> Array:
        """x in its own shape, with a last axis of length k."""
        return np.reshape(self.x, (*self._shape, len(self)))

    @property
    def parts(self) -> dict[Any, Array] | None:
        """As in `Result`, each with a last axis of length k."""
        return parts_of(self.x, self._part_forms)

    @property
    def failed(self) -> Array:
        return np.flatnonzero(~self.success)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, column: int) -> Result:
        j = operator.index(column)
        numbers: dict[str, Any] = {
            name: getattr(self, name)[j].item() for name in (*_FLOATS, *_COUNTS)
        }
        numbers |= {name: None for name in _UNLESS_NAN if np.isnan(numbers[name])}
        numbers |= {name: np.array(getattr(self, name)[..., j]) for name in self._vectors}
        return Result(
            status=self.status[j],
            message=self.message[j],
            history=np.empty(0, HISTORY),
            _shape=self._shape,
            _part_forms=self._part_forms,
            **numbers,
            **self._optional.get(j % len(self), {}),
        )

    def _summary(self) -> tuple[str, summary.Rows]:
        counts = collections.Counter(status.value for status in self.status).most_common()
        title = f"{type(self).__name__}: {len(self)} columns"
        title += "".join(f", {count} {name}" for name, count in counts)
        failed = self.failed
        if not failed.size:
            return title, []
        named = ", ".join(map(str, failed[:_NAMED])) + ", ..." * (failed.size > _NAMED)
        return title, [("without success", named), (f"column {failed[0]}", self.message[failed[0]])]

    def __repr__(self) -> str:
        """This is also the text of a warning, which programs may filter by."""
        title, rows = self._summary()
        return title + "".join(f"\n  {label}: {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())
