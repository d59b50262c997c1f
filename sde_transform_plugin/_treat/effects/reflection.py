"""The effect of ``reflect=``, which keeps paths between walls.

A path can cross a wall within a step even if both ends of the step are inside. So the step samples
how far the path dips towards the wall, from an exponential draw, and pushes the path back by the
distance that it went beyond the wall. A wall at which the noise vanishes is handled differently
(see ``vanishing``). Arrays are (paths, d), and v is each coordinate's variance over the step.
An *effect* acts within a step, in addition to Euler's move. ``step.Effect`` documents its methods.
x is the user's state, and z is the state that the solver integrates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ..._arrays import namespace, positive_part
from ..._model import identity, variances
from ..._types import Array, Time
from ..._walls import Walls
from ..bridge.formulas import depth
from .step import Effect, Memory, Needs, Step
from .vanishing import distance_after_step


@dataclass(frozen=True)
class Reflection(Effect):
    """Reflects paths at the lower and upper walls of their coordinates.

    Attributes:
        walls: All walls.
        ordinary, vanishing: The walls at which the noise does not vanish, and those at which it
            does. Each is None if there is no such wall.
        masks: For these two kinds, an array (d,) that is 1 for the coordinates with such a wall, or
            None if all have one. The mask lets the compiler drop the work for the other
            coordinates.
        counts: Whether to add up the pushes in the memory "pushed", (paths, 2·d). The lower walls
            come first.
    """

    walls: Walls
    ordinary: Walls | None
    vanishing: Walls | None
    masks: tuple[Array | None, Array | None]
    counts: bool = False

    def needs(self) -> Needs:
        return Needs(axes=() if self.ordinary is None else self.ordinary.axes)

    def start(self, t: Time, x: Array) -> Memory:
        xp = namespace(x)
        return {"pushed": xp.concatenate([xp.zeros_like(x)] * 2, -1)} if self.counts else {}

    def locate(self, t: Time, z: Array, x: Array) -> Array:
        return self.walls.inside(x)

    def act(self, step: Step) -> None:
        euler = step.motion.euler
        variance = variances(euler.sigma) * euler.h
        if self.vanishing is not None:
            self._step_near_vanishing_noise(step, self.vanishing, variance)
        if self.ordinary is not None:
            up, down = self._pushes(self.ordinary, step, variance)
            if down is None:
                push = up
            elif up is None:
                push = -down
            else:
                push = up - down
            step.move = step.move + push
            self._count_pushes(step, up, down)

    def _pushes(self, walls: Walls, step: Step, v: Array) -> tuple[Array | None, Array | None]:
        """Return the upward and the downward pushes, or None for a side that has no walls.

        The nearer wall pushes by as much as the path dips beyond it. The further wall only keeps
        the end of the step inside.
        """
        xp = namespace(v)
        move = step.move
        exponential_draws = step.extremes_by_axis()
        mask = self.masks[0]
        lower_gap, upper_gap = step.z - walls.low, walls.high - step.z
        if not all(walls.sides):
            sign, gap = (1.0, lower_gap) if walls.sides[0] else (-1.0, upper_gap)
            push = _masked(positive_part(depth(sign * move, v, exponential_draws) - gap), mask)
            return (push, None) if walls.sides[0] else (None, push)
        lower_is_nearer = lower_gap < upper_gap
        move_from_wall = xp.where(lower_is_nearer, move, -move)
        push = positive_part(
            depth(move_from_wall, v, exponential_draws)
            - xp.where(lower_is_nearer, lower_gap, upper_gap)
        )
        push_back = positive_part(
            move_from_wall + push - xp.where(lower_is_nearer, upper_gap, lower_gap)
        )
        up, down = (
            xp.where(lower_is_nearer, push, push_back),
            xp.where(lower_is_nearer, push_back, push),
        )
        return _masked(up, mask), _masked(down, mask)

    def _step_near_vanishing_noise(self, step: Step, walls: Walls, v: Array) -> None:
        """Replace the move of the coordinates that have a wall at which the noise vanishes."""
        xp = namespace(v)
        motion, z = step.motion, step.z
        mask = self.masks[1]
        lower_gap, upper_gap = z - walls.low, walls.high - z
        if all(walls.sides):
            lower_is_nearer = lower_gap < upper_gap
        else:
            lower_is_nearer = xp.full_like(z, walls.sides[0]) > 0
        gap, far_gap = (
            xp.where(lower_is_nearer, lower_gap, upper_gap),
            xp.where(lower_is_nearer, upper_gap, lower_gap),
        )
        # The model is called only in `walls.inner`, a box that is smaller by this rounding error.
        rounding = xp.where(
            lower_is_nearer, walls.inner[0] - walls.low, walls.high - walls.inner[1]
        )
        inward = xp.where(lower_is_nearer, xp.ones_like(z), -1.0)
        # Measure the moves away from the nearer wall. The kick is the noise's part, σ·ΔW.
        kick, move = inward * motion.euler.kick, inward * step.move
        drift = move - kick - inward * motion.milstein
        end = distance_after_step(gap, drift, kick, move, v, abs(rounding))
        change = inward * xp.minimum(end - gap, far_gap)
        step.move = change if mask is None else xp.where(mask > 0, change, step.move)
        # Such a wall pushes only where the drift alone would carry the path beyond it.
        push = _masked(positive_part(-(gap + drift)), mask)
        self._count_pushes(
            step, xp.where(lower_is_nearer, push, 0.0), xp.where(lower_is_nearer, 0.0, push)
        )

    def _count_pushes(self, step: Step, up: Array | None, down: Array | None) -> None:
        if self.counts:
            zeros = namespace(step.z).zeros_like(step.z)
            step.count_pushes(zeros if up is None else up, zeros if down is None else down)

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        if (walls := self.ordinary) is not None:
            positions = [
                wall
                for wall, exists in zip((walls.low, walls.high), walls.sides, strict=True)
                if exists
            ]
            for axis in walls.axes:
                for wall in positions:
                    yield axis, None, x[:, axis] - wall[axis], identity(x)[axis : axis + 1]

    def observe(self, x: Array, memory: Memory) -> Array:
        return self.walls.between(x)


def _masked(values: Array, mask: Array | None) -> Array:
    return values if mask is None else values * mask
