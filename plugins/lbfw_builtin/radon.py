"""Parallel-beam projections, by Joseph's method.

Joseph, "An improved algorithm for reprojecting rays through pixel images" (1982). A ray crosses the
rows, or the columns if it is nearer to crossing those, and adds up the picture's linear interpolant
on each. Seen from a pixel, that is a triangle on the detector. So neither product scatters.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import ArrayLike, NDArray

import lbfw
from lbfw_builtin.parameters import count, finite_array, warn

Array = NDArray[Any]

# Nanoseconds for each pixel and view.
_COST = 2.0

# Angles that span more than this are taken for degrees by mistake.
_WIDEST_SPAN = 8 * math.pi

# One turn, as an instrument measures it, spans no more than this.
_ONE_TURN = 2.1 * math.pi


@lbfw.kernel
def overlap(start: float, step: float, size: int, length: int) -> tuple[int, int]:
    """Return the range of k under `size` for which 0 < start + k step < length + 1."""
    if abs(step) * size < 1e-9:
        return 0, size if 0 < start < length + 1 else 0
    enters = -start / step
    leaves = (length + 1 - start) / step
    first = math.floor(min(max(min(enters, leaves), -1.0), size)) + 1
    return first, math.ceil(min(max(enters, leaves, 0.0), size))


@lbfw.kernel
def add_samples(
    line: Array, length: int, start: float, step: float, weight: float, out: Array
) -> None:
    """Add the interpolant at start + k step to out[k]. `line` has a zero before, and two after."""
    first, last = overlap(start, step, out.size, length)
    for sample in range(first, last):
        place = max(start + sample * step, 0.0)
        k = np.int64(place)
        left = line[uint64(k)]
        out[uint64(sample)] += weight * (left + (place - k) * (line[uint64(k + 1)] - left))


@lbfw.kernel
def _forward(
    x: Array,
    out: Array,
    work: Array,
    cosines: Array,
    sines: Array,
    rows: int,
    columns: int,
    centre: float,
    piece: int,
    pieces: int,
) -> None:
    """`work` holds one line of the picture, between zeros."""
    views = cosines.size
    detectors = out.size // views
    own = range(views * piece // pieces, views * (piece + 1) // pieces)
    out[own.start * detectors : own.stop * detectors] = 0
    for is_row in (True, False):
        lines, length = (rows, columns) if is_row else (columns, rows)
        for line in range(lines):
            work[0] = work[length + 1] = work[length + 2] = 0
            for j in range(length):
                work[j + 1] = x[line * columns + j if is_row else j * columns + line]
            for view in own:
                if (abs(cosines[view]) >= abs(sines[view])) != is_row:
                    continue
                along = cosines[view] if is_row else -sines[view]
                across = -sines[view] if is_row else cosines[view]
                step = 1 / along
                start = length // 2 + 1 - (centre + (line - lines // 2) * across) * step
                projection = out[view * detectors : (view + 1) * detectors]
                add_samples(work, length, start, step, abs(step), projection)


@lbfw.kernel
def _adjoint(
    y: Array,
    out: Array,
    work: Array,
    cosines: Array,
    sines: Array,
    rows: int,
    columns: int,
    centre: float,
    piece: int,
    pieces: int,
) -> None:
    """`work` holds one projection, between zeros."""
    detectors = y.size // cosines.size
    own = range(rows * piece // pieces, rows * (piece + 1) // pieces)
    out[own.start * columns : own.stop * columns] = 0
    work[0] = work[detectors + 1] = work[detectors + 2] = 0
    for view in range(cosines.size):
        step = cosines[view]
        height = 1 / max(abs(step), abs(sines[view]))  # of the triangle, and its slope
        for detector in range(detectors):
            work[detector + 1] = height * y[view * detectors + detector]
        for row in own:
            start = centre + 1 - columns // 2 * step - (row - rows // 2) * sines[view]
            first, last = overlap(start, step, columns, detectors)
            pixels = out[row * columns :]
            for column in range(first, last):
                place = max(start + column * step, 0.0)
                k = np.int64(place)
                left = max(1 - height * (place - k), 0.0)
                right = max(1 - height * (k + 1 - place), 0.0)
                pixels[uint64(column)] += left * work[uint64(k)] + right * work[uint64(k + 1)]


def _look_like_degrees(angles: Array) -> bool:
    """Whether they are whole numbers outside 0 to 2π, or overlap by other than half turns."""
    if (angles == angles.round()).all():
        return angles.min() < 0 or angles.max() > 2 * math.pi
    span = np.ptp(angles)
    if span <= _ONE_TURN:
        return False
    with_last_step = span * angles.size / (angles.size - 1)
    half_turns = np.array([span, with_last_step]) / math.pi
    return not np.isclose(half_turns, half_turns.round()).any()


def checked_angles(angles: ArrayLike) -> Array:
    """Return a vector of radians."""
    angles = finite_array(angles, "angles")
    if angles.ndim != 1 or angles.dtype.kind == "c":
        raise ValueError(f"angles must be a vector of real numbers, got shape {angles.shape}")
    if np.ptp(angles) > _WIDEST_SPAN:
        raise ValueError(
            f"angles are in radians, but these span {np.ptp(angles):g}; convert degrees with "
            "np.deg2rad, and take many turns modulo 2 pi"
        )
    if _look_like_degrees(angles):
        warn(
            f"angles from {angles.min():g} to {angles.max():g} are read as radians, though they "
            "look like degrees. For degrees, pass np.deg2rad(angles); for radians, pass "
            "np.mod(angles, 2 * np.pi)"
        )
    return angles


def checked_centre(centre: Any, detectors: int) -> float:
    """Return the place on a line of detectors where the axis falls."""
    place = finite_array(detectors // 2 if centre is None else centre, "centre")
    if place.ndim or place.dtype.kind == "c":
        raise ValueError(f"centre must be one real number, got {centre!r}")
    return float(place)


def stack_and_slice(shape: Any) -> tuple[list[int], int, int]:
    """Return the lengths of the axes that count slices, and a slice's height and width."""
    shape = lbfw.as_shape(shape)
    if len(shape) < 2:
        raise ValueError(f"shape must be that of a slice or of a stack of them, got {shape}")
    *stack, height, width = shape
    return stack, height, width


def radon(
    shape: tuple[int, ...],
    angles: ArrayLike,
    detectors: int | None = None,
    centre: float | None = None,
    rows: ArrayLike | None = None,
) -> lbfw.Operator:
    """Line integrals at `angles` in radians, then `rows`.

    `shape` ends in a slice's, and the output in (len(angles), detectors). Detectors are a pixel
    apart, and by default as many as a slice's longer side. The slice turns about the pixel at half
    of each length, rounded down, which falls on detector `centre`, by default detectors // 2.

    The geometry is that of ``skimage.transform.radon(...).T``, but an oblong slice is not cropped,
    corners count in every view, and the interpolation differs, by 11 to 18% on single pixels.
    """
    stack, height, width = stack_and_slice(shape)
    angles = checked_angles(angles)
    detectors = max(height, width) if detectors is None else count(detectors, "detectors")
    whole = lbfw.Operator(
        _forward,
        _adjoint,
        input_shape=(height, width),
        output_shape=(angles.size, detectors),
        args=(np.cos(angles), np.sin(angles), height, width, checked_centre(centre, detectors)),
        work_size=max(height, width, detectors) + 3,
        cost=_COST * angles.size * height * width,
        divisible=True,
    )
    whole = lbfw.as_operator(lbfw.kron([*stack, whole]) if stack else whole, name="radon")
    return whole if rows is None else whole[rows]
