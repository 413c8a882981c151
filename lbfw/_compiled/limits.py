"""How many cores and how much memory this process may use, in a container too."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_THREAD_VARIABLES = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"

# A line of mountinfo has at least this many.
_MOUNT_FIELDS = 10

_this_thread = threading.local()


def _lines(path: Path) -> list[str]:
    """Read names that may hold any bytes but a newline."""
    return os.fsdecode(path.read_bytes()).rstrip("\n").split("\n")


def _unescaped(field: str) -> str:
    """Undo the kernel's octal escapes, such as that of a space."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """Yield the folders of the process's cgroups and of their ancestors, which all limit it."""
    try:
        memberships = [line.split(":", 2) for line in _lines(process / "cgroup")]
        mounts = [line.split(" ") for line in _lines(process / "mountinfo")]
    except OSError:
        return
    # Version 2 has one hierarchy, which is listed with no controller.
    paths = {
        name: fields[2]
        for fields in memberships
        if len(fields) == 3
        for name in fields[1].split(",")
    }
    for fields in mounts:
        if len(fields) < _MOUNT_FIELDS:
            continue
        _, _, _, root, mount, *_, system, _, options = map(_unescaped, fields)
        if system == "cgroup2" or (system == "cgroup" and controller in options.split(",")):
            path = PurePosixPath(paths.get("" if system == "cgroup2" else controller, root))
            inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount, folder) for folder in (inside, *inside.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files, or none if they are absent or say "no limit"."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


@functools.cache
def cpu_quota(process: Path = _PROCESS) -> float:
    """Return the cores' worth of time that cgroups allow, or infinity."""
    shares = (
        _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _groups("cpu", process)
    )
    return min((share[0] / share[-1] for share in shares if share), default=math.inf)


def _installed_memory() -> float:
    """Return the machine's bytes, or zero if it does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if sys.platform != "win32":
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own size, then the total
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    return 0


@functools.cache
def physical_memory(process: Path = _PROCESS) -> float:
    """Return the bytes that the machine and cgroups allow, or infinity where neither says."""
    sizes = [math.inf, _installed_memory()]
    for folder in _groups("memory", process):
        sizes += _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
    return min(size for size in sizes if size > 0)


def cores() -> int:
    """Count the cores that work started from this thread may use."""
    if getattr(_this_thread, "confined", False):
        return 1
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = min(count or 1, cpu_quota())
    for name in _THREAD_VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list
        if outermost.isdecimal() and int(outermost) > 0:
            limit = min(limit, int(outermost))
    return math.ceil(limit)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread's solves to itself, because the other cores have solves of their own."""
    before = getattr(_this_thread, "confined", False)
    _this_thread.confined = True
    try:
        yield
    finally:
        _this_thread.confined = before
