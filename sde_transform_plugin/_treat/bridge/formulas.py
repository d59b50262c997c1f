"""Formulas for what a path does between the two ends of a time step.

Given the step's Brownian increment, the path within the step is a Brownian bridge. These formulas
give the mean sign of such a bridge (for a jump of the drift), the probability that it touches 0
(for a barrier), its minimum (for a reflecting wall), and the end of a skew Brownian motion (for a
jump of the noise). All of them work elementwise.

A *jump* is a place where the drift or the noise is discontinuous. The symbols are:

    s     the signed distance from the jump at the start of the step
    v     the variance of the noise of s over the step
    kick  the change of s that the noise causes in the step
    k     the drift's discontinuous part: it changes s by −k·sign(s) over a whole step
    δ     the least distance from the jump at which rounding cannot put s on the wrong side

An ``exponential_draw`` is a standard exponential random number. It samples the bridge's minimum.
"""

from __future__ import annotations

from typing import NamedTuple

from ... import _tolerances as tolerances
from ..._arrays import (
    clipped,
    detach,
    epsilon,
    floored,
    namespace,
    needs_grad,
    positive_part,
    side_of,
)
from ..._types import Array, Real

VARIANCE_WEIGHT = 1.8
"""The constant c in :func:`mean_sign`. A value near 2 gives the smallest error, and also the right
mean for a path that sticks to an attracting jump."""
_SPREAD, _SPREAD_ONSET, _SPREAD_GROWTH = 0.57, 4.5, 3.3
"""The coefficients of λ in :func:`mean_sign`. They are fitted to the exact spread of s among
paths that stick to an attracting jump, and reproduce that spread to within 10%."""
_LAG_PER_ROUNDING_ERROR, _LONGEST_LAG = 31.4, 0.0314
"""How far back in time :func:`_crosses_now` looks, in steps: a multiple of the rounding error of
the crossing time, and an upper limit. The values are not round, because paths often land on round
numbers."""


class Scales(NamedTuple):
    """The size and the noise of a jump over one step, with terms precomputed for :func:`mean_sign`.

    Attributes:
        k: The jump's pull on s over the step. It is positive if the jump attracts paths, and
            negative if it repels them.
        v: The variance of s over the step.
        min_distance: δ.
        room: Half the distance to the next jump, or None if there is no other jump. It limits
            the denominator U + k of :func:`mean_sign`.
        noise: The term c·v of U² in :func:`mean_sign`, with δ² added so that U is never 0.
        shift: k, raised slightly so that the denominator U + k of :func:`mean_sign` is never 0.
        spread: The factor λ of :func:`mean_sign` at u = 0. λ grows with (u/U)².
    """

    k: Array
    v: Array
    min_distance: Array
    room: Array | None
    k_squared: Array
    noise: Array
    shift: Array
    spread: Array

    @classmethod
    def of(cls, k: Array, v: Array, min_distance: Array, room: Array | None) -> Scales:
        k_squared = k * k
        noise = VARIANCE_WEIGHT * v + (min_distance * min_distance + tolerances.NEGLIGIBLE)
        total = k_squared + _SPREAD_ONSET / VARIANCE_WEIGHT * noise
        size = positive_part(k) * noise**0.5 * (_SPREAD / VARIANCE_WEIGHT**0.5)
        # Divide twice rather than by total², or the derivative would overflow in float32.
        spread = (size / total) * (k_squared / total)
        shift = k + (min_distance + tolerances.ROOT * epsilon(k) * abs(k))
        return cls(k, v, min_distance, room, k_squared, noise, shift, spread)

    def stretched(self, factor: Real) -> Scales:
        """Return the scales for a step that is ``factor`` times as long."""
        if isinstance(factor, float) and abs(factor - 1) < tolerances.ON_GRID:
            return self
        return Scales.of(self.k * factor, self.v * factor, self.min_distance, self.room)


def mean_sign(
    s: Array, u: Array, kick: Array, scales: Scales, degenerate: bool, noiseless: bool = False
) -> Array:
    """Return m, the mean of sign(s) over a step in which s changes by u − k·m.

        m = clip(2s/(U + k) + (u − λ·kick)/U, −1, 1),    U² = max(u², k²) + c·v.

    Here u is the change of s without the jump, and ``kick`` is the part of u that is due to noise.
    For v = 0 this is exactly Filippov's solution: the path stays away from the jump, crosses it at
    a changed speed, or sticks to it. For k = 0 it closely approximates the mean sign of a Brownian
    bridge. The term with λ scatters the paths that stick to the jump as widely as the noise within
    the step would.

    Args:
        degenerate: Whether a path may rest on a repelling jump without noise (v = 0, |u| ≤ −k),
            where U + k is nearly 0. Such a path then gets m = 0, so that it stays there and has a
            finite gradient.
        noiseless: Whether v may be 0. If a path crosses the jump without noise, m then has a
            gradient only in the one step that :func:`_crosses_now` selects.
    """
    xp = namespace(u)
    U = xp.sqrt(xp.maximum(u * u, scales.k_squared) + scales.noise)
    width = U + scales.shift
    relative_change = u / U
    if scales.room is not None:
        width = xp.minimum(width, scales.room)
    spread = (1 + _SPREAD_GROWTH * relative_change * relative_change) * scales.spread
    unclipped = (s + s) / width + (relative_change - spread * kick / U)
    m = clipped(unclipped, 1.0)
    if noiseless and needs_grad(unclipped):
        can_cross = (scales.v == 0) & (u * u > scales.k_squared)
        gradient_term = xp.where(
            can_cross & _crosses_now(s, u, scales), unclipped - detach(unclipped), 0.0
        )
        m = xp.where(can_cross, detach(m) + gradient_term, m)
    if not degenerate:
        return m
    not_resting = abs(s) + width > tolerances.ROOT * scales.min_distance
    return m * not_resting


def _crosses_now(s: Array, u: Array, scales: Scales) -> Array:
    """Return whether a path without noise counts as crossing the jump in this step.

    When the model's constants are round numbers, a step often ends exactly on a jump. Rounding
    could then make both adjacent steps count the crossing, or neither. To avoid that, the test uses
    the position that the path had a moment before the step.
    """
    k = scales.k
    rounding = epsilon(s) ** 0.5 + scales.min_distance / floored(abs(detach(u)))
    lag = (_LAG_PER_ROUNDING_ERROR * rounding).clip(None, _LONGEST_LAG)  # as a fraction of the step
    # This distance is measured in the direction of travel, so it is negative before the crossing.
    distance_past_jump = side_of(u) * (s - lag * (u - k * side_of(s)))
    return (distance_past_jump < 0) & (distance_past_jump + abs(u) + k >= 0)


def rough_sign(s: Array, scales: Scales) -> Array:
    """Return a first guess at :func:`mean_sign`. It is continuous in s, and does not need u."""
    width = (scales.k_squared + scales.noise) ** 0.5
    return clipped(s / (width if scales.room is None else width.clip(None, scales.room)), 1.0)


def touch_probability(before: Array, after: Array, v: Array) -> Array:
    """Return the probability that s touches 0 on its way from ``before`` to ``after``."""
    return namespace(before).exp(positive_part(before * after) * (-2 / floored(v)))


def depth(change: Array, v: Real, exponential_draw: Array) -> Array:
    """Sample how far s dips below its starting value in a step, given its total ``change``."""
    return 0.5 * (_descent_plus_ascent(change, v, exponential_draw) - change)


def _descent_plus_ascent(change: Array, v: Real, exponential_draw: Array) -> Array:
    """Return the fall from a bridge's start to its minimum, plus the rise from there to its end."""
    return namespace(change).sqrt(
        change * change + (2 * v * exponential_draw + tolerances.NEGLIGIBLE)
    )


def joined_exponential_draw(
    changes: tuple[Array, Array], v: Real, exponential_draws: tuple[Array, Array]
) -> Array:
    """Return the exponential draw with which one double step has the same minimum as two steps.

    This couples the coarse and the fine path of a multilevel estimate. ``changes`` and
    ``exponential_draws`` belong to the two short steps, each of which has the variance v.
    """
    first_depth, second_depth = (
        depth(change, v, exponential_draw)
        for change, exponential_draw in zip(changes, exponential_draws, strict=True)
    )
    dip = namespace(first_depth).maximum(first_depth, second_depth - changes[0])
    return dip * (dip + changes[0] + changes[1]) / v


def upward_probability(ratio: Real, fixed: Real, ito: Real, flux: Real) -> Real:
    """Return p, the probability that an excursion from a jump of the noise goes to the upper side.

    ``ratio`` is σ₊/σ₋, the noise above the jump divided by the noise below it. The other arguments
    select how the equation is interpreted at the jump. Only one of them is not 0:

        ito = 1     Itô's interpretation, p = σ₋/(σ₋ + σ₊)
        flux = 1    the flux (divergence) form, p = σ₊/(σ₋ + σ₊)
        fixed = p   a given probability, which is 1/2 in Stratonovich's interpretation
    """
    return fixed + (ito + flux * ratio) / (1 + ratio)


def skew_end(
    y: Array,
    kick: Array,
    v: Real,
    exponential_draw: Array,
    favoured_side: Array,
    neg_log_flip_probability: Array,
) -> Array:
    """Sample the end of a step of skew Brownian motion that starts at the distance y from 0.

    An ordinary Brownian motion would end at y + kick. If that path has touched 0, its end is
    flipped to the ``favoured_side`` (+1 or −1) with the probability |2p − 1|, where p is the
    :func:`upward_probability`. ``neg_log_flip_probability`` is −log|2p − 1|. One exponential draw
    decides both the touch and the flip.
    """
    end = y + kick
    flipped = (favoured_side * end < 0) & (
        (exponential_draw - neg_log_flip_probability) * v > 2 * positive_part(y * end)
    )
    return namespace(end).where(flipped, -end, end)


def local_time(y: Array, kick: Array, v: Real, exponential_draw: Array) -> Array:
    """Sample the local time at 0 of a Brownian bridge from y to y + ``kick``.

    It is the local time of Tanaka's formula, which has the units of y.
    """
    return positive_part(_descent_plus_ascent(kick, v, exponential_draw) - abs(y) - abs(y + kick))
