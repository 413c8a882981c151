"""From what callers pass as A to a design, and from that to an operator."""

from typing import Any

from lbfw import _costs
from lbfw._compiled.calls import Call
from lbfw._linear.design.base import Design
from lbfw._linear.design.dense import DenseDesign
from lbfw._linear.design.sparse import SparseDesign
from lbfw._linear.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._operators.wiring import NO_WORK, REAL, Calls, DType, Scratch
from lbfw._remote.operator import is_sparse
from lbfw._types import Array


def stored_design(matrix: DenseMatrix | SparseMatrix | None) -> Design | None:
    if matrix is None or matrix.values.dtype.kind == "c":
        return None
    if isinstance(matrix, SparseMatrix):
        return SparseDesign(matrix.to_scipy())
    return DenseDesign(matrix.to_numpy())


def design_of(A: Any) -> Design | None:
    """Return that of a real array or sparse matrix, or of an operator that holds one."""
    if not (is_sparse(A) and A.format == "csr" and A.ndim == 2):
        return stored_design(stored_matrix(convert(A)))
    try:  # compressed rows are checked as the columns of the transpose, which takes no copy
        transpose = design_of(A.T)
    except ValueError:
        convert(A)  # whose error has the right positions
        raise
    return None if transpose is None else SparseDesign(transpose.X.T)


class Designed(Operator):
    """A design as an operator, which a set-up can hold. Other methods want it `written_out`."""

    def __init__(self, design: Design) -> None:
        self.design = design
        m, n = design.shape
        self._define((m,), (n,), REAL, "A")
        self._compiled = False
        self._nanoseconds = design.nbytes * _costs.DENSE_BYTE

    def _multiply(self, x: Array, out: Array, work: Array, adjoint: bool) -> None:
        out[:] = (self.design.rmatvecs if adjoint else self.design.matvecs)(x[None])[0]

    def _calls(self, dtype: DType | None = None, scratch: Scratch | None = None) -> Calls:
        rows, columns = ((REAL, length) for length in self._shape)
        return (
            Call(self._multiply, columns, rows, NO_WORK, (self._flipped,)),
            Call(self._multiply, rows, columns, NO_WORK, (not self._flipped,)),
        )
