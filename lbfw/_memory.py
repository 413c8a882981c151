"""Refuse what memory cannot hold, before any of it is allocated."""

import contextlib
import math
import sys
from pathlib import Path

from lbfw._compiled.limits import physical_memory

# Fewer bytes than this are not worth asking the system about.
_SMALL = 1 << 26


def _unmapped_bytes() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave, beside all that the process has mapped."""
    if sys.platform == "win32":
        return math.inf
    import resource

    all_pages = data_pages = 0
    with contextlib.suppress(OSError, ValueError):  # only Linux tells
        all_pages, _, _, _, _, data_pages, _ = map(
            int, Path("/proc/self/statm").read_text().split()
        )
    left = math.inf
    for kind, pages in ((resource.RLIMIT_AS, all_pages), (resource.RLIMIT_DATA, data_pages)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left = min(left, limit - pages * resource.getpagesize())
    return max(left, 0)


def usable_memory() -> float:
    """Return the bytes that the machine, cgroups and the process's own limits allow."""
    return min(physical_memory(), _unmapped_bytes())


def require_memory(size: float, what: str) -> None:
    """Refuse `size` bytes that this process cannot have."""
    if size > _SMALL and size > (usable := usable_memory()):
        raise ValueError(
            f"{what} is too large: it needs about {size / 1e9:.3g} GB of memory, and this "
            f"process may use {usable / 1e9:.3g} GB"
        )
