"""Why a loop returned, or a run ended."""

import enum


class Ending(enum.IntEnum):
    #: It has not. This alone is false.
    RUNNING = 0
    #: A method has met its own tolerances; for a search, the certificate agrees.
    CONVERGED = enum.auto()
    #: A method's turn is over, or the monitor has halted.
    PAUSED = enum.auto()
    #: A working set or a factorisation has no room for another column.
    NO_ROOM = enum.auto()
    #: The caller's rule or callback said so.
    STOPPED = enum.auto()
    #: The caller's limit on steps was reached, or without one, a method's own.
    MAX_ITER = enum.auto()
    #: The caller's time is up.
    MAX_TIME = enum.auto()
    #: No x meets the constraints.
    INFEASIBLE = enum.auto()
    #: b is outside the range of A, but by less than the tolerance.
    NEARLY_FEASIBLE = enum.auto()
    #: Rounding allows no better.
    PRECISION = enum.auto()
    #: Progress has ceased.
    STALLED = enum.auto()
    NO_MINIMUM = enum.auto()  # the loss falls for ever
