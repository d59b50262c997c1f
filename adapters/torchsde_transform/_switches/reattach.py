"""Restore the autograd graph that a model cuts on its way to a comparison or similar switch.

A mask has no gradient, so models often compute one under ``no_grad`` or after ``detach()``. But the
position of the jump still moves with the state and the parameters, and correct gradients need that
dependence. Each tensor that is cut from the graph therefore gets a *twin*: a tensor with the same
values, computed with the graph intact. The model itself never receives a twin.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped, tensors_in
from .operations import DERIVATIVES, ESCAPES

_CUTS = ("detach", "data")


class Twins:
    """Keeps the twins of the detached tensors during one call of a drift."""

    def __init__(self) -> None:
        self._grad_was_enabled = torch.is_grad_enabled()
        # Maps a tensor's id to (tensor, twin). Holding the tensor keeps its id from being reused.
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def call(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """Run the operation ``name`` and return its usual result, computing a twin if needed.

        ``writes`` says whether the operation modifies its first argument in place. Operations that
        hand values to Python or NumPy (``ESCAPES``) or take derivatives get no twin.
        """
        cuts_graph = name in _CUTS or not torch.is_grad_enabled()
        may_need_twin = self._grad_was_enabled and (cuts_graph or self._twins)
        if not may_need_twin or name in ESCAPES or name in DERIVATIVES:
            return func(*args, **kwargs)
        twins = self._twins_in((args, kwargs))
        operands = list(tensors_in((args, kwargs)))
        needs_twin = twins or (cuts_graph and any(tensor.requires_grad for tensor in operands))
        if not needs_twin or "out" in kwargs:
            return func(*args, **kwargs)

        with torch.enable_grad():
            if writes:
                twins[id(args[0])] = torch.clone(twins.get(id(args[0]), operands[0]))
            twin_args, twin_kwargs = swapped(tuple(args), twins), swapped(dict(kwargs), twins)
            twin_result = twin_args[0] if name in _CUTS else func(*twin_args, **twin_kwargs)
        result = func(*args, **kwargs)
        outputs, twin_outputs = (args[0], twin_args[0]) if writes else (result, twin_result)
        for tensor, twin in zip(tensors_in(outputs), tensors_in(twin_outputs), strict=True):
            if twin.requires_grad:
                self._twins[id(tensor)] = tensor, twin
        return result

    def reattached(self, args: Arguments) -> Arguments:
        """Return ``args`` with unchanged values, but with the gradients of their twins."""
        if not self._twins:
            return args
        with torch.enable_grad():
            joined = {
                key: self._twins[key][0] + (twin - twin.detach()).nan_to_num()
                for key, twin in self._twins_in(args).items()
            }
        return swapped(tuple(args), joined)

    def _twins_in(self, values: object) -> dict[int, Tensor]:
        """Return the twins of the tensors in ``values``, keyed by the ids of those tensors.

        A tensor that requires a gradient is left out: the model has started a new graph from it in
        order to take a derivative, and that graph must stay in use.
        """
        detached_ids = (id(tensor) for tensor in tensors_in(values) if not tensor.requires_grad)
        return {key: self._twins[key][1] for key in detached_ids if key in self._twins}
