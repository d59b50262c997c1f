"""Measuring a model's jumps at fixed thresholds, for all coordinates at once.

A fixed threshold is a place xᵢ = c at which the model may jump. A large model can have thousands of
thresholds, so they are arranged in a table, and one trial state puts every coordinate on one of its
thresholds. :func:`read_thresholds` measures the jumps in this way, at the initial time and state.

The cheapest change of variables transforms each coordinate separately. Such a *coordinatewise map*
needs two things of a threshold: only the drift of the threshold's own coordinate jumps there, and
the ratio J/σ² of that jump to the coordinate's variance rate is the same at all states and times.
:func:`find_suspects` picks out the thresholds that may break these conditions, and ``measure`` then
has them measured one by one, as planes.

The arrays have these axes:

- K: the thresholds of one coordinate, padded to the same number for all coordinates;
- rows: the batch rows, or a single row if the model accepts batches of any size;
- d: the coordinates of the state.

The argument ``probes`` supplies the trial times and states, and makes the calls of the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .declared import Thresholds
from .jump import Jump, attraction_of, threshold_place
from .limits import DISTANCES, Limits, clearance_factors, crossing_speed, more_than_rarely, straddle
from .noise_shape import noise_shape
from .probes import Probes, halves


@dataclass(frozen=True)
class ThresholdTable:
    """The measurements at fixed thresholds, made at the initial time and state.

    Arrays are (K, rows, d) unless stated otherwise.

    Attributes:
        points: The thresholds as they were given. Torch tensors keep their autograd graph.
        at: The positions of the thresholds, as a NumPy array.
        axes: True for the entries that are thresholds, and False for the padding.
        nudge: How far from a threshold a state must be for the model's own comparison to put it on
            the correct side, despite rounding.
        room: The largest distance at which a threshold may be sampled, which is about halfway to
            the next threshold.
        leader: Thresholds that coincide up to rounding form a group. This is the index, along K, of
            the threshold that represents the group. A lone threshold is its own leader.
        limits: The one-sided limits of the drift and the noise at each threshold.
        speeds: The :func:`crossing_speed` of each threshold at other times and states, (K, d), once
            :func:`find_suspects` has measured it.
    """

    probes: Probes
    points: Thresholds
    at: np.ndarray
    axes: np.ndarray
    nudge: np.ndarray
    room: np.ndarray
    leader: np.ndarray
    limits: Limits
    speeds: np.ndarray | None = None

    @property
    def jumps(self) -> np.ndarray:
        """Whether the drift of each threshold's own coordinate jumps there."""
        return self.axes & (self.limits.size != 0)

    @property
    def leads(self) -> np.ndarray:
        """Whether each threshold is the leader of its group."""
        return self.leader == np.arange(len(self.at))[:, None, None]

    @cached_property
    def noises(self) -> np.ndarray:
        """The noise σ of each threshold's coordinate, or exactly 0 if it vanishes there."""
        return np.where(self.limits.noiseless, 0.0, self.limits.variance**0.5)

    @cached_property
    def slots(self) -> list[tuple[int, int, int]]:
        """The index (k, row, axis) of each distinct jump, with the first row in which it jumps.

        The jumps are sorted by coordinate, and then by position.
        """
        jumps = self.jumps & self.leads
        k, axis = np.nonzero(jumps.any(1))
        row = jumps.argmax(1)[k, axis]
        order = np.lexsort((self.at[k, row, axis], axis))
        return list(zip(*(indices[order].tolist() for indices in (k, row, axis)), strict=True))

    @cached_property
    def described(self) -> list[Jump]:
        """A :class:`Jump` for each of the :attr:`slots`."""
        return [self._jump(*slot) for slot in self.slots]

    def noise_jumps(self) -> list[Jump]:
        """Return the thresholds at which the noise of the threshold's own coordinate jumps.

        The table can only measure these jumps if σ is diagonal and each σᵢ depends on xᵢ alone. For
        any other noise, the list is empty.
        """
        limits, d = self.limits, self.at.shape[-1]
        jumps = (self.axes & limits.noise_jumps).any(1) & self.leads[:, 0]
        if not jumps.any() or (d > 1 and not noise_shape(self.probes).elementwise):
            return []
        half_jump = np.broadcast_to(limits.variance_jump, self.at.shape) / 2
        # A side whose variance is negligible beside the mean of both sides has no noise.
        below, above = (
            np.where(variance > tolerances.NOISE_JUMP * limits.variance, variance, 0.0) ** 0.5
            for variance in (limits.variance - half_jump, limits.variance + half_jump)
        )
        return [
            replace(
                self._jump(k, 0, axis), noises=(below[k, 0, axis].item(), above[k, 0, axis].item())
            )
            for k, axis in np.argwhere(jumps).tolist()
        ]

    def crossed_by_noise(self) -> ThresholdTable:
        """Return the table without the jumps at which the noise vanishes."""
        kept = ~(self.jumps & self.limits.noiseless).any(1)
        return replace(self, points=self.points.only(kept), axes=self.axes & kept[:, None])

    def has(self, threshold: Jump) -> bool:
        """Return whether a threshold that was measured separately is also in this table."""
        axis = int(threshold.coordinates.argmax())
        gaps = abs(self.at[..., axis] - threshold.point[:, axis])
        close = (gaps <= self.nudge[..., axis] + threshold.floor) & self.axes[..., axis]
        return bool(close.any(0).all())

    def _jump(self, k: int, row: int, axis: int) -> Jump:
        """Describe threshold ``k`` of coordinate ``axis``, with its size and noise in ``row``."""
        d = self.at.shape[-1]
        is_own_axis = np.arange(d) == axis
        all_rows = (k, slice(None), axis)
        sizes, noises = self.limits.size[all_rows], self.noises[all_rows]
        jumping_rows = (sizes != 0) | (np.arange(len(sizes)) == row)
        with np.errstate(all="ignore"):
            speeds = np.nan_to_num(abs(self.limits.mean[all_rows]) / noises)
        speed = float(speeds[jumping_rows].max())
        return Jump(
            place=threshold_place(axis, d, self.at[all_rows], self.probes.eps),
            t=self.probes.times[0],
            point=np.where(is_own_axis, self.at[k], self.probes.base),
            sizes=np.where(is_own_axis, sizes[row], 0.0)[None],
            noise=float(noises[row]),
            coordinates=is_own_axis,
            floor=float(self.nudge[all_rows].max()),
            attraction=attraction_of(sizes[jumping_rows], noises[jumping_rows]),
            speed=speed if self.speeds is None else max(speed, self.speeds[k, axis]),
        )


def read_thresholds(points: Thresholds, probes: Probes) -> ThresholdTable:
    """Measure the model on both sides of all thresholds, at the initial time and state."""
    at = np.broadcast_to(to_numpy(points.at), (len(points.axes), *probes.base.shape))
    axes = np.broadcast_to(points.axes[:, None], at.shape)
    # State k has each coordinate on its k-th threshold, or at its initial value if it has none.
    centres = np.where(axes, at, probes.base)

    rounding = _rounding_errors(at, centres, probes)
    leader, room, extent = _group_coincident(at, axes, rounding)
    least_nudge = np.where(axes, np.minimum(rounding + extent, room), 0.0)
    nudge, limits = _measure_at_best_nudge(centres, axes, least_nudge, room, probes)
    return ThresholdTable(probes, points, at, axes, nudge, room, leader, limits)


def _rounding_errors(at: np.ndarray, centres: np.ndarray, probes: Probes) -> np.ndarray:
    """Return how far rounding may displace each threshold in the model's code, (K, rows, d)."""
    d = at.shape[-1]
    variances = probes.moments(probes.times[0], centres)[..., d : 2 * d]
    # The length scale is the noise over 256 steps, like `probes.length`, but at the threshold.
    length = 16 * np.sqrt(probes.dt * variances)
    length = np.where(length > 0, np.minimum(length, probes.length), probes.length)
    return probes.eps * (tolerances.ROOT * abs(at) + tolerances.EVALUATION * length)


def _measure_at_best_nudge(
    centres: np.ndarray, axes: np.ndarray, least_nudge: np.ndarray, room: np.ndarray, probes: Probes
) -> tuple[np.ndarray, Limits]:
    """Return the distances at which the thresholds were sampled, and the limits found there.

    A model that rounds coarsely shows no jump at ``least_nudge``. So each of the K states in
    ``centres`` that shows no jump is tried again at larger distances, and keeps the first distance
    that shows one.
    """
    t, nudge = probes.times[0], least_nudge
    samples = probes.moments(t, _both_sides(centres, nudge, room))
    limits = Limits.read(samples, probes.eps)
    for factor in clearance_factors(probes.eps)[1:]:
        no_jump_yet = ~(axes & ((limits.size != 0) | limits.noise_jumps)).any((1, 2))  # (K,)
        if not no_jump_yet.any():
            break
        wider_nudge = np.minimum(least_nudge * factor, room)
        wider_states = _both_sides(centres, wider_nudge, room)
        wider_samples = samples.copy()
        wider_samples[:, :, no_jump_yet] = probes.moments(t, wider_states[:, :, no_jump_yet])
        wider_sizes = Limits.read(wider_samples, probes.eps).size
        jumps_now = no_jump_yet & (axes & (wider_sizes != 0)).any((1, 2))
        samples[:, :, jumps_now] = wider_samples[:, :, jumps_now]
        nudge = np.where(jumps_now[:, None, None], wider_nudge, nudge)
        limits = Limits.read(samples, probes.eps)
    return nudge, limits


class _Trials(NamedTuple):
    """Measurements of the thresholds at other times and states than the initial ones.

    There are n trial states at each time. A trial state puts about half of the coordinates on a
    threshold, and the other coordinates at random values.

    Attributes:
        k: The index, along K, of the thresholds that each trial state uses, (times, n).
        on_threshold: Which coordinates of each state are on their threshold, (times, n, 1, d).
        limits: The one-sided limits at the trial states, each (times, n, rows, d).
    """

    k: np.ndarray
    on_threshold: np.ndarray
    limits: Limits


def find_suspects(table: ThresholdTable, probes: Probes) -> tuple[np.ndarray, np.ndarray]:
    """Return which thresholds may not suit a coordinatewise map, and each one's crossing speed.

    Both arrays are (K, d). The crossing speed is the drift at the threshold divided by the noise.
    """
    suspects = _suspects_in_table(table, probes)
    if table.at.shape[-1] == 1 and probes.model.autonomous:
        return suspects, np.zeros(suspects.shape)  # There is no other state or time to try.
    trials = _run_trials(table, probes)
    suspects = _blame_thresholds(suspects, trials, _mismatches(table, trials, probes))
    return suspects, _crossing_speeds(trials, len(table.at))


def _suspects_in_table(table: ThresholdTable, probes: Probes) -> np.ndarray:
    """Return the thresholds (K, d) that are suspect before any further call of the model."""
    limits, is_threshold = table.limits, table.axes[:, 0]
    # A coordinate is irregular if its noise jumps, if its limits are not finite, or if its drift
    # jumps although it is on no threshold.
    irregular = limits.noise_jumps | ~limits.finite
    irregular |= ~table.axes & (limits.size != 0)
    # If a coordinate that is on no threshold is irregular, any threshold of that state may be the
    # cause.
    affects_others = (irregular & ~table.axes).any((1, 2))[:, None]
    suspects = is_threshold & (irregular.any(1) | affects_others)
    # A witness is a point at which a solve showed a jump that earlier trials had missed.
    for witness in probes.witnesses:
        suspects |= is_threshold & (abs(table.at - witness.point) <= table.nudge).any(1)
    return suspects


def _run_trials(table: ThresholdTable, probes: Probes) -> _Trials:
    """Measure the thresholds at all trial times, with the other coordinates at random values."""
    count, _, d = table.at.shape
    time_count = len(probes.times)
    selected_axes = halves(d, time_count)[:time_count] | (d == 1)  # (times, d)
    # If there are very many thresholds, they are shared out among the times. Two successive times
    # select complementary halves of the coordinates, so they get the same thresholds.
    per_time = min(count, max(16, math.ceil(2 * count / time_count)))
    k = (np.arange(time_count)[:, None] // 2 * per_time + np.arange(per_time)) % count
    on_threshold = (table.axes[:, 0][k] & selected_axes[:, None])[:, :, None]

    # `scatter` cycles through near and far states. Shuffling gives each threshold both kinds.
    random_states = probes.rng.permutation(probes.scatter(k.size))
    random_states = random_states.reshape(*k.shape, *probes.base.shape)
    centres = np.where(on_threshold, table.at[k], random_states)
    states = _both_sides(centres, np.where(on_threshold, table.nudge[k], 0.0), table.room[k])
    return _Trials(k, on_threshold, Limits.read(probes.moments_over_time(states), probes.eps))


def _mismatches(table: ThresholdTable, trials: _Trials, probes: Probes) -> np.ndarray:
    """Return which coordinates of each trial state, (times, n, d), do not jump as predicted.

    The table predicts the same J/σ² as at the start for a coordinate on its threshold, no jump of
    the drift for any other coordinate, and no jump of the noise.
    """
    initial, measured, k = table.limits, trials.limits, trials.k
    both_noiseless = initial.noiseless[k] & measured.noiseless
    variance_ratio = np.where(both_noiseless, 1.0, measured.variance / initial.variance[k])
    expected = np.where(trials.on_threshold, initial.size[k] * variance_ratio, 0.0)
    expected = np.where(np.isfinite(expected), expected, 0.0)
    tolerance = probes.tolerance * abs(expected)
    tolerance += tolerances.DIFFERENCE * probes.eps * (measured.magnitude + initial.magnitude[k])
    differs = (abs(measured.size - expected) > tolerance) | measured.noise_jumps
    return more_than_rarely(measured.finite & differs, 2)


def _blame_thresholds(suspects: np.ndarray, trials: _Trials, mismatches: np.ndarray) -> np.ndarray:
    """Return ``suspects`` (K, d) together with the thresholds that may have caused a mismatch."""
    suspects = suspects.copy()
    k, on_threshold = trials.k, trials.on_threshold[:, :, 0]
    failed = mismatches.any(-1, keepdims=True)  # (times, n, 1)
    passed_a_trial = np.zeros(suspects.shape, bool)
    np.logical_or.at(passed_a_trial, k, on_threshold & ~failed)
    # Blame a threshold if its own coordinate mismatched, or if all of its trials failed.
    np.logical_or.at(suspects, k, on_threshold & (mismatches | (failed & ~passed_a_trial[k])))
    # If a failed trial still contains no suspect, blame all of its thresholds.
    unexplained = failed & ~(on_threshold & suspects[k]).any(-1, keepdims=True)
    np.logical_or.at(suspects, k, on_threshold & unexplained)
    return suspects


def _crossing_speeds(trials: _Trials, count: int) -> np.ndarray:
    """Return the crossing speed of each threshold, (K, d), where K is ``count``."""
    limits = trials.limits
    usable = trials.on_threshold & ~limits.noiseless
    sampled = np.where(usable, abs(limits.mean) / limits.variance**0.5, np.nan)
    time_count, d = len(trials.k), sampled.shape[-1]
    speeds = np.full((time_count, count, d), np.nan)
    speeds[np.arange(time_count)[:, None], trials.k] = sampled[:, :, 0]
    return crossing_speed(speeds)


def _both_sides(centres: np.ndarray, nudge: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return states below and above ``centres``, at three multiples of ``nudge``.

    The result has two new leading axes, (distance, side, ...). No distance exceeds ``room``.
    """
    return straddle(centres, np.minimum(np.multiply.outer(DISTANCES, nudge), room))


def _group_coincident(
    at: np.ndarray, axes: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the thresholds of each coordinate that lie within a few rounding errors of each other.

    Returns three arrays (K, rows, d). For each threshold, they hold the index of the lowest member
    of its group, the largest distance at which it may be sampled, and the width of its group.
    """
    if len(at) == 1:
        return np.zeros(at.shape, int), np.full(at.shape, np.inf), np.zeros(at.shape)
    # Sort the thresholds along K, with the padding last. A rank is an index in that order.
    positions = np.where(axes, at, np.inf)
    order = np.argsort(positions, axis=0, kind="stable")
    sorted_at = np.take_along_axis(positions, order, 0)
    gaps = np.nan_to_num(np.diff(sorted_at, axis=0), nan=np.inf, posinf=np.inf)
    no_neighbour = np.full_like(sorted_at[:1], np.inf)
    gap_below = np.concatenate([no_neighbour, gaps])
    gap_above = np.concatenate([gaps, no_neighbour])

    # For each threshold, find the ranks of the first and the last member of its group.
    starts_group = gap_below > 4 * np.take_along_axis(rounding, order, 0)
    ends_group = np.concatenate([starts_group[1:], starts_group[:1]])
    rank = np.arange(len(at))[:, None, None]
    first = np.maximum.accumulate(np.where(starts_group, rank, 0), axis=0)
    last = np.minimum.accumulate(np.where(ends_group, rank, len(at))[::-1], axis=0)[::-1]

    def look_up(sorted_values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Return the values at the given ranks, in the original order of the thresholds."""
        return np.take_along_axis(np.take_along_axis(sorted_values, ranks, 0), order.argsort(0), 0)

    extent = np.nan_to_num(look_up(sorted_at, last) - look_up(sorted_at, first))
    gap_to_next_group = np.minimum(look_up(gap_below, first), look_up(gap_above, last))
    return look_up(order, first), extent + gap_to_next_group / 2, extent
