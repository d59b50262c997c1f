"""The geometry of a jump: a function s(t, x) that is 0 on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from ._arrays import Array, Time, detach, epsilon, floored, namespace
from ._model import Field, identity


@dataclass(frozen=True)
class FlatLevel:
    """s = normal · x − offset(t), brought into ±period/2 if there is a period.

    ``normal`` is (rows, d) and the offset (rows,), where rows is 1 or the batch size.
    """

    normal: Array
    offset: Array | Callable[[Time], Array]
    period: Array | None = None

    def offset_at(self, t: Time) -> Array:
        return self.offset(t) if callable(self.offset) else self.offset

    def value(self, t: Time, x: Array) -> Array:
        s = (x * self.normal).sum(-1) - self.offset_at(t)
        if self.period is None:
            return s
        return s - self.period * namespace(s).round(s / self.period)

    def gradient(self, t: Time, x: Array) -> Array:
        return self.normal


@dataclass(frozen=True)
class CurvedLevel:
    """Any smooth ``value(t, x)`` on points (..., rows, d). ``length`` (d,) scales differences."""

    value: Field
    length: Array
    period: None = None

    def gradient(self, t: Time, x: Array) -> Array:
        """Central differences: they suit black boxes, and torch can differentiate them in turn."""
        xp, fixed = namespace(x), detach(x)
        step = self.length * (epsilon(x) * (1 + abs(fixed) / self.length)) ** (1 / 3)
        step = (fixed + step) - fixed
        values = self.value(t, star(x, step))
        d = x.shape[-1]
        return xp.moveaxis(values[:d] - values[d:], 0, -1) / (2 * step)


Level: TypeAlias = FlatLevel | CurvedLevel


def star(x: Array, step: Array) -> Array:
    """The 2d points x + stepᵢ·eᵢ, then x − stepᵢ·eᵢ, along a new first axis."""
    axes = identity(x).reshape(-1, *(1,) * (x.ndim - 1), x.shape[-1])
    return x + namespace(x).concatenate([axes, -axes]) * step


def crossing_direction(gradient: Array, length: Array) -> Array:
    """The shortest move that raises s by 1, with coordinates measured in units of ``length``."""
    direction = gradient * (length / length.max()) ** 2
    return direction / floored((direction * gradient).sum(-1))[..., None]


def clearance(gradient: Array, x: Array, floor: Array) -> Array:
    """How far s must be from 0 for the user's own comparison to agree on the side."""
    return detach(8 * epsilon(x) * abs(gradient * x).sum(-1) + floor)
