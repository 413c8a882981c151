import matplotlib
import numpy as np
import pytest

from asv_benchmarks.benchmarks.families import some_rows, spikes
from lbfw._operators import wiring

matplotlib.use("Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def easy(rng):
    """A small Gaussian problem whose l1 minimiser is the planted x: A, b, x."""
    A = rng.standard_normal((40, 100))
    x = spikes(rng, 100, 5)
    return A, A @ x, x


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    """One thread, and then three for any work, however small."""
    monkeypatch.setattr(wiring, "cores", lambda: request.param)
    monkeypatch.setattr(wiring, "_THREAD_NANOSECONDS", 1e-3)


@pytest.fixture
def rows(rng):
    """Two fifths of 256 rows."""
    return some_rows(rng, 256, 102)
