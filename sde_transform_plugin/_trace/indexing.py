"""Indexing and sorting arrays when the indices or the keys are symbols.

While a model is traced, a symbolic index has no value yet. So a read becomes a selection among all
the entries that the index could refer to, and a write becomes a conditional update of each of those
entries. Compiled code cannot raise an IndexError, so an index out of range gives NaN. An *abstract*
trace, which only serves to find where a model jumps, omits that range check.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from . import scalars
from .graph import Node, Scalar, UntraceableError, is_boolean, number, truth
from .kinds import UFUNCS, held, is_whole, kind_of, selected


def has_symbolic_index(key: object) -> bool:
    """Return whether an index expression contains a symbolic integer. Masks do not count."""
    parts = key if isinstance(key, tuple) else (key,)
    return any(map(_is_symbolic_index, parts))


def _is_symbolic_index(part: object) -> bool:
    is_object_array = isinstance(part, np.ndarray) and part.dtype == object
    entries = cast(np.ndarray, part).flat if is_object_array else [part]
    return any(isinstance(x, Node) and not x.boolean for x in entries)


def _as_array(part: object) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part.view(np.ndarray)
    holder = np.empty((), object)
    holder[()] = part
    return holder


def _candidates(shape: tuple[int, ...], key: object) -> tuple[Any, Any, np.ndarray]:
    """Return the flat positions that ``array[key]`` may refer to, for an array of this ``shape``.

    The result is ``(firsts, choices, offsets)``. The first two have the shape of ``array[key]``,
    and entry ``at`` of ``array[key]`` is ``array.flat[firsts[at] + offsets[choices[at]]]``. Only
    the ``choices`` are symbols. A choice is −1 if an index is out of range.
    """
    parts = list(key if isinstance(key, tuple) else (key,))
    for n, part in enumerate(parts):
        if isinstance(part, np.ndarray) and part.dtype == object and not _is_symbolic_index(part):
            if any(map(is_boolean, part.flat)):
                raise UntraceableError("it indexes with a mask and an index at once. Use where()")
            parts[n] = part.view(np.ndarray).astype(int)
    axes = _first_axes(parts, len(shape))
    symbols = {n: _as_array(x) for n, x in enumerate(parts) if _is_symbolic_index(x)}
    # The first candidates are the positions that the key selects if all its symbols are 0.
    zero_key = [np.zeros(symbols[n].shape, int) if n in symbols else x for n, x in enumerate(parts)]
    firsts: Any = np.asarray(np.arange(math.prod(shape)).reshape(shape)[tuple(zero_key)])

    choices: Any = np.zeros(firsts.shape, object)
    offsets = np.zeros(1, int)
    for n, index in symbols.items():
        axis = axes[n]
        length = shape[axis]
        # Find `which` entry of this index applies to each entry of the result. To let NumPy's own
        # rules decide, index an array (`spread`) that holds the entries' numbers along this axis.
        serial = np.arange(index.size).reshape(-1, *(1,) * (len(shape) - axis - 1))
        spread = np.broadcast_to(serial, (*shape[:axis], index.size, *shape[axis + 1 :]))
        which = np.asarray(spread[(*zero_key[:n], serial.reshape(index.shape), *zero_key[n + 1 :])])
        for at in np.ndindex(firsts.shape):
            choices[at] = _combine_indices(choices[at], index.item(int(which[at])), length)
        offsets = np.add.outer(offsets, np.arange(length) * math.prod(shape[axis + 1 :])).ravel()
    return firsts, choices, offsets


def _first_axes(parts: list[object], ndim: int) -> list[int]:
    """Return the axis at which each part of an index expression starts to apply."""
    ellipsis_axes = ndim - sum(part is not None and part is not ... for part in parts)
    axes = [0]
    for part in parts:
        if part is ...:
            axes.append(axes[-1] + ellipsis_axes)
        else:
            axes.append(axes[-1] if part is None else axes[-1] + 1)
    return axes


def _combine_indices(earlier: Scalar, index: Scalar, length: int) -> Scalar:
    """Return the flat index ``earlier * length + index``, where a negative index counts from the
    end. Return −1 if the index is out of range, or if ``earlier`` is already −1."""
    less, where = scalars.less, scalars.where
    joined = scalars.add(scalars.multiply(earlier, length), index)
    joined = where(less(index, 0), scalars.add(joined, length), joined)
    if isinstance(index, Node) and index.graph.abstract:
        return joined
    inside = scalars.both(scalars.less_equal(-length, index), less(index, length))
    return where(scalars.both(inside, scalars.less_equal(0, earlier)), joined, -1.0)


def entries(array: np.ndarray, key: object) -> np.ndarray:
    """Return ``array[key]`` as an object array, for a key with symbolic indices."""
    flat = array.view(np.ndarray).ravel()
    firsts, choices, offsets = _candidates(array.shape, key)
    kind = kind_of(flat)
    result = np.empty(firsts.shape, object)
    for at in np.ndindex(firsts.shape):
        choice = choices[at]
        entry = scalars.look_up(flat[firsts[at] + offsets], choice)
        if kind == "b":
            result[at] = truth(entry)
        elif isinstance(choice, Node) and choice.graph.abstract:
            result[at] = held(number(entry), kind == "i")
        else:
            result[at] = held(
                scalars.where(scalars.less(choice, 0), math.nan, number(entry)), kind == "i"
            )
    return result


def put(array: np.ndarray, key: object, values: np.ndarray, adds: bool = False) -> None:
    """Perform ``array[key] = values`` on an object array, for a key that may be symbolic.

    With ``adds``, the values are added instead, and repeated indices accumulate as in
    ``np.add.at``.
    """
    firsts, choices, offsets = _candidates(array.shape, key)
    values = np.broadcast_to(values, firsts.shape)
    for at in np.ndindex(firsts.shape):
        outside = scalars.less(choices[at], 0)
        for k, position in enumerate(firsts[at] + offsets):
            old = array.flat[position]
            new = UFUNCS["add"](old, values[at]) if adds else values.item(at)
            new = selected(scalars.equal(choices[at], k), new, old)
            array.flat[position] = new if is_boolean(new) else _nan_if(outside, new)


def _nan_if(outside: Scalar, value: Scalar) -> Scalar:
    """Return NaN if the index is ``outside`` the array, and otherwise the ``value``."""
    if isinstance(outside, Node) and outside.graph.abstract:
        return value
    return held(scalars.where(outside, math.nan, value), is_whole(value))


def index_of_minimum(values: list[Scalar]) -> Scalar:
    """Return the index of the smallest value, or of the first one if there is a tie."""
    best, index = values[0], cast(Scalar, 0.0)
    for n, value in enumerate(values[1:], 1):
        better = scalars.less(value, best)
        best, index = scalars.where(better, value, best), scalars.where(better, n, index)
    return held(index, True)


def sorted_by_keys(keys: list[Scalar], values: list[Scalar]) -> Iterator[Scalar]:
    """Return the ``values`` stably sorted by their ``keys``.

    This is an odd–even transposition sort. Its sequence of comparisons does not depend on the data,
    so the trace needs no branch.
    """
    pairs = list(zip(keys, values, strict=True))
    for turn in range(len(pairs)):
        for n in range(turn % 2, len(pairs) - 1, 2):
            (left_key, left), (right_key, right) = pairs[n : n + 2]
            swap = scalars.less(right_key, left_key)
            pairs[n] = selected(swap, right_key, left_key), selected(swap, right, left)
            pairs[n + 1] = selected(swap, left_key, right_key), selected(swap, left, right)
    return (value for _, value in pairs)
