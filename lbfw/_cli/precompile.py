"""``lbfw compile``: fill the disk cache by solving a small problem of each kind."""

import contextlib
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

import lbfw
from lbfw._compiled.cache import Cache
from lbfw._compiled.notice import notice
from lbfw._compiled.routines import ROUTINES
from lbfw._plugins import examples, registry
from lbfw._plugins.discovery import LOSS, OPERATOR, PENALTY, RULE
from lbfw._types import Array
from lbfw.testing._losses import accepted_data

# Compiled code does not depend on sizes, but which methods a solve reaches does.
_ROWS = 100
_COLUMNS = 256

# The size of a penalty's examples: the least that a plugin has to serve.
_ENTRIES = 64

# Enough iterations to reach every method, and a bound on a problem that is hard by chance.
_STEPS = 5000

_MATRIX_DTYPES = np.float64, np.float32, np.complex128, np.complex64

_COMPRESSED = scipy.sparse.csr_array, scipy.sparse.csc_array

_Step = Callable[[], Any]


def _signal(A: Any, nonzeros: int) -> Array:
    x = np.zeros(A.shape[1])
    rng = np.random.default_rng(0)
    x[rng.permutation(x.size)[:nonzeros]] = 1 + rng.random(min(nonzeros, x.size))
    return x


def _fits(solve: Callable[..., lbfw.Result], b: Array) -> None:
    """Fit real and complex data in each way."""
    for data in (b, b * (1 + 1j)):
        solve(data)
        solve(data, lam=solve(data, noise_norm=0.05 * np.linalg.norm(data)).lam)


def _problems(A: Any) -> None:
    """Solve each kind of problem with this operator."""
    solve = functools.partial(lbfw.solve, A, max_iter=_STEPS)
    for nonzeros in (3, A.shape[1]):  # a sparse answer and a dense one take different routes
        b = A @ _signal(A, nonzeros)
        solve(b, nonneg=True)
        _fits(solve, b)
    b = A @ _signal(A, 3)
    lbfw.denoise(A, b + 0.01 * np.abs(b).max() * np.cos(np.arange(b.size) ** 2))
    lbfw.linearized_bregman(A, b, max_iter=_STEPS)


def _matrix(dtype: Any = np.float64) -> Array:
    real, imaginary = np.random.default_rng(0).standard_normal((2, _ROWS, _COLUMNS))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def _stored(dtype: Any) -> None:
    for store in (np.ascontiguousarray, np.asfortranarray, scipy.sparse.csc_array):
        A = store(_matrix(dtype))
        _problems(A)
        lbfw.solve_many(A, _matrix(dtype)[:, :_ENTRIES], lam=1.0)
        tall = store(np.tile(_matrix(dtype).T, (4, 1)))
        for tol in (1e-4, 1e-6):  # which have copies of each precision
            lbfw.solve(tall, tall @ _signal(tall, 3), lam=1.0, tol=tol)


def _regressions() -> None:
    """Follow a path on each way of storing a table, with enough rows for a Gram matrix."""
    for dtype in (np.float64, np.float32):
        X = np.tile(_matrix(dtype).T, (48, 1))
        for store in (np.ascontiguousarray, np.asfortranarray, *_COMPRESSED):
            for loss in (None, "lbfw:logistic"):
                lbfw.path(store(X), X[:, 0] > X[:, 1], 3, loss=loss, intercept=True)


def _operator(entry: registry.Entry) -> None:
    for _, A in examples.build(entry, _COLUMNS):
        for each in (A, A[::2], lbfw.hstack([A, 2 * A])[::2], A @ A.H):
            lbfw.solve(each, each @ _signal(each, 3), max_iter=_STEPS)
        b = A @ _signal(A, 3)
        for dtype in (np.complex128, np.complex64 if b.dtype.kind == "c" else np.float32):
            lbfw.solve(A, b.astype(dtype), noise_norm=0.05 * np.linalg.norm(b), max_iter=_STEPS)


def _penalty(entry: registry.Entry) -> None:
    rng = np.random.default_rng(0)
    for _, penalty in examples.build(entry, _ENTRIES):
        channels = penalty.shape[-1:] if penalty._channels else ()
        n = math.prod(penalty.shape) // math.prod(channels)
        A = rng.standard_normal((n // 2 + 1, n))
        b = rng.standard_normal((len(A), *channels))
        _fits(functools.partial(lbfw.solve, A, penalty=penalty, max_iter=_STEPS), b)
        _fits(functools.partial(lbfw.solve, A.cumsum(1), penalty=penalty, max_iter=_STEPS), b)
        if all(part.can_be_g(is_bounded=False) for _, part in penalty._summands):
            lbfw.linearized_bregman(A, b, penalty=penalty, max_iter=_STEPS)


def _loss(entry: registry.Entry) -> None:
    A = np.abs(_matrix())
    for _, loss in examples.build(entry, _COLUMNS):
        _, given = accepted_data(loss, size=_ROWS)
        b = given.arrays[0]
        lbfw.solve(A, b, loss=loss, lam=1.0, nonneg=True, max_iter=_STEPS)


def _rule(entry: registry.Entry) -> None:
    for _, rule in examples.build(entry, _COLUMNS):
        for A in (_matrix(), _matrix(np.complex128)):
            lbfw.solve(A, A @ _signal(A, 3), stop=rule, callback=lambda state: None)


def _routines() -> None:
    """Compile the branches that no example happened to take."""
    for routine in ROUTINES:
        if routine.__module__.startswith("lbfw."):
            routine.link_python()


def _steps() -> Iterator[tuple[str, _Step]]:
    for dtype in _MATRIX_DTYPES:
        yield f"{dtype.__name__} matrices", functools.partial(_stored, dtype)
    yield "regressions", _regressions
    for kind, step in ((OPERATOR, _operator), (PENALTY, _penalty), (LOSS, _loss), (RULE, _rule)):
        for name, entry in sorted(registry.by_name(kind).items()):
            yield f"{kind} {name}", functools.partial(step, entry)
    yield "the rest of the methods", _routines


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    wanted = notice.wanted
    notice.wanted = False
    try:
        with warnings.catch_warnings(action="ignore", category=lbfw.ConvergenceWarning):
            yield
    finally:
        notice.wanted = wanted


def run() -> int:
    """Print each step as it ends. One that fails costs no other, but makes the status 1."""
    status = 0
    unsaved = Cache.unsaved
    for label, step in _steps():
        start = time.perf_counter()
        try:
            with _quietly():
                step()
        except Exception as error:
            print(f"FAILED  {label}: {type(error).__name__}: {error}", flush=True)
            status = 1
        else:
            print(f"ok      {label} ({time.perf_counter() - start:.1f} s)", flush=True)
        if Cache.unsaved > unsaved:
            advice = "set NUMBA_CACHE_DIR to a writable folder with room"
            print(f"lbfw compile: compiled code could not be saved; {advice}", file=sys.stderr)
            return 2
    return status
