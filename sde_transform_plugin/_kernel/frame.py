"""How Python and the compiled code lay out their data.

Paths go through the code in blocks of at most :data:`LANES`. A *row* holds one value for each path
of a block, and rows lie :data:`PITCH` words apart. A word has 8 bytes.
"""

from __future__ import annotations

import enum
from enum import auto

import numpy as np

from .ir import WIDTH

LANES = 128
PITCH = LANES + WIDTH
"""Rows that lay a power of 2 apart would compete for the same lines of the cache."""
FEW_PATHS = WIDTH
"""For up to so many paths, the noise is generated many steps at a time."""
BLOCK = 4
"""A matrix product works on so many rows of the matrix at once."""


class Frame(enum.IntEnum):
    """The words of the one argument that all compiled functions take."""

    # What the code of a tape reads. FIXED to SUMS are the addresses of rows.
    CLOCK = 0  # the number of the step, or the position of a save
    LANES = auto()  # the paths in this block, rounded up to whole vectors
    FIXED = auto()  # the part of the state that no step changes
    STATE = auto()  # the rest of the state
    NORMALS = auto()
    WAITS = auto()  # the standard exponential numbers
    ADJOINT = auto()  # the gradients by the outputs, for a backward tape
    OUT = auto()
    SCRATCH = auto()
    SUMS = auto()  # where the gradient by the trained values is added up
    DATA = auto()  # the addresses of the tape's constants and tables
    PRODUCT = auto()  # the runtime's two matrix functions
    OUTER = auto()

    # The paths and the steps to take.
    PATHS = auto()
    COUNT = auto()
    FIRST = auto()
    LAST = auto()
    KEY0 = auto()
    KEY1 = auto()
    STREAM = auto()
    CHANNELS = auto()
    WAIT_COUNT = auto()
    GIVEN_CHANNELS = auto()  # how many of the normal numbers are given
    NOISE_STEPS = auto()  # for how many steps noise is generated at once: a power of 2, at least 4
    ENDS_EARLY = auto()  # whether the first row of the state becomes 0 when a path has ended

    # The code of each tape, or 0 if it is not used; and its DATA.
    FORWARD = auto()
    FORWARD_DATA = auto()
    USUAL = auto()
    USUAL_DATA = auto()
    BACKWARD = auto()
    BACKWARD_DATA = auto()
    OUTPUT = auto()  # the tape that gives the saved values, or in a backward sweep its reverse
    OUTPUT_DATA = auto()
    UNUSUAL_ROW = auto()  # the output of the USUAL tape that says where its results do not hold

    # The given random numbers and the saved values, each as the address of its Strided words or 0.
    GIVEN = auto()
    GIVEN_NORMALS = auto()  # the further ones
    GIVEN_WAITS = auto()
    SAVED = auto()
    SAVE_COUNT = auto()
    POSITIONS = auto()  # those of the saves

    # The sums for the gradient by the trained values: SLOTS arrays of SUMS_SIZE words.
    ALL_SUMS = auto()
    SUMS_SIZE = auto()
    SLOTS = auto()

    # The list of events, and its length so far. From FIRING_ROW on, the state has FIRINGS pairs of
    # rows, with the number and the time of an event in the last step.
    LOG = auto()
    LOGGED = auto()
    FIRING_ROW = auto()
    FIRINGS = auto()

    # The rows in which a block is worked on. Each state or adjoint takes STATE_SIZE words.
    IDS = auto()  # the numbers of the block's paths
    ALL_FIXED = auto()
    STATES = auto()
    ADJOINTS = auto()
    STATE_SIZE = auto()
    ALL_NORMALS = auto()
    ALL_WAITS = auto()
    OUTPUTS = auto()
    SPARE = auto()  # five rows for generating the noise of a few paths

    # Arrays (rows, COUNT) of states and of their gradients. Each list of rows starts with its size.
    SOURCE = auto()
    FIXED_ROWS = auto()
    MOVING_ROWS = auto()
    WEIGHTS = auto()
    GRADIENT = auto()
    ACTIVE_ROWS = auto()


class Strided(enum.IntEnum):
    """The words that describe an array (times, paths, columns). Strides are in bytes."""

    ADDRESS = 0  # where the path with the number 0 would lie
    TIME_STRIDE = auto()
    PATH_STRIDE = auto()
    COLUMN_STRIDE = auto()
    ITEM_SIZE = auto()
    COLUMNS = auto()


def strided(array: np.ndarray, first_path: int) -> np.ndarray:
    """The :class:`Strided` words of an array whose paths begin with that number."""
    assert array.dtype in (np.float32, np.float64)
    origin = array.ctypes.data - first_path * array.strides[1]
    return np.array([origin, *array.strides, array.itemsize, array.shape[2]], np.int64)
