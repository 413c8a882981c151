"""A Dask array as A stays where it is."""

import copy
import math
import os
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import lbfw
from asv_benchmarks.benchmarks.families import spikes
from lbfw._monitor.ending import Ending
from lbfw._monitor.monitor import Monitor
from lbfw._remote.chunks import Chunks
from tests.judges import assert_proven
from tests.test_solve_many import cluster

WIDE = (200, 2800)
TALL = (4000, 60)


def planted(rng, shape, dtype=float):
    A = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.standard_normal(shape)
    x = spikes(rng, shape[1], 8)
    noise = 0.05 * rng.standard_normal(shape[0])
    return A.astype(dtype), x, noise


def chunked(A, blocks=(2, 2)):
    chunks = (math.ceil(length / count) for length, count in zip(A.shape, blocks, strict=True))
    return da.from_array(A, tuple(chunks))


def passes(result):
    return np.sum(result.n_matvec + result.n_rmatvec)


def first_lam(A, b):
    return np.abs(A.conj().T @ b).max()


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("blocks", [(3, 1), (1, 3), (2, 3)])
@pytest.mark.parametrize("form", ["exact", "lam", "noise_norm"])
def test_a_sparse_answer_is_proven_in_few_passes(shape, blocks, form, rng):
    A, x, noise = planted(rng, shape)
    b = A @ x + (form != "exact") * noise
    options = {"lam": 0.02 * first_lam(A, b), "noise_norm": 1.2 * norm(noise)}
    options = {name: value for name, value in options.items() if name == form}
    result = lbfw.solve(chunked(A, blocks), b, tol=1e-6, **options)
    assert_proven(A, b, result, 1e-6, **options)
    assert passes(result) <= 20
    assert result.message.endswith(f"passes over A: {passes(result)}")


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("method", [lbfw.solve, lbfw.path])
def test_the_passes_reported_are_those_made(shape, method, rng):
    A, x, noise = planted(rng, shape)
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    b = A @ x + noise
    lams = first_lam(A, b) * np.geomspace(1, 0.02, 40)
    options = {"lams": lams} if method is lbfw.path else {"lam": lams[-1]}
    result = method(chunked(A, (3, 1)).map_blocks(read, meta=A[:0]), b, **options)
    assert len(reads) == 3 * passes(result) <= 3 * 25
    for each in result if method is lbfw.path else [result]:
        assert_proven(A, b, each, 1e-4, lam=each.lam)


def free_first(n):
    return 1.0 * (np.arange(n) > 0)


OPTIONS = {
    "nonneg": lambda m, n: {"nonneg": True},
    "a free column": lambda m, n: {"weights": free_first(n)},
    "a bound off zero": lambda m, n: {"bounds": (0.3 - 9 * free_first(n), 9)},
    "groups": lambda m, n: {"penalty": lbfw.penalty("group", groups=np.arange(n) % (n // 3))},
    "elastic net": lambda m, n: {"penalty": lbfw.penalty("l1") + lbfw.penalty("ridge")},
    "huber": lambda m, n: {"loss": lbfw.loss("huber", delta=5.0)},
    "sample weights": lambda m, n: {"sample_weight": np.arange(m) % 3},
}


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_gives_the_answer_in_memory(shape, name, rng):
    A, x, noise = planted(rng, shape)
    b = A @ x + noise
    options = OPTIONS[name](*shape) | {"lam": 0.2 * first_lam(A, b), "tol": 1e-7}
    result = lbfw.solve(chunked(A), b, **options)
    assert result.success
    assert_allclose(result.x, lbfw.solve(A, b, **options).x, atol=1e-4)


@pytest.mark.parametrize("shape", [WIDE, (8000, 60)])
@pytest.mark.parametrize(
    ("dtype", "factor", "options"),
    [
        (np.float32, np.float32(1), {}),
        (np.float32, np.float64(1), {"tol": 1e-9}),
        (float, 1 + 2j, {}),
        (complex, 1j, {}),
        (complex, 1, {"real": True}),
        (float, np.array([1.0, -2.0]), {"penalty": "joint"}),
    ],
)
def test_each_kind_of_number(shape, dtype, factor, options, rng):
    A, x, noise = planted(rng, shape, dtype)
    b = (A @ x + noise).astype(dtype)
    options = options | {"lam": 0.1 * float(first_lam(A, b))}
    b = np.multiply.outer(b, factor)
    result, local = (lbfw.solve(each, b, **options) for each in (chunked(A), A))
    assert result.success
    assert passes(result) <= 20
    assert_allclose(result.x, local.x, atol=1e-3, strict=True)


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_an_extreme_scale_changes_nothing(shape, scale, rng):
    A, x, _ = planted(rng, shape)
    assert_allclose(scale * lbfw.solve(chunked(scale * A), A @ x, tol=1e-8).x, x, atol=1e-6)


@pytest.mark.parametrize("shape", [WIDE, TALL])
def test_auto_with_gaps_is_proven_at_a_like_lam(shape, rng):
    A, x, noise = planted(rng, shape)
    b = A @ x + 10 * noise
    b[::17] = np.nan
    result, local = (lbfw.solve(each, b, lam="auto", nan_policy="omit") for each in (chunked(A), A))
    assert result.success
    assert result.lam == pytest.approx(local.lam, rel=0.2)
    assert_allclose(result.x, lbfw.solve(A, b, lam=result.lam, nan_policy="omit").x, atol=1e-3)


def test_an_answer_too_dense_for_the_caller_is_proven_all_the_same(rng):
    A = rng.standard_normal((600, 400))
    b = rng.standard_normal(600)
    lam = 0.2 * first_lam(A, b)
    result = lbfw.solve(chunked(A, (1, 2)), b, lam=lam)
    assert np.count_nonzero(result.x) > 100
    assert_proven(A, b, result, 1e-4, lam=lam)


def test_a_tall_matrix_may_have_dependent_columns_any_penalty_and_no_fit(rng):
    A, x, noise = planted(rng, TALL)
    A[:, 1] = A[:, 0]
    A[:, 2] = 0
    b = A @ x + noise
    options = {"lam": 50.0, "penalty": "tv", "tol": 1e-8}
    result, local = (lbfw.solve(each, b, **options) for each in (chunked(A), A))
    assert_allclose(A @ result.x, A @ local.x, atol=1e-4)
    with pytest.warns(lbfw.ConvergenceWarning, match="closest fit"):
        result = lbfw.solve(chunked(A), b)
    assert result.status is lbfw.Status.INFEASIBLE
    assert result.residual_norm == pytest.approx(norm(b - A @ np.linalg.lstsq(A, b)[0]), rel=1e-4)
    assert passes(result) <= 20


@pytest.mark.parametrize("spoil", [np.nan, np.inf, np.ma.masked])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_entry_that_is_no_number_is_refused(spoil, rng):
    A = np.ma.array(planted(rng, WIDE)[0])
    A[5, 1700] = spoil
    with pytest.raises(ValueError, match=r"A must be finite.*column 1700"):
        lbfw.solve(chunked(A), np.ones(len(A)))


def test_integers_and_unknown_chunk_sizes(rng):
    A = rng.integers(-3, 4, WIDE)
    keep = np.arange(len(A)) % 9 > 0
    lazy = chunked(A)[da.from_array(keep, 100)]
    x = spikes(rng, WIDE[1], 5)
    assert_allclose(lbfw.solve(lazy, A[keep] @ x).x, x, atol=1e-3)
    assert np.isnan(lazy.shape[0])


@pytest.mark.parametrize("axis", [0, 1])
def test_a_filter_that_empties_a_dask_chunk_changes_nothing(axis, rng):
    A, x, _ = planted(rng, WIDE)
    keep = np.arange(WIDE[axis]) >= WIDE[axis] // 4

    def filtered(matrix, mask=keep):
        lazy_mask = da.from_array(mask, WIDE[axis] // 4)
        return chunked(matrix, (4, 4))[(slice(None),) * axis + (lazy_mask,)]

    x = x[keep] if axis else x
    b = A.compress(keep, axis) @ x
    assert_allclose(1e-170 * lbfw.solve(filtered(1e-170 * A), b, tol=1e-8).x, x, atol=1e-6)
    with pytest.raises(ValueError, match="A is empty"):
        lbfw.solve(filtered(A, np.zeros_like(keep)), b)
    A[-1, -1] = np.nan
    with pytest.raises(ValueError, match=f"A must be finite.*column {x.size - 1}"):
        lbfw.solve(filtered(A), b)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])
def test_sparse_dask_chunks_make_a_sparse_matrix(kind, rng):
    A, x, _ = planted(rng, WIDE)
    A *= rng.random(WIDE) < 0.3
    lazy = chunked(A).map_blocks(kind, meta=kind((0, 0)))
    assert_array_equal(lbfw.solve(lazy, A @ x).x, lbfw.solve(kind(A), A @ x).x)
    assert "sparse" in repr(lbfw.as_operator(lazy))


def test_sparse_dask_chunks_that_cannot_serve_are_named(rng):
    A, x, _ = planted(rng, WIDE)
    with pytest.raises(TypeError, match=r"sparse chunks \(csr_array\).*meta="):
        lbfw.solve(chunked(A).map_blocks(scipy.sparse.csr_array, meta=A[:0]), A @ x)
    with pytest.raises(TypeError, match=r"B must be an array of numbers, got c.._array"):
        lbfw.solve_many(A, chunked(A[:, :4]).map_blocks(scipy.sparse.csr_array))


def test_a_lazy_table_is_read_like_an_array(rng):
    import dask.dataframe as dd

    A, x, _ = planted(rng, (60, 100))
    b = A @ x
    table = dd.from_array(A, chunksize=25)
    expected = lbfw.solve(A, b, lam=1.0, tol=1e-8).x
    for lazy in (table, table.values):  # the second does not know its size
        assert_allclose(lbfw.solve(lazy, b, lam=1.0, tol=1e-8).x, expected, atol=1e-5)
    assert_allclose(lbfw.solve(A, dd.from_array(b), lam=1.0, tol=1e-8).x, expected, atol=1e-5)
    batch = lbfw.solve_many(A, dd.from_array(b[:, None]), lam=1.0, tol=1e-8)
    assert_allclose(batch.x[:, 0], expected, atol=1e-5)


def test_passes_that_overlap_leave_dasks_configuration_as_it_was(rng):
    A = planted(rng, WIDE)[0]
    before = copy.deepcopy(dask.config.config)

    def start_a_pass():
        """Return a function that ends it."""
        begun = threading.Event()
        may_end = threading.Event()

        def read(chunk):
            begun.set()
            assert may_end.wait(120)
            return chunk

        chunks = Chunks(chunked(A, (1, 1)).map_blocks(read, meta=A[:0]))
        norms = callers.submit(chunks.column_norms, np.ones(len(A)))
        assert begun.wait(120)
        return lambda: (may_end.set(), norms.result(120))

    with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(2) as callers:
        for end in [start_a_pass(), start_a_pass()]:
            end()
    assert dask.config.config == before


def test_a_callback_sees_each_round(rng):
    A, x, _ = planted(rng, WIDE)
    seen = []
    result = lbfw.solve(chunked(A), A @ x, callback=lambda state: seen.append(state.x.copy()))
    assert len(seen) == result.nit
    assert_array_equal(seen[-1], result.x)


@pytest.mark.parametrize("shape", [WIDE, TALL])
@pytest.mark.parametrize("last_pass", [2, 3, 4])
def test_once_time_is_up_only_the_proof_takes_passes(shape, last_pass, rng, monkeypatch):
    A, x, noise = planted(rng, shape)
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    monkeypatch.setattr(Monitor, "should_halt", halting_after(lambda: len(reads) >= last_pass))
    b = A @ x + noise
    with pytest.warns(lbfw.ConvergenceWarning, match="time limit"):
        result = lbfw.solve(chunked(A, (1, 1)).map_blocks(read, meta=A[:0]), b, lam=1.0)
    assert passes(result) <= last_pass + 2
    assert result.residual_norm == pytest.approx(norm(b - A @ result.x))


def halting_after(is_late):
    def should_halt(monitor):
        if is_late():
            monitor.halt = Ending.MAX_TIME
        return is_late()

    return should_halt


def generated(shape, chunks):
    """Return a matrix that only workers ever hold, and exact data for it."""
    A = da.random.default_rng(0).standard_normal(shape, chunks=chunks)
    x = spikes(np.random.default_rng(0), shape[1], 8)
    return A, (A @ x).compute(), x


@pytest.fixture(scope="module")
def workers():
    # Nothing is scattered here, and copies that go while a worker dies only add a race of Dask's.
    with cluster(2, drops_copies_each="1h", set_as_default=False) as client:
        yield client


@pytest.fixture
def client(workers):
    with dask.config.set(scheduler=workers):
        yield workers


def assert_nothing_left(client):
    for _ in range(200):
        if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            return
        time.sleep(0.05)
    pytest.fail("the scheduler still has tasks")


@pytest.mark.parametrize(
    ("shape", "chunks"), [((500, 20000), (250, 5000)), ((20000, 500), (5000, 250))]
)
def test_the_caller_holds_under_a_fifth(shape, chunks, client):
    A, b, x = generated(shape, chunks)
    lbfw.solve(A, b, lam=5.0)  # which compiles
    tracemalloc.start()
    result = lbfw.solve(A, b, lam=5.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert_allclose(result.x, x, atol=0.05)
    assert peak < A.nbytes / 5
    assert_nothing_left(client)


def test_a_path_on_a_tall_matrix_holds_a_fifth_beside_its_results(client):
    A, b, _ = generated((30000, 600), (7500, 600))
    lbfw.path(A, b, [5.0])  # which compiles
    tracemalloc.start()
    found = lbfw.path(A, b, np.geomspace(5000, 5, 16))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success.all()
    assert peak - found.y.nbytes < A.nbytes / 5


def test_a_lost_worker_costs_only_time(client, tmp_path):
    A, b, x = generated(WIDE, (100, 1400))

    def read(chunk):
        Path(tmp_path, os.urandom(8).hex()).touch()
        if len(os.listdir(tmp_path)) > 10 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os._exit(1)
        return chunk

    result = lbfw.solve(A.map_blocks(read, meta=np.empty((0, 0))), b)
    assert (tmp_path / "killed").exists()
    assert result.success
    assert_allclose(result.x, x, atol=1e-3)
    assert_nothing_left(client)


def test_max_time_leaves_nothing(client):
    A, b, _ = generated(WIDE, (100, 1400))
    with pytest.warns(lbfw.ConvergenceWarning, match="time limit"):
        result = lbfw.solve(A, b, max_time=1e-9)
    assert passes(result) <= 2
    assert_nothing_left(client)


@pytest.fixture
def interruptible():
    """Let SIGINT raise `KeyboardInterrupt`. A shell's background job starts with it ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_ends_a_pass_and_leaves_nothing(client, tmp_path):
    A, b, _ = generated(WIDE, (10, 280))

    def read(chunk):
        Path(tmp_path, os.urandom(8).hex()).touch()
        time.sleep(0.2)
        return chunk

    def interrupt():
        while not os.listdir(tmp_path):
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        lbfw.solve(A.map_blocks(read, meta=np.empty((0, 0))), b)
    assert_nothing_left(client)
    assert len(os.listdir(tmp_path)) < A.npartitions
