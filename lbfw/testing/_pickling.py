"""The round trip that takes an operator, a penalty or a rule to another process."""

import pickle
from collections.abc import Callable
from typing import TypeVar

from lbfw.testing._report import Failure, Report

T = TypeVar("T")

ALTERED = "it answers differently after pickling. Keep all that it depends on in args."


def round_trip(subject: T) -> T:
    """Return a copy made by pickling, or raise `Failure`."""
    try:
        return pickle.loads(pickle.dumps(subject))
    except Exception as error:
        raise Failure(
            "pickling",
            f"it cannot be sent to another process ({type(error).__name__}: {error}). Define its "
            "functions at the top level of a module, and pass their data in args.",
        ) from None


def check(subject: T, name: str, report: Report, agrees: Callable[[T], bool]) -> None:
    """Add the check that `subject` survives pickling as a copy that `agrees` with it."""
    with report.checking(name, "pickling"):
        if not agrees(round_trip(subject)):
            raise Failure("pickling", ALTERED)
