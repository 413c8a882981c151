"""What a worker of any kind does with a block: it keeps to one core, as the others are taken."""

import contextlib
import functools
import sys
from typing import Any

from lbfw._batch.job import Columns, Job
from lbfw._compiled.limits import one_core
from lbfw._results.batch import BatchResult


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


def solve_block(job: Job, columns: Columns) -> BatchResult:
    with one_core(), serial_blas():
        return job.solve(columns)
