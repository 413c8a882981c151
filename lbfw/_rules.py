"""Stopping rules, and what they are told about each iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw import _checks
from lbfw._compiled.calls import TEST, Call, call
from lbfw._compiled.jit import entry
from lbfw._compiled.plugin_code import frozen_args, portable
from lbfw._types import Address, Array

#: The record that a rule receives, in the caller's units. Fields may be added, never removed.
PROGRESS = np.dtype(
    [
        ("nit", np.int64),
        ("residual_norm", np.float64),
        ("b_norm", np.float64),
        ("x_norm", np.float64),
        ("step_norm", np.float64),
        ("gap", np.float64),
    ]
)


class StoppingRule:
    """A test that ends an iteration early. Rules combine with ``|`` and ``&``.

    Parameters
    ----------
    test : callable
        ``test(x, residual, memory, progress, *args)`` returns True to stop. It runs after each
        iteration, inside the solver's loop if it is compiled with `lbfw.kernel`. `x` and
        `residual` (b − A x) are flat, in double precision, real or complex. `progress` has the
        attributes `nit`, `residual_norm`, `b_norm`, `x_norm`, `step_norm` (how far x moved) and
        `gap` (the relative duality gap, infinite while there is no dual vector).
    args : tuple
        Read-only data for `test`: numbers, arrays and tuples of them.
    memory_size : int
        The length of `memory`, floats that start each run at zero and last through it.
    name : str, optional
        What messages call the rule.
    """

    def __init__(
        self,
        test: Callable[..., bool],
        *,
        args: tuple[Any, ...] = (),
        memory_size: int = 0,
        name: str | None = None,
    ) -> None:
        if not callable(test):
            raise TypeError(f"test must be a function, got {type(test).__name__}")
        self._test = test
        self._args = frozen_args(args, compiled=is_jitted(test))
        self._memory_size = _checks.integer(memory_size, "memory_size")
        self._name = name or str(getattr(test, "__name__", "rule"))
        self._parts: tuple[StoppingRule, ...] = ()

    @property
    def compiled(self) -> bool:
        """Whether the rule runs without calling Python."""
        return is_jitted(self._test) and all(part.compiled for part in self._parts)

    def _bind(self, x: tuple[Any, int], residual: tuple[Any, int], progress: Array) -> Call:
        """Make a call on vectors of the given dtypes and lengths, with a fresh memory.

        `progress` is an array without dimensions, of dtype `PROGRESS`, that the loop updates.
        """
        record = progress if is_jitted(self._test) else progress.view(np.recarray)[()]
        parts = (part._bind(x, residual, progress) for part in self._parts)
        args = (record, *parts, *self._args)
        return Call(self._test, x, residual, np.zeros(self._memory_size), args, form=TEST)

    def _combine(self, other: Any, needed: int, sign: str) -> StoppingRule:
        if not isinstance(other, StoppingRule):
            return NotImplemented
        rule = StoppingRule(_vote, args=(needed,), name=f"({self._name} {sign} {other._name})")
        rule._parts = self, other
        return rule

    def __or__(self, other: StoppingRule) -> StoppingRule:
        return self._combine(other, 1, "|")

    def __and__(self, other: StoppingRule) -> StoppingRule:
        return self._combine(other, 2, "&")

    def __bool__(self) -> bool:
        raise TypeError("combine stopping rules with | and &, not with `or` and `and`")

    def __getstate__(self) -> dict[str, Any]:
        return {key: portable(value) for key, value in vars(self).items()}

    def __repr__(self) -> str:
        return f"<StoppingRule {self._name}>"


@entry
def _vote(
    x: Array, residual: Array, memory: Array, progress: Any, a: Address, b: Address, needed: int
) -> bool:
    # Both always run, so that a rule with a memory sees every iteration.
    return int(call(a, x, residual)) + int(call(b, x, residual)) >= needed
