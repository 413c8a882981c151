"""Tools for the tests and benchmarks of operators, penalties, losses and stopping rules."""

from lbfw.testing._examples import example_operators, operator_names
from lbfw.testing._losses import check_loss
from lbfw.testing._operators import check_operator
from lbfw.testing._penalties import check_penalty
from lbfw.testing._rules import check_stopping_rule

__all__ = [
    "check_loss",
    "check_operator",
    "check_penalty",
    "check_stopping_rule",
    "example_operators",
    "operator_names",
]
