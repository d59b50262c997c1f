"""Holding declared thresholds so that they follow the model through training, moves and copies."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin import Plane, Surface, Threshold

from ._model.state import attributes


@dataclass(frozen=True)
class _Attribute:
    """A tensor that the model may replace: ``.to()`` does so with every buffer."""

    holder: object
    name: str

    def get(self) -> Tensor:
        return getattr(self.holder, self.name)


@dataclass(frozen=True)
class _View:
    """Part of a tensor, such as ``model.thresholds[1]``."""

    base: object
    geometry: tuple[Any, ...]

    def get(self) -> Tensor:
        return _resolved(self.base).as_strided(*self.geometry)


def hold(jumps: object, sde: object) -> object:
    """``jumps`` with references in the place of its tensors."""
    owned = {id(value): _Attribute(holder, name) for holder, name, value in attributes(sde)}

    def reference(tensor: object) -> object:
        if not torch.is_tensor(tensor):
            return tensor
        base = tensor._base
        if id(tensor) not in owned and base is not None and base.is_contiguous():
            geometry = tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
            return _View(reference(base), geometry)
        return owned.get(id(tensor), tensor)

    return _mapped(jumps, reference)


def resolve(held: object) -> Any:
    """The jumps that ``held`` stands for now."""
    return _mapped(held, _resolved)


def loose_tensors(held: object) -> list[Tensor]:
    """The tensors in ``held`` that are not attributes of the model."""
    found = []

    def note(value: object) -> object:
        base = value.base if isinstance(value, _View) else value
        found.extend([base] if torch.is_tensor(base) else [])
        return value

    _mapped(held, note)
    return found


def _resolved(value: object) -> Any:
    return value.get() if isinstance(value, (_Attribute, _View)) else value


def _mapped(value: object, function: Callable[[object], object]) -> Any:
    if isinstance(value, (list, tuple)):
        return [_mapped(item, function) for item in value]
    if isinstance(value, (Threshold, Plane, Surface)):
        changed = copy.copy(value)
        for field in fields(value):
            object.__setattr__(changed, field.name, _mapped(getattr(value, field.name), function))
        return changed
    return function(value)
