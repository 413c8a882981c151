"""The exact finish for groups and for a term h(D x); `method` explains it."""

from lbfw._methods.interior.method import INTERIOR

__all__ = ["INTERIOR"]
