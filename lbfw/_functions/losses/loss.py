"""The public class: a kind of loss, with its parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._functions.losses.agreement import LossFunctions
from lbfw._functions.losses.kinds.base import Given, Limits, LossKind
from lbfw._functions.losses.kinds.intervals import IntervalsKind
from lbfw._functions.losses.kinds.plugin import PluginKind
from lbfw._labels import OF_B, Labels, labels_of
from lbfw._types import Array


class Loss:
    """A convex cost ℓ of each sample's residual r = b − A x, for `lbfw.solve` to add up.

    Each function fills `out` for all samples at once. Its arrays are flat float64, with one entry
    for each sample, and so is each of the `parameters`. ℓ must be bounded below.

    Parameters
    ----------
    value : callable
        ``value(r, out, b, *parameters)`` gives ℓ(r).
    prox : callable
        ``prox(r, out, steps, b, *parameters)`` gives the u that minimises ½(u − r)² + step ℓ(u).
    conjugate : callable
        ``conjugate(q, out, b, *parameters)`` gives the largest q r − ℓ(r), for q within `slopes`.
    slope : callable, optional
        ``slope(r, out, b, *parameters)`` gives ℓ′(r), if ℓ has one everywhere. It makes solving
        much faster.
    slopes : callable, optional
        ``slopes(b, *parameters)`` returns the least and the greatest slope, as numbers or arrays.
        By default they are infinite.
    domain : callable, optional
        The same for the residuals that are allowed. `value` and `slope` get no others.
    check : callable, optional
        ``check(b, *parameters)`` raises `ValueError` for data that the loss has no meaning for.
    parameters : dict, optional
        Real numbers, or arrays that broadcast to b, by the names that messages call them. An
        array may be NaN or masked at samples that are left out, which no function gets.
    even : bool
        The claim that ℓ depends only on the size of r and the parameters. Then b may be complex,
        and the functions get moduli.
    inverse_link : callable, optional
        ``inverse_link(z)`` returns the mean of b where A x is z, for an estimator's predictions.
        By default that is z.
    name : str, optional
        What messages call the loss.

    Examples
    --------
    The absolute value, whose best constant is the median:

    >>> import numpy as np, lbfw
    >>> def size(r, out, b):
    ...     out[:] = np.abs(r)
    >>> def soften(r, out, steps, b):
    ...     out[:] = r - r.clip(-steps, steps)
    >>> def zero(q, out, b):
    ...     out[:] = 0
    >>> l1 = lbfw.Loss(size, soften, zero, slopes=lambda b: (-1, 1))
    >>> lbfw.solve(np.ones((3, 1)), [1.0, 2.0, 90.0], loss=l1, lam=0.1).x.round(2)
    array([2.])
    """

    _inverse_link: Callable[[Array], Array] | None = None

    def __init__(
        self,
        value: Callable[..., None],
        prox: Callable[..., None],
        conjugate: Callable[..., None],
        *,
        slope: Callable[..., None] | None = None,
        slopes: Limits | None = None,
        domain: Limits | None = None,
        check: Callable[..., None] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        even: bool = False,
        inverse_link: Callable[[Array], Array] | None = None,
        name: str | None = None,
    ) -> None:
        _require_functions(value=value, prox=prox, conjugate=conjugate)
        _require_functions(optional=True, slope=slope, slopes=slopes, domain=domain)
        _require_functions(optional=True, inverse_link=inverse_link)
        self._inverse_link = inverse_link
        code = (value, prox, conjugate) + (() if slope is None else (slope,))
        kind = PluginKind(code, slopes, domain, _checks.flag(even, "even"))
        self._define(kind, check, parameters, name)

    def _define(self, kind: LossKind, check: Any, parameters: Any, name: str | None) -> None:
        _require_functions(optional=True, check=check)
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict of names to numbers, got {parameters!r}")
        self._loss_kind = kind
        self._check = check
        self._parameters: dict[str, Array] = {}
        self._labels: Labels = {}
        for key, value in (parameters or {}).items():
            self._parameters[key] = _checks.real_with_gaps(value, key).copy()
            self._labels |= labels_of(key, value, OF_B)
        self._name = name or "loss"

    @classmethod
    def of_intervals(
        cls,
        intervals: Limits,
        *,
        check: Callable[..., None] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        name: str | None = None,
    ) -> Loss:
        """Return half the squared distance from each entry of A x to an interval.

        Like squares, it also has a meaning without `lam`: exactly, or with `noise_norm`. b must
        be real, and any imaginary part of A x counts in full.

        Parameters
        ----------
        intervals : callable
            ``intervals(b, *parameters)`` returns the lower and the upper ends, which may be
            infinite.
        check, parameters, name
            As for `Loss`.

        Examples
        --------
        >>> import lbfw
        >>> rounded = lbfw.Loss.of_intervals(lambda b: (b - 0.5, b + 0.5))
        >>> lbfw.solve(None, [3.0, 0.0], loss=rounded).x.round(2)
        array([2.5, 0. ])
        """
        _require_functions(intervals=intervals)
        self = object.__new__(cls)
        self._define(IntervalsKind(intervals), check, parameters, name)
        return self

    def _with_parameters(self, change: Callable[[Array, str], Array]) -> Loss:
        """Return a copy with the entries that `change` picks of each parameter, given its name."""
        other = copy.copy(self)
        other._parameters = {key: change(value, key) for key, value in self._parameters.items()}
        for key, value in self._parameters.items():
            if (is_gap := np.isnan(other._parameters[key])).any():
                places = np.arange(value.size).reshape(value.shape)
                where = _checks.position(places == change(places, key)[is_gap][0])
                raise ValueError(
                    f"{key} is NaN or masked at index {where}, for a sample that is not left out"
                )
        return other

    def _given(self, b: Array) -> Given:
        """Return what the plugin gets of these samples, if it accepts them. All must be flat."""
        data = np.abs(b).astype(float) if b.dtype.kind == "c" else b.astype(float)
        arrays = data, *self._parameters.values()
        for array in arrays:
            array.flags.writeable = False
        if self._check is not None:
            self._check(*arrays)
        return Given(arrays, repr(self))

    def _functions_on(self, b: Array) -> LossFunctions | None:
        """Return the value, prox and conjugate on flat samples, if a plugin gave it as those."""
        return self._loss_kind.functions(self._given(b))

    def _require_meaning(self, complex_b: bool, complex_residual: bool) -> None:
        if complex_b and not self._loss_kind.takes_complex_b:
            raise ValueError(f"{self!r} has no meaning for a complex b")
        if complex_residual and not self._loss_kind.takes_complex_residual:
            raise ValueError(f"{self!r} has no meaning where A x is complex")

    @property
    def compiled(self) -> bool:
        """Whether the loss runs without calling Python."""
        return self._loss_kind.compiled

    def __repr__(self) -> str:
        return f"<Loss {self._name}>"


def _require_functions(optional: bool = False, **functions: Any) -> None:
    for role, function in functions.items():
        if not (callable(function) or (optional and function is None)):
            raise TypeError(f"{role} must be a function, got {type(function).__name__}")
