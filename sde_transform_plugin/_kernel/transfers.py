"""The compiled functions that move values between a block's rows and the caller's arrays."""

from __future__ import annotations

from .frame import PITCH, Frame, Strided
from .ir import FLOAT, INTEGER, POINTER, SINGLE, WIDTH, Function, Module, Value, select


def load_rows(module: Module) -> Function:
    """Copies some rows of an array (rows, paths) into a block. Spare lanes repeat the last path if
    ``repeats`` is 1, and otherwise hold 0."""
    f = module.function("load_rows", POINTER, POINTER, POINTER, INTEGER, INTEGER, INTEGER)
    block, array, rows, stride, used, repeats = f.arguments
    for n in f.loop(0, rows.load(INTEGER)):
        source, row = array + (rows + (n + 1)).load(INTEGER) * stride, block + n * PITCH
        row.copy_from(source, used)
        spare = select(repeats > 0, (source + (used - 1)).load(), 0.0)
        (row + used).store(f.value(spare, FLOAT, True))
    return f


def store_rows(module: Module) -> Function:
    """The reverse of :func:`load_rows`."""
    f = module.function("store_rows", POINTER, POINTER, POINTER, INTEGER, INTEGER)
    block, array, rows, stride, used = f.arguments
    for n in f.loop(0, rows.load(INTEGER)):
        (array + (rows + (n + 1)).load(INTEGER) * stride).copy_from(block + n * PITCH, used)
    return f


def move_columns(module: Module, to_array: bool) -> Function:
    """Copies ``array[time, ids]`` into a block, one row for each column, and sets the
    spare lanes to 0. With ``to_array`` it copies the other way. The array is :class:`Strided`."""
    name = "store_columns" if to_array else "load_columns"
    f = module.function(name, POINTER, POINTER, POINTER, INTEGER, INTEGER)
    block, array, ids, used, time = f.arguments
    time_stride, path_stride, column_stride, item_size, columns = (
        (array + word).load(INTEGER) for word in list(Strided)[1:]
    )
    at_time = (array + Strided.ADDRESS).load(POINTER).plus_bytes(time * time_stride)
    ids_are_adjacent = (ids + (used - 1)).load(INTEGER) - ids.load(INTEGER) == used - 1
    in_vectors = select(ids_are_adjacent & (path_stride == item_size), used & -WIDTH, 0)

    def move(row: Value, column: Value, lane: Value, kind: str, wide: bool) -> None:
        entry = column.plus_bytes((ids + lane).load(INTEGER) * path_stride)
        if to_array:
            entry.store((row + lane).load(FLOAT, wide).astype(kind))
        else:
            (row + lane).store(entry.load(kind, wide).astype(FLOAT))

    for kind, size in ((FLOAT, 8), (SINGLE, 4)):
        with f.when(item_size == size):
            for j in f.loop(0, columns):
                row, column = block + j * PITCH, at_time.plus_bytes(j * column_stride)
                if not to_array:
                    (row + ((used - 1) & -WIDTH)).store(f.value(0.0, FLOAT, True))
                for lane in f.loop(0, in_vectors, WIDTH):
                    move(row, column, lane, kind, wide=True)
                for lane in f.loop(in_vectors, used):
                    move(row, column, lane, kind, wide=False)
    return f


def list_firings(module: Module) -> Function:
    """Lists the events that a pair of rows holds: each as its path, its number and its time."""
    f = module.function("list_firings", POINTER, POINTER, INTEGER)
    frame, events, used = f.arguments
    ids, log = ((frame + x).load(POINTER) for x in (Frame.IDS, Frame.LOG))
    for first in f.loop(0, used, WIDTH):
        fired = ((events + first).load(FLOAT, True) >= 0.0).as_bits()
        with f.when(fired != 0):
            for i in f.loop(first, first + WIDTH):  # without a branch, which would be mispredicted
                count, event = (frame + Frame.LOGGED).load(INTEGER), (events + i).load()
                values = (ids + i).load(INTEGER).astype(FLOAT), event, (events + (i + PITCH)).load()
                for k, value in enumerate(values):
                    (log + (3 * count + k)).store(value)
                (frame + Frame.LOGGED).store(count + ((event >= 0.0) & (i < used)))
    return f
