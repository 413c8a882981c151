"""How many cores and how much memory this process may use, in a container too."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_THREAD_VARIABLES = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"

_this_thread = threading.local()


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """Yield the folders of the process's cgroups and of their ancestors, which all limit it."""
    try:
        memberships = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text().splitlines()]
    except (OSError, ValueError):
        return
    # Version 2 has one hierarchy, which is listed with no controller.
    paths = {name: path for _, names, path in memberships for name in names.split(",")}
    for _, _, _, root, mount, *_, system, _, options in mounts:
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


@functools.cache
def physical_memory(process: Path = _PROCESS) -> float:
    """Return the bytes that the machine and cgroups allow, or infinity where neither says."""
    sizes = [math.inf]
    for folder in _groups("memory", process):
        sizes += _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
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
