"""A matrix that is larger than the workers' memory, read from Zarr, beside FISTA in `dask.array`.

It needs the extra ``lbfw[bench]``, and writes each matrix to a temporary folder. FISTA restarts, is
given ‖A‖ for free, and ends at the gap that lbfw proves, or after `--patience` passes. `--memory`
is the limit of each worker.
"""

import tempfile
from functools import partial

import dask.array as da
import distributed
import numpy as np
import zarr

import lbfw
from asv_benchmarks.benchmarks.families import spikes
from asv_benchmarks.benchmarks.problem import products
from asv_benchmarks.benchmarks.sampling import peak_memory
from asv_benchmarks.timing import show, timed

TOL = 1e-4
WORKERS = 2

# Rows for each column.
SHAPES = {"wide": 1 / 25, "tall": 400}

CHUNK_NUMBERS = 2_000_000


def stored(folder, shape):
    """Write a Gaussian matrix, chunked along both axes, and return it unread."""
    m, n = shape
    width = min(n // 2, 2000)
    chunks = CHUNK_NUMBERS // width, width
    target = zarr.create_array(folder, shape=shape, chunks=chunks, dtype=float, compressors=None)
    da.store(da.random.default_rng(0).standard_normal((m, n), chunks=chunks), target, lock=False)
    return da.from_zarr(target)


def fista(A, b, lam, patience):
    """Return the passes, with each product along its own pass, or None if they exceed `patience`.

    The products of the extrapolated point follow from those of the iterates.
    """
    m, n = A.shape
    step = 1 / (1.01 * (m**0.5 + n**0.5) ** 2)
    x = last_x = np.zeros(n)
    v = last_v = (b @ A).compute()
    age = 0
    for passes in range(3, patience, 2):
        momentum = age / (age + 3)
        z = x + momentum * (x - last_x)
        moved = z + step * (v + momentum * (v - last_v))
        last_x = x
        last_v = v
        x = np.sign(moved) * np.maximum(np.abs(moved) - step * lam, 0)
        age = 0 if (z - x) @ (x - last_x) > 0 else age + 1
        residual = b - (A @ x).compute()
        v = (residual @ A).compute()
        y = residual / max(np.abs(v).max() / lam, 1)
        penalty = lam * np.abs(x).sum()
        if residual @ residual / 2 + penalty - (b @ y - y @ y / 2) <= TOL * penalty:
            return passes
    return None


def measured(call, A):
    """Return the cells of one of lbfw's calls."""
    peak, result = peak_memory(call)
    assert np.all(result.success)
    x = result.x.reshape(A.shape[1], -1)[:, -1]
    return [np.count_nonzero(x), products(result), f"{peak / A.nbytes:.3f}"]


def heats(A, patience):
    rng = np.random.default_rng(0)
    m, n = A.shape
    b = (A @ spikes(rng, n, min(m, n) // 20)).compute() + 0.5 * rng.standard_normal(m)
    first = np.abs((b @ A).compute()).max()
    solve = partial(lbfw.solve, A, b, lam=0.02 * first)
    cells = measured(solve, A)  # which also compiles
    seconds, passes = timed(partial(fista, A, b, 0.02 * first, patience))
    theirs = [passes or f"over {patience}", f"{seconds:.0f}"]
    yield ["λ = 0.02", *cells, f"{timed(solve)[0]:.1f}", *theirs]
    others = {
        "a path of 100 to that": partial(lbfw.path, A, b, first * np.geomspace(1, 0.02, 100)),
        '`lam="auto"`': partial(lbfw.solve, A, b, lam="auto"),
    }
    for name, call in others.items():
        yield [name, *measured(call, A), "", "", ""]


def cluster(shapes=tuple(SHAPES), gigabytes=3.2, memory="400MB", patience=40):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    lines = []
    with distributed.Client(n_workers=WORKERS, memory_limit=memory, **settings):
        for name in shapes:
            n = round((gigabytes * 1e9 / 8 / SHAPES[name]) ** 0.5)
            with tempfile.TemporaryDirectory() as folder:
                A = stored(folder, (round(n * SHAPES[name]), n))
                for label, *cells in heats(A, patience):
                    lines.append([f"{A.shape[0]} x {A.shape[1]}, {label}", *cells])
                    print(*lines[-1], flush=True)
    header = "nonzeros", "passes", "caller's peak over A", "seconds", "FISTA's passes", "seconds"
    show(["", *header], lines)


TABLES = (cluster,)
