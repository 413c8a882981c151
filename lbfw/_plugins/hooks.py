"""The hooks that a plugin may implement. They may gain arguments, but never lose one."""

from collections.abc import Callable
from typing import Any

import pluggy

from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.penalty import Penalty
from lbfw._operators.base import Operator
from lbfw._rules import StoppingRule

#: A plugin names the interface that it was written for in its module's `LBFW_INTERFACE`.
#: Version 2 adds `lbfw_penalties`, and version 3 `lbfw_losses`.
INTERFACE = 3

hookspec = pluggy.HookspecMarker("lbfw")
hookimpl = pluggy.HookimplMarker("lbfw")


@hookspec
def lbfw_operators() -> dict[str, Callable[..., Operator]]:
    """Return functions that build operators, by the name that `lbfw.operator` takes."""
    raise NotImplementedError


@hookspec
def lbfw_stopping_rules() -> dict[str, Callable[..., StoppingRule]]:
    """Return functions that build rules, by the name that `lbfw.stopping` takes."""
    raise NotImplementedError


@hookspec
def lbfw_penalties() -> dict[str, Callable[..., Penalty]]:
    """Return functions that build penalties, by the name that `lbfw.penalty` takes."""
    raise NotImplementedError


@hookspec
def lbfw_losses() -> dict[str, Callable[..., Loss]]:
    """Return functions that build losses, by the name that `lbfw.loss` takes."""
    raise NotImplementedError


@hookspec
def lbfw_examples(size: int) -> dict[str, list[dict[str, Any]]]:
    """Return, by name, sets of parameters to check and benchmark with, the typical one first.

    An operator should get about `size` columns, and a penalty as many entries;
    `size` is a power of four, at least 64.
    """
    raise NotImplementedError
