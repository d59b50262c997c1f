"""The two step-matched profiles, and the width and gain that make one cancel a jump.

With u the distance from the jump and q = max(1 − |u|/v, 0):

    ramp   h = z + sign(u)·k·v·(1 − q³)/3     a shift beyond v
    bump   h = z + k·u·q⁴                     the identity beyond v

Both have h′ = 1 + k at the jump and h″ = ∓ bend·k/v on its two sides.
"""

from __future__ import annotations

from typing import NamedTuple

from .._arrays import Array, detach, namespace, positive_part, side_of

RAMP_BEND = 2.0
BUMP_BEND = 8.0
BUMP_STRETCH = 3.6
"""The bump is most accurate at this multiple of the ramp's best width."""
VARYING_STRETCH = 2.4
"""Where each path in the band is costly, a narrower one saves time for 7% more error."""


class Ramp(NamedTuple):
    """One ramp, with the products that a step needs made beforehand."""

    centre: Array  # ζ, where h(ζ) = ξ
    shift: Array  # ξ − ζ, the sum of the other ramps' shifts
    inverse_width: Array  # 1/v
    gain: Array  # k
    lift: Array  # k·v/3
    bend: Array  # −2k/v
    nudged_lift: Array  # lift − δ, which keeps h(z) at least δ from ξ, on the side of z


def ramp(z: Array, piece: Ramp, nudged: bool) -> tuple[Array, Array, Array]:
    """h, h′ and h″ at ``z``."""
    centre, shift, inverse_width, gain, lift, bend, nudged_lift = piece
    u = z - centre
    side = side_of(u)
    q = positive_part(1.0 - side * u * inverse_width)
    signed_q = side * q
    q2 = q * q
    x = z + (shift + side * lift - (nudged_lift if nudged else lift) * q2 * signed_q)
    return x, 1.0 + gain * q2, bend * signed_q


def bump(rho: Array) -> tuple[Array, Array, Array, Array]:
    """ψ = ρ·q⁴ with ψ′ and ψ″ at ρ = u/v, and sign(ρ)·q, the direction of the nudge."""
    side = side_of(rho)
    q = positive_part(1.0 - side * rho)
    q2 = q * q
    q3 = q2 * q
    q4 = q2 * q2
    return rho * q4, 5.0 * q4 - 4.0 * q3, side * (12.0 * q2 - 20.0 * q3), side * detach(q)


def match(alpha: Array, wanted: Array, bend: float, room: Array | None) -> tuple[Array, Array]:
    """The half-width v, and the slope 1 + k at the jump, that cancel α = (μ₋ − μ₊)/σ².

    The jump cancels when k = α·w/bend with w = v·(1 + k)². So w is the ``wanted`` width, cut to
    keep |k| ≤ 1/2. Where v then exceeds ``room``, it is cut too and k follows from the quadratic.
    """
    xp = namespace(alpha)
    w = wanted / (2 / bend * abs(alpha) * wanted).clip(1.0, None)
    width = w / (1 + alpha * w / bend) ** 2
    if room is not None:
        width = xp.minimum(width, room)
    return width, 2 / (1 + xp.sqrt(1 - 4 / bend * alpha * width))
