"""Switching functions, which describe where a model jumps.

A *switching function* s(t, x) is 0 on the surface of a jump, and has opposite signs on its two
sides. :class:`FlatSwitch` is the switching function of a threshold or a plane, and
:class:`CurvedSwitch` that of any other surface. The functions below do geometry with them. States
have the shape (..., rows, d), where rows counts the paths of a batch and d the coordinates.
"""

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
    """The switching function s = normal · x − offset(t) of a threshold or a plane.

    Attributes:
        normal: Shape (rows, d), where rows is the batch size, or 1 if all rows share the plane.
        offset: Shape (rows,), or a function of the time that returns that shape.
        period: If given, the plane repeats with this period in s, and s is wrapped into the
            interval ±period/2.
        skew: The argument ``skew`` of the user's ``Threshold``, if one was declared. It sets the
            probability that a path on the threshold leaves it upwards.
    """

    normal: Array
    offset: Array | Callable[[Time], Array]
    period: Array | None = None
    skew: Skew = None

    @property
    def is_fixed(self) -> bool:
        """Whether the plane stays in one place over time."""
        return not callable(self.offset)

    def offset_at(self, t: Time) -> Array:
        return self.offset(t) if callable(self.offset) else self.offset

    def value(self, t: Time, x: Array) -> Array:
        return wrapped(dot(x, self.normal) - self.offset_at(t), self.period)

    def gradient(self, t: Time, x: Array) -> Array:
        return self.normal


@dataclass(frozen=True)
class CurvedSwitch:
    """The switching function of a curved surface.

    Attributes:
        value: The smooth function s(t, x), for states (..., rows, d).
        step: The step of the finite differences in each coordinate, (d,).
        period, skew: Always None. They exist so that both kinds of switch have these attributes.
    """

    value: Field
    step: Array
    period: None = None
    skew: None = None

    def gradient(self, t: Time, x: Array) -> Array:
        """Return the gradient of s by central differences, in the shape of ``x``.

        Differences work for any function, and torch can differentiate the result again.
        """
        d = x.shape[-1]
        values = self.value(t, star(x, self.step))
        slopes = namespace(x).stack([values[i] - values[d + i] for i in range(d)], -1)
        return slopes / (2 * self.step)


SwitchingFunction: TypeAlias = FlatSwitch | CurvedSwitch


def wrapped(s: Array, period: Array | None) -> Array:
    """Return ``s`` wrapped into the interval ±period/2, or unchanged if there is no period."""
    return s if period is None else s - period * namespace(s).round(s / period)


def star(x: Array, step: Array) -> Array:
    """Return the points for central differences around ``x``, stacked along a new first axis.

    The first d points are x + stepᵢ·eᵢ for the unit vectors eᵢ. The other d are x − stepᵢ·eᵢ.
    """
    axes = identity(x).reshape(-1, *(1,) * (x.ndim - 1), x.shape[-1])
    return x + namespace(x).concatenate([axes, -axes]) * step


def crossing_direction(gradient: Array, length: Array) -> Array:
    """Return the shortest move of the state that raises s by 1, to first order.

    ``gradient`` is the gradient of s. Distances are measured in units of ``length`` (d,), the
    typical scale of each coordinate.
    """
    direction = gradient * (length / length.max()) ** 2
    return direction / floored(dot(direction, gradient))[..., None]


def foot_on(
    switch: SwitchingFunction, t: Time, z: Array, s: Array, direction: Array, limit: Array
) -> tuple[Array, Array]:
    """Project the points ``z`` onto the surface s = 0, by moving along ``direction``.

    Args:
        s: The values of the switching function at ``z``.
        direction: A move that raises s by 1, as from :func:`crossing_direction`.
        limit: The largest multiple of ``direction`` by which a point may move.

    Returns:
        The projected points, called *feet*, and the remaining |s| at each, capped at ``limit``. For
        a plane, the remainder is returned as 0.
    """
    lowest = -limit

    def moved(distance: Array) -> Array:
        return z - direction * distance.clip(lowest, limit)[..., None]

    if not isinstance(switch, CurvedSwitch):
        return moved(s), s * 0
    # After a move by the distance u, the switching function is about s − u + c·u². Its value at
    # u = s gives ratio = c·s, which is regularised near s = 0 and clipped so that a root exists.
    residual = switch.value(t, moved(s))
    ratio = (residual * s / (s * s + (limit * 1e-4) ** 2)).clip(-2.0, 0.2)
    # Move to the root of that parabola, and then take one Newton step with its slope there.
    slope = (1 - 4 * ratio) ** 0.5
    distance = 2 * s / (1 + slope)
    foot = moved(distance + switch.value(t, moved(distance)) / slope)
    return foot, namespace(z).minimum(abs(switch.value(t, foot)), limit)


def clearance(gradient: Array, x: Array, floor: Real) -> Array:
    """Return the smallest |s| at which a point ``x`` is safely on one side of the surface.

    Closer to the surface, rounding could make the comparison in the user's code choose the other
    side. ``gradient`` is the gradient of s, and ``floor`` is added as a minimum.
    """
    return tolerances.COMPARISON * epsilon(x) * total(abs(detach(gradient) * detach(x))) + floor


def are_parallel(one: FlatSwitch, other: FlatSwitch) -> bool:
    """Return whether the two planes are parallel in every row of the batch."""
    a, b = to_numpy(one.normal), to_numpy(other.normal)
    return bool((dot(a, b) ** 2 > (1 - tolerances.PARALLEL) * dot(a, a) * dot(b, b)).all())


def lies_along(vectors: Array, plane: FlatSwitch, tolerance: float) -> bool:
    """Return whether all vectors (rows, d) are parallel to the plane, to a relative tolerance."""
    terms = to_numpy(vectors) * to_numpy(plane.normal)
    return bool((abs(terms.sum(-1)) <= tolerance * abs(terms).sum(-1)).all())
