"""Reading and writing the entries of an array at indices that are symbols."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from . import scalars
from .graph import Node, Scalar, UntraceableError, is_boolean, number, truth
from .kinds import UFUNCS, held, is_whole, kind_of, selected


def has_symbolic_index(key: object) -> bool:
    parts = key if isinstance(key, tuple) else (key,)
    return any(map(_is_symbolic_index, parts))


def _is_symbolic_index(part: object) -> bool:
    symbols = isinstance(part, np.ndarray) and part.dtype == object
    entries = cast(np.ndarray, part).flat if symbols else [part]
    return any(isinstance(x, Node) and not x.boolean for x in entries)


def _objects(part: object) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part.view(np.ndarray)
    holder = np.empty((), object)
    holder[()] = part
    return holder


def _choices(shape: tuple[int, ...], key: object) -> tuple[Any, Any, np.ndarray]:
    """For each entry of ``array[key]``, the first flat position that it may have, and a symbol that
    says which of the offsets from there it has; and those offsets.

    A negative index counts from the end. One outside the array gives the symbol −1.
    """
    parts = list(key if isinstance(key, tuple) else (key,))
    for n, part in enumerate(parts):
        if isinstance(part, np.ndarray) and part.dtype == object and not _is_symbolic_index(part):
            if any(map(is_boolean, part.flat)):
                raise UntraceableError("it indexes with a mask and an index at once. Use where()")
            parts[n] = part.view(np.ndarray).astype(int)
    free = len(shape) - sum(part is not None and part is not ... for part in parts)
    sizes = (free if part is ... else part is not None for part in parts)
    axes = np.cumsum([0, *sizes]).tolist()
    symbols = {n: _objects(x) for n, x in enumerate(parts) if _is_symbolic_index(x)}
    zeros = [np.zeros(symbols[n].shape, int) if n in symbols else x for n, x in enumerate(parts)]
    firsts: Any = np.asarray(np.arange(math.prod(shape)).reshape(shape)[tuple(zeros)])

    choices: Any = np.zeros(firsts.shape, object)
    offsets = np.zeros(1, int)
    for n, index in symbols.items():
        axis, length = axes[n], shape[axes[n]]
        serial = np.arange(index.size).reshape(-1, *(1,) * (len(shape) - axis - 1))
        spread = np.broadcast_to(serial, (*shape[:axis], index.size, *shape[axis + 1 :]))
        which = spread[(*zeros[:n], serial.reshape(index.shape), *zeros[n + 1 :])]
        for at in np.ndindex(firsts.shape):
            choices[at] = _joined(choices[at], index.item(int(np.asarray(which)[at])), length)
        offsets = np.add.outer(offsets, np.arange(length) * math.prod(shape[axis + 1 :])).ravel()
    return firsts, choices, offsets


def _joined(earlier: Scalar, index: Scalar, length: int) -> Scalar:
    less, where = scalars.less, scalars.where
    joined = scalars.add(scalars.multiply(earlier, length), index)
    joined = where(less(index, 0), scalars.add(joined, length), joined)
    if isinstance(index, Node) and index.graph.abstract:
        return joined
    inside = scalars.both(scalars.less_equal(-length, index), less(index, length))
    return where(scalars.both(inside, scalars.less_equal(0, earlier)), joined, -1.0)


def entries(array: np.ndarray, key: object) -> np.ndarray:
    """``array[key]``, as objects. What an index outside the array picks is NaN."""
    flat, (firsts, choices, offsets) = array.view(np.ndarray).ravel(), _choices(array.shape, key)
    kind, result = kind_of(flat), np.empty(firsts.shape, object)
    for at in np.ndindex(firsts.shape):
        choice = choices[at]
        found = scalars.look_up(flat[firsts[at] + offsets], choice)
        if kind == "b":
            result[at] = truth(found)
        elif isinstance(choice, Node) and choice.graph.abstract:
            result[at] = held(number(found), kind == "i")
        else:
            result[at] = held(
                scalars.where(scalars.less(choice, 0), math.nan, number(found)), kind == "i"
            )
    return result


def put(array: np.ndarray, key: object, values: np.ndarray, adds: bool = False) -> None:
    """``array[key] = values``, or ``+=`` with repeats counted, for arrays of objects."""
    firsts, choices, offsets = _choices(array.shape, key)
    values = np.broadcast_to(values, firsts.shape)
    for at in np.ndindex(firsts.shape):
        outside = scalars.less(choices[at], 0)
        for k, position in enumerate(firsts[at] + offsets):
            old = array.flat[position]
            new = UFUNCS["add"](old, values[at]) if adds else values.item(at)
            new = selected(scalars.equal(choices[at], k), new, old)
            array.flat[position] = new if is_boolean(new) else _spoilt(outside, new)


def _spoilt(outside: Scalar, value: Scalar) -> Scalar:
    if isinstance(outside, Node) and outside.graph.abstract:
        return value
    return held(scalars.where(outside, math.nan, value), is_whole(value))


def least(values: list[Scalar]) -> Scalar:
    """The index of the first smallest."""
    best, index = values[0], cast(Scalar, 0.0)
    for n, value in enumerate(values[1:], 1):
        better = scalars.less(value, best)
        best, index = scalars.where(better, value, best), scalars.where(better, n, index)
    return held(index, True)


def ranked(keys: list[Scalar], values: list[Scalar]) -> Iterator[Scalar]:
    """The ``values`` in the stable order of their ``keys``, by exchanges of neighbours."""
    pairs = list(zip(keys, values, strict=True))
    for turn in range(len(pairs)):
        for n in range(turn % 2, len(pairs) - 1, 2):
            swap, both = scalars.less(pairs[n + 1][0], pairs[n][0]), pairs[n : n + 2]
            for k, (own, other) in enumerate((both, both[::-1])):
                pairs[n + k] = selected(swap, other[0], own[0]), selected(swap, other[1], own[1])
    return (value for _, value in pairs)
