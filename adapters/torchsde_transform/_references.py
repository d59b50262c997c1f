"""References from declared jumps to the model's tensors.

A user may declare a jump with one of the model's tensors, as in ``jumps=[model.threshold]``. The
wrapper that ``transform`` returns keeps that declaration for a long time, during which the model
may be trained, copied or moved to another device. Moving or copying can replace the tensor. So the
wrapper stores where the tensor is found in the model (:func:`hold`), and looks it up each time it
needs the jumps (:func:`resolve`).
"""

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
    """A reference to the tensor ``holder.name``. The tensor itself may be replaced, as every buffer
    is by ``Module.to``."""

    holder: object
    name: str

    def get(self) -> Tensor:
        return getattr(self.holder, self.name)


@dataclass(frozen=True)
class _View:
    """A reference to part of a tensor, such as ``model.thresholds[1]``.

    Attributes:
        base: The whole tensor, or a reference to it.
        geometry: The view's shape, strides and storage offset, which ``as_strided`` takes.
    """

    base: object
    geometry: tuple[Any, ...]

    def get(self) -> Tensor:
        return _resolved(self.base).as_strided(*self.geometry)


def hold(jumps: object, sde: object) -> object:
    """Return a copy of ``jumps`` with references in place of the model's tensors.

    A view of a contiguous tensor also becomes a reference, whether or not the model holds its base.
    """
    model_attributes = {
        id(value): _Attribute(holder, name) for holder, name, value in attributes(sde)
    }

    def reference(tensor: object) -> object:
        if not torch.is_tensor(tensor):
            return tensor
        base = tensor._base
        if id(tensor) not in model_attributes and base is not None and base.is_contiguous():
            geometry = tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
            return _View(reference(base), geometry)
        return model_attributes.get(id(tensor), tensor)

    return _mapped(jumps, reference)


def resolve(held: object) -> Any:
    """Return the declared jumps, with each reference in ``held`` replaced by its current tensor."""
    return _mapped(held, _resolved)


def loose_tensors(held: object) -> list[Tensor]:
    """Return the tensors in the result of :func:`hold` that are not attributes of the model."""
    tensors = []

    def collect(value: object) -> object:
        base = value.base if isinstance(value, _View) else value
        if torch.is_tensor(base):
            tensors.append(base)
        return value

    _mapped(held, collect)
    return tensors


def _resolved(value: object) -> Any:
    return value.get() if isinstance(value, (_Attribute, _View)) else value


def _mapped(value: object, function: Callable[[object], object]) -> Any:
    """Copy nested lists and declarations, applying ``function`` to each value in them."""
    if isinstance(value, (list, tuple)):
        return [_mapped(item, function) for item in value]
    if isinstance(value, (Threshold, Plane, Surface)):
        declaration = copy.copy(value)
        for field in fields(value):
            object.__setattr__(
                declaration, field.name, _mapped(getattr(value, field.name), function)
            )
        return declaration
    return function(value)
