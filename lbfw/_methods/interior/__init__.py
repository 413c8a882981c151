"""The second-order finish for any bundled loss and penalty; `method` explains it."""

from lbfw._methods.interior.method import INTERIOR, SPARSE_INTERIOR

__all__ = ["INTERIOR", "SPARSE_INTERIOR"]
