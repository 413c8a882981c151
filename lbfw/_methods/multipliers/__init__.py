"""The finish for any problem; `method` explains it."""

from lbfw._methods.multipliers.method import MULTIPLIERS

__all__ = ["MULTIPLIERS"]
