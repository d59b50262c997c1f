"""A step near a wall at which the noise vanishes, as the noise √x does at x = 0.

Euler's step can end beyond such a wall. Reflecting or clipping it would raise its mean, and could
revive a population that has died out. Instead, the step's normal number is mapped to a distance
from the wall that is never negative, and that has the mean m and the variance v of Euler's step.
This is Andersen's quadratic-exponential scheme. It uses a squared normal variable if m is large
compared with √v, and otherwise a mixture of 0 and an exponential variable.
"""

from __future__ import annotations

import math

from ... import _tolerances as tolerances
from ..._arrays import namespace, positive_part
from ..._types import Array

_REACH = 5.0
"""The distance from the wall, in standard deviations of a step, beyond which Euler's step is
used."""
_QUADRATIC_FROM = 0.4
"""The value of m²/(m² + v) above which the quadratic form is used. This is the same as Andersen's
condition v/m² < 1.5."""
_SMALLEST_RATIO = 1e-12
"""A lower bound on the ratios that are used as divisors."""
_TAIL_SCALE, _TAIL_COEFFICIENTS = (
    0.2316419,
    (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530),
)
"""The constants of formula 26.2.17 in Abramowitz and Stegun, whose error is below 10⁻⁷."""


def distance_after_step(
    gap: Array, drift: Array, kick: Array, move: Array, v: Array, rounding: Array
) -> Array:
    """Return the distance from the wall after a step. All arrays have the same shape.

    Args:
        gap: The distance from the wall before the step.
        drift, kick, move: The mean of Euler's move, its noise, and the whole move. They are
            positive away from the wall.
        v: The variance of ``kick``.
        rounding: For a path on the wall, the model is called at this tiny distance from the wall.
            The drift and noise that the offset causes are dropped, so such a path stays on the wall
            unless a real drift moves it.
    """
    xp = namespace(gap)
    on_wall = gap <= 2 * rounding
    mean = positive_part(gap + drift)
    variance = v + tolerances.NEGLIGIBLE
    second_moment = mean * mean + variance
    normal = kick / xp.sqrt(variance)
    mean_share = mean * mean / second_moment

    # The quadratic form is m·(b + normal)²/(1 + b²). ``ratio`` is 2m²/v, kept in a safe range.
    variance_share = (variance / second_moment).clip(_SMALLEST_RATIO, 1 - _QUADRATIC_FROM)
    ratio = 2 * mean_share.clip(_QUADRATIC_FROM, None) / variance_share
    b_squared = ratio - 1 + xp.sqrt(ratio * (ratio - 1))
    quadratic = mean / (1 + b_squared) * (xp.sqrt(b_squared) + normal) ** 2

    # The exponential form is positive with the probability ``survival``, and otherwise 0.
    survival = (2 * mean_share).clip(_SMALLEST_RATIO, 1.0)
    exponential = mean / survival * positive_part(xp.log(survival / _upper_tail(normal)))

    end_near_wall = xp.where(mean_share > _QUADRATIC_FROM, quadratic, exponential)
    end = xp.where(
        xp.minimum(gap, mean) ** 2 < _REACH**2 * v, end_near_wall, positive_part(gap + move)
    )
    return xp.where(on_wall, xp.where(mean <= gap + rounding / 2, 0.0, mean), end)


def _upper_tail(z: Array) -> Array:
    """Return the probability that a standard normal number is above z."""
    xp = namespace(z)
    abs_z = abs(z).clip(None, 8.0)
    t = 1 / (1 + _TAIL_SCALE * abs_z)
    series = 0 * abs_z
    for coefficient in _TAIL_COEFFICIENTS:
        series = (series + coefficient) * t
    tail = series * xp.exp(-0.5 * abs_z * abs_z) / math.sqrt(math.tau)
    return xp.where(z > 0, tail, 1 - tail)
