"""Measuring fixed thresholds, all coordinates at once, for the coordinatewise maps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .declared import Thresholds
from .limits import DISTANCES, Limits, often, straddle, widenings
from .probes import Probes, halves


@dataclass(frozen=True)
class ThresholdLimits:
    """What was seen at the thresholds at the start. Arrays are (K, rows, d).

    Attributes:
        nudge: δ, the distance at which the model is sure of the side.
        leader: The first threshold that coincides with each one; itself, if none does.
    """

    at: np.ndarray
    axes: np.ndarray
    nudge: np.ndarray
    room: np.ndarray
    leader: np.ndarray
    limits: Limits

    @property
    def jumps(self) -> np.ndarray:
        return self.axes & (self.limits.size != 0)

    @property
    def noises(self) -> np.ndarray:
        return np.where(self.limits.noiseless, 0.0, self.limits.variance**0.5)


def read_thresholds(points: Thresholds, probes: Probes) -> ThresholdLimits:
    t, d = probes.times[0], points.axes.shape[1]
    at = np.broadcast_to(to_numpy(points.at), (len(points.axes), *probes.base.shape))
    axes = np.broadcast_to(points.axes[:, None], at.shape)
    centres = np.where(axes, at, probes.base)

    length = 16 * np.sqrt(probes.dt * probes.moments(t, centres)[..., d : 2 * d])
    length = np.where(length > 0, np.minimum(length, probes.length), probes.length)
    least = probes.eps * (tolerances.ROOT * abs(at) + tolerances.EVALUATION * length)
    leader, room, spread = _ties(at, axes, least)
    nudge = least = np.where(axes, np.minimum(least + spread, room), 0.0)
    samples = probes.moments(t, _around(centres, nudge, room))
    limits = Limits.read(samples, probes.eps)
    for factor in widenings(probes.eps)[1:]:
        silent = ~(axes & ((limits.size != 0) | limits.noise_jumps)).any((1, 2))
        if not silent.any():
            break
        wider = np.minimum(least * factor, room)
        trial = samples.copy()
        trial[:, :, silent] = probes.moments(t, _around(centres, wider, room)[:, :, silent])
        jumping = silent & (axes & (Limits.read(trial, probes.eps).size != 0)).any((1, 2))
        samples[:, :, jumping] = trial[:, :, jumping]
        nudge = np.where(jumping[:, None, None], wider, nudge)
        limits = Limits.read(samples, probes.eps)
    return ThresholdLimits(at, axes, nudge, room, leader, limits)


def suspects(threshold_limits: ThresholdLimits, probes: Probes) -> np.ndarray:
    """The thresholds (K, d) that a coordinatewise map may not suit, to be measured one by one.

    Such a map needs a jump in the threshold's own coordinate only, with the same J/σ² everywhere
    and always. Each probe puts half of the coordinates on their thresholds and the rest anywhere.
    """
    limits, (count, _, d) = threshold_limits.limits, threshold_limits.at.shape
    declared = threshold_limits.axes[:, 0]
    trouble = limits.noise_jumps | ~limits.finite
    trouble |= ~threshold_limits.axes & (limits.size != 0)
    suspect = declared & (trouble.any(1) | (trouble & ~threshold_limits.axes).any((1, 2))[:, None])

    if d == 1 and probes.model.autonomous:
        return suspect

    numbers = np.arange(len(probes.times))[:, None]
    picked = halves(d, len(numbers))[: len(numbers)] | (d == 1)
    # With very many thresholds, each probe takes its turn of them.
    each = min(count, max(16, math.ceil(2 * count / len(numbers))))
    slots = (numbers // 2 * each + np.arange(each)) % count
    chosen = (declared[slots] & picked[:, None])[:, :, None]
    anywhere = probes.rng.permutation(probes.scatter(slots.size))  # each gets every reach
    anywhere = anywhere.reshape(*slots.shape, *probes.base.shape)
    centres = np.where(chosen, threshold_limits.at[slots], anywhere)
    around = _around(centres, threshold_limits.nudge[slots] * chosen, threshold_limits.room[slots])
    seen = Limits.read(probes.moments_over_time(around), probes.eps)

    quiet = limits.noiseless[slots] & seen.noiseless
    scale = np.where(quiet, 1.0, seen.variance / limits.variance[slots])
    expected = np.where(chosen, limits.size[slots] * scale, 0.0)
    expected = np.where(np.isfinite(expected), expected, 0.0)
    slack = probes.tolerance * abs(expected)
    slack += tolerances.DIFFERENCE * probes.eps * (seen.magnitude + limits.magnitude[slots])
    wrong = often(seen.finite & ((abs(seen.size - expected) > slack) | seen.noise_jumps), 2)

    chosen, failed = chosen[:, :, 0], wrong.any(-1, keepdims=True)
    cleared = np.zeros_like(declared)
    np.logical_or.at(cleared, slots, chosen & ~failed)
    np.logical_or.at(suspect, slots, chosen & (wrong | (failed & ~cleared[slots])))
    unexplained = failed & ~(chosen & suspect[slots]).any(-1, keepdims=True)
    np.logical_or.at(suspect, slots, chosen & unexplained)
    return suspect


def _around(centres: np.ndarray, nudge: np.ndarray, room: np.ndarray) -> np.ndarray:
    return straddle(centres, np.minimum(np.multiply.outer(DISTANCES, nudge), room))


def _ties(
    at: np.ndarray, axes: np.ndarray, nudge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the thresholds that rounding cannot part.

    Returns each one's leader, the room to the nearest other group, and the extent of its group.
    """
    if len(at) == 1:
        return np.zeros(at.shape, int), np.full(at.shape, np.inf), np.zeros(at.shape)
    key = np.where(axes, at, np.inf)
    order = np.argsort(key, axis=0, kind="stable")
    ranked = np.take_along_axis(key, order, 0)
    index = np.arange(len(at))[:, None, None]
    edge = np.full_like(ranked[:1], np.inf)
    gaps = np.nan_to_num(np.diff(ranked, axis=0), nan=np.inf, posinf=np.inf)
    below, above = np.concatenate([edge, gaps]), np.concatenate([gaps, edge])
    opens = below > 4 * np.take_along_axis(nudge, order, 0)
    closes = np.concatenate([opens[1:], opens[:1]])
    first = np.maximum.accumulate(np.where(opens, index, 0), axis=0)
    last = np.minimum.accumulate(np.where(closes, index, len(at))[::-1], axis=0)[::-1]

    def of(values: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.take_along_axis(values, member, 0), order.argsort(0), 0)

    extent = np.nan_to_num(of(ranked, last) - of(ranked, first))
    return of(order, first), extent + np.minimum(of(below, first), of(above, last)) / 2, extent
