"""`recheck`: read the arguments of a call into plain arrays, for `_recheck` to judge."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._api.solve import solve
from lbfw._functions.losses.kinds.intervals import IntervalsKind
from lbfw._functions.losses.kinds.plugin import PluginKind
from lbfw._functions.losses.loss import Loss
from lbfw._functions.penalties.analysis import AnalysisPart
from lbfw._functions.penalties.gradient import GradientPart
from lbfw._functions.penalties.groups import GroupsPart
from lbfw._functions.penalties.part import Part
from lbfw._functions.penalties.plugin import PluginPart
from lbfw._functions.penalties.ridge import RidgePart
from lbfw._recheck.duality import Cost, Lengths, Map, Net, Norm, Squares, gradient
from lbfw._recheck.verdict import Block, Claim, Recheck, Term
from lbfw._remote.operator import is_sparse
from lbfw._results.result import Result
from lbfw._setup.components import layout_of
from lbfw._setup.constraints import LinearConstraints
from lbfw._setup.data_term import as_loss
from lbfw._setup.entries import Box, for_samples
from lbfw._setup.layout import Layout, Member
from lbfw._setup.regularisers import own_weights, parts_of_g
from lbfw._setup.samples import as_data, samples
from lbfw._setup.setup import used_samples, widths_of
from lbfw._types import Array

# A column is constant if its deviation is under this share of its mean.
_CONSTANT = 1e-14

_IDENTITY = Map(lambda x: x, lambda p: p)


def recheck(A: Any, b: ArrayLike, result: Result, **options: Any) -> Recheck:
    """Check a result's proof again, from its x, y and p, in NumPy and by none of the solver's code.

    It evaluates the objective at x, and the lower bound that y and p give. Beside NumPy, it calls
    only the products of an operator, and the functions that define a named or a plugin's loss or
    norm. Of a result it reads only `x`, `y`, `p`, `intercept`, `lam` and `weights`.

    Parameters
    ----------
    A, b, **options
        The arguments that `solve` was given, `tol` included. A Dask array is read whole.
    result : Result
        From `solve`, or one column of a `path` or a `solve_many`.

    Returns
    -------
    tuple
        It is true if the proof holds. Its fields say why. `holds` is that verdict. `objective` is
        the loss plus λ times the penalty, or without a λ the penalty. No x that is allowed gets
        under `bound`. `gap` is their difference, over the penalty's share or else the loss.
        `miss` is how far x is from a constraint on b, over ‖b‖, or infinity if x is not allowed.

    Examples
    --------
    >>> import numpy as np, lbfw
    >>> A, b = np.random.default_rng(0).standard_normal((20, 60)), np.ones(20)
    >>> result = lbfw.solve(A, b, lam=0.5)
    >>> bool(lbfw.recheck(A, b, result, lam=0.5)), bool(lbfw.recheck(A, b, result, lam=1.0))
    (True, False)
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, such as path[j], got {type(result).__name__}")
    if result.noise_std is not None:
        raise ValueError("an estimate from denoise has no proof to recheck")
    arguments = inspect.signature(solve).bind(A, b, **options)
    arguments.apply_defaults()
    call = SimpleNamespace(**arguments.arguments)
    data = as_data(b)
    layout = layout_of(A, data.shape, options.pop("penalty", None), **options)
    if (result.x.shape, result.y.shape) != (layout.x_shape, layout.y_shape):
        raise ValueError(
            f"the result's x and y have shapes {result.x.shape} and {result.y.shape}, but those of "
            f"this problem have {layout.x_shape} and {layout.y_shape}"
        )
    return _claim(call, layout, data, result).judged(_checks.tolerance(call.tol))


def _in_double(array: Array | None) -> Array:
    return np.empty(0) if array is None else np.asarray(array, np.result_type(array, float)).ravel()


def _map(given: Any, layout: Layout) -> Map:
    """A matrix is multiplied by NumPy or SciPy."""
    if not (isinstance(given, np.ndarray) or is_sparse(given)) or given.ndim != 2:
        return Map(layout.operator.matvec, layout.operator.rmatvec)
    if isinstance(given, np.ndarray) and not np.isfinite(given).all():  # in rows that are left out
        given = np.where(np.isfinite(given), given, 0)
    m, n = given.shape
    return Map(
        lambda x: np.asarray(given @ x.reshape(n, -1)).ravel(),
        lambda y: np.asarray(given.T @ y.conj().reshape(m, -1)).conj().ravel(),
    )


def _on_samples(A: Map, is_used: Array, units: Array | float) -> Map:
    """Return the map of x / units to the samples that count."""

    def adjoint(y: Array) -> Array:
        whole = np.zeros(is_used.size, y.dtype)
        whole[is_used] = y
        return np.asarray(A.adjoint(whole) * units)

    return Map(lambda x: A.forward(x * units)[is_used], adjoint)


def _function(part: Part, weights: Array, size: int) -> Lengths | Norm | Net:
    """Return h, for a vector of this size."""
    if isinstance(part, AnalysisPart):
        return _function(part.inner, weights, size)
    if isinstance(part, PluginPart):

        def bound(function: Callable[..., float]) -> Callable[[Array], float]:
            return lambda z: function(z, np.zeros(part.work_size, z.dtype), *part.args)

        value, _, dual_norm = part.functions
        return Norm(weights, bound(value), bound(dual_norm))
    if isinstance(part, RidgePart):
        return Net(ridges=weights)
    assert isinstance(part, GroupsPart)
    return Lengths(weights, part.grouping.numbers(size))


def _transform(part: Part) -> Map:
    if isinstance(part, GradientPart):
        grid = part.grid
        factors = dict(zip(grid.axes, grid.factors, strict=True))
        return gradient(grid.shape, factors, grid.channel_axis)
    return _IDENTITY if part.operator is None else Map(part.operator.matvec, part.operator.rmatvec)


def _block(
    A: Map, x: Array, member: Member, weights: list[Array], take_p: Callable[[int], Array]
) -> Block:
    factors, parts = zip(*member.layout.penalty._summands, strict=True)
    width = 1 + np.iscomplexobj(x)
    x = x.real if member.box.bounded else x
    block = Block(A, x, Net(0.0, 0.0, *member.box), None, [])
    in_g = parts_of_g(parts, member.box.of_pairs(x.size) if width == 2 else member.box, width)
    for k, part in enumerate(parts):
        size = x.size if part.operator is None else part.operator.shape[0]
        own = factors[k] * weights[k]
        if k not in in_g:
            block.terms.append(Term(_function(part, own, size), _transform(part), take_p(size)))
        elif part.is_l1:
            block.g.weights = block.g.weights + own
        elif isinstance(h := _function(part, own, size), Net):
            block.g.ridges = block.g.ridges + own
        else:
            block.norm = h
    return block


def _loss(loss: Loss | None, b: Array, layout: Layout, is_used: Array) -> Cost | Squares:
    if loss is None:
        return Squares()
    loss = loss._with_parameters(lambda each, name: for_samples(each, name, layout)[is_used])
    given = loss._given(b)
    kind = loss._loss_kind
    if isinstance(kind, IntervalsKind):
        low, high = kind.ends(given)
        return Squares(least=b - high, most=b - low)
    assert isinstance(kind, PluginKind)

    def bound(function: Callable[..., None]) -> Callable[[Array], Array]:
        def apply(vector: Array) -> Array:
            out = np.empty(b.size)
            function(vector, out, *given.arrays)
            return out

        return apply

    value, _, conjugate = kind.code[:3]
    limits = given.limits(kind.slopes, "slopes"), given.limits(kind.domain, "domain")
    return Cost(bound(value), bound(conjugate), *limits, b.size)


def _weights(reweighted: Any, result: Result, members: tuple[Member, ...]) -> Iterator[list[Array]]:
    """Yield each component's, for each of its parts: the caller's, or the reweighted ones."""
    if not reweighted:
        yield from own_weights(members, 1 + np.iscomplexobj(result.x))
        return
    if result.weights is None:
        raise ValueError("reweight is given, but the result has no weights")
    for member in members:
        own = result.weights if member.name is None else result.weights[member.name]
        yield list(own) if isinstance(own, tuple) else [own]


def _deviations(A: Any, weights: Array) -> Array:
    """Return those of the columns under these weights on the rows. A constant one has 1."""
    shares = weights[weights > 0] / weights.sum()
    X: Any = (A.tocsr() if is_sparse(A) else np.asarray(A))[weights > 0].astype(float)
    means = shares @ X
    if is_sparse(X):
        X = X.tocoo()
        stored = np.bincount(X.col, shares[X.row], means.size)
        is_full = np.bincount(X.col, None, means.size) == shares.size
        variances = np.bincount(X.col, shares[X.row] * (X.data - means[X.col]) ** 2, means.size)
        variances += np.where(is_full, 0.0, 1 - stored) * means**2
    else:
        variances = shares @ (X - means) ** 2
    return np.where(variances > (_CONSTANT * means) ** 2, np.sqrt(variances), 1.0)


def _blocks(
    call: SimpleNamespace, layout: Layout, result: Result, is_used: Array, sigmas: Array
) -> Iterator[Block]:
    """Yield one for each component, whose x is σ times the result's."""
    whole = Member(layout, call.weights, Box.of(call.bounds, call.nonneg, layout))
    members = layout.members or (whole,)
    is_real = call.real or call.constraints or all(member.box.bounded for member in members)
    x_width, _ = widths_of(layout.operator, result.y.dtype, bool(is_real))
    x = _in_double(result.x) * sigmas
    x = x.real if x_width == 1 else x.astype(complex)
    p = _in_double(result.p)
    first = 0

    def take_p(size: int) -> Array:
        nonlocal p
        if p.size < size:
            raise ValueError("the result's p is too short for this penalty")
        taken, p = p[:size], p[size:]
        return taken

    for member, weights in zip(members, _weights(call.reweight, result, members), strict=True):
        own = slice(first, first := first + member.size)
        A = _map(call.A[member.name].A if layout.members else call.A, member.layout)
        if not member.box.is_cone:
            member = member._replace(box=Box(*(end * sigmas[own] for end in member.box)))
        yield _block(_on_samples(A, is_used, 1 / sigmas[own]), x[own], member, weights, take_p)


def _claim(call: SimpleNamespace, layout: Layout, data: Array, result: Result) -> Claim:
    data, keep = samples(data, call.nan_policy, layout, call.sample_weight)
    sample_weights, keep = used_samples(layout, keep, call.sample_weight)
    is_used = np.ones(data.size, bool) if keep is None else keep
    sample_weights = 1.0 * is_used if sample_weights is None else sample_weights
    channels = math.prod(layout.y_shape[1:])
    sigmas = np.ones(result.x.size)
    if call.standardize:
        of_rows = sample_weights.reshape(-1, channels).mean(axis=1)
        sigmas = _deviations(call.A, of_rows).repeat(channels)
    b = _in_double(data)[is_used]
    is_chosen = call.max_penalty is not None or isinstance(call.lam, str)
    claim = Claim(
        blocks=list(_blocks(call, layout, result, is_used, sigmas)),
        b=b - np.broadcast_to(result.intercept, layout.y_shape).ravel()[is_used],
        y=_in_double(result.y)[is_used],
        loss=_loss(as_loss(call.loss), b, layout, is_used),
        sample_weights=sample_weights[is_used],
        lam=result.lam if is_chosen else call.lam,
        noise_norm=call.noise_norm or 0.0,
        max_penalty=call.max_penalty,
        is_single=result.x.dtype.char in "fF" or layout.operator._single,
    )
    if call.intercept:
        claim.add_intercepts(np.flatnonzero(is_used) % channels)
    elif np.any(result.intercept):
        raise ValueError("the result has an intercept; pass intercept=True, as solve got")
    if linear := LinearConstraints.of(call.constraints, layout):
        multipliers = _in_double(result.p).real[-linear.lb.size :]
        if multipliers.size < linear.lb.size:
            raise ValueError("the result's p is too short for these constraints")
        claim.add_constraints(linear.A * (1 / sigmas), linear.lb, linear.ub, multipliers)
    return claim
