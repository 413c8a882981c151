"""A batch's workers keep to their share of the machine, and leave nothing behind."""

import asyncio
import functools
import multiprocessing
import signal
import sys
import textwrap
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import lbfw
from lbfw._batch import backends, choice, job_file, local
from tests import processes
from tests.test_solve_many import cluster

SETUP = """
import os, signal, threading, time
import numpy as np
import lbfw

A = lbfw.operator("dct", shape=256, rows=np.random.default_rng(0).permutation(256)[:100])
b = np.cos(np.arange(100) ** 2)
lbfw.solve(A, b)  # compiles
lbfw._batch.backends.cores = lambda: 2
lbfw._batch.local._LONG = 0

def batch(columns, executor=None, **options):
    return lbfw.solve_many(A, np.broadcast_to(b[:, None], (100, columns)), executor, **options)
"""


def script(code):
    return SETUP + textwrap.dedent(code)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def small(easy):
    return easy[0], np.tile(easy[1][:, None], 64)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
@pytest.mark.parametrize(
    "call", ["batch(2, callback=lambda state: time.sleep(1))", "batch(100_000)"]
)
def test_ctrl_c_ends_a_batch_and_its_threads(call):
    code = f"""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        timer = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT])
        timer.start()
        try:
            {call}
        except KeyboardInterrupt:
            timer.join()
            print(threading.active_count())
    """
    assert processes.python(script(code)) == "1"


def test_nothing_is_forked_beside_a_thread_that_multiplies_matrices():
    code = """
        import sys

        def multiply():
            while not done.is_set():
                np.ones((300, 300)) @ np.ones((300, 300))

        forks, done = [], threading.Event()
        sys.addaudithook(lambda event, details: event == "os.fork" and forks.append(event))
        thread = threading.Thread(target=multiply, daemon=True)
        thread.start()
        print(batch(100).success.all(), forks)
        done.set()
        thread.join()
    """
    assert processes.python(script(code)) == "True []"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the job's file has a name")
def test_sigterm_leaves_no_file(tmp_path):
    code = """
        from concurrent.futures import Executor

        class Fatal(Executor):
            def submit(self, *task):
                signal.raise_signal(signal.SIGTERM)

        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        batch(4, Fatal())
    """
    process = processes.start(script(code), TMPDIR=str(tmp_path))
    process.communicate(timeout=processes.TIMEOUT)
    assert process.returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_a_worker_that_finds_another_file_is_sent_the_job(small, monkeypatch, tmp_path):
    (tmp_path / "other").write_bytes(b"not the job")
    reference = job_file.FileReference
    monkeypatch.setattr(
        job_file, "FileReference", lambda path, token: reference(str(tmp_path / "other"), token)
    )
    monkeypatch.setattr(choice, "Threads", choice.Processes)
    with ThreadPoolExecutor(1) as pool:
        assert lbfw.solve_many(*small, pool).success.all()


def blas_threads():
    """Leave out a BLAS that is built without threads, as SCS's is."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {
        library["num_threads"] for library in found if library.get("threading_layer") != "disabled"
    }


def require_serial_blas(state):
    assert blas_threads() == {1}


def test_blas_is_held_to_one_thread_in_threads_and_restored(small, monkeypatch):
    monkeypatch.setattr(backends, "cores", lambda: 2)
    monkeypatch.setattr(local, "_LONG", 0)  # so that no column is solved in this thread
    A = small[0]
    B = small[1][:, :4]
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            assert lbfw.solve_many(A, B, executor, callback=require_serial_blas).success.all()
            assert blas_threads() == {2}


def allow_two_threads():
    threadpoolctl.threadpool_limits(2)


def test_blas_is_held_to_one_thread_in_processes_and_restored(small):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), allow_two_threads) as pool:
        result = lbfw.solve_many(small[0], small[1][:, :2], pool, callback=require_serial_blas)
        assert result.success.all()
        assert 2 in pool.submit(blas_threads).result()


@pytest.mark.parametrize(
    ("seconds", "cpu_seconds", "sharing"),
    [(1.1, 1.1, True), (2.6, 1.3, False), (9.0, 8.9, True), (1.0, 0.01, True)],
    ids=["gain", "queue for the GIL", "harder columns", "wait for a device"],
)
def test_threads_are_kept_only_while_they_gain(seconds, cpu_seconds, sharing):
    pace = local.Pace(workers=2)
    alone = local.Cost(1, 10, 1.0, 1.0)
    pace.ran_alone(alone, columns_left=1000)
    assert pace.sharing
    for _ in range(2):
        pace.ran_shared(local.Cost(1, 10, seconds, cpu_seconds))
    pace.ran_alone(alone, columns_left=1000)
    assert pace.sharing == sharing
    for _ in range(30):
        pace.ran_alone(alone, columns_left=1000)
    assert pace.sharing  # the verdict may have been a passing load's


def test_the_last_few_columns_start_no_threads():
    pace = local.Pace(workers=2)
    pace.ran_alone(local.Cost(1, 10, 0.002, 0.002), columns_left=10)
    assert not pace.sharing


def cluster_here(workers, **settings):
    """A cluster whose workers are threads of this process, and so start at once."""
    return cluster(workers, processes=False, protocol="tcp://", set_as_default=False, **settings)


def left_on(client):
    scheduler = client.cluster.scheduler
    return [name for name in (*scheduler.plugins, *scheduler.worker_plugins) if "lbfw" in name]


def test_what_dask_workers_cannot_import_raises_and_leaves_nothing(small, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def callback(state): ...", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with cluster(1) as client:
        with pytest.raises(ModuleNotFoundError, match="only_here"):
            lbfw.solve_many(*small, client, callback=module.callback)
        assert not left_on(client)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_a_killed_client_leaves_nothing_on_the_scheduler():
    with cluster(0) as client:
        code = f"import distributed; batch(4, distributed.Client({client.scheduler.address!r}))"
        process = processes.start(script(code))
        try:
            until(lambda: len(left_on(client)) == 2)
        finally:
            process.kill()
            process.communicate(timeout=60)
        until(lambda: not left_on(client))


_gate = threading.Event()


def wait_at_the_gate(state):
    assert _gate.wait(120)


def test_a_cluster_that_starts_empty_gets_more_blocks_as_it_grows(small):
    with cluster_here(0, threads_per_worker=3) as client, ThreadPoolExecutor(1) as caller:
        batch = caller.submit(lbfw.solve_many, *small, client, callback=wait_at_the_gate)
        try:
            until(lambda: len(client.cluster.scheduler.tasks) == 4)
            client.cluster.scale(1)
            until(lambda: len(client.cluster.scheduler.tasks) == 12)
        finally:
            _gate.set()
        assert batch.result(120).success.all()


class Tripwire:
    """An `out` that calls a function once, when so many columns have been written."""

    def __init__(self, shape, columns, action):
        self.values = np.zeros(shape)
        self.shape = shape
        self.dtype = self.values.dtype
        self.written = np.zeros(shape[-1], bool)
        self.columns = columns
        self.action = action
        self.in_time = None

    def __getitem__(self, index):
        return self.values[index]

    def __setitem__(self, index, part):
        self.values[index] = part
        self.written[index[-1]] = True
        if self.in_time is None and self.written.sum() >= self.columns:
            self.in_time = self.written.copy()
            self.action()


def assert_finished_columns_outlast(end, executor, easy, reason):
    A, b, x = easy
    out = Tripwire((x.size, 64), 10, end)
    with pytest.warns(lbfw.ConvergenceWarning, match="worker failed"):
        result = lbfw.solve_many(A, np.tile(b[:, None], 64), executor, out=out)
    assert result.success[out.in_time].all()
    assert_allclose(out.values[:, result.success] - x[:, None], 0, atol=1e-3)
    assert np.isnan(out.values[:, result.failed]).all()
    assert reason in result.message[-1]


def test_a_client_that_closes_costs_no_finished_column(easy):
    with cluster_here(1) as client:
        assert_finished_columns_outlast(client.close, client, easy, "client is closed")


def test_a_cluster_that_closes_costs_no_finished_column(easy):
    with cluster_here(1) as client:
        assert_finished_columns_outlast(client.shutdown, client, easy, "client is closed")


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize("backend", [backends.Threads, backends.Processes])
def test_a_pool_that_is_shut_down_costs_no_finished_column(backend, cancel, easy, monkeypatch):
    monkeypatch.setattr(choice, "Threads", backend)
    with ThreadPoolExecutor(2) as pool:
        end = functools.partial(pool.shutdown, cancel_futures=cancel)
        assert_finished_columns_outlast(end, pool, easy, "after shutdown")


def test_a_client_that_closes_may_take_b_with_it(small):
    class OnTheCluster:
        shape = small[1].shape
        dtype = small[1].dtype

        def __getitem__(self, index):
            if index[-1].start > 30:
                client.close()
                raise LookupError("the chunk is gone")
            return small[1][index]

    with cluster_here(1) as client, pytest.warns(lbfw.ConvergenceWarning, match="is closed"):
        assert lbfw.solve_many(small[0], OnTheCluster(), client).success.any()


def test_a_client_that_closes_in_another_thread_ends_the_wait(small):
    def close_when_waiting():
        until(lambda: len(client.cluster.scheduler.tasks) == 4)
        client.close()

    with cluster_here(0) as client, ThreadPoolExecutor(1) as other:
        other.submit(close_when_waiting)
        with pytest.warns(lbfw.ConvergenceWarning, match="client is closed"):
            assert not lbfw.solve_many(*small, client).success.any()


def test_an_executor_that_closes_beforehand_is_named(small):
    with cluster_here(0) as client, ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ConnectionError, match="Dask client is closed"):
        lbfw.solve_many(*small, client)
    with pytest.raises(RuntimeError, match="after shutdown"):
        lbfw.solve_many(*small, pool)


def test_an_asynchronous_client_is_refused(small):
    async def main():
        address = client.scheduler.address
        async with distributed.Client(address, asynchronous=True, set_as_default=False) as other:
            lbfw.solve_many(*small, other)

    with cluster_here(0) as client, pytest.raises(TypeError, match="asynchronous"):
        asyncio.run(main())
