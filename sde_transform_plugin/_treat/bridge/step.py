"""Euler's step, with each jump of the drift replaced by its average over the step.

Near a jump the drift is μ̄ + (J/2)·sign(s), where μ̄ is the mean of its two sides, J is the size of
the jump and s is the signed distance from it. Euler's method uses sign(s) at the start of the step.
The *bridge* corrects Euler's move so that it uses m, the mean of sign(s) over the step given the
step's noise.

The jumps are divided into groups (see ``groups``), and all jumps of a group are averaged at once.
States and moves are (paths, d). Signs are (paths, K) for a group of K jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._arrays import clipped, total
from ..._model import Coefficients, Field
from ..._types import Array, Real, Time
from .formulas import mean_sign, rough_sign
from .groups import Crossing, Euler, Group, ThresholdGroup


class Averaged(NamedTuple):
    """The result of averaging the jumps over a step.

    Attributes:
        move: The corrected change of the state.
        correction: Takes a scalar function of time and state that jumps where the drift does.
            Returns what must be added to its value at the start of the step to account for the time
            spent on the other side of each jump.
    """

    move: Array
    correction: Callable[[Field], Real]


@dataclass(frozen=True)
class Bridge:
    """Corrects Euler's steps for all the jumps of a drift.

    Attributes:
        sweeps: The number of passes over the groups. One group's jump can push a path across
            another's, so each group computes its mean signs from the latest signs of the others.
    """

    groups: tuple[Group, ...]
    sweeps: int

    @property
    def moves(self) -> bool:
        """Whether any jump depends on time."""
        return any(group.moves for group in self.groups)

    def expand(self, t: Time, z: Array) -> tuple[Array, Callable[[Euler], Averaged]]:
        """Return the state at which to call the model, and a function that corrects Euler's step.

        That state is ``z``, moved just far enough from the jumps that rounding cannot put it on
        the wrong side of one.
        """
        x = z
        crossing_functions = []
        for group in self.groups:
            x, crossing_of = group.locate(t, z, x)
            crossing_functions.append(crossing_of)

        def average(step: Euler) -> Averaged:
            crossings = [crossing_of(step) for crossing_of in crossing_functions]
            return self._averaged(step.move, crossings)

        return x, average

    def drift_at_zero_increment(self, model: Coefficients, t: Time, z: Array, h: float) -> Array:
        """Return the averaged drift of a step with ΔW = 0, which is continuous in z."""
        x, average = self.expand(t, z)
        mu, sigma = model(t, x)
        return average(Euler(t, h, x, sigma, 0 * mu, mu * h, h)).move / h

    def _averaged(self, move: Array, crossings: list[Crossing]) -> Averaged:
        """Replace the starting signs in Euler's ``move`` by the mean signs, one group at a time."""
        signs = [crossing.side for crossing in crossings]
        euler_move = move
        # Start all later groups from a continuous guess. Otherwise the first group's result would
        # be discontinuous where their signs change.
        for n, crossing in list(enumerate(crossings))[1:]:
            signs[n] = self._first_guess(n, euler_move, crossings)
            move = move + crossing.along(signs[n] - crossing.side)
        for _ in range(self.sweeps):
            for n, (crossing, group) in enumerate(zip(crossings, self.groups, strict=True)):
                move_without_jump = move - crossing.along(signs[n])
                u = crossing.across(move_without_jump)  # the change of s that this move causes
                signs[n] = mean_sign(
                    crossing.s, u, crossing.kick, crossing.scales, group.degenerate, group.noiseless
                )
                move = move_without_jump + crossing.along(signs[n])

        def correction(function: Field) -> Real:
            pairs = zip(crossings, signs, strict=True)
            return 0.5 * sum(
                total(crossing.jump_of(function) * (m - crossing.side)) for crossing, m in pairs
            )

        return Averaged(move, correction)

    def _first_guess(self, n: int, move: Array, crossings: list[Crossing]) -> Array:
        """Return a first guess at the mean signs of group ``n``.

        Thresholds form several groups only if some lie close together. If there are no other jumps,
        the guess for a threshold takes the neighbouring jumps as they act on a path that lies on
        it. Without this, a threshold might hold a path although its neighbours pull the path away.
        """
        crossing = crossings[n]
        only_thresholds = all(isinstance(group, ThresholdGroup) for group in self.groups)
        if len(crossings) < 2 or not only_thresholds:
            return rough_sign(crossing.s, crossing.scales)
        for other in crossings:
            sign_at_threshold = clipped((other.s - crossing.s) / other.scales.noise**0.5, 1.0)
            move = move + other.along(sign_at_threshold - other.side)
        return mean_sign(crossing.s, move, crossing.kick, crossing.scales, degenerate=False)
