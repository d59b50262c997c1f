"""Keeping a model's state, and the global random state, as they were."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from sde_transform_plugin._quiet import global_generators_kept, put_back


def attributes(sde: Any) -> Iterator[tuple[Any, str, Any]]:
    """Each holder, name and value, buffers and parameters included."""
    for holder in _holders(sde):
        space = getattr(holder, "__dict__", {})
        for part in (space, space.get("_buffers", {}), space.get("_parameters", {})):
            yield from ((holder, name, value) for name, value in part.items())


def _holders(sde: Any) -> list[Any]:
    """The model and its submodules."""
    if isinstance(sde, torch.nn.Module):
        return list(sde.modules())
    parts = [
        part for part in getattr(sde, "__dict__", {}).values() if isinstance(part, torch.nn.Module)
    ]
    return [sde, *(module for part in parts for module in part.modules())]


@contextlib.contextmanager
def traceless(sde: Any, device: torch.device, written: set[int]) -> Iterator[None]:
    """Afterwards, the model's attributes and buffers and all global generators are as before.

    The ids of the tensors that had to be put back are added to ``written``.
    """
    spaces = [vars(holder) for holder in _holders(sde) if hasattr(holder, "__dict__")]
    spaces += [space["_buffers"] for space in spaces if isinstance(space.get("_buffers"), dict)]
    saved = [(space, dict(space)) for space in spaces]
    values = [value for space in spaces for value in space.values()]
    lists = [(value, list(value)) for value in values if type(value) is list]
    # A counter or a running mean is small; a data set is not, and is not written to either.
    small = [value for value in values if torch.is_tensor(value) and value.numel() <= 2**16]
    tensors = [(value, value.clone()) for value in small if not value.requires_grad]
    devices = [] if device.type == "cpu" else [device]
    try:
        with (
            global_generators_kept(),
            torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"),
        ):
            yield
    finally:
        for space, before in saved:
            put_back(space, before)
        for items, content in lists:
            items[:] = content
        for tensor, old in tensors:
            if not torch.equal(tensor, old):
                tensor.data.copy_(old)
                written.add(id(tensor))
