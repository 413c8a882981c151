"""`solve_many` on every kind of executor."""

import contextlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks.families import as_matrix, spikes
from tests.judges import assert_proven

COUNT = 300  # enough that this machine's cores are used


@pytest.fixture
def batch(rows, rng):
    A = lbfw.operator("dct", shape=256, rows=rows)
    X = np.column_stack([spikes(rng, 256, 10) for _ in range(COUNT)])
    return A, A @ X, X


@contextlib.contextmanager
def cluster(workers, drops_copies_each="10ms", **settings):
    settings.setdefault("threads_per_worker", 1)
    settings |= {"host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its pages of health
    # Dask drops spare copies of scattered data; done this often, that would show as a resend.
    eager = dask.config.set(
        {"distributed.scheduler.active-memory-manager.interval": drops_copies_each}
    )
    with eager, distributed.Client(n_workers=workers, **settings) as client:  # a LocalCluster
        yield client


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


class Traveller:
    """A foreign operator that leaves a mark when unpickled, and can kill one worker midway."""

    def __init__(self, matrix, folder, fatal_call=None):
        self.matrix = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.folder = folder
        self.fatal_call = fatal_call
        self.home = os.getpid()
        self.calls = 0

    def __setstate__(self, state):
        vars(self).update(state)
        Path(self.folder, f"{os.getpid()}.{os.urandom(4).hex()}.arrived").touch()

    def matvec(self, x):
        self.calls += 1
        if self.calls == self.fatal_call and os.getpid() != self.home:
            with contextlib.suppress(FileExistsError):
                Path(self.folder, "killed").touch(exist_ok=False)
                os._exit(1)
        return self.matrix @ x

    def rmatvec(self, y):
        return y @ self.matrix


@pytest.mark.parametrize(
    "start", [contextlib.nullcontext, lambda: ThreadPoolExecutor(3), processes, lambda: cluster(2)]
)
def test_every_executor_gives_solves_answers(start, batch, tmp_path):
    A, B, X = batch
    with start() as executor:
        result = lbfw.solve_many(A, B, executor, tol=1e-6)
        travelled = lbfw.solve_many(Traveller(as_matrix(A), tmp_path), B, executor, tol=1e-6)
    assert result.success.all()
    assert_allclose(result.x, X, atol=1e-4)
    assert_allclose(travelled.x, X, atol=1e-4)
    for j in (0, 5, -1):
        assert_array_equal(result.x[:, j], lbfw.solve(A, B[:, j], tol=1e-6).x)
        assert_proven(as_matrix(A), B[:, j], result[j], 1e-6)
    arrivals = [mark.name.split(".")[0] for mark in tmp_path.glob("*.arrived")]
    assert len(arrivals) == len(set(arrivals))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_dask_worker_loses_nothing(workers, batch, tmp_path):
    A, B, X = batch
    with cluster(workers) as client:
        result = lbfw.solve_many(Traveller(as_matrix(A), tmp_path, fatal_call=400), B, client)
    assert (tmp_path / "killed").exists()
    assert result.success.all()
    assert_allclose(result.x, X, atol=1e-2)


def test_a_broken_pool_keeps_what_was_done(batch, tmp_path):
    A, B, X = batch
    with processes() as pool, pytest.warns(lbfw.ConvergenceWarning, match="worker failed"):
        result = lbfw.solve_many(Traveller(as_matrix(A), tmp_path, fatal_call=400), B, pool)
    assert 0 < result.failed.size < COUNT
    assert_allclose(result.x[:, result.success], X[:, result.success], atol=1e-2)


def test_a_bad_column_costs_no_other(batch, rng):
    A, B, X = batch
    B[4, 7] = np.nan
    B[:, 200] = rng.standard_normal(102)
    with pytest.warns(lbfw.ConvergenceWarning, match="without success: 7, 200") as caught:
        result = lbfw.solve_many(A, B, max_iter=120)
    assert len(caught) == 1
    assert result.failed.tolist() == [7, 200]
    assert result.status[[7, 200]].tolist() == [lbfw.Status.ERROR, lbfw.Status.MAX_ITER]
    assert "index 4" in result[7].message
    assert np.isnan(result.x[:, 7]).all()
    assert_allclose(result.x[:, result.success], X[:, result.success], atol=1e-2)


def test_options_for_each_column(batch, rng):
    A = batch[0]
    B = batch[1][:, :4]
    options = {"noise_norm": [0.1, 0.2, 0, 50], "weights": rng.uniform(1, 2, (256, 4))}
    result = lbfw.solve_many(A, B, **options)
    for j, column in enumerate(result):
        mine = {name: np.transpose(value)[j] for name, value in options.items()}
        assert_proven(as_matrix(A), B[:, j], column, 1e-4, **mine)
    assert not lbfw.solve_many(A, B, warm_start=result, **options).nit.any()


def test_denoising(batch, rng, capsys):
    A = batch[0]
    B = batch[1][:, :40] + 0.002 * rng.standard_normal((102, 40))
    result = lbfw.solve_many(A, B, method="denoise", progress=True)
    assert_array_equal(result.x[:, 33], lbfw.denoise(A, B[:, 33]).x)
    assert np.median(result.noise_std) == pytest.approx(0.002, rel=0.1)
    assert "40/40" in capsys.readouterr().err


def test_memory_maps_in_and_out(rng, tmp_path):
    n = 4096
    count = 200
    A = lbfw.operator("dct", shape=n, rows=np.arange(n)[rng.random(n) < 0.5])
    x = spikes(rng, n, 20)
    np.save(tmp_path / "B.npy", np.outer(A @ x, np.arange(count)).astype(np.float32))
    out = np.memmap(tmp_path / "x", np.float32, "w+", shape=(n, count))
    result = lbfw.solve_many(A, np.load(tmp_path / "B.npy", mmap_mode="r"), out=out)
    assert result.x is out
    assert isinstance(result.y, np.memmap)
    assert_allclose(out[:, -1], (count - 1) * x, atol=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"B": np.ones(102)}, ValueError, "call solve"),
        ({"B": np.ones((5, 102))}, ValueError, r"\(5, 102\).*\(102, 256\)"),
        ({"B": np.ones((102, 0))}, ValueError, "k >= 1"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"noise_norm": [1, 2]}, ValueError, r"noise_norm has shape \(2,\)"),
        ({"noise_std": 1}, TypeError, "method='denoise'"),
        ({"method": "lasso"}, ValueError, "method must be"),
        ({"executor": 2}, TypeError, "executor must be"),
        ({"out": np.empty((256, 2))}, ValueError, "out has shape"),
        ({"out": np.empty((256, COUNT), np.float32)}, TypeError, "without loss"),
    ],
)
def test_what_all_columns_share_is_refused_at_once(options, error, message, batch):
    with pytest.raises(error, match=message):
        lbfw.solve_many(**{"A": batch[0], "B": batch[1]} | options)
