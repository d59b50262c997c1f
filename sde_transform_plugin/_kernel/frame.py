"""The memory layout on which Python (``kernel``) and the compiled code (``runtime``) agree.

Paths are simulated in *blocks* of at most :data:`LANES` paths. A *word* has 8 bytes. A *row* holds
one word for each path of a block, such as one coordinate of the state, and consecutive rows start
:data:`PITCH` words apart. A *sweep* takes each block through a range of steps, forwards to simulate
or backwards to compute gradients. One instruction works on a *vector* of ``WIDTH`` paths.

A *tape* is a traced function of one path, such as a step, and each tape is compiled to one
function. Its arguments are passed in the *frame*, an array of words indexed by :class:`Frame`. A
*save* is an output time, and its *position* is that time measured in steps.
"""

from __future__ import annotations

import enum
from enum import auto

import numpy as np

from .ir import WIDTH

LANES = 128
"""The most paths in a block."""
PITCH = LANES + WIDTH
"""The distance between rows, in words. It is padded because rows a power of 2 apart would compete
for the same cache lines."""
FEW_PATHS = WIDTH
"""With at most this many paths, random numbers are generated for many steps at a time."""
BLOCK = 4
"""The number of matrix rows that a matrix product handles at once. It is unrelated to the blocks of
paths."""


class Frame(enum.IntEnum):
    """The index of each word in the frame. A word holds a number or an address."""

    # What the code of a tape reads. The words from FIXED to SUMS are the addresses of rows.
    CLOCK = 0  # the number of the step, or the position of a save
    LANES = auto()  # the number of paths in this block, rounded up to whole vectors
    FIXED = auto()  # the part of the state that no step changes
    STATE = auto()  # the part of the state that a step changes
    NORMALS = auto()  # the step's standard normal draws
    WAITS = auto()  # the step's standard exponential draws
    ADJOINT = auto()  # for a backward tape, the gradients with respect to the forward outputs
    OUT = auto()  # where the tape writes its outputs
    SCRATCH = auto()  # space for intermediate results
    SUMS = auto()  # where the gradient with respect to the trained parameters is accumulated
    DATA = auto()  # the address of a list that locates the tape's constants and lookup tables
    PRODUCT = auto()  # the address of the runtime's matrix-vector product
    OUTER = auto()  # the address of the runtime's outer product

    # The paths, the steps to take, and their random numbers.
    PATHS = auto()  # the address of the paths' indices
    COUNT = auto()  # the number of paths
    FIRST = auto()  # the number of the first step
    LAST = auto()  # one more than the number of the last step
    KEY0 = auto()  # KEY0, KEY1 and STREAM are the fields of random_numbers.Noise
    KEY1 = auto()
    STREAM = auto()
    CHANNELS = auto()  # the number of normal draws per path and step
    WAIT_COUNT = auto()  # the number of exponential draws per path and step
    GIVEN_CHANNELS = auto()  # how many of the normal draws the caller supplies
    NOISE_STEPS = auto()  # for how many steps noise is generated at once: a power of 2, at least 4
    ENDS_EARLY = auto()  # whether the first row of the state becomes 0 when a path has ended

    # The address of each tape's code, or 0 if the tape is not used, followed by its DATA.
    FORWARD = auto()  # the complete step
    FORWARD_DATA = auto()
    USUAL = auto()  # a shorter step that leaves out rare cases, such as events
    USUAL_DATA = auto()
    BACKWARD = auto()  # the reverse-mode derivative of the step
    BACKWARD_DATA = auto()
    OUTPUT = auto()  # the tape that gives the saved values, or in a backward sweep its derivative
    OUTPUT_DATA = auto()
    UNUSUAL_ROW = auto()  # the output row in which USUAL flags the paths that need FORWARD

    # The caller's random numbers and the saved values. Each of the first four words is the address
    # of a Strided description, or 0.
    GIVEN = auto()  # the first normal draws of each step
    GIVEN_NORMALS = auto()  # the remaining normal draws
    GIVEN_WAITS = auto()  # the exponential draws
    SAVED = auto()  # the saved values, or in a backward sweep their gradients
    SAVE_COUNT = auto()
    POSITIONS = auto()  # the address of the saves' positions

    # The accumulators of the parameters' gradient: SLOTS arrays of SUMS_SIZE words each. The
    # blocks of paths use them in rotation. They are unrelated to the slots of an event.
    ALL_SUMS = auto()
    SUMS_SIZE = auto()
    SLOTS = auto()

    # The address of the event log, and its length so far. From FIRING_ROW on, the state has FIRINGS
    # pairs of rows. Each pair holds the index and the time of an event that fired in the step. The
    # index is negative if no event fired.
    LOG = auto()
    LOGGED = auto()
    FIRING_ROW = auto()
    FIRINGS = auto()

    # The addresses of the working memory for one block. FIXED, STATE and so on point into it.
    IDS = auto()  # the indices of the block's paths
    ALL_FIXED = auto()
    STATES = auto()
    ADJOINTS = auto()
    STATE_SIZE = auto()  # not an address, but the number of words in each state or adjoint
    ALL_NORMALS = auto()
    ALL_WAITS = auto()
    OUTPUTS = auto()
    SPARE = auto()  # five rows for generating the noise of a few paths

    # The addresses of the caller's arrays (rows, COUNT), and of lists of row indices into them.
    # Each list starts with its length.
    SOURCE = auto()  # the states, which a forward sweep updates in place
    FIXED_ROWS = auto()  # the list of the rows that are read but never changed
    MOVING_ROWS = auto()  # the list of the rows that a step changes
    WEIGHTS = auto()  # the gradient with respect to the final state
    GRADIENT = auto()  # the gradient with respect to the initial state
    ACTIVE_ROWS = auto()  # the list of the rows that have a gradient


class Strided(enum.IntEnum):
    """The words that describe an array (times, paths, columns). Strides are in bytes."""

    ADDRESS = 0  # the address that the path with index 0 would have, even if it is not stored
    TIME_STRIDE = auto()
    PATH_STRIDE = auto()
    COLUMN_STRIDE = auto()
    ITEM_SIZE = auto()
    COLUMNS = auto()


def strided(array: np.ndarray, first_path: int) -> np.ndarray:
    """Return the :class:`Strided` description of an array that starts at path ``first_path``."""
    assert array.dtype in (np.float32, np.float64)
    origin = array.ctypes.data - first_path * array.strides[1]
    return np.array([origin, *array.strides, array.itemsize, array.shape[2]], np.int64)
