"""The drift and the noise on the two sides of a jump, and what they imply for the step size.

If the drift points towards a jump from both sides, paths *stick* to the jump: they stay in a narrow
*band* around it, and leave the band only in rare excursions. A step that is too long for the band
gives wrong probabilities for these excursions, which matters if a *barrier* (a place where paths
stop or are reset) lies nearby. This module estimates the band and the step that resolves it.

The switching function s is 0 on the jump. ``probes`` holds the model and its trial states.
``Jump.attraction`` is the size of the jump divided by the noise, and is positive if the jump
attracts. ``Jump.ratio(dt)`` is |attraction|·√dt/2, which compares the jump's effect in one step
with that of the noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import to_numpy
from .._find.geometry import evaluate, lies_on
from .._find.jump import Jump
from .._find.probes import Probes
from .._switching import SwitchingFunction, crossing_direction
from .transform.residual import sides
from .treated import Treated

_RESOLVING_RATIO = 0.15
"""The largest :meth:`Jump.ratio` at which steps resolve the band."""
_ACCURATE_BANDS = 8.0
"""Steps that just resolve the band give the probability of an excursion to about 10%, for
excursions of up to this many band widths."""
_NEGLIGIBLE_EXPONENT = 7.0
"""Excursions are ignored if fewer than exp(−this) of them are expected during the solve."""
REPELLING_REACH = 10.0
"""A path returns to a repelling jump of size J from the distance s with the probability
exp(−J·s/σ²). Returns are ignored if J·s/σ² exceeds this value."""
_STEP_REACH = 4.0
"""A single step can touch a barrier within this many standard deviations of its noise."""


class Sides(NamedTuple):
    """The drift and the noise of s at the point where a jump was measured.

    Attributes:
        switch: The switching function s.
        direction: The move that raises s by 1, (d,).
        below, above: The drift of s just below and just above the jump.
        variance: The variance of s per unit of time.
    """

    jump: Jump
    switch: SwitchingFunction
    direction: np.ndarray
    below: float
    above: float
    variance: float

    @classmethod
    def of(cls, jump: Jump, probes: Probes) -> Sides:
        switch = jump.switching_function(probes.model.start)
        d = jump.point.shape[-1]
        with probes.model.probing():
            normal = evaluate(switch, jump.t, jump.point[None], probes)[1]
            points = sides(switch, jump.t, jump.point[None], probes)[0, :, 0]
            # One row for each side. It starts with the drift, and ends with the variance of s.
            moments = probes.moments(jump.t, points, normal)[:, 0]
        below, above = (moments[:, :d] @ normal[0, 0]).tolist()
        direction = to_numpy(crossing_direction(normal[0, 0], probes.length))
        return cls(jump, switch, direction, below, above, float(moments[1, -1]))

    @property
    def band(self) -> np.ndarray:
        """The mean distance of a stuck path from the jump: below it, and above it.

        Each side is assumed to pull with at least an eighth of the jump's size. In a system, paths
        may stick elsewhere on the jump even if they do not stick at the measured point.
        """
        pulls = np.maximum([self.below, -self.above], (self.below - self.above) / 8)
        return self.variance / (2 * pulls)

    @property
    def resolving_step(self) -> float:
        """The longest step at which stuck paths have the right distribution within the band."""
        return (2 * _RESOLVING_RATIO / self.jump.attraction) ** 2

    def brings_back(self, s: np.ndarray) -> bool:
        """Return whether noise may bring a path back to a repelling jump from any distance in s."""
        return bool(((self.above - self.below) * abs(s) < REPELLING_REACH * self.variance).any())

    def step_for_barrier(self, barrier: SwitchingFunction, probes: Probes) -> float:
        """Return the longest step that resolves how often stuck paths reach the ``barrier``."""
        t, point = self.jump.t, self.jump.point[None]
        with probes.model.probing():
            if lies_on(barrier, t, point, probes).all():
                return math.inf
            s, normal = (values[0, 0] for values in evaluate(barrier, t, point, probes))
        if not abs(slope := float(normal @ self.direction)) > 0:
            return math.inf
        # The barrier's signed distance from the jump, in units of the jump's switching function.
        gap = -float(s) / slope
        # A stuck path starts a new excursion about once in a time of 1/attraction².
        excursions = max(1.0, (probes.span[1] - probes.span[0]) * self.jump.attraction**2)
        gap_in_bands = abs(gap) / self.band[int(gap > 0)]
        # The step's error is in the exponent of the probability, so it grows with the distance.
        if gap_in_bands < math.log(excursions) + _NEGLIGIBLE_EXPONENT:
            return self.resolving_step * _ACCURATE_BANDS / max(gap_in_bands, 1.0)
        # The barrier is out of reach. It is enough that no single step can touch it.
        return max(self.resolving_step, (gap / _STEP_REACH) ** 2 / self.variance)


def sticky_jumps(treated: Treated, dt: float) -> Iterator[Sides]:
    """Yield the jumps that hold noisy paths in a band far too narrow for a step of ``dt``."""
    probes = treated.probes
    for jump in treated.drift.jumps:
        if 0 < jump.attraction < math.inf and jump.ratio(dt) > 2 * _RESOLVING_RATIO:
            jump_sides = Sides.of(jump, probes)
            # Unless the jump is a fixed point in one dimension, paths may stick elsewhere on it.
            is_fixed_point = len(probes.length) == 1 and not jump.in_time
            pulls_from_both_sides = jump_sides.below > 0 > jump_sides.above
            if jump_sides.variance > 0 and (pulls_from_both_sides or not is_fixed_point):
                yield jump_sides
