"""Messages in the words of an estimator, whose parameters have other names than `solve`'s."""

import contextlib
import re
from collections.abc import Iterator

import sklearn.exceptions

from lbfw import _checks
from lbfw._results.result import ConvergenceWarning

# In the order in which they are replaced.
_WORDS = {
    r"noise_norm(=\S+ or more,)? or ": "",
    r"\blams\b": "alphas",
    r"\ba lam\b": "an alpha",
    r"\blam\b": "alpha",
    r"(?<!sample )\bweights\b": "penalty_factor",
    r"\bintercept=": "fit_intercept=",
    r"(?<!\. )\bA\b": "X",
    r"\bb\b": "y",
    r"\ban x\b": "a w",
    r"\bx\b(?! \d)": "w",
}


class FitWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning applies to it."""


def reworded(message: str) -> str:
    for pattern, word in _WORDS.items():
        message = re.sub(pattern, word, message)
    return message


def warn(message: str) -> None:
    _checks.warn(reworded(message), FitWarning)


@contextlib.contextmanager
def in_own_words() -> Iterator[None]:
    """Reword the error that a mistake in the arguments raises."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError) and error.args:
            error.args = reworded(str(error)), *error.args[1:]
        raise
