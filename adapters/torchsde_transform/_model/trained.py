"""Finding, naming and replacing the trained tensors in the arguments of a call.

A tensor is *trained* if it requires a gradient. It may belong to the model, or to another argument
such as a declared jump, an event or a payoff function. ``expectation`` and ``gradcheck`` report
gradients under the names of these tensors. For finite differences, they also need copies of the
arguments in which a tensor has a slightly different value.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from sde_transform_plugin import Event, Plane, PoissonEvent, Surface, Threshold

from .state import ModelCopier, is_module

Arguments = TypeVar("Arguments")


class _ArgumentCopier(ModelCopier):
    """A copier that also copies declared jumps and events, and lists the trained tensors it meets.

    Unlike its base class, it leaves Python modules and NumPy's ``default_rng`` shared, so that all
    the copies can use the same compiled trace. That is safe because the copies take the place of
    the user's own objects, and are themselves copied before any trial call.
    """

    def __init__(self, stand_ins: Mapping[int, Tensor] | None = None) -> None:
        super().__init__(stand_ins)
        self.trained: list[Tensor] = []

    def __call__(self, value: Arguments) -> Arguments:
        shared = inspect.ismodule(value) or value is np.random.default_rng
        return value if shared else super().__call__(value)

    def globals_for(self, shared: dict[str, object]) -> dict[str, object]:
        return dict(shared)

    def special(self, value: Any) -> Any:
        if isinstance(value, (Threshold, Plane, Surface, Event, PoissonEvent)):
            copies = {field.name: self(getattr(value, field.name)) for field in fields(value)}
            return replace(value, **copies)
        candidates = value.parameters() if isinstance(value, torch.jit.ScriptModule) else [value]
        self.trained += [
            item for item in candidates if isinstance(item, Tensor) and item.requires_grad
        ]
        return super().special(value)


def trained_in(arguments: object) -> list[Tensor]:
    """Return the trained tensors in ``arguments`` that :func:`with_values` can replace.

    They need not be leaves of the autograd graph.
    """
    copier = _ArgumentCopier()
    copier(arguments)
    return copier.trained


def with_values(arguments: Arguments, values: Mapping[int, Tensor]) -> Arguments:
    """Return a copy of ``arguments`` in which each tensor whose id is in ``values`` is replaced."""
    return _ArgumentCopier(values)(arguments)


def names_of(holders: Mapping[str, object], others: list[Tensor]) -> dict[str, Tensor]:
    """Return the trained tensors in ``holders`` and ``others`` by name, listing each only once.

    ``holders`` maps the name of each argument that may contain tensors to its value. The model has
    the empty name, so its tensors get names such as "net.weight". A tensor that occurs only in
    ``others`` is called "unnamed.0", "unnamed.1" and so on.
    """
    named: dict[int, tuple[str, Tensor]] = {}
    for name, holder in holders.items():
        for full_name, tensor in _tensors_of(holder, name):
            named.setdefault(id(tensor), (full_name, tensor))
    remaining = {id(tensor): tensor for tensor in others if id(tensor) not in named}
    unnamed = {f"unnamed.{n}": tensor for n, tensor in enumerate(remaining.values())}
    return dict(named.values()) | unnamed


def _tensors_of(value: object, name: str, depth: int = 3) -> Iterator[tuple[str, Tensor]]:
    """Yield (dotted name, tensor) for the trained tensors up to ``depth`` levels inside ``value``.

    A tensor that a function captures, or reads as a global, is named after that variable.
    """
    parts: Mapping[Any, object] = {}
    if isinstance(value, Tensor):
        if value.requires_grad:
            yield name, value
    elif is_module(value):
        instance_attributes = {
            key: item for key, item in vars(value).items() if not key.startswith("_")
        }
        class_tensors = {
            key: item for key, item in vars(type(value)).items() if isinstance(item, Tensor)
        }
        parts = (
            dict(cast(nn.Module, value).named_parameters()) | class_tensors | instance_attributes
        )
    elif isinstance(value, (list, tuple, dict)):
        parts = value if isinstance(value, dict) else dict(enumerate(value))
    elif inspect.isfunction(value) or inspect.ismethod(value):
        with contextlib.suppress(TypeError, ValueError):
            variables = inspect.getclosurevars(value)
            parts = {**variables.globals, **variables.nonlocals}
            name = ""
    elif is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif not (inspect.ismodule(value) or isinstance(value, type)):
        parts = getattr(value, "__dict__", {})
    if depth == 0:
        return
    for key, part in parts.items():
        yield from _tensors_of(part, f"{name}.{key}".lstrip("."), depth - 1)
