"""Hashes of source files: the blunt half of the cache's stamp."""

import functools
import hashlib
import os
import sysconfig
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

# Each of these is told by its version.
_RELEASED = "numba", "numpy", "llvmlite", "scipy"

_INSTALLED = "site-packages", "dist-packages"


@functools.cache
def _released_folders() -> list[Path]:
    specs = (find_spec(name) for name in _RELEASED)
    return [Path(spec.origin).parent for spec in specs if spec and spec.origin]


@functools.cache
def is_released(file: str) -> bool:
    """Whether a file is Python's own, or in a library whose version stands for its contents.

    Its name would not tell, since a user's module may be called ``statistics``.
    """
    if file.startswith("<frozen "):
        return True
    path = Path(file)
    if any(map(path.is_relative_to, _released_folders())):
        return True
    is_standard = path.is_relative_to(Path(sysconfig.__file__).parent)
    return is_standard and not any(part in _INSTALLED for part in path.parts)


@functools.cache
def _read(path: str, *version: int) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def of_file(path: str) -> bytes | None:
    """Hash a file's contents, if there is such a file: a notebook's cell has none."""
    try:
        stat = os.stat(path)
        return _read(path, stat.st_mtime_ns, stat.st_size)
    except (OSError, ValueError):
        return None


def _modules_in(folder: str) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(filter(str.isidentifier, set(folders) - {"__pycache__"}))
        yield from (os.path.join(parent, name) for name in sorted(names) if name.endswith(".py"))


@functools.cache
def _of_folder(folder: str) -> bytes:
    return hashlib.sha256(repr([of_file(path) for path in _modules_in(folder)]).encode()).digest()


@functools.cache
def of_package(file: str) -> bytes | None:
    """Hash every module of the top-level package that holds a file, or that file if none does.

    It is read once, as near as can be to its import.
    """
    top = None
    for folder in Path(file).parents:
        if not os.path.exists(folder / "__init__.py"):
            break
        top = folder
    return of_file(file) if top is None else _of_folder(str(top))
