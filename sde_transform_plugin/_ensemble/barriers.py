"""Planes at which paths end, and what happens at one during a step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import dot, floored, namespace
from .._switching import FlatSwitch, clearance
from .._treat.bridge.formulas import touch_chance
from .._treat.bridge.groups import first_of
from .._treat.scheme import Scheme, StepStart
from .._types import Array, Real, Time


@dataclass(frozen=True)
class Barrier:
    """A plane at which paths end.

    Attributes:
        direction: The move that raises s by 1.
        oblique: Whether rounding makes it impossible to put a point exactly on it.
    """

    switch: FlatSwitch
    direction: Array
    oblique: bool

    def passage(self, t: Time, later: Time, start: Array, end: Array, variance: Array) -> Passage:
        before, after = self.switch.value(t, start), self.switch.value(later, end)
        fraction = abs(before) / floored(abs(before) + abs(after))
        offset = self.switch.offset_at(t)
        offset = offset + fraction * (self.switch.offset_at(later) - offset)
        point = start + fraction[:, None] * (end - start)
        if self.oblique:  # land just beyond it, so that the user's `>=` finds it reached
            beyond = clearance(self.switch.normal, point, 0.0) * namespace(before).sign(before)
            offset = offset - beyond
        along = self.direction * dot(point, self.switch.normal)[:, None]
        point = (point - along) + self.direction * offset[:, None]
        return Passage(before, after, variance, fraction, point)


class Passage(NamedTuple):
    """A step as a barrier sees it: s at its ends, the variance of s over it, and, should the path
    hit, how far through the step and where."""

    before: Array
    after: Array
    variance: Array
    fraction: Array
    point: Array

    def survival(self, bulge: Array | None = None) -> Array:
        """The chance that the Brownian bridge misses the barrier.

        ``bulge`` is how far s lies from the straight line at half time, if that is known.
        """
        if bulge is None:
            return 1 - touch_chance(self.before, self.after, self.variance)
        middle, half = (self.before + self.after) / 2 + bulge, self.variance / 2
        early, late = (
            touch_chance(self.before, middle, half),
            touch_chance(middle, self.after, half),
        )
        return (1 - early) * (1 - late)


def passages(
    barriers: tuple[Barrier, ...], scheme: Scheme, t: Time, h: Real, here: StepStart, z: Array
) -> list[Passage]:
    """The step from ``here`` to ``z``, for each barrier."""
    if not barriers:
        return []
    later = t + first_of(h)
    end, noise = scheme.change.original(later, z), scheme.model.noise_across
    return [
        barrier.passage(t, later, here.x, end, h * noise(here.sigma, barrier.switch.normal))
        for barrier in barriers
    ]
