"""Fan and cone beams on a flat detector, by Joseph's method as in `radon`.

A ray crosses the rows, or the columns if it is nearer to crossing those, and adds up the linear
interpolant on each. The adjoint follows the same ray, and spreads its value with the same weights.
The rays of a cone to one column of detectors lie above one ray of a fan. They share its crossings,
and interpolate once more, along the axis.

The detector is moved to the axis and shrunk to match, so that a distant source costs no digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import count, nonnegative, per_axis
from lbfw_builtin.radon import (
    add_samples,
    checked_angles,
    checked_centre,
    overlap,
    stack_and_slice,
)

Array = NDArray[Any]

# The cosines and sines of the views, a slice's rows and columns, and the source's distance.
Orbit = tuple[Array, Array, int, int, float]

# A line of detectors at the axis: how many they are, how far apart, and where the axis falls.
Detectors = tuple[int, float, float]

# Nanoseconds for each ray and line that it crosses, and for each voxel of a transposition.
_COST = 2.0
_TRANSPOSE_COST = 3.0

# Farther from the axis than this many pixels, rounding could take a ray out of its arrays.
_FARTHEST = 1e12


class _Ray(NamedTuple):
    """It crosses each of `lines` of a band of rows at start + line * slope, counted from one."""

    lines: tuple[int, int]
    start: float
    slope: float
    length: int  # of a line
    line_stride: int
    pixel_stride: int
    path: float  # from one line to the next
    spread: float  # its distance from the source over the detector's, at line 0
    spread_step: float  # and the change in that from one line to the next


@lbfw.kernel
def _ray(orbit: Orbit, detectors: Detectors, view: int, detector: int, top: int, rows: int) -> _Ray:
    """Return its way through so many rows, from `top` on."""
    cosines, sines, height, columns, distance = orbit
    _, spacing, centre = detectors
    cos, sin = cosines[view], sines[view]
    offset = (detector - centre) * spacing
    row = height // 2 - top - offset * sin
    column = columns // 2 + offset * cos
    down = -cos - offset / distance * sin
    right = -sin + offset / distance * cos
    if abs(down) >= abs(right):
        line, place, across, along = row, column, down, right
        lines, length, line_stride, pixel_stride = rows, columns, columns, 1
    else:
        line, place, across, along = column, row, right, down
        lines, length, line_stride, pixel_stride = columns, rows, 1, columns
    slope = along / across
    start = place + 1 - line * slope
    spread_step = 1 / across / distance
    return _Ray(
        overlap(start, slope, lines, length),
        start,
        slope,
        length,
        line_stride,
        pixel_stride,
        math.sqrt(1 + slope**2),
        1 - line * spread_step,
        spread_step,
    )


@lbfw.kernel
def _crossing(ray: _Ray, line: int) -> tuple[uint64, uint64, float, float]:
    """Return the pixels on either side, and their weights. One past the edge weighs nothing."""
    place = ray.start + line * ray.slope
    k = np.int64(place)
    share = place - k
    before = line * ray.line_stride + (k - 1) * ray.pixel_stride
    after = before + ray.pixel_stride
    if 0 < k < ray.length:
        return uint64(before), uint64(after), 1 - share, share
    if k <= 0:
        edge = uint64(line * ray.line_stride)
        return edge, edge, 0.0, max(place, 0.0)
    edge = uint64(line * ray.line_stride + (ray.length - 1) * ray.pixel_stride)
    return edge, edge, max(ray.length + 1 - place, 0.0), 0.0


@lbfw.kernel
def _share(size: int, piece: int, pieces: int) -> tuple[int, int]:
    return size * piece // pieces, size * (piece + 1) // pieces


@lbfw.kernel(fastmath=False)  # a vectorised sum would gather, which takes twice as long
def _fan_forward(
    x: Array, out: Array, work: Array, orbit: Orbit, across: Detectors, piece: int, pieces: int
) -> None:
    cosines, _, rows, _, _ = orbit
    for view in range(*_share(cosines.size, piece, pieces)):
        for detector in range(across[0]):
            ray = _ray(orbit, across, view, detector, 0, rows)
            total = 0.0
            for line in range(*ray.lines):
                before, after, left, right = _crossing(ray, line)
                total += left * x[before] + right * x[after]
            out[view * across[0] + detector] = ray.path * total


@lbfw.kernel
def _fan_adjoint(
    y: Array, out: Array, work: Array, orbit: Orbit, across: Detectors, piece: int, pieces: int
) -> None:
    cosines, _, rows, columns, _ = orbit
    top, bottom = _share(rows, piece, pieces)
    band = out[top * columns : bottom * columns]
    band[:] = 0
    for view in range(cosines.size if band.size else 0):
        for detector in range(across[0]):
            ray = _ray(orbit, across, view, detector, top, bottom - top)
            value = ray.path * y[view * across[0] + detector]
            for line in range(*ray.lines):
                before, after, left, right = _crossing(ray, line)
                band[before] += left * value
                band[after] += right * value


@lbfw.kernel
def _heights(ray: _Ray, line: int, up: Detectors, slices: int) -> tuple[float, float]:
    """Return the slice, counted from one, of the first ray above a crossing, and their step."""
    _, spacing, centre = up
    step = spacing * (ray.spread + line * ray.spread_step)
    return slices // 2 + 1 - centre * step, step


@lbfw.kernel
def _path(ray: _Ray, row: int, up: Detectors) -> float:
    """Return the length between two lines of the ray to this row of detectors."""
    _, spacing, centre = up
    rise = (row - centre) * spacing * ray.spread_step
    return math.sqrt(ray.path**2 + rise**2)


@lbfw.kernel
def _spread_samples(samples: Array, length: int, start: float, step: float, line: Array) -> None:
    """Add the adjoint of `add_samples` to `line`."""
    first, last = overlap(start, step, samples.size, length)
    for sample in range(first, last):
        place = max(start + sample * step, 0.0)
        k = np.int64(place)
        value = samples[uint64(sample)]
        right = (place - k) * value
        line[uint64(k)] += value - right
        line[uint64(k + 1)] += right


@lbfw.kernel
def _cone_forward(
    x: Array,
    out: Array,
    work: Array,
    orbit: Orbit,
    across: Detectors,
    up: Detectors,
    piece: int,
    pieces: int,
) -> None:
    """x has its slices last. `work` holds a column of detectors, and a pillar of voxels."""
    cosines, _, rows, columns, _ = orbit
    pillars = x.reshape(rows * columns, -1)
    slices = pillars.shape[1]
    panels = out.reshape(up[0], cosines.size, across[0])
    sums, pillar = work[: up[0]], work[up[0] :]
    pillar[:] = 0
    for view in range(*_share(cosines.size, piece, pieces)):
        for detector in range(across[0]):
            ray = _ray(orbit, across, view, detector, 0, rows)
            sums[:] = 0
            for line in range(*ray.lines):
                before, after, left, right = _crossing(ray, line)
                for k in range(slices):
                    pillar[k + 1] = left * pillars[before, k] + right * pillars[after, k]
                start, step = _heights(ray, line, up, slices)
                add_samples(pillar, slices, start, step, 1.0, sums)
            for row in range(up[0]):
                panels[row, view, detector] = _path(ray, row, up) * sums[row]


@lbfw.kernel
def _cone_adjoint(
    y: Array,
    out: Array,
    work: Array,
    orbit: Orbit,
    across: Detectors,
    up: Detectors,
    piece: int,
    pieces: int,
) -> None:
    cosines, _, rows, columns, _ = orbit
    top, bottom = _share(rows, piece, pieces)
    pillars = out.reshape(rows * columns, -1)[top * columns : bottom * columns]
    slices = pillars.shape[1]
    panels = y.reshape(up[0], cosines.size, across[0])
    values, pillar = work[: up[0]], work[up[0] :]
    pillars[:] = 0
    for view in range(cosines.size if pillars.size else 0):
        for detector in range(across[0]):
            ray = _ray(orbit, across, view, detector, top, bottom - top)
            for row in range(up[0]):
                values[row] = _path(ray, row, up) * panels[row, view, detector]
            for line in range(*ray.lines):
                pillar[:] = 0
                start, step = _heights(ray, line, up, slices)
                _spread_samples(values, slices, start, step, pillar)
                before, after, left, right = _crossing(ray, line)
                for k in range(slices):
                    pillars[before, k] += left * pillar[k + 1]
                for k in range(slices):
                    pillars[after, k] += right * pillar[k + 1]


@lbfw.kernel
def _transpose(x: Array, out: Array, work: Array, rows: int) -> None:
    columns = x.size // rows
    for column in range(columns):
        for row in range(rows):
            out[column * rows + row] = x[row * columns + column]


def _orbit(
    angles: ArrayLike, height: int, width: int, source_distance: Any, detector_distance: Any
) -> tuple[Orbit, float]:
    """Return it, and the magnification of what lies on the axis."""
    angles = checked_angles(angles)
    distance = nonnegative(source_distance, "source_distance")
    corner = math.hypot(height // 2 + 0.5, width // 2 + 0.5)
    if distance <= corner:
        raise ValueError(
            f"source_distance={distance:g} puts the source inside a slice of {height} x {width}, "
            f"whose corners turn {corner:.4g} pixels from the axis; distances are in pixels, so "
            "divide them by the size of one"
        )
    magnification = 1 + nonnegative(detector_distance, "detector_distance") / distance
    return (np.cos(angles), np.sin(angles), height, width, distance), magnification


def _detectors(
    number: Any, spacing: Any, centre: Any, side: int, magnification: float
) -> Detectors:
    """Return a line of them, by default as long as the shadow of `side` pixels at the axis."""
    step = nonnegative(spacing, "spacing") / magnification
    if not step > 1 / _FARTHEST:
        raise ValueError(
            f"spacing must be above zero, but {spacing} at the detector is {step:g} at the axis"
        )
    number = max(round(side / step), 1) if number is None else count(number, "detectors")
    centre = checked_centre(centre, number)
    if (abs(centre) + number) * step > _FARTHEST:
        raise ValueError(
            f"spacing={spacing} and centre={centre:g} put detectors over {_FARTHEST:g} pixels from "
            "the axis"
        )
    return number, step, centre


def fan(
    shape: tuple[int, ...],
    angles: ArrayLike,
    source_distance: float,
    detector_distance: float,
    detectors: int | None = None,
    spacing: float = 1.0,
    centre: float | None = None,
    rows: ArrayLike | None = None,
) -> lbfw.Operator:
    """Line integrals from a point to a flat detector, at `angles` in radians, then `rows`.

    The shapes, the axis and `centre` are as for "radon", which is the limit of a distant source.
    Both distances are from the axis. They and the detectors' `spacing` are in pixels. At angle 0
    the source lies beyond the last row. By default the detectors span the longer side, magnified.
    """
    stack, height, width = stack_and_slice(shape)
    orbit, magnification = _orbit(angles, height, width, source_distance, detector_distance)
    side = max(height, width)
    across = _detectors(detectors, spacing, centre, side, magnification)
    output_shape = orbit[0].size, across[0]
    whole = lbfw.Operator(
        _fan_forward,
        _fan_adjoint,
        input_shape=(height, width),
        output_shape=output_shape,
        args=(orbit, across),
        cost=_COST * math.prod(output_shape) * side,
        divisible=True,
    )
    whole = lbfw.as_operator(lbfw.kron([*stack, whole]) if stack else whole, name="fan")
    return whole if rows is None else whole[rows]


def cone(
    shape: tuple[int, ...],
    angles: ArrayLike,
    source_distance: float,
    detector_distance: float,
    detectors: int | tuple[int, int] | None = None,
    spacing: float | tuple[float, float] = 1.0,
    centre: float | tuple[float, float] | None = None,
    rows: ArrayLike | None = None,
) -> lbfw.Operator:
    """Line integrals from a point on a circular orbit to a flat panel, then `rows`.

    `shape` is (slices, height, width), and the output (panel's rows, len(angles), panel's columns).
    The orbit lies in slice ``slices // 2``, where the geometry is that of "fan". `detectors` and
    `spacing` are one number, or (rows, columns). `centre` is the (row, column) that the central ray
    meets, or the column alone.
    """
    shape = lbfw.as_shape(shape)
    if len(shape) != 3:
        raise ValueError(f"shape must be that of a volume, (slices, height, width), got {shape}")
    slices, height, width = shape
    orbit, magnification = _orbit(angles, height, width, source_distance, detector_distance)
    side = max(height, width)
    numbers = per_axis(detectors, "detectors", 2)
    spacings = per_axis(spacing, "spacing", 2)
    is_column = lbfw.as_array(centre, "centre").ndim == 0
    centres = [None, centre] if is_column else per_axis(centre, "centre", 2)
    up = _detectors(numbers[0], spacings[0], centres[0], slices, magnification)
    across = _detectors(numbers[1], spacings[1], centres[1], side, magnification)
    views = orbit[0].size
    slices_last = lbfw.Operator(
        _transpose,
        _transpose,
        input_shape=shape,
        output_shape=(height, width, slices),
        args=(slices,),
        adjoint_args=(height * width,),
        cost=_TRANSPOSE_COST * math.prod(shape),
    )
    projections = lbfw.Operator(
        _cone_forward,
        _cone_adjoint,
        input_shape=slices_last.output_shape,
        output_shape=(up[0], views, across[0]),
        args=(orbit, across, up),
        work_size=up[0] + slices + 3,
        cost=_COST * up[0] * views * across[0] * side,
        divisible=True,
    )
    whole = lbfw.as_operator(projections @ slices_last, name="cone")
    return whole if rows is None else whole[rows]
