"""Visiting the arrays and functions inside nested maps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from ._arrays import Array
from ._model import Model


def rebuilt(value: Any, function: Callable[[Any], Any], **overrides: Any) -> Any:
    """A copy of nested dataclasses and tuples, with ``function`` applied to all that they hold.

    A :class:`Model` goes to ``function`` whole. Fields named in ``overrides`` get those values.
    """
    if is_dataclass(value) and not isinstance(value, (Model, type)):
        parts = {
            name: overrides[name]
            if name in overrides
            else rebuilt(getattr(value, name), function, **overrides)
            for name in (field.name for field in fields(value))
        }
        return replace(value, **parts)
    if isinstance(value, tuple):
        items = [rebuilt(item, function, **overrides) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return function(value)


def arrays_in(value: Any) -> list[Array]:
    found: list[Any] = []
    rebuilt(value, found.append)
    return [each for each in found if hasattr(each, "ndim")]
