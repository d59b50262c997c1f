"""Checking, on the states of a finished solve, what the tests before the solve left open.

Before a solve, the model is tested for jumps at a limited number of trial states. That can miss a
jump in three ways, which a :class:`Watch` records:

- A *switch*, a comparison or similar operation in the model's code, showed no jump at the trial
  states, but may cause one elsewhere.
- Code that could not be analysed was searched numerically, but only within a box.
- A switch was skipped because it depends only on *modes*, the coordinates that seemed to have
  neither drift nor noise, so that only events change them.

After the solve, :meth:`Watch.check` looks for all three cases in a sample of the solve's states. If
it finds one, the caller treats the model again and repeats the solve, or warns the user.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._switching import SwitchingFunction, crossing_direction
from .declared import Declared
from .geometry import project, switch_values
from .jump import JumpPoint, numbers
from .limits import DISTANCES, Limits, straddle
from .modes import moving_coordinates
from .probes import Probes, Visits

_MOST_TIMES = 8
"""A switch is tested at no more than this many of the times at which paths cross it."""


class Surprise(NamedTuple):
    """What a solve has shown that the trials had not. ``bool()`` is False if nothing is new.

    Attributes:
        visits: The sample of the solve's states that was checked.
        witnesses: Points on watched switches, near the paths, at which the model jumps.
        outside: A state of the solve that lies outside the box that was searched, or None.
        mode_moves: Whether a supposed mode has a drift or a noise at the solve's states.
    """

    visits: Visits
    witnesses: tuple[JumpPoint, ...] = ()
    outside: np.ndarray | None = None
    mode_moves: bool = False

    def __bool__(self) -> bool:
        return bool(self.witnesses) or self.outside is not None or self.mode_moves


@dataclass(frozen=True)
class Watch:
    """What remains to be checked on the states of the solve. ``bool()`` is False if nothing does.

    Attributes:
        region: If part of the model was searched numerically, the low and high corners, each (d,),
            of the box that was searched.
        switches: The switches at which the trials saw no jump, although the code allows one.
        modes: Whether any switches were skipped because they depend only on modes.
    """

    region: tuple[np.ndarray, np.ndarray] | None = None
    switches: Declared | None = None
    modes: bool = False

    def __bool__(self) -> bool:
        return self.region is not None or self.switches is not None or self.modes

    def check(self, visits: Visits, probes: Probes) -> Surprise:
        """Return what the solve's states ``visits`` show. ``probes`` calls the model."""
        outside = None
        witnesses: list[JumpPoint] = []
        if self.region is not None:
            beyond = ((visits.states < self.region[0]) | (visits.states > self.region[1])).any(-1)
            outside = visits.states[beyond][0] if beyond.any() else None
        if self.switches is not None:
            probes = replace(probes, budget=probes.budget.renewed())

            def collect_witnesses() -> None:
                for switch in self._candidates(visits):
                    if witness := _jump_where_crossed(switch, visits, probes):
                        witnesses.append(witness)

            with probes.model.probing():
                probes.budget.attempt(collect_witnesses)
        # `probes.movable` is 0 for the supposed modes.
        mode_moves = (
            self.modes and (moving_coordinates(visits, probes) & (probes.movable == 0)).any()
        )
        return Surprise(visits, tuple(witnesses), outside, bool(mode_moves))

    def described(self, surprise: Surprise) -> str:
        """Return the warning for a solve that cannot be repeated with a better treatment."""
        if surprise.witnesses:
            return (
                f"The model jumps {surprise.witnesses[0]}, where a path went and no trial had. "
                "That jump was not treated. Declare it with jumps=[...], or use this package's "
                "solver, which treats such a jump and solves again."
            )
        assert self.region is not None
        assert surprise.outside is not None
        return (
            f"A path reached y = {numbers(surprise.outside, 4)}, outside the region searched for "
            f"jumps ({numbers(self.region[0], 4)} to {numbers(self.region[1], 4)}). Any jump out "
            "there was not treated. Declare the jumps with jumps=[...], or pass jumps=[] if there "
            "are none."
        )

    def _candidates(self, visits: Visits) -> Iterator[SwitchingFunction]:
        """Yield the watched surfaces, and the watched thresholds within the range of the visits."""
        assert self.switches is not None
        yield from self.switches.switches
        thresholds = self.switches.points
        low, high = visits.box()
        at = to_numpy(thresholds.at)
        for k, axis in np.argwhere(thresholds.axes & ((low <= at) & (at <= high)).any(1)):
            yield thresholds.switch(k, axis)


def _jump_where_crossed(
    switch: SwitchingFunction, visits: Visits, probes: Probes
) -> JumpPoint | None:
    """Return a point near the paths at which the model jumps across the switch, or None.

    The switch lies where its function s is 0. At some of the times when s takes both signs, the
    visited state that is nearest to the switch is tested.
    """
    # The axes are (times, batches, rows, d). There is one whole batch if the model needs that, and
    # otherwise each path is a batch of one row.
    batches = visits.states[:, None] if probes.model.fixed_rows else visits.states[:, :, None]
    s = np.stack(
        [switch_values(switch, t, y, probes) for t, y in zip(visits.times, batches, strict=True)]
    )
    next_s = np.concatenate([s[1:], s[-1:]])
    now_and_next = np.concatenate([s, next_s], 1).reshape(len(s), -1)
    crossings = np.flatnonzero((now_and_next >= 0).any(1) & (now_and_next <= 0).any(1))
    stride = max(1, math.ceil(len(crossings) / _MOST_TIMES))
    for n in crossings[::stride]:
        nearest = np.nan_to_num(abs(s[n]), nan=np.inf).min(-1).argmin()
        if witness := _jump_near(switch, float(visits.times[n]), batches[n, [nearest]], probes):
            return witness
    return None


def _jump_near(
    switch: SwitchingFunction, t: float, state: np.ndarray, probes: Probes
) -> JumpPoint | None:
    """Project ``state`` (1, rows, d) onto the switch, and return that point if the model jumps."""
    point, gradient = project(switch, t, state, probes)
    # Step to each side by a little more than the rounding error of s.
    magnitude = (abs(gradient) * (abs(point) + probes.length)).sum(-1, keepdims=True)
    direction = crossing_direction(gradient, probes.length)
    move = direction * magnitude * tolerances.DIFFERENCE * probes.eps
    sides = straddle(point, np.multiply.outer(DISTANCES, move))
    sides = np.where(np.isfinite(sides), sides, state)  # A failed projection gives NaN.
    limits = Limits.read(probes.moments(t, sides), probes.eps)
    jumps = (limits.finite & ((limits.size != 0) | limits.noise_jumps)).any(-1)
    return JumpPoint(t, point[jumps][0]) if jumps.any() else None
