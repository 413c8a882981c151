"""Stopping rules, and what they are told about each iteration."""

from __future__ import annotations

import dis
import functools
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from lbfw import _checks
from lbfw._compiled.bounds import bounds_checked
from lbfw._compiled.calls import TEST, Call, call
from lbfw._compiled.diagnosis import unknown_field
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
        ("estimated", np.bool_),
    ]
)


@functools.lru_cache
def _uses_memory(code: CodeType | None) -> bool:
    """Whether a test's code touches its third parameter."""
    if code is None or code.co_argcount < 3:
        return False
    loads = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    name = code.co_varnames[2]
    return any(name in (load if isinstance(load, tuple) else (load,)) for load in loads)


class StoppingRule:
    """A test that ends an iteration early. Rules combine with ``|`` and ``&``.

    Parameters
    ----------
    test : callable
        ``test(x, residual, memory, progress, *args)`` returns True to stop. It runs after each
        iteration, inside the solver's loop if it is compiled with `lbfw.kernel`. `x` and
        `residual` (b − A x) are flat, in double precision, real or complex. `progress` has the
        attributes `nit`, `residual_norm`, `b_norm`, `x_norm`, `step_norm` (how far x moved),
        `gap` (the relative duality gap, infinite until one is known) and `estimated` (whether that
        is only an estimate).
    args : tuple
        Read-only data for `test`: numbers, arrays and tuples of them.
    memory_size : int
        The length of `memory`, floats that start each run at zero and last through it.
    name : str, optional
        What messages call the rule.

    Examples
    --------
    >>> import lbfw
    >>> def third(x, residual, memory, progress):
    ...     return progress.nit == 3
    >>> lbfw.linearized_bregman([[1.0, 2.0]], [4.0], stop=lbfw.StoppingRule(third)).nit
    3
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
        self._memory_size = _checks.length(memory_size, "memory_size")
        self._name = name or str(getattr(test, "__name__", "rule"))
        self._parts: tuple[StoppingRule, ...] = ()

    @property
    def _lacks_memory(self) -> bool:
        code = getattr(getattr(self._test, "py_func", self._test), "__code__", None)
        return self._memory_size == 0 and _uses_memory(code)

    def _advice(self, error: Exception) -> str | None:
        """Name the mistake behind an error of the test's, if it is a common one."""
        advice = unknown_field(error, PROGRESS.names)
        if advice is None and isinstance(error, IndexError) and self._lacks_memory:
            return "`memory` is empty unless the rule is made with a memory_size."
        return advice

    def _explaining(self) -> Callable[..., bool]:
        """Return the test as Python calls it: with indices checked, and `_advice` added."""
        test = bounds_checked(self._test) if is_jitted(self._test) else self._test

        @functools.wraps(getattr(test, "py_func", test), updated=())
        def explaining(*arguments: Any) -> bool:
            try:
                return test(*arguments)
            except (AttributeError, IndexError, ValueError) as error:
                if advice := self._advice(error):
                    raise type(error)(f"{self._name}: {advice} ({error})") from error
                raise

        return explaining

    @property
    def compiled(self) -> bool:
        """Whether the rule runs without calling Python."""
        own = is_jitted(self._test) and not self._lacks_memory
        return own and all(part.compiled for part in self._parts)

    def _bind(self, x: tuple[Any, int], residual: tuple[Any, int], progress: Array) -> Call:
        """Make a call on vectors of the given dtypes and lengths, with a fresh memory.

        `progress` is an array without dimensions, of dtype `PROGRESS`, that the loop updates.
        """
        test = self._test
        record = progress
        if not is_jitted(test) or self._lacks_memory:  # compiled code would write past the end
            test = self._explaining()
            record = progress.view(np.recarray)[()]
        parts = (part._bind(x, residual, progress) for part in self._parts)
        args = (record, *parts, *self._args)
        return Call(test, x, residual, np.zeros(self._memory_size), args, form=TEST)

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
