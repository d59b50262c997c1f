"""Restoring the graph that a model cuts on its way to a switch.

A mask has no gradient, so people compute one under ``no_grad`` or from ``detach()``. But the place
of the jump still moves with the state and the parameters, and the treatment has to see that.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped, tensors_in
from .operations import DERIVATIVES, ESCAPES

_CUTS = ("detach", "data")


class Twins:
    """For one call of a drift: beside each tensor that was cut off, the same with its graph."""

    def __init__(self) -> None:
        self._records = torch.is_grad_enabled()
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def call(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """The operation's own result."""
        cuts = name in _CUTS or not torch.is_grad_enabled()
        if not (self._records and (cuts or self._twins)) or name in ESCAPES or name in DERIVATIVES:
            return func(*args, **kwargs)
        twins, given = self._of((args, kwargs)), list(tensors_in((args, kwargs)))
        if not (twins or (cuts and any(x.requires_grad for x in given))) or "out" in kwargs:
            return func(*args, **kwargs)
        with torch.enable_grad():
            if writes:
                twins[id(args[0])] = torch.clone(twins.get(id(args[0]), given[0]))
            operands, named = swapped(tuple(args), twins), swapped(dict(kwargs), twins)
            made = operands[0] if name in _CUTS else func(*operands, **named)
        result = func(*args, **kwargs)
        pairs = (args[0], operands[0]) if writes else (result, made)
        for tensor, twin in zip(*map(tensors_in, pairs), strict=True):
            self._twins |= {id(tensor): (tensor, twin)} if twin.requires_grad else {}
        return result

    def reattached(self, args: Arguments) -> Arguments:
        """The same values, with the graphs of their twins."""
        if not self._twins:
            return args
        with torch.enable_grad():
            joined = {
                key: self._twins[key][0] + (twin - twin.detach()).nan_to_num()
                for key, twin in self._of(args).items()
            }
        return swapped(tuple(args), joined)

    def _of(self, values: object) -> dict[int, Tensor]:
        """A tensor that has begun a graph of its own, for a derivative, keeps to that."""
        cut = (id(each) for each in tensors_in(values) if not each.requires_grad)
        return {key: self._twins[key][1] for key in cut if key in self._twins}
