"""Smooth the reads and writes of a tensor whose indices jump with the state.

An index such as ``floor(y).long()`` jumps as the state changes. Smoothing represents such an index
as ``Outcomes``: a few possible values for each entry, each with a probability. An index cannot be
averaged, so the read or write is done once for each possible value, and the results are averaged.

Throughout, ``name``, ``func``, ``args`` and ``kwargs`` describe the torch call, and ``indices``
maps the id of each such index tensor to its outcomes. ``NoRuleError`` is raised for unsupported
calls.
"""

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
"""Reshapes an index's probabilities (first argument) to broadcast against a result (second)."""


def read(
    name: str, func: Function, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> Outcomes:
    """Return the outcomes of a look-up in a table, such as ``table[index]`` or ``gather``."""
    sizes, align = _sizes_and_alignment(name, args, kwargs, indices)
    if name == "one_hot":
        args, kwargs = (args[0], sizes[id(args[0])]), {}
    valid_indices = _in_range(indices, sizes, allow_negative=name == "getitem")
    return over_outcomes(func, args, kwargs, valid_indices, align)


def write(
    name: str, func: Function, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> Outcomes | Tensor:
    """Return the target tensor after a write through a single index that has several outcomes.

    ``func`` must return a new tensor and leave its target unchanged. The result is the mean for an
    operation that adds to the target, and the outcomes for one that overwrites it.
    """
    sizes, align = _sizes_and_alignment(name, args, kwargs, indices)
    if len(indices) != 1 or "reduce" in kwargs:
        raise NoRuleError
    ((index_id, index),) = _in_range(indices, sizes, allow_negative=name == "setitem").items()
    target = args[0]
    source = list(kwargs.values())[-1] if kwargs else args[-1]

    def write_at(target: Tensor, positions: Tensor, values: Any) -> Tensor:
        """Repeat the call, with ``positions`` as the index and ``values`` as the source."""
        if not kwargs:
            return func(target, *swapped(tuple(args[1:-1]), {index_id: positions}), values)
        keywords = dict(kwargs)
        if values is not source:
            # `scatter` takes a number as `value`, but a tensor as `src`.
            keywords = {"src" if word == "value" else word: item for word, item in kwargs.items()}
        keywords = swapped(keywords, {index_id: positions, id(source): values})
        return func(target, *swapped(tuple(args[1:]), {index_id: positions}), **keywords)

    if name in ("scatter_add", "index_add"):
        if not target.is_floating_point():
            raise NoRuleError
        for positions, probability in zip(index.values, index.all_probabilities(), strict=True):
            target = write_at(
                target, positions, source * align(probability, source).to(source.dtype)
            )
        return target
    if len(index.values) != 2:
        raise NoRuleError
    # The result needs the alternative's probability at each entry that either outcome writes to.
    # Repeating both writes on zeros, with that probability as the source, puts it there.
    probability = index.probabilities[0].expand(index.values[0].shape)
    if name == "setitem":
        probability = align(probability, target[args[1]])
    written_probabilities = [
        write_at(probability.new_zeros(target.shape), positions, probability)
        for positions in index.values
    ]
    results = [write_at(target, positions, source) for positions in index.values]
    return Outcomes(results, [torch.maximum(*written_probabilities)])


def set_items(target: Tensor, index: Any, values: Any) -> Tensor:
    """Return a copy of ``target`` to which ``target[index] = values`` has been applied."""
    result = target.clone()
    result[index] = values
    return result


def _in_range(
    indices: dict[int, Outcomes], sizes: dict[int, int], allow_negative: bool
) -> dict[int, Outcomes]:
    """Replace each outcome that is out of range by the index's value without smoothing.

    The model would fail beyond the end of its table, so there is no jump to smooth there.
    """
    if not indices.keys() <= sizes.keys():
        raise NoRuleError

    def restricted(index: Outcomes, size: int) -> Outcomes:
        actual, *alternatives = index.values
        lowest = -size if allow_negative else 0
        values = [
            torch.where(value == value.clamp(lowest, size - 1), value, actual)
            for value in alternatives
        ]
        return Outcomes([actual, *values], index.probabilities)

    return {key: restricted(index, sizes[key]) for key, index in indices.items()}


def _sizes_and_alignment(
    name: str, args: Arguments, kwargs: Keywords, indices: dict[int, Outcomes]
) -> tuple[dict[int, int], _Align]:
    """Return the length of the axis that each index addresses, by id, and the call's ``_Align``."""
    if name in ("getitem", "setitem"):
        return _subscript_sizes_and_alignment(
            args[0], args[1] if isinstance(args[1], tuple) else (args[1],)
        )
    if name in ("embedding", "one_hot"):
        # The second argument of one_hot is the number of classes; its default, −1, infers that.
        size = len(args[1]) if name == "embedding" else [*args, *kwargs.values(), -1][1]
        if size < 0:
            size = int(args[0].max()) + 1
        return {id(args[0]): size}, lambda probability, _: probability[..., None]
    table = args[0]
    dim = next(
        (argument for argument in (kwargs.get("dim"), *args[1:3]) if isinstance(argument, int)),
        None,
    )
    sizes = {
        key: table.numel() if dim is None else table.shape[dim]
        for key in indices
        if key != id(table)
    }
    if name in ("index_select", "index_add") and dim is not None:
        trailing = (1,) * (table.ndim - 1 - dim % table.ndim)
        return sizes, lambda probability, _: probability.reshape(-1, *trailing)
    return sizes, lambda probability, _: probability


def _subscript_sizes_and_alignment(
    table: Tensor, subscript: tuple[Any, ...]
) -> tuple[dict[int, int], _Align]:
    """Return the axis lengths and the ``_Align`` for ``table[subscript]``.

    In torch, the axes of the index arrays stay in place in the result if the arrays are adjacent in
    the subscript, and otherwise move to the front.
    """
    explicit_axes = sum(item is not None and item is not ... for item in subscript)
    sizes = {}
    axis = 0  # The next axis of the table.
    pattern = ""  # Has "s" for each sliced or new axis, and "a" for each index array.
    index_ndim = 0
    for item in subscript:
        if item is ...:
            axis += table.ndim - explicit_axes
            pattern += "s" * (table.ndim - explicit_axes)
        elif item is None:
            pattern += "s"
        elif isinstance(item, slice):
            axis += 1
            pattern += "s"
        else:
            array = torch.as_tensor(item)
            if array.dtype == torch.bool:
                raise NoRuleError
            sizes[id(item)] = table.shape[axis]
            axis += 1
            if array.ndim > 0:
                pattern += "a"
            index_ndim = max(index_ndim, array.ndim)
    arrays_are_adjacent = "a" in pattern and "s" not in pattern.strip("s")
    leading_axes = pattern.index("a") if arrays_are_adjacent else 0

    def align(probability: Tensor, result: Tensor) -> Tensor:
        return probability.reshape(
            probability.shape + (1,) * (result.ndim - leading_axes - index_ndim)
        )

    return sizes, align
