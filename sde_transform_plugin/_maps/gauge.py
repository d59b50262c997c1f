"""Measuring a jump during the solve, and the bump that cancels it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._arrays import Array, Time, dot, namespace, total
from .._model import Model
from .profiles import BUMP_BEND, match


@dataclass(frozen=True)
class Gauge:
    """Turns one-sided values of the model into a bump.

    Attributes:
        reach: The wanted width for unit noise.
        room: The most that the width may be, if anything limits it.
        within_reach: Whether to keep the bump of a repelling jump, too, within the wanted width.
    """

    model: Model
    reach: float
    room: Array | None
    within_reach: bool

    def measure(self, t: Time, foot: Array, apart: Array, gradient: Array) -> tuple[Array, Array]:
        """The jump J between ``foot`` ∓ ``apart``, and the noise S² across it."""
        model = self.model
        mu = model.over(model.drift, t, namespace(foot).stack([foot - apart, foot + apart]))
        sigma = model.over(model.diffusion, t, foot + apart)
        return mu[1] - mu[0], model.noise_across(sigma, gradient)

    def bump(
        self, size: Array, variance: Array, gradient: Array, least: Array
    ) -> tuple[Array, Array]:
        """The width v and the amplitude C.

        Where the noise dies, or the model is undefined, the bump shrinks to nothing: a width of
        ``least`` and no amplitude.
        """
        xp, faint = namespace(size), (least / self.reach) ** 2
        usable = (abs(total(size)) < math.inf) & (variance > faint)
        size, variance = xp.where(usable[..., None], size, 0.0), xp.where(usable, variance, faint)
        wanted = self.reach * xp.sqrt(variance)
        room = self.room
        if self.within_reach:
            room = wanted if room is None else xp.minimum(wanted, room)
        width, slope = match(-dot(size, gradient) / variance, wanted, BUMP_BEND, room)
        amplitude = size * ((width * slope) ** 2 / (-BUMP_BEND * variance))[..., None]
        return xp.maximum(width, least), amplitude
