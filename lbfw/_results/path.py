"""What `path` returns."""

from typing import Any

import numpy as np

from lbfw._results.batch import BatchResult


class Path(BatchResult):
    """The results along falling λ: a `BatchResult` whose column j is the minimiser at ``lam[j]``.

    Attributes
    ----------
    penalty : ndarray, shape (k,)
        The penalty of each x, weights included.

    Examples
    --------
    >>> import lbfw
    >>> found = lbfw.path(None, [3.0, -1.0], lams=[2.0, 0.5])
    >>> found.x.round(2).T.tolist(), found.penalty.round(2).tolist()
    ([[1.0, 0.0], [2.5, -0.5]], [1.0, 3.0])
    """

    def __init__(self, x: Any, y: Any, p: Any = None) -> None:
        super().__init__(x, y, p)
        self.penalty = np.full(len(self), np.nan)

    def plot(self) -> Any:
        """Draw the coefficients against λ, and the penalty against the residual; return the figure.

        Needs the extra ``lbfw[plot]``.
        """
        from lbfw._results.plot import plot_path

        return plot_path(
            self.lam, self.x.reshape(-1, len(self)), self.penalty, self.residual_norm, self.success
        )
