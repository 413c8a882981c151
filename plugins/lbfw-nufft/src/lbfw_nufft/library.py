"""finufft's C functions, called from compiled code with a plan for each thread."""

import ctypes
import weakref
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

import lbfw

Array = NDArray[Any]

_FAILED = "finufft failed, most likely for lack of memory"


@intrinsic
def _call(typing: Any, function: Any, plan: Any, samples: Any, grid: Any) -> Any:
    """Call the C function ``int f(void *, void *, void *)``, given four addresses."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.IntType(32), [pointer] * 3).as_pointer()
        arguments = [builder.inttoptr(value, pointer) for value in values[1:]]
        return builder.call(builder.inttoptr(values[0], kind), arguments)

    return types.int32(*[types.uintp] * 4), emit


@lbfw.kernel
def forward(x: Array, out: Array, work: Array, addresses: Array) -> None:
    if _call(addresses[1], addresses[0], out.ctypes.data, x.ctypes.data):
        raise RuntimeError(_FAILED)
    out *= x.size**-0.5


@lbfw.kernel
def adjoint(y: Array, out: Array, work: Array, addresses: Array) -> None:
    if _call(addresses[2], addresses[0], y.ctypes.data, out.ctypes.data):
        raise RuntimeError(_FAILED)
    out *= out.size**-0.5


def make_plan(
    shape: tuple[int, ...], points: Array, sign: int, tol: float, dtype: Any, cores: int
) -> tuple[Array]:
    """Return the addresses of a new plan and of the two functions that run it."""
    import finufft  # not at the top, as lbfw imports every plugin whichever one is used

    # Its OpenMP threads would outlive the call, hang after a fork, and exit if they cannot start.
    plan: Any = finufft.Plan(2, shape, eps=tol, isign=sign, nthreads=1)
    plan.setpts(*points)
    handles = plan._inner_plan, plan._execute, plan._execute_adjoint
    addresses = np.array([ctypes.cast(each, ctypes.c_void_p).value for each in handles], np.uintp)
    weakref.finalize(addresses, lambda held: None, plan)  # the plan lives as long as the array
    return (addresses,)
