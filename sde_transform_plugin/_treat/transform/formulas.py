"""The method of Leobacher and Szölgyenyi (BIT Numerical Mathematics 56, 2016), in their symbols.

Let dX = μ(X) dt + σ(X) dW, where μ jumps at ξ. Take an increasing g with g″(ξ±) = ±α·g′(ξ), and
its inverse h. Then Itô's term cancels the jump, and Z = g(X) has the Lipschitz coefficients

    σ̃ = σ(h)/h′,    μ̃ = (μ(h) − ½·h″·σ̃²)/h′.

Two maps do that: the paper's :func:`spline` g, and a :func:`ramp` h that is matched to the step.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._arrays import namespace, positive_part, side_of
from ..._types import Array, Real


def alpha_of(jump: Array, variance: Array) -> Array:
    """α = (μ₋ − μ₊)/σ², from the ``jump`` μ₊ − μ₋."""
    return -jump / variance


def transformed_noise(sigma: Real, slope: Real) -> Any:
    """σ̃ = σ/h′."""
    return sigma / slope


def transformed_drift(mu: Real, variance: Real, slope: Real, bend: Real) -> Real:
    """μ̃ = (μ − ½·h″·σ̃²)/h′, given the ``variance`` σ̃²."""
    return (mu - 0.5 * bend * variance) / slope


class Spline(NamedTuple):
    """g(x) = x + sign(x − ξ)·α·d²·P(r), with r = |x − ξ|/d.

    P″ is the broken line through (0, 1), (1/2, −1/2), (1, 0), (5/4, −2/3), (7/4, 2/3) and (2, 0),
    and P is 0 from r = 2 on.
    """

    centre: Array  # ξ
    alpha: Array
    left: Array  # d below ξ
    right: Array  # d above ξ
    nudge: Array  # δ, the distance from ξ at which the model is sure of the side


# Each corner of P″ with its change of slope: P = Σ change·(corner − r)₊³/6.
_CORNERS = ((2.0, 8 / 3), (1.75, -16 / 3), (1.25, 16 / 3), (1.0, -11 / 3), (0.5, 4.0))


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


class Ramp(NamedTuple):
    """h(z) = z + sign(u)·k·v·(1 − q³)/3, with u = z − ζ and q = max(1 − |u|/v, 0).

    It is explicit, so a step needs no root, and it is a shift beyond v. The products that a step
    needs are made beforehand.
    """

    centre: Array  # ζ, where h(ζ) = ξ
    shift: Array  # ξ − ζ, the sum of the other ramps' shifts
    inverse_width: Array  # 1/v
    gain: Array  # k
    lift: Array  # k·v/3
    bend: Array  # −2k/v
    nudged_lift: Array  # lift − δ, which keeps h(z) at least δ from ξ, on the side of z


RAMP_BEND = 2.0
"""At the jump, h′ = 1 + k and h″ = ∓ bend·k/v."""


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
