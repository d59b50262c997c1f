"""Reads the reflecting walls in the argument ``reflect``, and keeps the model's calls inside them.

A model may be undefined beyond its walls, as √y is below 0. So states are clipped to the walls
before the model is called. The reflection of the paths themselves is in ``_treat/effects``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _tolerances as tolerances
from ._arrays import detach, epsilon, like, namespace, needs_grad, to_numpy
from ._types import A, Array, Time

Wall: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None
ReflectArgument: TypeAlias = tuple[Wall, Wall] | None
Result = TypeVar("Result")

_EXAMPLE = "Each is None, a number, or one value a coordinate, as in reflect=(0, None)."


@dataclass(frozen=True)
class Walls:
    """The box ``low`` ≤ x ≤ ``high`` in which the paths are reflected.

    Attributes:
        low, high: The positions of the walls, (d,). A missing lower wall is at
            ``-tolerances.ABSENT``, and a missing upper wall is at ``tolerances.ABSENT``.
        inner: The lower and upper bounds of a box that is smaller by a rounding error. They have no
            gradient. The model is called only in this box, so a comparison such as ``y > 0`` with a
            wall at 0 does not count as a jump.
        axes: The coordinates that have at least one wall.
        sides: Whether any coordinate has a lower wall, and whether any has an upper wall.
    """

    low: Array
    high: Array
    inner: tuple[Array, Array]
    axes: tuple[int, ...]
    sides: tuple[bool, bool]

    def inside(self, x: A) -> A:
        """Return ``x`` clipped to the inner box, where the model may be called."""
        return self._clipped(x, *self.inner)

    def between(self, x: A) -> A:
        """Return ``x`` clipped to the walls, for a state that rounding may have put outside."""
        return self._clipped(x, detach(self.low), detach(self.high))

    def only(self, kept: np.ndarray) -> Walls | None:
        """Return the walls that ``kept`` selects, or None if it selects no wall.

        ``kept`` is a mask (2, d), with one row for the lower walls and one for the upper walls.
        """
        if not kept.any():
            return None
        xp = namespace(self.low)
        keeps_low, keeps_high = (like(side, self.low) > 0 for side in kept)

        def selected(low: Array, high: Array) -> tuple[Array, Array]:
            return (
                xp.where(keeps_low, low, -tolerances.ABSENT),
                xp.where(keeps_high, high, tolerances.ABSENT),
            )

        low, high = selected(self.low, self.high)
        return _walls_with_mask(low, high, selected(*self.inner), kept)

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return the points (..., d), with those outside the inner box mirrored into it."""
        low, high = map(to_numpy, self.inner)
        width = high - low
        one_sided = width > tolerances.UNREACHABLE

        def depth(overshoot: np.ndarray) -> np.ndarray:
            """Return how far inside a wall a point lands that was ``overshoot`` beyond it."""
            # Between two walls, a distant point is mirrored back and forth several times.
            between_two_walls = abs((overshoot + width) % (2 * width) - width)
            return np.where(one_sided, overshoot, between_two_walls)

        from_below = low + depth(low - points)
        from_above = high - depth(points - high)
        return np.where(points < low, from_below, np.where(points > high, from_above, points))

    def _clipped(self, x: A, low: Array, high: Array) -> A:
        """Clip the values of ``x``, but let its gradient pass through unchanged.

        An ordinary clip would lose the gradient of a path on a wall, which is outside ``inner``.
        """
        clipped = detach(x).clip(low if self.sides[0] else None, high if self.sides[1] else None)
        return clipped + (x - detach(x)) if needs_grad(x) else clipped


@dataclass(frozen=True)
class Inside(Generic[Result]):
    """Wraps a function of (t, x) so that x is clipped to just inside the walls first."""

    function: Callable[..., Result]
    walls: Walls

    def __call__(self, t: Time, x: Array) -> Result:
        return self.function(t, self.walls.inside(x))


def read_walls(reflect: object, start: Array) -> Walls | None:
    """Check the argument ``reflect`` and return its walls, or None if there are none.

    ``start`` holds the initial values (batch, d), which must lie between the walls. The walls get
    the library, dtype and device of ``start``.
    """
    if reflect is None:
        return None
    is_sequence = isinstance(reflect, (tuple, list)) or getattr(reflect, "ndim", 0) > 0
    if not is_sequence or len(pair := list(reflect)) != 2:  # type: ignore[call-overload]
        raise TypeError(f"reflect must be a pair (low, high), got {reflect!r}. {_EXAMPLE}")
    low = _read_wall("low", pair[0], -tolerances.ABSENT, start)
    high = _read_wall("high", pair[1], tolerances.ABSENT, start)
    lows, highs, starts = to_numpy(low), to_numpy(high), to_numpy(start)
    if not (lows < highs).all():
        i = int((lows < highs).argmin())
        raise ValueError(
            f"reflect needs low < high, but coordinate {i} has low = {lows[i]:g} and high = "
            f"{highs[i]:g}. Give the lower wall first."
        )
    slack = np.finfo(np.float32).eps * abs(starts)  # a start and its wall may differ in dtype
    if (outside := (starts + slack < lows) | (starts - slack > highs)).any():
        row, i = np.argwhere(outside)[0]
        wall = lows[i] if starts[row, i] < lows[i] else highs[i]
        raise ValueError(
            f"y0 lies outside the walls: coordinate {i} starts at {starts[row, i]:g}, beyond the "
            f"wall at {wall:g}. Start between the walls, or on one."
        )
    exists = abs(np.stack([lows, highs])) < tolerances.UNREACHABLE
    if not exists.any():
        return None

    def margin(wall: np.ndarray) -> np.ndarray:
        return tolerances.COMPARISON * epsilon(start) * abs(wall) + tolerances.NEGLIGIBLE

    inner = like(lows + margin(lows), start), like(highs - margin(highs), start)
    return _walls_with_mask(low, high, inner, exists)


def _walls_with_mask(
    low: Array, high: Array, inner: tuple[Array, Array], exists: np.ndarray
) -> Walls:
    """Build the walls. The mask ``exists`` (2, d) says which lower and upper walls are present."""
    axes = tuple(np.flatnonzero(exists.any(0)).tolist())
    return Walls(low, high, inner, axes, sides=(bool(exists[0].any()), bool(exists[1].any())))


def _read_wall(name: str, wall: object, absent: float, start: Array) -> Array:
    """Return the lower or the upper walls as an array (d,), with ``absent`` in place of None."""
    d, xp = start.shape[1], namespace(start)
    if isinstance(wall, (list, tuple)) or (isinstance(wall, np.ndarray) and wall.dtype == object):
        wall = [absent if position is None else position for position in wall]
    try:
        if isinstance(wall, (str, bytes)):
            raise TypeError
        values = like(absent if wall is None else wall, start)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"reflect's {name} is {wall!r}. {_EXAMPLE}") from None
    if tuple(values.shape) not in ((), (1,), (d,)):
        raise ValueError(
            f"reflect's {name} has shape {tuple(values.shape)}, but the state has {d} "
            f"coordinates. {_EXAMPLE}"
        )
    if np.isnan(to_numpy(values)).any():
        raise ValueError(f"reflect's {name} holds NaN. Use None where there is no wall.")
    return xp.broadcast_to(values.clip(-tolerances.ABSENT, tolerances.ABSENT), (d,))
