"""Collect the outcome of named checks into one error."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


class Failure(Exception):
    """The check called `check` has failed; `advice` says how, and what to change."""

    def __init__(self, check: str, advice: str) -> None:
        super().__init__(advice)
        self.check = check


def blame(error: Exception) -> Failure:
    """Name the check that an exception from a plugin's function fails."""
    if isinstance(error, Failure):
        return error
    if isinstance(error, IndexError):
        return Failure(
            "bounds",
            f"it indexes outside an array ({error}). Correct the loop's limits, or the shape or "
            "size that was declared for the array.",
        )
    if isinstance(error, np.exceptions.ComplexWarning):
        return Failure(
            "dtypes",
            "it casts complex numbers to real ones. An operator with complex entries needs "
            "dtype=complex; anywhere else, take abs() or .real.",
        )
    return Failure("runs", f"it raised an error; mend its cause. {type(error).__name__}: {error}")


class Report:
    """The checks of one operator, penalty or rule, each with the first way in which it failed."""

    def __init__(self, subject: object) -> None:
        self._subject = subject
        self.failures: dict[str, str] = {}
        self._ran: dict[str, None] = {}

    @contextmanager
    def checking(self, where: str, *checks: str) -> Iterator[None]:
        """Run a block that carries out `checks` on the function or part called `where`."""
        self._ran |= dict.fromkeys(checks)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                yield
        except Exception as error:
            failure = blame(error)
            self.failures.setdefault(failure.check, f"{where}: {failure}")

    def conclude(self, skipped: str = "") -> list[str]:
        """Return the names of the checks that ran, or raise if any failed."""
        __tracebackhide__ = True  # pytest then points at the caller's line
        if not self.failures:
            return list(self._ran)
        lines = [f"{self._subject!r} failed {', '.join(self.failures)}"]
        for check, advice in self.failures.items():
            lines.append(f"- {check}: " + textwrap.indent(advice, "    ").strip())
        if skipped:
            lines.append(f"Not run until that is mended: {skipped}.")
        raise AssertionError("\n".join(lines))
