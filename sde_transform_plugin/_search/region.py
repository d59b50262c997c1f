"""The box that the solution can reach."""

from __future__ import annotations

import math

import numpy as np

from .._survey.probes import Probes

_STAGES = 8
_DEVIATIONS = 7.0


def reachable(probes: Probes) -> tuple[np.ndarray, np.ndarray]:
    """Its two corners. In each of a few stages it grows by the outward drift and the noise that
    are seen at its corners, so it follows a drift that speeds up or a noise that grows."""
    d = probes.starts.shape[1]
    first = probes.starts.min(0), probes.starts.max(0)
    low, high = first
    duration = max(np.ptp(probes.times), probes.dt)
    upper = probes.rng.random((1 if d == 1 else 4, d)) < 0.5
    upper = np.concatenate([upper, ~upper])
    for t in probes.times[:_STAGES]:
        corners = np.where(upper, high, low)[:, None] + 0 * probes.base
        moments = probes.moments(t, corners)[:, 0]
        moments = np.where(np.isfinite(moments), moments, 0.0)
        mu, variance = moments[:, :d], moments[:, d : 2 * d]
        outward = np.maximum(np.where(upper, mu, -mu), 0) * duration
        growth = (outward + _DEVIATIONS * np.sqrt(variance) * math.sqrt(duration)) / _STAGES
        low = np.maximum(low - (growth * ~upper).max(0), first[0] - 1e4 * probes.spread)
        high = np.minimum(high + (growth * upper).max(0), first[1] + 1e4 * probes.spread)
    margin = 2 * probes.spread + (high - low) / 4
    return low - margin, high + margin


def graded(inner: float, below: float, above: float, growth: float) -> np.ndarray:
    """Nodes from −``below`` to ``above``: ``growth``·``inner`` apart near 0, and then further apart
    in proportion to their distance."""
    start, stop = -math.asinh(below / inner), math.asinh(above / inner)
    return inner * np.sinh(np.linspace(start, stop, math.ceil((stop - start) / growth) + 1))
