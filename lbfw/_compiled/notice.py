"""Tell someone who is waiting that the wait is compilation, once for each wait."""

import contextlib
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator

# Seconds of compiling after which a silent program starts to look stuck.
_PATIENCE = 1.0

# After so many seconds without any, more compiling is a new wait.
_PAUSE = 5.0

_MESSAGE = (
    "lbfw is compiling for this kind of problem. The code is kept on disk, so later runs start "
    "at once; `lbfw compile` does this ahead of time."
)


def _is_watched() -> bool:
    """Whether this is the main process of a terminal, a notebook or an editor's console."""
    if sys.stderr is None or multiprocessing.parent_process() is not None:
        return False
    has_console = (
        "ipykernel" in sys.modules or hasattr(sys, "ps1") or "PYCHARM_HOSTED" in os.environ
    )
    return has_console or sys.stderr.isatty()


class _Notice:
    """Adds up the time of compilations, which nest but never overlap."""

    def __init__(self) -> None:
        self.wanted = True
        self._has_told = False
        self._depth = 0
        self._spent = 0.0
        self._last = 0.0

    def _step(self, change: int) -> None:
        now = time.monotonic()
        if self._depth:
            self._spent += now - self._last
        elif now - self._last > _PAUSE:
            self._spent = 0.0
            self._has_told = False
        self._last = now
        self._depth = self._depth + change
        if self.wanted and not self._has_told and self._spent > _PATIENCE:
            self._has_told = True
            with contextlib.suppress(OSError, ValueError, AttributeError):  # a closed stream
                if _is_watched():
                    print(_MESSAGE, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        self._step(+1)
        try:
            yield
        finally:
            self._step(-1)


notice = _Notice()
