"""The spline g of Leobacher and Szölgyenyi (BIT Numerical Mathematics 56, 2016).

    g(x) = x + sign(x − ξ)·α·d²·P(r),   r = |x − ξ|/d

P″ is the broken line through (0, 1), (1/2, −1/2), (1, 0), (5/4, −2/3), (7/4, 2/3) and (2, 0),
and P is 0 from r = 2 on.
"""

from __future__ import annotations

from typing import NamedTuple

from .._arrays import Array, namespace, positive_part, side_of

# Each corner of P″ with its change of slope: P = Σ change·(corner − r)₊³/6.
_CORNERS = ((2.0, 8 / 3), (1.75, -16 / 3), (1.25, 16 / 3), (1.0, -11 / 3), (0.5, 4.0))


class Spline(NamedTuple):
    """The two halves of g around one jump."""

    centre: Array  # ξ
    alpha: Array
    left: Array  # d below ξ
    right: Array  # d above ξ
    nudge: Array  # δ


def spline(x: Array, side: Array, piece: Spline) -> tuple[Array, Array, Array]:
    """g, g′ and g″ at ``x``, which lies on the given side of the jump."""
    d = 0.5 * ((1.0 + side) * piece.right + (1.0 - side) * piece.left)
    r = side * (x - piece.centre) / d
    p0 = p1 = p2 = 0.0
    for corner, change in _CORNERS:
        past = positive_part(corner - r)
        p2 = p2 + change * past
        p1 = p1 - change / 2 * past * past
        p0 = p0 + change / 6 * past * past * past
    signed = side * piece.alpha
    return x + signed * d * d * p0, 1.0 + piece.alpha * d * p1, signed * p2


def spline_width(alpha: Array, gap: Array, kappa: float) -> Array:
    """The largest d with |g′ − 1| ≤ κ/(1 + κ), up to a quarter of the gap."""
    return gap / 4 / (abs(alpha) * gap * (1 + kappa) / (24 * kappa)).clip(1.0, None)


def nudged(x: Array, z: Array, piece: Spline) -> Array:
    """``x`` = h(z), moved off the jump to the side of ``z`` if rounding could hide that side."""
    u = z - piece.centre
    side = side_of(u)
    near = side * u < 4 * piece.nudge
    if type(u) is float:
        return x + side * piece.nudge * near
    return namespace(x).where(near, x + side * piece.nudge, x)
