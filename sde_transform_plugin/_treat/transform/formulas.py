"""Leobacher and Szölgyenyi's transform (BIT Numerical Mathematics 56, 2016), in their notation.

Let dX = μ(X) dt + σ(X) dW, where μ jumps at ξ from μ₋ to μ₊, and let α = (μ₋ − μ₊)/σ(ξ)². Take an
increasing g with g″(ξ±) = ±α·g′(ξ), and its inverse h. Then the second-order term of Itô's formula
cancels the jump, and Z = g(X) has the Lipschitz coefficients

    σ̃ = σ(h)/h′,    μ̃ = (μ(h) − ½·h″·σ̃²)/h′.

Two such maps are defined here: the paper's :func:`spline`, which gives g, and the :func:`ramp`,
which gives h and whose width is matched to the time step. All functions work elementwise. In the
code, ``slope`` is a map's first derivative and ``bend`` is its second derivative.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._arrays import namespace, positive_part, side_of
from ..._types import Array, Real


def alpha_of(jump: Array, variance: Array) -> Array:
    """Return α = (μ₋ − μ₊)/σ², given the ``jump`` μ₊ − μ₋ and the ``variance`` σ²."""
    return -jump / variance


def transformed_noise(sigma: Real, slope: Real) -> Any:
    """Return σ̃ = σ/h′."""
    return sigma / slope


def transformed_drift(mu: Real, variance: Real, slope: Real, bend: Real) -> Real:
    """Return μ̃ = (μ − ½·h″·σ̃²)/h′, given the ``variance`` σ̃²."""
    return (mu - 0.5 * bend * variance) / slope


class Spline(NamedTuple):
    """The parameters of the paper's map g(x) = x + sign(x − ξ)·α·d²·P(r), with r = |x − ξ|/d.

    The length d sets the width. P″ is piecewise linear through (0, 1), (1/2, −1/2), (1, 0), (5/4,
    −2/3), (7/4, 2/3) and (2, 0), and P is 0 for r ≥ 2.
    """

    centre: Array  # ξ
    alpha: Array
    left: Array  # d below ξ
    right: Array  # d above ξ
    nudge: Array  # δ, the distance from ξ at which rounding cannot put x on the wrong side


# Each corner of P″ with its change of slope: P = Σ change·(corner − r)₊³/6.
_CORNERS = ((2.0, 8 / 3), (1.75, -16 / 3), (1.25, 16 / 3), (1.0, -11 / 3), (0.5, 4.0))


def spline(x: Array, side: Array, piece: Spline) -> tuple[Array, Array, Array]:
    """Return g, g′ and g″ at ``x``. ``side`` is +1 above the jump and −1 below it."""
    d = 0.5 * ((1.0 + side) * piece.right + (1.0 - side) * piece.left)
    r = side * (x - piece.centre) / d
    p0 = p1 = p2 = 0.0  # P, P′ and P″
    for corner, change in _CORNERS:
        to_corner = positive_part(corner - r)
        p2 = p2 + change * to_corner
        p1 = p1 - change / 2 * to_corner * to_corner
        p0 = p0 + change / 6 * to_corner * to_corner * to_corner
    signed_alpha = side * piece.alpha
    return x + signed_alpha * d * d * p0, 1.0 + piece.alpha * d * p1, signed_alpha * p2


def spline_width(alpha: Array, gap: Array, kappa: float) -> Array:
    """Return the largest d with |g′ − 1| ≤ κ/(1 + κ), up to a quarter of the ``gap`` to the next
    jump."""
    return gap / 4 / (abs(alpha) * gap * (1 + kappa) / (24 * kappa)).clip(1.0, None)


class Ramp(NamedTuple):
    """The parameters of h(z) = z + shift + sign(u)·k·v·(1 − q³)/3.

    Here u = z − ζ is the distance from the jump, v is the half-width, and q = max(1 − |u|/v, 0).
    The ramp gives h explicitly, so a step needs no Newton iteration. For |u| > v it only adds a
    constant. The fields include products that would otherwise be computed in every step.
    """

    centre: Array  # ζ, where h(ζ) = ξ
    shift: Array  # ξ − ζ: the lifts of the ramps below this one, minus those of the ramps above
    inverse_width: Array  # 1/v
    gain: Array  # k
    lift: Array  # k·v/3
    bend: Array  # −2k/v
    nudged_lift: Array  # lift − δ, which keeps h(z) at least δ from ξ, on the side of z


RAMP_BEND = 2.0
"""The ramp's curvature factor. At the jump, h′ = 1 + k and h″ = ∓RAMP_BEND·k/v."""


def ramp(z: Array, piece: Ramp, nudged: bool) -> tuple[Array, Array, Array]:
    """Return h, h′ and h″ at ``z``. If ``nudged``, h is kept at least δ away from the jump."""
    centre, shift, inverse_width, gain, lift, bend, nudged_lift = piece
    u = z - centre
    side = side_of(u)
    q = positive_part(1.0 - side * u * inverse_width)
    signed_q = side * q
    q2 = q * q
    x = z + (shift + side * lift - (nudged_lift if nudged else lift) * q2 * signed_q)
    return x, 1.0 + gain * q2, bend * signed_q


def match(alpha: Array, wanted: Array, factor: float, room: Array | None) -> tuple[Array, Array]:
    """Return the half-width v, and the slope 1 + k at the jump, of a map that cancels the jump.

    ``factor`` is the map's curvature factor, such as :data:`RAMP_BEND`. The jump cancels when
    k = α·w/factor, where w = v·(1 + k)². First w is set to the ``wanted`` width, reduced if
    necessary to keep |k| ≤ 1/2. If v then exceeds ``room``, v is reduced to ``room``. Finally the
    condition is solved for k, as a quadratic equation.
    """
    xp = namespace(alpha)
    w = wanted / (2 / factor * abs(alpha) * wanted).clip(1.0, None)
    width = w / (1 + alpha * w / factor) ** 2
    if room is not None:
        width = xp.minimum(width, room)
    return width, 2 / (1 + xp.sqrt(1 - 4 / factor * alpha * width))
