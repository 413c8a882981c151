"""BLAS's threads. NumPy and SciPy each have a pool, whose threads spin for a while after a call.

Code that takes turns between the two can run at half the speed of one thread, unless it holds its
calls of one of them to a single thread.
"""

import contextlib
import functools
import sys
from typing import Any


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Find the loaded BLAS libraries. That takes milliseconds, and only an import adds one."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def serial_blas() -> contextlib.AbstractContextManager[Any]:
    """Hold BLAS to one thread in this context.

    Some libraries have a limit for each thread and some have one for the process. One that is
    held already is left alone, so that overlapping holds cannot restore each other's limit.
    """
    blas = _libraries(len(sys.modules))
    free = [each.filepath for each in blas.lib_controllers if each.num_threads != 1]
    return blas.select(filepath=free).limit(limits=1) if free else contextlib.nullcontext()
