"""``lbfw check``: run the conformance checks on a registered name."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lbfw import testing
from lbfw._plugins import examples, registry
from lbfw._plugins.discovery import LOSS, OPERATOR, PENALTY, RULE

# The length of x that `check_stopping_rule` assumes, and enough for a transform of many levels.
_SIZE = 256

_CHECKERS: dict[str, Callable[[Any], list[str]]] = {
    OPERATOR: testing.check_operator,
    PENALTY: testing.check_penalty,
    LOSS: testing.check_loss,
    RULE: testing.check_stopping_rule,
}


def _parse(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.isidentifier():
        raise ValueError(f"a parameter must look like key=value, got {text!r}")
    try:
        return key, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return key, value  # a bare word, as in boundary=reflect


def _entries(name: str) -> Iterator[registry.Entry]:
    """Yield what `name` means; things of different kinds may share it without a clash."""
    kinds = [
        kind
        for kind in _CHECKERS
        if any(name in (entry.name, entry.full_name) for entry in registry.entries(kind))
    ]
    if not kinds:
        yield registry.find(name, *_CHECKERS)  # raises, with suggestions of every kind
    for kind in kinds:
        yield registry.find(name, kind)


def _brief(value: Any) -> str:
    return f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)


def run(name: str, parameters: list[str]) -> int:
    """Check `name` as built with `parameters`, or else each example of its plugin."""
    given = dict(map(_parse, parameters))
    status = 0
    entries = list(_entries(name))
    for entry in [each for each in entries if not given or each.takes(given)] or entries:
        for used, made in [(given, entry.build(given))] if given else examples.build(entry, _SIZE):
            label = f"{name}({', '.join(f'{key}={_brief(value)}' for key, value in used.items())})"
            try:
                print(f"ok      {label}: {', '.join(_CHECKERS[entry.kind](made))}")
            except AssertionError as error:
                print(f"FAILED  {label}: {error}")
                status = 1
    return status
