"""Names for the types that annotations share."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: The address of a `Call`'s frame: how compiled code holds an operator or a rule.
Address: TypeAlias = int
