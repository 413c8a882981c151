"""Tools for the tests and benchmarks of operators and stopping rules."""

from lbfw.testing._examples import example_operators, operator_names

__all__ = ["example_operators", "operator_names"]
