"""Make a fork safe while other threads are inside lbfw.

The child has only the thread that forked, so it waits for ever on a lock that another one held.
Compiling and importing also leave things half made. So a fork waits for a moment when no other
thread is doing either, and keeps them from starting until it is over.
"""

import _imp
import contextlib
import functools
import inspect
import os
import sys
import threading
import time
import traceback
from types import FrameType
from typing import Any

from lbfw._compiled import internals

# Seconds that a fork waits at most, since the other thread may in turn be waiting for this one.
# No one function takes so long to compile.
_PATIENCE = 60.0

# Seconds between two looks at the other threads: short beside an import.
_PAUSE = 0.005

# The plugins' packages start with it too.
_PREFIX = "lbfw"

#: Reentrant locks that a fork waits for, and holds. Add any that lbfw takes for a moment.
LOCKS: list[Any] = internals.locks()

_forking = threading.local()


def _is_importing_for_lbfw(innermost: FrameType) -> bool:
    """Whether lbfw has called what imports. A program's own import may last as long as it runs."""
    is_importing = False
    for frame, _ in traceback.walk_stack(innermost):
        if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
            is_importing = True
        elif is_importing and str(frame.f_globals.get("__name__")).startswith(_PREFIX):
            return True
    return False


def _keep_others_out(held: contextlib.ExitStack) -> bool:
    """Take the locks; return whether that worked, and no other thread is within an import."""
    for lock in LOCKS:
        if not lock.acquire(timeout=_PAUSE):
            return False
        held.callback(lock.release)
    _imp.acquire_lock()  # each import needs it to begin
    held.callback(_imp.release_lock)
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return not any(map(_is_importing_for_lbfw, frames.values()))


def _wait_for_others() -> None:
    """Take all the locks or none, so that it does not matter in what order others take them."""
    _forking.held = contextlib.ExitStack()
    deadline = time.monotonic() + _PATIENCE
    while not _keep_others_out(_forking.held) and time.monotonic() < deadline:
        _release()
        time.sleep(_PAUSE)


def _release() -> None:
    _forking.held.close()


def _unlock_cached_properties() -> None:
    """Before Python 3.12 each has one lock for all instances, held while a value is worked out."""
    modules = [module for name, module in sys.modules.items() if name.startswith(_PREFIX)]
    values = (value for module in modules for value in getattr(module, "__dict__", {}).values())
    for owner in set(filter(inspect.isclass, values)):
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


def guard() -> None:
    """Have every later fork of this process take these steps."""
    if not hasattr(os, "register_at_fork"):  # as on Windows
        return
    os.register_at_fork(before=_wait_for_others, after_in_parent=_release, after_in_child=_release)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_unlock_cached_properties)
