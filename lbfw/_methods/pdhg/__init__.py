"""The primal-dual hybrid gradient method, which supports every problem; `method` explains it."""

from lbfw._methods.pdhg.method import PDHG

__all__ = ["PDHG"]
