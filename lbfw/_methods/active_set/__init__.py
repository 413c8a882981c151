"""The exact finish for real entries; `method` explains it."""

from lbfw._methods.active_set.method import ACTIVE_SET

__all__ = ["ACTIVE_SET"]
