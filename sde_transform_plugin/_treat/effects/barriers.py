"""Barriers: the places at which paths stop or are reset, and whether and where a path hits one.

A barrier is the set where a switching function s(t, x) is 0. A step consists of *legs*: it has one,
and one more after each reset. Between the ends of a leg the path is a Brownian bridge. If s goes
from a > 0 to b > 0 with the variance v, the path touches the barrier with the probability
exp(−2ab/v). ``stops`` and ``resets`` both use this module.

States are (paths, d), in the user's variables, and other values are (paths,).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import detach, dot, floored, namespace, positive_part, to_numpy
from ..._model import kick, transposed_kick
from ..._switching import FlatSwitch, SwitchingFunction, clearance, crossing_direction
from ..._types import Array, Real, Time
from ..bridge.formulas import touch_probability
from ..bridge.groups import first_of
from .step import Leg, Step

_NEWTON_STEPS = 2
"""The number of Newton steps that project a point onto a curved barrier."""


class Passage(NamedTuple):
    """One leg of a step, described relative to one barrier.

    Attributes:
        before, after: s at the two ends of the leg, signed to be positive on the side where paths
            continue.
        variance: The variance of s over the leg.
        fraction: The estimated time of a hit, if there is one, as a fraction of the leg.
        start, end: The states at the two ends of the leg.
        normal: ∇s at the start.
    """

    before: Array
    after: Array
    variance: Array
    fraction: Array
    start: Array
    end: Array
    normal: Array

    def margin(self, extreme: Array) -> Array:
        """Return a value that is at least 0 exactly if the path hits the barrier.

        ``extreme`` is a standard exponential draw, so a hit has the probability
        exp(−2·before·after/variance) if s is positive at both ends of the leg.
        """
        return extreme * self.variance - 2 * positive_part(self.before) * self.after

    def hit_probability(self, bulge: Array | None = None) -> Array:
        """Return the probability that the path hits the barrier on this leg.

        ``bulge``, if known, is the deviation of s from the straight line at the middle of the leg.
        """
        before = positive_part(self.before)
        if bulge is None:
            return touch_probability(before, self.after, self.variance)
        middle = positive_part((before + self.after) / 2 + bulge)
        half_variance = self.variance / 2
        early = touch_probability(before, middle, half_variance)
        late = touch_probability(middle, self.after, half_variance)
        return 1 - (1 - early) * (1 - late)


@dataclass(frozen=True)
class Barrier:
    """One barrier.

    Attributes:
        switch: The switching function s.
        length: The typical scale of each coordinate, (d,). Distances are measured in these units.
        exact: Whether s is ± one coordinate minus a level, so that a point can be put exactly on
            the barrier.
        on_jump: Whether the drift jumps at the barrier. Hits are then judged by Euler's move
            without the bridge's correction, which averages the drift over both sides of the jump
            and would hold the path back.
        rounded: Whether the level was rounded to float32, while a compiled payoff may compare with
            the unrounded level. A path that ends here must then lie beyond both levels.
    """

    switch: SwitchingFunction
    length: Array
    exact: bool
    on_jump: bool
    rounded: bool = False

    @property
    def moves(self) -> bool:
        """Whether the barrier may depend on time."""
        return not (isinstance(self.switch, FlatSwitch) and self.switch.is_fixed)

    def direction(self) -> np.ndarray | None:
        """Return the normal (d,) if it is the same for all paths, and otherwise None."""
        if not isinstance(self.switch, FlatSwitch):
            return None
        normals = to_numpy(self.switch.normal)
        return normals[0] if (normals == normals[0]).all() else None

    def value(self, step: Step, time: Real, x: Array) -> Array:
        """Return s at a ``time`` after the start of the step, interpolating linearly in time."""
        now = self.switch.value(step.t, x)
        if not self.moves or (isinstance(time, float) and time == 0):
            return now
        later = self.switch.value(step.t + first_of(step.h), x)
        return now + (later - now) * (time / step.duration)

    def passage(self, step: Step, leg: Leg, side: Real) -> Passage:
        """Describe a leg relative to this barrier. Paths continue where s has the sign ``side``."""
        motion = leg.motion
        end_time = step.t + first_of(step.h)
        move = motion.plain if self.on_jump else motion.euler.move
        end = step.original(end_time, motion.z + move)
        before = side * self.value(step, leg.begins, motion.origin)
        after = side * self.switch.value(end_time, end)
        normal = self._normal(step.t, motion.origin)
        across = transposed_kick(motion.sigma, normal)  # σᵀ∇s
        distance = positive_part(before)
        fraction = distance / floored(distance + abs(after))
        variance = dot(across, across) * leg.duration
        return Passage(before, after, variance, fraction, motion.origin, end, normal)

    def arrival(
        self, step: Step, leg: Leg, passage: Passage, hits: Array, side: Real, beyond: bool
    ) -> tuple[Array, Array]:
        """Return the point where paths hit the barrier, and the part of dW used up to that point.

        ``hits`` is the mask of the paths that hit. The straight line between the ends of the leg
        need not reach the barrier. The noise across the barrier then takes the path the rest of the
        way, and also moves the coordinates that are correlated with it. A path that starts beyond
        the barrier stays where it is.

        If ``beyond`` is true, a point that cannot be put exactly on the barrier is put just past
        it, so that the user's own comparison finds that the barrier was reached.
        """
        xp = namespace(hits)
        motion = leg.motion
        fraction = passage.fraction
        on_line = passage.start + fraction[:, None] * (passage.end - passage.start)
        shortfall = 2 * fraction * positive_part(passage.after)  # s at that point of the line
        across = transposed_kick(motion.sigma, passage.normal)
        touches = hits & (shortfall > 0) & (passage.variance > 0)
        # `extra_dW` is the smallest change of dW that removes the shortfall, to first order.
        pull = xp.where(touches, -side * shortfall, 0.0) / xp.where(
            touches, dot(across, across), 1.0
        )
        extra_dW = across * pull[:, None]
        time = leg.begins + fraction * leg.duration
        point = self._projected(
            step, time, on_line + kick(motion.sigma, extra_dW), side * float(beyond)
        )
        point = xp.where((passage.before < 0)[:, None], passage.start, point)
        return point, fraction[:, None] * motion.dW + extra_dW

    def outward(self, t: Time, x: Array) -> Array:
        """Return the shortest move that raises s by 1."""
        return crossing_direction(self._normal(t, x), self.length)

    def _normal(self, t: Time, x: Array) -> Array:
        return self.switch.gradient(t, x)

    def _projected(self, step: Step, time: Array, x: Array, past: Real) -> Array:
        """Return the point of the barrier that is nearest to ``x``.

        If ``past`` is ±1, paths come from the side where s has that sign, and the point is moved
        just past the barrier if rounding requires it. If ``past`` is 0, it stays on the barrier.
        """
        if self.exact:
            normal = self._normal(step.t, x)
            origin = 0 * detach(x)
            place = -self.value(step, time, origin)
            if self.rounded:
                place = place - past * abs(detach(place)) * 2.0**-23  # float32's epsilon
            # The normal is ± a unit vector, so this replaces one coordinate and keeps the others.
            return x * (1 - normal * normal) + place[:, None] * normal
        flat = isinstance(self.switch, FlatSwitch)
        for remaining in reversed(range(1 if flat else _NEWTON_STEPS)):
            s = self.value(step, time, x)
            if not remaining:
                slack = clearance(self._normal(step.t, x), x, 0.0 if flat else abs(s) / 2)
                s = s + past * slack
            x = x - self.outward(step.t, x) * s[:, None]
        return x
