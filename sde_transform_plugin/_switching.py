"""The geometry of a jump: a function s(t, x) that is 0 on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from . import _tolerances as tolerances
from ._arrays import detach, dot, epsilon, floored, namespace, to_numpy, total
from ._declarations import Skew
from ._model import Field, identity
from ._types import Array, Real, Time


@dataclass(frozen=True)
class FlatSwitch:
    """s = normal · x − offset(t), brought into ±period/2 if there is a period.

    ``normal`` is (rows, d) and the offset (rows,), where rows is 1 or the batch size.
    ``skew`` is a declared threshold's.
    """

    normal: Array
    offset: Array | Callable[[Time], Array]
    period: Array | None = None
    skew: Skew = None

    @property
    def is_fixed(self) -> bool:
        return not callable(self.offset)

    def offset_at(self, t: Time) -> Array:
        return self.offset(t) if callable(self.offset) else self.offset

    def value(self, t: Time, x: Array) -> Array:
        return wrapped(dot(x, self.normal) - self.offset_at(t), self.period)

    def gradient(self, t: Time, x: Array) -> Array:
        return self.normal


@dataclass(frozen=True)
class CurvedSwitch:
    """Any smooth ``value(t, x)`` on points (..., rows, d). ``step`` (d,) is for differences."""

    value: Field
    step: Array
    period: None = None
    skew: None = None

    def gradient(self, t: Time, x: Array) -> Array:
        """Central differences: they suit black boxes, and torch can differentiate them in turn."""
        values, d = self.value(t, star(x, self.step)), x.shape[-1]
        slopes = namespace(x).stack([values[i] - values[d + i] for i in range(d)], -1)
        return slopes / (2 * self.step)


SwitchingFunction: TypeAlias = FlatSwitch | CurvedSwitch


def wrapped(s: Array, period: Array | None) -> Array:
    """``s`` brought into ±period/2."""
    return s if period is None else s - period * namespace(s).round(s / period)


def star(x: Array, step: Array) -> Array:
    """The 2d points x + stepᵢ·eᵢ, then x − stepᵢ·eᵢ, along a new first axis."""
    axes = identity(x).reshape(-1, *(1,) * (x.ndim - 1), x.shape[-1])
    return x + namespace(x).concatenate([axes, -axes]) * step


def crossing_direction(gradient: Array, length: Array) -> Array:
    """The shortest move that raises s by 1, with coordinates measured in units of ``length``."""
    direction = gradient * (length / length.max()) ** 2
    return direction / floored(dot(direction, gradient))[..., None]


def foot_on(
    switch: SwitchingFunction, t: Time, z: Array, s: Array, direction: Array, limit: Array
) -> tuple[Array, Array]:
    """Go to the surface along ``direction``, by at most ``limit``; also return |s| there."""
    lowest = -limit

    def moved(distance: Array) -> Array:
        return z - direction * distance.clip(lowest, limit)[..., None]

    if not isinstance(switch, CurvedSwitch):
        return moved(s), s * 0
    # Fit a parabola to s along the line, go to its root, and correct with its slope there.
    miss = switch.value(t, moved(s))
    ratio = (miss * s / (s * s + (limit * 1e-4) ** 2)).clip(-2.0, 0.2)
    slope = (1 - 4 * ratio) ** 0.5
    distance = 2 * s / (1 + slope)
    foot = moved(distance + switch.value(t, moved(distance)) / slope)
    return foot, namespace(z).minimum(abs(switch.value(t, foot)), limit)


def clearance(gradient: Array, x: Array, floor: Real) -> Array:
    """How far s must be from 0 for the user's own comparison to agree on the side."""
    return tolerances.COMPARISON * epsilon(x) * total(abs(detach(gradient) * detach(x))) + floor


def are_parallel(one: FlatSwitch, other: FlatSwitch) -> bool:
    a, b = to_numpy(one.normal), to_numpy(other.normal)
    return bool((dot(a, b) ** 2 > (1 - tolerances.PARALLEL) * dot(a, a) * dot(b, b)).all())


def lies_along(vectors: Array, plane: FlatSwitch, tolerance: float) -> bool:
    """Whether the vectors (rows, d) have no component across the plane."""
    terms = to_numpy(vectors) * to_numpy(plane.normal)
    return bool((abs(terms.sum(-1)) <= tolerance * abs(terms).sum(-1)).all())
