"""The exact finish for groups and for J(D x); `method` explains it."""

from lbfw._methods.interior.method import forecast, interior

__all__ = ["forecast", "interior"]
