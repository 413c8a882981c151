"""Components: several operators, each with a penalty and bounds of its own, whose outputs add."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lbfw import _checks
from lbfw._functions.penalties.part import Part
from lbfw._functions.penalties.penalty import Penalty
from lbfw._linear.properties import Properties, power_of_two
from lbfw._linear.stored import DenseMatrix, SparseMatrix, stored_matrix
from lbfw._operators import algebra
from lbfw._operators.base import Operator
from lbfw._operators.convert import convert
from lbfw._setup.doubts import warn_of_readings
from lbfw._setup.entries import Box
from lbfw._setup.layout import Layout, Member, Shape, as_penalty, is_mapping, naming
from lbfw._types import Array

# A component whose operator is within this factor of the largest keeps its own units.
_ALIKE = 2.0


@dataclass(frozen=True, eq=False)
class Component:
    """One part of a signal. A dict of them stands for A in `solve`, `path` and `solve_many`.

    Then b is the sum of each component's A times its own x, and the penalty is the sum of theirs.

    Parameters
    ----------
    A, penalty, weights, nonneg, bounds
        As for `solve`, but for this component alone. With ``weights=0`` it has no penalty.

    Examples
    --------
    >>> import lbfw
    >>> parts = {
    ...     "spikes": lbfw.Component(None),
    ...     "level": lbfw.Component([[1.0]] * 4, weights=0),
    ... }
    >>> result = lbfw.solve(parts, [2.0, 2.0, 7.0, 2.0])
    >>> result.parts["spikes"].round(2), result.parts["level"].round(2)
    (array([0., 0., 5., 0.]), array([2.]))
    """

    A: Any
    _: KW_ONLY
    penalty: Penalty | str | None = None
    weights: ArrayLike | None = None
    nonneg: bool = False
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None


def _member(name: Any, component: Any, shape: Shape, batch: Shape) -> Member:
    if not isinstance(component, Component):
        raise TypeError(
            f"the component {name!r} is {reprlib.repr(component)}; wrap it in lbfw.Component"
        )
    with naming(name):
        penalty = as_penalty(component.penalty)
        layout = Layout.of(component.A, shape, penalty, batch)
        weights = component.weights
        warn_of_readings(layout, weights=weights, bounds=component.bounds)
        if not any(factor for factor, _ in penalty._summands):  # so it needs no term
            layout = layout._replace(penalty=as_penalty(None))
            weights = 0.0
        box = Box.of(component.bounds, _checks.flag(component.nonneg, "nonneg"), layout)
    return Member(layout, weights, box, name)


def _scale(member: Member) -> float:
    """Return a typical singular value of its operator, or zero."""
    operator = member.layout.operator
    is_complex = operator.dtype.kind == "c"
    widths = (1 + each for each in operator._domains or (is_complex, is_complex))
    with naming(member.name):
        properties = Properties.of(operator, next(widths), next(widths))
        return properties.spectrum.typical / properties.gain if properties.column_norm else 0.0


def _in_like_units(members: list[Member]) -> list[Member]:
    """Give each the unit of x in which its operator is about as large as the largest."""
    scales = [_scale(member) for member in members] if len(members) > 1 else [0.0]
    ratios = [max(scales) / scale if scale else 1.0 for scale in scales]
    return [
        member._replace(unit=power_of_two(ratio / math.sqrt(2)) if ratio > _ALIKE else 1.0)
        for member, ratio in zip(members, ratios, strict=True)
    ]


def _as_matrix(operators: Sequence[Operator], units: list[float]) -> Any:
    """Return them side by side, if each is stored or the identity and not all are the identity."""
    stored = [None if each._repeats else stored_matrix(each) for each in operators]
    pairs = list(zip(operators, stored, strict=True))
    if not (any(stored) and all(matrix or algebra.is_identity(each) for each, matrix in pairs)):
        return None
    from scipy import sparse

    def scaled(operator: Operator, matrix: DenseMatrix | SparseMatrix | None, unit: float) -> Any:
        if matrix is None:
            return sparse.eye_array(operator.shape[0], dtype=np.float32) * unit
        return (matrix.to_numpy() if isinstance(matrix, DenseMatrix) else matrix.to_scipy()) * unit

    blocks = [scaled(*pair, unit) for pair, unit in zip(pairs, units, strict=True)]
    dense_columns = sum(each.shape[1] for each in blocks if isinstance(each, np.ndarray))
    if 2 * dense_columns < sum(each.shape[1] for each in blocks):
        return sparse.hstack([sparse.csc_array(each) for each in blocks], format="csc")
    return np.hstack([each if isinstance(each, np.ndarray) else each.toarray() for each in blocks])


def _joined_operator(members: list[Member]) -> Operator:
    operators = [member.layout.operator for member in members]
    units = [member.unit for member in members]
    if len(members) == 1:
        return operators[0]
    if (matrix := _as_matrix(operators, units)) is not None:
        joined = convert(matrix)._variant()
        joined._output_shape = max((each.output_shape for each in operators), key=len)
        return joined
    pairs = zip(operators, units, strict=True)
    return algebra.stacked([each if unit == 1 else unit * each for each, unit in pairs])


def layout_of(A: Any, shape: Shape, penalty: Any, batch: Shape = (), **options: Any) -> Layout:
    """Return `Layout.of`, where A may also be a dict of components. The options are the call's."""
    if not is_mapping(A):
        listed = A if isinstance(A, list | tuple) and A else [A]
        if isinstance(listed[0], Component):
            raise TypeError(
                "components need names: pass a dict, as in {'peaks': lbfw.Component(K)}"
            )
        return Layout.of(A, shape, penalty, batch)
    if not A:
        raise ValueError("A is an empty dict; it needs at least one lbfw.Component")
    for name, value in (options | {"penalty": penalty}).items():
        is_given = value is not None and value is not False
        if is_given and name in ("penalty", "weights", "nonneg", "bounds"):
            raise ValueError(f"{name} has no meaning beside components; give it to each Component")
    return joined_layout([_member(name, each, shape, batch) for name, each in A.items()])


def joined_layout(members: list[Member]) -> Layout:
    """Return that of these components, one after another."""
    members = _in_like_units(members)
    layouts = [member.layout for member in members]
    operator = _joined_operator(members)
    penalty = Penalty._of(Part(" + ".join(each.penalty._name for each in layouts), None))
    return Layout(
        operator,
        layouts[0].penalty if len(layouts) == 1 else penalty,
        x_shape=(operator.shape[1],),
        y_shape=max((each.y_shape for each in layouts), key=len),
        ours=all(each.ours or each.operator._single for each in layouts),
        members=tuple(members),
    )


def joined_box(members: Sequence[Member]) -> Box:
    """Return the bounds of all, each in its unit."""
    if all(member.box.is_cone and member.box == members[0].box for member in members):
        return members[0].box
    ends = [[np.full(each.size, end / each.unit) for end in each.box] for each in members]
    return Box(*map(np.concatenate, zip(*ends, strict=True)))


def entry_units(members: Sequence[Member], width: int) -> Array | float:
    """Return the unit of each real number of x, or 1 for all."""
    units = [member.unit for member in members]
    return np.repeat(units, [width * each.size for each in members]) if max(units) > 1 else 1.0


def joined_start(parts: Mapping[Any, Any], members: Sequence[Member]) -> Array:
    """Return the x that has these parts, and zeros for the other components."""
    for name in parts.keys() - {member.name for member in members}:
        raise ValueError(f"warm_start has a part {name!r}, but no component has that name")
    vectors = []
    for member in members:
        x = _checks.numeric_array(parts.get(member.name, np.zeros(member.size)), "warm_start")
        if x.size != member.size:
            raise ValueError(
                f"warm_start[{member.name!r}] has shape {x.shape}, but that component has shape "
                f"{member.layout.operator.input_shape}"
            )
        vectors.append(x.ravel())
    return np.concatenate(vectors)
