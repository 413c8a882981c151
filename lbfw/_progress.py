"""Progress bars."""

import functools
from typing import Any

from lbfw._compiled import forks


@functools.cache
def _bar_class() -> Any:
    from tqdm.auto import tqdm
    from tqdm.std import TqdmDefaultWriteLock

    forks.LOCKS.append(TqdmDefaultWriteLock.th_lock)  # a bar holds it while it is drawn
    return type("Bar", (tqdm,), {"monitor_interval": 0})  # or tqdm would leave a thread running


def progress_bar(*iterable: Any, **options: Any) -> Any:
    """Return a tqdm bar. With no thread to watch it, each update looks at the clock."""
    return _bar_class()(*iterable, desc="lbfw", miniters=1, **options)
