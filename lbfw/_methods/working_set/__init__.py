"""A growing set of groups, and products that have entries for those alone."""

import math

from lbfw._linear.stored import DenseMatrix, SparseMatrix
from lbfw._methods.working_set.base import WorkingSet
from lbfw._methods.working_set.dense import MATRIX_SHARE, bytes_beside, dense_set
from lbfw._methods.working_set.sparse import sparse_set
from lbfw._problem.model import Model, per_model

__all__ = ["MATRIX_SHARE", "WorkingSet", "bytes_beside", "unstored_set", "working_set"]

# Products in single precision are good to about a tenth of this.
_SINGLE_ACCURACY = 4e-6


@per_model
def unstored_set(model: Model, user: str = "primal") -> WorkingSet:
    """Return a working set that multiplies by all of A; one for each `user`."""
    return WorkingSet(model, model.A.n)


@per_model
def _suitable_set(model: Model, single: bool, most: float) -> WorkingSet:
    properties = model.A.properties
    matrix = properties.matrix
    if isinstance(matrix, SparseMatrix) and properties.is_plain:
        return sparse_set(model, matrix)
    is_dense = isinstance(matrix, DenseMatrix) and properties.x_width == properties.y_width
    if is_dense and not properties.fits_in_cache:
        assert isinstance(matrix, DenseMatrix)
        assert model.structure.restrictable is not None
        if model.structure.restrictable.has_runs_of(model.A.n // matrix.shape[1]):  # whole columns
            return dense_set(model, matrix, single, most)
    return unstored_set(model)


def working_set(model: Model, accuracy: float, most: float = math.inf) -> WorkingSet:
    """Return the model's working set whose products are good to `accuracy`, as it was left.

    It has room for at `most` so many entries. With such a limit, or in single precision, its scans
    are rough.
    """
    return _suitable_set(model, accuracy >= _SINGLE_ACCURACY, most)
