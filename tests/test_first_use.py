"""Each optional library works as the only one in a process.

The other tests import them all, which hides whatever depends on the order of imports.
"""

import importlib.util
import textwrap

import pytest

from tests import processes

START = """
import sys
import numpy as np
import lbfw

optional = {"dask", "distributed", "h5py", "matplotlib", "pandas", "pylops", "sklearn", "zarr"}
assert not optional & sys.modules.keys()
A = np.random.default_rng(0).standard_normal((100, 1400))  # too large for Dask's to be read whole
B = A[:, :3].copy()
b = A[:, 0].copy()
"""

USES = {
    "dask": """
        import dask, dask.array as da

        assert lbfw.solve(da.from_array(A, (50, 700)), b, lam=1.0).success
        assert lbfw.solve_many(A, da.from_array(B, 2), lam=1.0).success.all()

        import distributed

        assert dask.config.get("distributed.scheduler.allowed-failures") > 0
        assert dask.config.get("distributed.admin.large-graph-warning-threshold", 0) != "1 TB"
    """,
    "distributed": """
        from distributed import Client

        private = {"host": "tcp://127.0.0.1", "dashboard_address": None}
        private["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
        with Client(processes=False, n_workers=1, threads_per_worker=1, **private) as client:
            assert lbfw.solve_many(A, B, client, lam=1.0).success.all()
    """,
    "h5py": """
        import h5py

        with h5py.File("file.h5", "w") as file:
            file["B"] = B
            out = file.create_dataset("x", (1400, 3), float)
            assert lbfw.solve_many(A, file["B"], lam=1.0, out=out).success.all()
    """,
    "matplotlib": """
        lbfw.solve(A, b, lam=1.0).plot().savefig("result.svg")
    """,
    "pandas": """
        import pandas

        assert lbfw.solve(pandas.DataFrame(A), pandas.Series(b, dtype="Float64"), lam=1.0).success
    """,
    "pylops": """
        import pylops

        assert lbfw.solve(pylops.MatrixMult(A), b, lam=1.0).success
    """,
    "sklearn": """
        assert lbfw.estimators.Lasso(alpha=0.1).fit(A, b).coef_.argmax() == 0
    """,
    "zarr": """
        import zarr

        out = zarr.create_array({}, shape=(1400, 3), dtype=float)
        assert lbfw.solve_many(A, zarr.create_array({}, data=B), lam=1.0, out=out).success.all()
    """,
}


@pytest.mark.parametrize("library", USES)
def test_the_first_use_of_a_library(library, tmp_path):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"needs {library}")
    processes.python(START + textwrap.dedent(USES[library]), tmp_path, MPLBACKEND="Agg")
