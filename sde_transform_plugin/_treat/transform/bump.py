"""The *bump*: the change of variables that removes a jump of the drift across a plane or surface.

Let s be the switching function, which is 0 on the jump, and let v be the bump's half-width. The
user's state x follows from the transformed state z by

    x = z + C·ψ(ρ),    ρ = s/v,    ψ(ρ) = ρ·q⁴,    q = max(1 − |ρ|, 0).

The vector C is the amplitude. It is chosen so that the jump of ψ″ at 0 cancels the jump of the
drift in Itô's formula. Thresholds of single coordinates use another map, the ramp (see
``formulas``). Unlike the ramp, the bump is the identity for |s| > v, so it does not move other
jumps that lie there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._arrays import detach, dot, namespace, positive_part, side_of, total
from ..._model import Model
from ..._types import Array
from .formulas import alpha_of, match

BUMP_BEND = 8.0
"""The bump's curvature factor, |ψ″(0±)|."""
BUMP_STRETCH = 3.6
"""The bump's width as a multiple of the ramp's best width. This value is the most accurate."""
VARYING_STRETCH = 2.4
"""Replaces :data:`BUMP_STRETCH` for curved surfaces. Every path within such a bump is costly, so a
narrower bump saves time, at the price of 7% more error."""


def bump(rho: Array) -> tuple[Array, Array, Array, Array]:
    """Return ψ, ψ′ and ψ″ at ρ, and sign(ρ)·q.

    The last value weights the *nudge*: a tiny move away from the jump, which keeps rounding from
    putting the state on the wrong side.
    """
    side = side_of(rho)
    q = positive_part(1.0 - side * rho)
    q2 = q * q
    q3 = q2 * q
    q4 = q2 * q2
    return rho * q4, 5.0 * q4 - 4.0 * q3, side * (12.0 * q2 - 20.0 * q3), side * detach(q)


@dataclass(frozen=True)
class BumpFitter:
    """Computes a bump's width and amplitude from the size of a jump and the noise across it.

    Attributes:
        model: The model, for maps that measure the jump again in each step.
        reach: The wanted width when the noise across the jump is 1.
        room: An upper limit on the width, such as from a neighbouring jump, or None.
        within_reach: Whether the wanted width is an upper limit too. Without that limit, the bump
            of a repelling jump comes out wider.
    """

    model: Model
    reach: float
    room: Array | None
    within_reach: bool

    def bump(
        self, size: Array, variance: Array, gradient: Array, min_distance: Array
    ) -> tuple[Array, Array]:
        """Return the half-width v, (...,), in units of s, and the amplitude C, (..., d).

        ``size`` is the jump μ₊ − μ₋ and ``gradient`` is ∇s, both (..., d). ``variance`` is the
        variance of s per unit of time. Where the noise vanishes or the model is undefined, the
        amplitude is 0. The width is never below ``min_distance``, the rounding error of s.
        """
        xp = namespace(size)
        min_variance = (min_distance / self.reach) ** 2
        usable = (abs(total(size)) < math.inf) & (variance > min_variance)
        size = xp.where(usable[..., None], size, 0.0)
        variance = xp.where(usable, variance, min_variance)
        wanted = self.reach * xp.sqrt(variance)
        room = self.room
        if self.within_reach:
            room = wanted if room is None else xp.minimum(wanted, room)
        # `slope` is the map's derivative across the surface, at the jump.
        width, slope = match(alpha_of(dot(size, gradient), variance), wanted, BUMP_BEND, room)
        amplitude = size * ((width * slope) ** 2 / (-BUMP_BEND * variance))[..., None]
        return xp.maximum(width, min_distance), amplitude
