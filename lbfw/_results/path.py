"""What `path` returns."""

import dataclasses
import operator
from typing import Any

import numpy as np

from lbfw._results.batch import BatchResult
from lbfw._results.result import Result


class Path(BatchResult):
    """The results along falling λ: a `BatchResult` whose column j is the minimiser at ``lam[j]``.

    Attributes
    ----------
    intercept : ndarray, shape (k,)
        As in `Result`. With channels, it has a row for each.

    Examples
    --------
    >>> import lbfw
    >>> found = lbfw.path(None, [3.0, -1.0], lams=[2.0, 0.5])
    >>> found.x.round(2).T.tolist(), found.penalty.round(2).tolist()
    ([[1.0, 0.0], [2.5, -0.5]], [1.0, 3.0])
    """

    def __init__(self, x: Any, y: Any, p: Any = None) -> None:
        super().__init__(x, y, p)
        self.intercept = np.zeros((*x.shape[1:-1], len(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"intercept": np.zeros(state["x"].shape[1:])} | state)

    def __getitem__(self, column: int) -> Result:
        result = super().__getitem__(column)
        intercept = self.intercept[..., operator.index(column)]
        return dataclasses.replace(
            result, intercept=intercept.copy() if intercept.ndim else intercept.item()
        )

    def plot(self) -> Any:
        """Draw the coefficients against λ, and the penalty against the residual; return the figure.

        Needs the extra ``lbfw[plot]``.
        """
        from lbfw._results.plot import plot_path

        return plot_path(
            self.lam, self.x.reshape(-1, len(self)), self.penalty, self.residual_norm, self.success
        )
