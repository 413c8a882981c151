"""Names for the types that annotations share."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Contiguous arrays with a fixed dtype and number of dimensions, as routines and structs declare.
Vector: TypeAlias = Annotated[Array, np.float64, 1]
Matrix: TypeAlias = Annotated[Array, np.float64, 2]
SingleVector: TypeAlias = Annotated[Array, np.float32, 1]
SingleMatrix: TypeAlias = Annotated[Array, np.float32, 2]
Indices: TypeAlias = Annotated[Array, np.uint64, 1]  # unsigned, so that no loop tests for a sign
ShortIndices: TypeAlias = Annotated[Array, np.uint32, 1]

#: The address of a `Call`'s frame: how compiled code holds an operator or a rule.
Address: TypeAlias = int
