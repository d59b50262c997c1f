"""Estimating a model's one-sided limits at a point, from its values on both sides.

The model is sampled below and above the point, at three small distances. Comparing the distances
tells a jump from a steep slope or a pole, and shows whether the noise vanishes at the point. The
smallest distance is the *clearance*: how far a state must be from a jump for the model's own
comparison to put it on the correct side, despite rounding.

Arrays of samples start with the axes (distance, side). The distances increase, and the side below
comes first. μ₋ and μ₊ are the limits of the drift from below and from above.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances

DISTANCES = np.array([1.0, 8.0, 64.0])
"""The distances at which each side is sampled, as multiples of the clearance."""

NO_NOISE = (
    "there is no noise across it, so no change of variables can remove it. Add noise there, or "
    'take the bridge: Euler\'s method with treatment="auto" does'
)
NOT_FINITE = (
    "the drift or the noise has no finite limit there (it is NaN, unbounded, or raises). Make "
    "both finite on each side; if only one coordinate jumps, use Threshold(at, axis=...)"
)


def clearance_factors(eps: float) -> tuple[float, ...]:
    """Return the factors by which to enlarge the clearance, in turn, if no jump shows.

    A model may round its threshold more coarsely than the solve's precision ``eps`` suggests. For
    example, it may store the threshold in float32, or add 273.15 to both sides of a comparison.
    """
    return (1.0, 8.0, 64.0, 512.0, 4096.0) if tolerances.is_single(eps) else (1.0, 2.0**12, 2.0**27)


def jump_in(samples: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the jump of each column of ``samples`` (distance, side, ..., columns).

    Returns three arrays (..., columns): the jump, which is exactly 0 where there is none; the sum
    of the absolute values on the two sides; and whether both sides have finite limits.
    """
    finite = np.isfinite(samples).all((0, 1))
    samples = np.where(finite, samples, 0.0)
    # Values that approach a limit change less and less. At a pole, their growth does not slow.
    near, middle, far = abs(samples)
    inner_growth, outer_growth = near - middle, middle - far
    is_pole = (inner_growth >= 0.9 * outer_growth) & (outer_growth > tolerances.POLE * middle)
    finite &= ~is_pole.any(0)

    magnitude = near.sum(0)
    typical = np.median(magnitude.reshape(-1, samples.shape[-1]), axis=0)
    near_difference, _, far_difference = samples[:, 1] - samples[:, 0]
    exceeds_rounding = abs(near_difference) > tolerances.EVALUATION * eps * (magnitude + typical)
    # A difference that comes from a slope grows with the distance, but a jump does not.
    jumps = exceeds_rounding & (2 * abs(near_difference) > abs(far_difference))
    from_slope = (far_difference - near_difference) / (DISTANCES[-1] - 1)
    return np.where(jumps, near_difference - from_slope, 0.0), magnitude, finite


@dataclass(frozen=True)
class Limits:
    """What the samples around some points show about each coordinate. All arrays are (..., d).

    Attributes:
        size: The jump μ₊ − μ₋ of the drift. It is exactly 0 where the drift is continuous.
        magnitude: |μ₊| + |μ₋|, which sets the rounding error of ``size``.
        variance: The variance rate of the noise, averaged over the two sides.
        finite: Whether the drift and the variance rate have finite limits on both sides.
        noise_jumps: Whether the noise jumps, even if only in its sign.
        noiseless: Whether the noise vanishes at the point.
        variance_jump: The variance rate above the point minus the variance rate below it.
        mean: The mean drift (μ₊ + μ₋)/2.
    """

    size: np.ndarray
    magnitude: np.ndarray
    variance: np.ndarray
    finite: np.ndarray
    noise_jumps: np.ndarray
    noiseless: np.ndarray
    variance_jump: np.ndarray
    mean: np.ndarray

    @classmethod
    def read(cls, samples: np.ndarray, eps: float) -> Limits:
        """Estimate the limits from samples (distance, side, ..., 3d) of ``Probes.moments``.

        The last axis holds d drifts, d variance rates, and d values of the noise with its sign.
        """
        d = samples.shape[-1] // 3
        drift, variance, signed_noise = slice(0, d), slice(d, 2 * d), slice(2 * d, None)
        size, magnitude, finite = jump_in(samples, eps)
        samples = np.where(np.isfinite(samples).all((0, 1)), samples, 0.0)
        variances = samples[..., variance].mean(1)  # (distance, ..., d)
        variance_jumps = abs(size[..., variance]) > tolerances.NOISE_JUMP * variances[0]
        sign_jumps = abs(size[..., signed_noise]) > 10 * tolerances.NOISE_JUMP * variances[0] ** 0.5
        return cls(
            size=size[..., drift],
            magnitude=magnitude[..., drift],
            variance=variances[0],
            finite=finite[..., drift] & finite[..., variance],
            noise_jumps=variance_jumps | sign_jumps,
            noiseless=variance_vanishes(variances),
            variance_jump=size[..., variance],
            mean=samples[0, ..., drift].mean(0),
        )


def variance_vanishes(variances: np.ndarray) -> np.ndarray:
    """Return whether ``variances`` (distance, ...) tend to 0 as the distance shrinks."""
    return variances[0] <= 0.5 * variances[-1]


def crossing_speed(speeds: np.ndarray) -> np.ndarray:
    """Return a high but plausible speed at which paths cross a jump: the 90th percentile.

    A speed is the drift across the jump divided by the noise across it. The first axis of
    ``speeds`` runs over samples at many times and states. Samples that are NaN are ignored.
    """
    ranked = np.sort(np.moveaxis(speeds, 0, -1), -1)
    rank = (0.9 * (np.isfinite(speeds).sum(0) - 1)).clip(0, None).round().astype(int)
    return np.nan_to_num(np.take_along_axis(ranked, rank[..., None], -1)[..., 0])


def straddle(centres: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return the points ``centres`` ∓ ``moves``, with the axes (distance, side, ...).

    ``moves`` has the axes (distance, ...).
    """
    return np.stack([centres - moves, centres + moves], 1)


def more_than_rarely(
    flags: np.ndarray | np.bool_, axis: int | tuple[int, ...] | None = None
) -> np.ndarray:
    """Return whether more than a tiny fraction of the flags are set.

    A few set flags prove nothing, because a trial state may happen to lie on another jump.
    """
    return flags.mean(axis) > tolerances.RARE
