"""A job in a temporary file, for worker processes that an executor gives no way to address."""

import contextlib
import functools
import os
import pickle
import stat
import tempfile
from typing import NamedTuple

from lbfw._batch.job import BatchJob, Columns
from lbfw._batch.worker import solve_block
from lbfw._compiled.internals import cloudpickle
from lbfw._results.batch import BatchResult

_TOKEN_BYTES = 16


class FileReference(NamedTuple):
    path: str
    token: bytes  # the file starts with it; on another machine the path may name something else


class JobFile:
    """Where it can, the file has no name, and so goes with this process however that ends."""

    def __init__(self, job: BatchJob) -> None:
        token = os.urandom(_TOKEN_BYTES)
        descriptors = f"/proc/{os.getpid()}/fd"
        data = cloudpickle.dumps(job)
        with contextlib.ExitStack() as stack:
            if os.path.isdir(descriptors):
                self._file = stack.enter_context(tempfile.TemporaryFile())
                path = f"{descriptors}/{self._file.fileno()}"
            else:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="lbfw-"))
                path = os.path.join(folder, "job")
                self._file = stack.enter_context(open(path, "w+b"))  # type: ignore[arg-type]
            stack.callback(self._file.truncate, 0)  # a forked worker may keep the file open
            self._file.writelines((token, data))
            self._file.flush()
            self.reference = FileReference(path, token)
            self.close = stack.pop_all().close

    def contents(self) -> bytes:
        self._file.seek(_TOKEN_BYTES)
        return self._file.read()


@functools.lru_cache(maxsize=2)
def _load(sent: FileReference | bytes) -> BatchJob:
    if isinstance(sent, bytes):
        return pickle.loads(sent)
    if stat.S_ISREG(os.stat(sent.path).st_mode):
        with open(sent.path, "rb") as file:
            if file.read(_TOKEN_BYTES) == sent.token:
                return pickle.load(file)
    raise FileNotFoundError(f"{sent.path} is not the job's file")


def solve_from(sent: FileReference | bytes, columns: Columns) -> BatchResult:
    """In a worker, solve a block of the job that has this reference or these contents."""
    return solve_block(_load(sent), columns)
