"""Reading and writing through indices that have several outcomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped
from .outcomes import NoRuleError, Outcomes, over_outcomes

READS = frozenset(
    ("getitem", "gather", "take", "take_along_dim", "index_select", "embedding", "one_hot")
)
WRITES = frozenset(("setitem", "scatter", "scatter_add", "index_add"))

_Align = Callable[[Tensor, Tensor], Tensor]


def read(
    name: str, func: Function, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> Outcomes:
    """A look-up in a plain table."""
    sizes, align = _geometry(name, args, kwargs, indices)
    if name == "one_hot":
        args, kwargs = (args[0], sizes[id(args[0])]), {}
    return over_outcomes(func, args, kwargs, _in_range(indices, sizes, name == "getitem"), align)


def write(
    name: str, func: Function, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> Outcomes | Tensor:
    """The target after a write through one such index, which ``func`` does out of place."""
    sizes, align = _geometry(name, args, kwargs, indices)
    if len(indices) != 1 or "reduce" in kwargs:
        raise NoRuleError
    ((key, index),) = _in_range(indices, sizes, name == "setitem").items()
    target, source = args[0], args[-1] if not kwargs else kwargs[next(reversed(list(kwargs)))]

    def call(target: Tensor, places: Tensor, values: Any) -> Tensor:
        stand_ins = {key: places, id(source): values}
        named = (
            {"src" if k == "value" else k: v for k, v in kwargs.items()}
            if values is not source
            else kwargs
        )
        rest = swapped(tuple(args[1:-1] if not kwargs else args[1:]), {key: places})
        return func(target, *rest, *([] if kwargs else [values]), **swapped(dict(named), stand_ins))

    if name in ("scatter_add", "index_add"):
        if not target.is_floating_point():
            raise NoRuleError
        for places, chance in zip(index.values, index.all_chances(), strict=True):
            target = call(target, places, source * align(chance, source).to(source.dtype))
        return target
    if len(index.values) != 2:
        raise NoRuleError
    # An entry may differ if either outcome writes to it.
    chance, shape = index.chances[0].expand(index.values[0].shape), target.shape
    chance = align(chance, target[args[1]]) if name == "setitem" else chance
    touched = [call(chance.new_zeros(shape), places, chance) for places in index.values]
    return Outcomes(
        [call(target, places, source) for places in index.values], [torch.maximum(*touched)]
    )


def set_items(target: Tensor, index: Any, values: Any) -> Tensor:
    """``target[index] = values``, out of place."""
    result = target.clone()
    result[index] = values
    return result


def _in_range(
    indices: dict[int, Outcomes], sizes: dict[int, int], wraps: bool
) -> dict[int, Outcomes]:
    """Beyond a table's end nothing jumps, since the model would fail there."""
    if not indices.keys() <= sizes.keys():
        raise NoRuleError

    def kept(index: Outcomes, size: int) -> Outcomes:
        first, *others = index.values
        inside = (each == each.clamp(-size * wraps, size - 1) for each in others)
        values = [torch.where(ok, each, first) for ok, each in zip(inside, others, strict=True)]
        return Outcomes([first, *values], index.chances)

    return {key: kept(index, sizes[key]) for key, index in indices.items()}


def _geometry(
    name: str, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> tuple[dict[int, int], _Align]:
    """The size of the axis that each index runs over, and how its shape lies in the result's."""
    if name in ("getitem", "setitem"):
        return _subscript(args[0], args[1] if isinstance(args[1], tuple) else (args[1],))
    if name in ("embedding", "one_hot"):
        size = len(args[1]) if name == "embedding" else [*args, *kwargs.values(), -1][1]
        size = int(args[0].max()) + 1 if size < 0 else size
        return {id(args[0]): size}, lambda chance, _: chance[..., None]
    table = args[0]
    dim = next((x for x in (kwargs.get("dim"), *args[1:3]) if isinstance(x, int)), None)
    sizes = {
        key: table.numel() if dim is None else table.shape[dim]
        for key in indices
        if key != id(table)
    }
    if name in ("index_select", "index_add") and dim is not None:
        trailing = (1,) * (table.ndim - 1 - dim % table.ndim)
        return sizes, lambda chance, _: chance.reshape(-1, *trailing)
    return sizes, lambda chance, _: chance


def _subscript(table: Tensor, subscript: tuple[Any, ...]) -> tuple[dict[int, int], _Align]:
    """By torch's rule: the index arrays' axes stay in place if they are adjacent, or go first."""
    named = sum(item is not None and item is not ... for item in subscript)
    sizes, axis, layout, rank = {}, 0, "", 0
    for item in subscript:
        if item is ...:
            axis, layout = axis + table.ndim - named, layout + "s" * (table.ndim - named)
        elif item is None or isinstance(item, slice):
            axis, layout = axis + (item is not None), layout + "s"
        else:
            array = torch.as_tensor(item)
            if array.dtype == torch.bool:
                raise NoRuleError
            sizes[id(item)], axis = table.shape[axis], axis + 1
            layout, rank = layout + "a" * (array.ndim > 0), max(rank, array.ndim)
    before = layout.index("a") if "a" in layout and "s" not in layout.strip("s") else 0

    def align(chance: Tensor, result: Tensor) -> Tensor:
        return chance.reshape(chance.shape + (1,) * (result.ndim - before - rank))

    return sizes, align
