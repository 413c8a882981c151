"""Compiled code on disk: one file for each function and signature, which vouches for itself.

A file starts with a hash of its contents and of all that it was compiled from. So one that is
stale, cut short or misplaced is a miss, and there is no index for two processes to disagree on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import weakref
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from lbfw._compiled import fingerprint, internals, sources

_SEAL_BYTES = hashlib.sha256().digest_size

# Of a hash in a name: enough to keep variants apart, and short for the sake of Windows' paths.
_NAME_BYTES = 8


# Any edit to lbfw counts, since it holds code generators that no function need name.
_TOOLS = numba.__version__, llvmlite.__version__, np.__version__, sources.of_package(__file__)


@functools.cache
def _extensions() -> dict[str, str]:
    """Return the versions of Numba's extensions, which can supply code that nothing names."""
    return {point.dist.name: point.dist.version for point in internals.entry_points() if point.dist}


_version = functools.cache(metadata.version)


def _log(action: str, path: Path) -> None:
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {action} {str(path)!r}")


def _write(path: Path, data: bytes) -> bool:
    """Replace a file in one step; return whether that was possible."""
    draft = path.with_suffix(f".{os.urandom(_NAME_BYTES).hex()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        draft.replace(path)
    except OSError:  # a full disk costs the next process time, not this one its answer
        return False
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return True


class Cache:
    """One function's files. Numba calls the methods, with its compiler's lock held."""

    #: How many functions this process has compiled and found no room for.
    unsaved = 0

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = weakref.ref(dispatcher)
        self._function = dispatcher.py_func
        # Read now, while it is being imported or reloaded.
        file = self._function.__code__.co_filename
        self._source = sources.of_file(file)
        self._package = sources.of_package(file)

    def _folders(self) -> list[Path]:
        """Return where the files may be. One that cannot be written can still be read."""
        chosen = numba.config.CACHE_DIR
        home = Path(self._function.__code__.co_filename).parent
        name = "interactive"
        if self._source:
            name = f"{home.name}-{fingerprint.digest(os.path.abspath(home))[:_NAME_BYTES].hex()}"
        first = [Path(chosen, name)] if chosen else [home / "__pycache__"] * bool(self._source)
        return [*first, Path(internals.user_cache_folder(), name)]

    @property
    def cache_path(self) -> str:
        return str(self._folders()[0])

    def _find(self, takes: tuple[Any, ...], context: Any) -> tuple[list[Path], bytes]:
        """Return the paths that this signature's file may have, and its stamp."""
        function = self._function
        variant = fingerprint.digest(
            (function.__module__, function.__qualname__, sys.implementation.cache_tag),
            internals.target(context),
            fingerprint.of_variant(function, takes),
        )
        label = re.sub(r"\W", "", function.__code__.co_name, flags=re.ASCII)
        name = f"{label}-{variant[:_NAME_BYTES].hex()}.lbfw"
        reached = fingerprint.of_code(self._dispatcher(), takes)
        parts = variant, _TOOLS, self._source, self._package, reached
        return [folder / name for folder in self._folders()], fingerprint.digest(parts)

    def load_overload(self, signature: Any, context: Any) -> Any:
        takes = tuple(getattr(signature, "args", signature))
        with contextlib.suppress(fingerprint.Changed), internals.optional("the disk cache"):
            paths, stamp = self._find(takes, context)
            for path in paths:
                with contextlib.suppress(Exception):  # whatever is wrong with a file, it is a miss
                    data = path.read_bytes()
                    seal = data[:_SEAL_BYTES]
                    body = data[_SEAL_BYTES:]
                    if hashlib.sha256(stamp + body).digest() != seal:
                        continue
                    saved, extensions, frozen = pickle.loads(body)
                    if saved == takes and all(_version(k) == v for k, v in extensions.items()):
                        _log("loaded from", path)
                        return internals.thaw(context, *frozen)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        takes = tuple(getattr(signature, "args", signature))
        unfit = fingerprint.Changed, pickle.PicklingError, TypeError
        with contextlib.suppress(*unfit), internals.optional("the disk cache"):
            frozen = internals.freeze(compiled)
            if frozen is None:
                return
            paths, stamp = self._find(takes, compiled.target_context)
            body = internals.cloudpickle.dumps((takes, _extensions(), frozen))
            for path in paths:
                if _write(path, hashlib.sha256(stamp + body).digest() + body):
                    return _log("saved to", path)
            Cache.unsaved += 1

    def flush(self) -> None:
        """For `recompile`. Code that would come out differently has another stamp already."""
