"""Total variation on a grid, in single precision and little memory; `method` explains it."""

from lbfw._methods.variation.method import VARIATION

__all__ = ["VARIATION"]
