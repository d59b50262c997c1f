"""Generating the compiled functions that copy data between the caller's arrays and a block.

The compiled code simulates a *block* of paths at a time, in working memory that has one *row* of
float64 values for each variable (see ``frame``). Each function here adds one function to an LLVM
module. In all of them, ``used`` is the number of paths in the block, and ``ids`` points to the
paths' numbers. Rows are processed in whole SIMD vectors, so a row may end in unused *lanes*.
A vector has ``WIDTH`` lanes, and ``n & -WIDTH`` rounds n down to a multiple of that. The argument
``True`` of ``load`` and ``value`` asks for a whole vector instead of one number.
"""

from __future__ import annotations

from .frame import PITCH, Frame, Strided
from .ir import FLOAT, INTEGER, POINTER, SINGLE, WIDTH, Function, Module, Value, select


def load_rows(module: Module) -> Function:
    """Emit a function that copies some rows of an array (rows, paths) into a block.

    Its argument ``rows`` points to the number of rows, followed by their indices. The unused lanes
    are filled with the last path's value if ``repeats`` is 1, and otherwise with 0.
    """
    f = module.function("load_rows", POINTER, POINTER, POINTER, INTEGER, INTEGER, INTEGER)
    block, array, rows, stride, used, repeats = f.arguments
    for n in f.loop(0, rows.load(INTEGER)):
        source = array + (rows + (n + 1)).load(INTEGER) * stride
        row = block + n * PITCH
        row.copy_from(source, used)
        padding = select(repeats > 0, (source + (used - 1)).load(), 0.0)
        (row + used).store(f.value(padding, FLOAT, True))
    return f


def store_rows(module: Module) -> Function:
    """Emit a function that copies a block's rows back to the array, reversing :func:`load_rows`."""
    f = module.function("store_rows", POINTER, POINTER, POINTER, INTEGER, INTEGER)
    block, array, rows, stride, used = f.arguments
    for n in f.loop(0, rows.load(INTEGER)):
        (array + (rows + (n + 1)).load(INTEGER) * stride).copy_from(block + n * PITCH, used)
    return f


def move_columns(module: Module, to_array: bool) -> Function:
    """Emit a function that copies ``array[time, ids, j]`` to row j of a block, for each column j.

    The unused lanes are set to 0. With ``to_array``, the function copies from the block to the
    array instead. The array holds float32 or float64, and is passed as a :class:`Strided`
    description.
    """
    name = "store_columns" if to_array else "load_columns"
    f = module.function(name, POINTER, POINTER, POINTER, INTEGER, INTEGER)
    block, array, ids, used, time = f.arguments
    time_stride, path_stride, column_stride, item_size, columns = (
        (array + word).load(INTEGER) for word in list(Strided)[1:]
    )
    at_time = (array + Strided.ADDRESS).load(POINTER).plus_bytes(time * time_stride)
    ids_are_adjacent = (ids + (used - 1)).load(INTEGER) - ids.load(INTEGER) == used - 1
    # Paths that are contiguous in memory are copied as whole vectors, and the rest one by one.
    vectorised_paths = select(ids_are_adjacent & (path_stride == item_size), used & -WIDTH, 0)

    def move(row: Value, column: Value, lane: Value, kind: str, wide: bool) -> None:
        entry = column.plus_bytes((ids + lane).load(INTEGER) * path_stride)
        if to_array:
            entry.store((row + lane).load(FLOAT, wide).astype(kind))
        else:
            (row + lane).store(entry.load(kind, wide).astype(FLOAT))

    for kind, size in ((FLOAT, 8), (SINGLE, 4)):
        with f.when(item_size == size):
            for j in f.loop(0, columns):
                row = block + j * PITCH
                column = at_time.plus_bytes(j * column_stride)
                if not to_array:
                    (row + ((used - 1) & -WIDTH)).store(f.value(0.0, FLOAT, True))
                for lane in f.loop(0, vectorised_paths, WIDTH):
                    move(row, column, lane, kind, wide=True)
                for lane in f.loop(vectorised_paths, used):
                    move(row, column, lane, kind, wide=False)
    return f


def list_firings(module: Module) -> Function:
    """Emit a function that appends (path number, event number, time) to the log for each event.

    Its argument ``events`` points to two rows: the number of the event that each path had in the
    latest step, which is negative if there was none, and the time of that event.
    """
    f = module.function("list_firings", POINTER, POINTER, INTEGER)
    frame, events, used = f.arguments
    ids, log = ((frame + x).load(POINTER) for x in (Frame.IDS, Frame.LOG))
    for first in f.loop(0, used, WIDTH):
        fired = ((events + first).load(FLOAT, True) >= 0.0).as_bits()
        with f.when(fired != 0):
            # Write an entry for every lane, but count it only if an event fired. A branch on each
            # lane would often be mispredicted.
            for i in f.loop(first, first + WIDTH):
                count = (frame + Frame.LOGGED).load(INTEGER)
                event = (events + i).load()
                values = (ids + i).load(INTEGER).astype(FLOAT), event, (events + (i + PITCH)).load()
                for k, value in enumerate(values):
                    (log + (3 * count + k)).store(value)
                (frame + Frame.LOGGED).store(count + ((event >= 0.0) & (i < used)))
    return f
