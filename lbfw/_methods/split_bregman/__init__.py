"""Split Bregman iteration, for a penalty J(D x) such as total variation."""

from lbfw._methods.split_bregman.method import split_bregman

__all__ = ["split_bregman"]
