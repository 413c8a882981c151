"""What a worker of any kind does with a block: it keeps to one core, as the others are taken."""

from lbfw._batch.job import BatchJob, Columns
from lbfw._compiled.blas import serial_blas
from lbfw._compiled.limits import one_core
from lbfw._results.batch import BatchResult


def solve_block(job: BatchJob, columns: Columns) -> BatchResult:
    with one_core(), serial_blas():
        return job.solve(columns)
