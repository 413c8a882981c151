"""Products with operators made of other operators, each held as (forward, adjoint) addresses."""

import numpy as np

from lbfw._compiled.calls import call
from lbfw._compiled.jit import entry, inner
from lbfw._types import Address, Array


@entry
def product_forward(
    x: Array, out: Array, work: Array, a: Address, a_h: Address, b: Address, b_h: Address
) -> None:
    """out = A B x"""
    call(b, x, work)
    call(a, work, out)


@entry
def product_adjoint(
    y: Array, out: Array, work: Array, a: Address, a_h: Address, b: Address, b_h: Address
) -> None:
    """out = Bᴴ Aᴴ y"""
    call(a_h, y, work)
    call(b_h, work, out)


@entry
def stack_forward(
    x: Array, out: Array, work: Array, a: Address, a_h: Address, b: Address, b_h: Address, at: int
) -> None:
    """out = A x[:at] + B x[at:]"""
    call(a, x, out)
    call(b, x[at:], work)
    for i in range(out.size):
        out[i] += work[i]


@entry
def stack_adjoint(
    y: Array, out: Array, work: Array, a: Address, a_h: Address, b: Address, b_h: Address, at: int
) -> None:
    """out = (Aᴴ y, Bᴴ y)"""
    call(a_h, y, out)
    call(b_h, y, out[at:])


@entry
def scaled_forward(x: Array, out: Array, work: Array, a: Address, a_h: Address, c: complex) -> None:
    """out = c A x"""
    call(a, x, out)
    for i in range(out.size):
        out[i] *= c


@entry
def scaled_adjoint(y: Array, out: Array, work: Array, a: Address, a_h: Address, c: complex) -> None:
    """out = conj(c) Aᴴ y"""
    call(a_h, y, out)
    for j in range(out.size):
        out[j] *= c.conjugate()


@entry
def select_forward(
    x: Array, out: Array, work: Array, a: Address, a_h: Address, rows: Array
) -> None:
    """out = (A x)[rows]"""
    call(a, x, work)
    for i in range(out.size):
        out[i] = work[rows[i]]


@entry
def select_adjoint(
    y: Array, out: Array, work: Array, a: Address, a_h: Address, rows: Array
) -> None:
    """out = Aᴴ z, where z is y put back on its rows; repeated rows add up."""
    for i in range(work.size):
        work[i] = 0
    for i in range(y.size):
        work[rows[i]] += y[i]
    call(a_h, work, out)


@entry
def conjugated(x: Array, out: Array, work: Array, a: Address) -> None:
    """out = conj(A conj(x))"""
    for j in range(x.size):
        work[j] = x[j].conjugate()
    call(a, work, out)
    for i in range(out.size):
        out[i] = out[i].conjugate()


@entry
def by_parts(x: Array, out: Array, work: Array, a: Address) -> None:
    """out = A Re(x) + i A Im(x), for a real A and real `work`."""
    result = work[x.size :]
    for j in range(x.size):
        work[j] = x[j].real
    call(a, work, result)
    for i in range(out.size):
        out[i] = result[i]
    for j in range(x.size):
        work[j] = x[j].imag
    call(a, work, result)
    for i in range(out.size):
        out[i] += 1j * result[i]


@entry
def from_real(x: Array, out: Array, work: Array, a: Address) -> None:
    """out = A x, for a real x and a complex A."""
    for j in range(x.size):
        work[j] = x[j]
    call(a, work, out)


@entry
def to_real(y: Array, out: Array, work: Array, a_h: Address) -> None:
    """out = Re(Aᴴ y), the adjoint of `from_real`."""
    call(a_h, y, work)
    for j in range(out.size):
        out[j] = work[j].real


@inner
def spread(full: Array, chosen: Array, index: Array, width: int) -> None:
    """Write the entries of the groups `index` to their places."""
    for k in range(index.size):
        for part in range(width):
            full[np.int64(index[k]) * width + part] = chosen[k * width + part]


@inner
def gather(chosen: Array, full: Array, index: Array, width: int) -> None:
    """The reverse of `spread`."""
    for k in range(index.size):
        for part in range(width):
            chosen[k * width + part] = full[np.int64(index[k]) * width + part]


@entry
def chosen_forward(
    x: Array, out: Array, work: Array, a: Address, index: Array, span: Array, width: int
) -> None:
    """out = A[:, index[:span[1]]] x. `work` is zero on the other columns, since these only grow."""
    spread(work, x, index[: span[1]], width)
    call(a, work, out)


@entry
def chosen_adjoint(
    y: Array, out: Array, work: Array, a_h: Address, index: Array, span: Array, width: int
) -> None:
    """out = A[:, index[:span[1]]]ᴴ y, leaving all of Aᴴy in `work`."""
    call(a_h, y, work)
    gather(out, work, index[: span[1]], width)
