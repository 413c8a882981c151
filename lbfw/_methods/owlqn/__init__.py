"""OWL-QN, the method for noisy data; `method` explains it."""

from lbfw._methods.owlqn.method import OWLQN, OwlQn

__all__ = ["OWLQN", "OwlQn"]
