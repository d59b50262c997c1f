"""The profile of the maps across surfaces, and fitting it to a jump.

With u the distance from the jump and q = max(1 − |u|/v, 0), the bump is h = z + k·u·q⁴. Unlike the
ramp it is the identity beyond v, so it disturbs no other jump there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._arrays import detach, dot, namespace, positive_part, side_of, total
from ..._model import Model
from ..._types import Array
from .formulas import alpha_of, match

BUMP_BEND = 8.0
BUMP_STRETCH = 3.6
"""The bump is most accurate at this multiple of the ramp's best width."""
VARYING_STRETCH = 2.4
"""Where each path in the band is costly, a narrower one saves time for 7% more error."""


def bump(rho: Array) -> tuple[Array, Array, Array, Array]:
    """ψ = ρ·q⁴ with ψ′ and ψ″ at ρ = u/v, and sign(ρ)·q, the direction of the nudge."""
    side = side_of(rho)
    q = positive_part(1.0 - side * rho)
    q2 = q * q
    q3 = q2 * q
    q4 = q2 * q2
    return rho * q4, 5.0 * q4 - 4.0 * q3, side * (12.0 * q2 - 20.0 * q3), side * detach(q)


@dataclass(frozen=True)
class BumpFitter:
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
        width, slope = match(alpha_of(dot(size, gradient), variance), wanted, BUMP_BEND, room)
        amplitude = size * ((width * slope) ** 2 / (-BUMP_BEND * variance))[..., None]
        return xp.maximum(width, least), amplitude
