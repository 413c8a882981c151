"""The method for noisy data; `method` explains it."""

from lbfw._methods.orthant.method import Orthant, orthant

__all__ = ["Orthant", "orthant"]
