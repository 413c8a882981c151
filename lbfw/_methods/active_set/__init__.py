"""The exact finish for real entries; `method` explains it."""

from lbfw._methods.active_set.method import active_set, forecast

__all__ = ["active_set", "forecast"]
