"""Every registered operator, ready to be checked or timed without knowing its parameters."""

from lbfw import _checks
from lbfw._operators.base import Operator
from lbfw._plugins import examples, registry
from lbfw._plugins.discovery import OPERATOR


def operator_names() -> list[str]:
    """Return the names that `lbfw.operator` takes, sorted; ``package:name`` where two clash.

    Examples
    --------
    >>> import lbfw.testing
    >>> "dct" in lbfw.testing.operator_names()
    True
    """
    return sorted(registry.by_name(OPERATOR))


def example_operators(name: str, size: int) -> list[Operator]:
    """Build the examples that a plugin's ``lbfw_examples`` hook gives, the typical one first.

    Parameters
    ----------
    name : str
        As for `lbfw.operator`. If its plugin gives no example, ``shape=size`` is the only one.
    size : int
        About how many columns each should have: a power of four, at least 64, so that it also
        suits square images and transforms of radix two.

    Examples
    --------
    >>> import lbfw.testing
    >>> lbfw.testing.example_operators("dct", 64)[0].shape
    (32, 64)
    """
    size = _checks.integer(size, "size", least=64)
    if size != 4 ** (size.bit_length() // 2):
        raise ValueError(f"size must be a power of four, such as 64, 256 or 1024, got {size}")
    return [made for _, made in examples.build(registry.find(name, OPERATOR), size)]
