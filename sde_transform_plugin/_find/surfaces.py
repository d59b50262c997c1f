"""Measuring the jump of a model across one plane or curved surface.

The surface is the set where a switching function s(t, x) is 0. :func:`measure_surface` finds points
on the surface at several times, and calls the model just below and just above each point. The
resulting :class:`Jump` holds the values at one representative point, and says whether they vary
along the surface or in time. The choice of a treatment depends on those facts. Fixed thresholds of
single coordinates are measured more cheaply, in ``thresholds``.

J is the jump of the drift μ, and S² = |σᵀ∇s|² is the variance rate of the noise across the surface.
The *clearance* is how far s must be from 0 for the model's own comparison to agree, despite
rounding, about which side a state is on. The argument ``probes`` supplies the trial times and
states, and makes the calls of the model.

The arrays have these axes:

- distance: three increasing distances from the surface;
- side: below the surface (s < 0), then above it;
- times: the trial times, or only the first of them if nothing depends on the time;
- n: the points on the surface at each time;
- rows: the batch rows, or a single row if the model accepts batches of any size;
- d: the coordinates of the state.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._errors import UntransformableError
from .._switching import FlatSwitch, SwitchingFunction, crossing_direction
from .geometry import is_singular, project, switch_values, witness_on
from .jump import Jump, attraction_of, switch_place
from .limits import (
    DISTANCES,
    NOT_FINITE,
    Limits,
    clearance_factors,
    crossing_speed,
    more_than_rarely,
    straddle,
    variance_vanishes,
)
from .probes import TIMES_IN_SPAN, Probes

_SINGULAR = (
    "the surface is singular: somewhere on it ∇s vanishes, or s keeps its sign. Give an s that "
    "crosses 0 with a slope (x, not x**3 or abs(x)), and declare each smooth piece by itself"
)
_NO_POINT_FOUND = "no point with s = 0 could be found from the start. Check the function"
_COINCIDENT_GAP = 1.25 * tolerances.DIFFERENCE
"""Parallel planes that are closer together than this are measured as one jump.

The unit is the rounding error of s. The value is a little above the tolerance of
``geometry.lies_on``, so a plane that is dropped as a duplicate of another is included in the other
plane's measurement.
"""


class NoLimitError(UntransformableError):
    """No point of the surface was found, or the model has no finite limits on the surface.

    Unless the user declared the surface, this is not evidence that the model jumps there.
    """


class _SurfacePoints(NamedTuple):
    """Points on a surface, found by projecting trial states onto it.

    Attributes:
        seeds: The trial states before the projection, (n, rows, d).
        seed_values: s at the seeds at the first time, (n, rows).
        points: The points on the surface, (times, n, rows, d). NaN marks a failed projection.
        gradient: ∇s at the points, (times, n, rows, d).
        reached: Whether each projection reached the surface, (times, n, rows).
        moves: Whether s depends on the time.
        reused: How many of the n points, counted from the first, have the same seed at all times.
            Only these points can show whether the jump changes in time.
    """

    seeds: np.ndarray
    seed_values: np.ndarray
    points: np.ndarray
    gradient: np.ndarray
    reached: np.ndarray
    moves: bool
    reused: int


class _Measurement(NamedTuple):
    """The model's values on both sides of the points on a surface.

    Attributes:
        floor: The part of the clearance that is the same at all points.
        limits: The one-sided limits of the drift and the noise, each (times, n, rows, d).
        side_variances: S², (distance, side, times, n, rows).
        valid: Whether the point was reached and has finite limits, (times, n, rows).
        jumping: Whether the point is valid and shows a jump, (times, n, rows).
        is_noise_jump: Whether the noise jumps, or the user declared a skew (a probability of
            leaving the surface upwards). If so, ``jumping`` refers to the noise and not to the
            drift.
    """

    floor: float
    limits: Limits
    side_variances: np.ndarray
    valid: np.ndarray
    jumping: np.ndarray
    is_noise_jump: bool


def measure_surface(switch: SwitchingFunction, gaps: np.ndarray, probes: Probes) -> Jump | None:
    """Return the jump across the surface, or None if the model is continuous there.

    ``gaps`` holds the distances, in units of s and in increasing order, from this plane to any
    parallel planes. Raises :class:`UntransformableError` if the jump cannot be measured.
    """
    if _is_fixed_plane(switch) and probes.model.is_uniform:
        # The jump is known to be the same everywhere. Only the speed at which paths cross it can
        # vary, and a few times are enough to show that speed.
        probes = replace(probes, times=probes.times[:8])
    surface = _find_points(switch, probes)
    example = surface.points[surface.reached][0] if surface.reached.any() else None
    place = switch_place(switch, probes.times[0], probes.eps, example)
    _check_surface(switch, surface, place, probes)

    measurement = _measure_at_best_clearance(switch, surface, gaps, probes)
    if not measurement.valid.any():
        raise NoLimitError(_error_message(place, NOT_FINITE))
    if not more_than_rarely(measurement.jumping[measurement.valid]):
        return None
    return _summarise(switch, place, surface, measurement, probes)


def _is_fixed_plane(switch: SwitchingFunction) -> bool:
    return isinstance(switch, FlatSwitch) and switch.is_fixed


def _error_message(place: str, reason: str) -> str:
    return f"The jump at {place} cannot be transformed: {reason}."


def _find_points(switch: SwitchingFunction, probes: Probes) -> _SurfacePoints:
    """Draw trial states, and project them onto the surface at each trial time."""
    first_time, d = probes.times[0], probes.base.shape[1]
    is_fixed = _is_fixed_plane(switch)
    is_single_point = isinstance(switch, FlatSwitch) and switch.period is None and d == 1
    count = 1 if is_single_point else _points_per_time(probes)
    seeds = probes.scatter(count)
    if witness := witness_on(switch, probes):  # An earlier solve showed a jump at this point.
        seeds[0] = witness.point

    first_projection = project(switch, first_time, seeds, probes)
    seed_values = switch_values(switch, first_time, seeds, probes)
    projections = []
    moves = False
    for t in probes.times:
        values = seed_values if is_fixed else switch_values(switch, t, seeds, probes)
        unchanged = np.array_equal(values, seed_values, equal_nan=True)
        moves |= not unchanged and bool(np.isfinite(values).any())
        projections.append(first_projection if unchanged else project(switch, t, seeds, probes))
    points, gradient = (np.stack(part) for part in zip(*projections, strict=True))

    reused = len(seeds)
    if probes.model.autonomous and not moves:
        points, gradient = points[:1], gradient[:1]
    elif is_fixed and not is_single_point:
        # The model may jump on only a part of the plane, which a few points could all miss. So all
        # but two of the points are drawn anew for each time.
        reused = 2
        new_seeds = probes.scatter((count - reused) * len(probes.times))
        new_points = project(switch, first_time, probes.rng.permutation(new_seeds), probes)[0]
        points[:, reused:] = new_points.reshape(points[:, reused:].shape)
    reached = np.asarray(np.isfinite(points).all(-1))
    return _SurfacePoints(seeds, seed_values, points, gradient, reached, moves, reused)


def _points_per_time(probes: Probes) -> int:
    """Return n, the number of points on the surface to measure at each time."""
    if len(probes.base) > 1:
        return 3  # Each point is a whole batch of states.
    if probes.model.autonomous and not probes.model.is_uniform:
        return 32  # Usually only one time is measured, so it needs more points.
    return 4


def _check_surface(
    switch: SwitchingFunction, surface: _SurfacePoints, place: str, probes: Probes
) -> None:
    """Raise an error if no point on the surface was reached, or if the surface is singular."""
    if not surface.reached.any():
        if (surface.seed_values > 0).any() and (surface.seed_values < 0).any():
            # s changes sign, so the surface exists, but Newton's method cannot converge to it.
            raise UntransformableError(_error_message(place, _SINGULAR))
        raise NoLimitError(_error_message(place, _NO_POINT_FOUND))
    time_index = int(surface.reached.any((1, 2)).argmax())
    if is_singular(switch, probes.times[time_index], surface.points[time_index], probes):
        raise UntransformableError(_error_message(place, _SINGULAR))


def _measure_at_best_clearance(
    switch: SwitchingFunction, surface: _SurfacePoints, gaps: np.ndarray, probes: Probes
) -> _Measurement:
    """Measure with the smallest clearance at which the model tells the two sides apart.

    If the model rounds coarsely, a small clearance shows the jump at only some of the points. So
    the clearance grows until the jump shows at all points, or until it shows at some points
    and a larger clearance reveals no more.
    """
    # Where a projection failed, the model is called near the seed, and the result is ignored.
    points = np.where(surface.reached[..., None], surface.points, surface.seeds)
    least_floor, room = _clearance_range(switch, points, surface, gaps, probes)

    def measure_at(floor: float) -> _Measurement:
        limits, side_variances = _sample_sides(points, surface.gradient, floor, room, probes)
        valid = surface.reached & limits.finite.all(-1)
        has_skew = switch.skew is not None
        noise_jumps = valid.any() and more_than_rarely(limits.noise_jumps[valid].any(-1))
        is_noise_jump = bool(noise_jumps or has_skew)
        if is_noise_jump:
            jumping = limits.noise_jumps.any(-1) | has_skew
        else:
            jumping = (limits.size != 0).any(-1)
        return _Measurement(floor, limits, side_variances, valid, valid & jumping, is_noise_jump)

    best = measure_at(least_floor)
    for factor in clearance_factors(probes.eps)[1:]:
        if not best.valid.any() or not more_than_rarely(~best.jumping[best.valid]):
            break
        wider = measure_at(min(least_floor * factor, room))
        if wider.valid.any() and more_than_rarely((wider.jumping & ~best.jumping)[wider.valid]):
            best = wider
        elif more_than_rarely(best.jumping[best.valid]):
            break
    return best


def _clearance_range(
    switch: SwitchingFunction,
    points: np.ndarray,
    surface: _SurfacePoints,
    gaps: np.ndarray,
    probes: Probes,
) -> tuple[float, float]:
    """Return the smallest and the largest |s| at which to sample the two sides.

    The smallest value exceeds the rounding error of s, and reaches past any planes that coincide
    with this one. The largest value stops short of the next parallel plane.
    """
    slopes = abs(surface.gradient)
    typical_change = np.median((slopes * probes.length).sum(-1)[surface.reached])
    rounding = tolerances.EVALUATION * probes.eps * typical_change
    if switch.period is not None:
        rounding += tolerances.COMPARISON * probes.eps * to_numpy(switch.period).max()
    magnitude = (slopes * (abs(points) + probes.length)).sum(-1)[surface.reached].max()
    extent, room = _group_coincident_planes(gaps, _COINCIDENT_GAP * probes.eps * magnitude)
    return rounding + extent, room


def _group_coincident_planes(gaps: np.ndarray, tolerance: float) -> tuple[float, float]:
    """Group this plane with the parallel planes that follow it within ``tolerance`` of each other.

    Such planes count as one jump, because rounding errors are as large as the gaps between them.
    Returns the |s| of the group's farthest plane, and the |s| halfway from there to the next plane.
    """
    extent = 0.0
    for gap in gaps.tolist():
        if gap - extent > tolerance:
            return extent, (extent + gap) / 2
        extent = gap
    return extent, math.inf


def _sample_sides(
    points: np.ndarray, gradient: np.ndarray, floor: float, room: float, probes: Probes
) -> tuple[Limits, np.ndarray]:
    """Call the model on both sides of ``points`` (times, n, rows, d), at |s| of at most ``room``.

    ``floor`` is the part of the clearance that is the same at all points. Returns the one-sided
    limits, and S² with the axes (distance, side, times, n, rows).
    """
    clearance = tolerances.COMPARISON * probes.eps * abs(gradient * points).sum(-1) + floor
    distances = np.minimum(np.multiply.outer(DISTANCES, clearance), room)[..., None]
    moves = np.nan_to_num(crossing_direction(gradient, probes.length) * distances)
    states = straddle(points, moves)
    if probes.model.diagonal or (np.count_nonzero(gradient, axis=-1) <= 1).all():
        # Correlations between coordinates play no part, so their variances determine S².
        samples = probes.moments_over_time(states)
        _, variances, _ = np.split(samples, 3, -1)
        return Limits.read(samples, probes.eps), (variances * gradient**2).sum(-1)
    # Given a gradient, `moments` appends S² as a last column.
    times = enumerate(probes.times[: len(points)])
    samples = np.stack([probes.moments(t, states[:, :, i], gradient[i]) for i, t in times], 2)
    return Limits.read(samples[..., :-1], probes.eps), samples[..., -1]


def _summarise(
    switch: SwitchingFunction,
    place: str,
    surface: _SurfacePoints,
    measurement: _Measurement,
    probes: Probes,
) -> Jump:
    """Describe the jump by its values at one representative point, and by how they vary."""
    limits, gradient = measurement.limits, surface.gradient
    noisy = measurement.jumping & _noise_crosses(measurement, gradient, probes)
    has_noise = more_than_rarely(noisy[measurement.valid])
    variance = measurement.side_variances.mean(1)[0]  # S², (times, n, rows)
    if has_noise:
        usable = noisy
    else:
        # With S² set to 1, the comparisons of J/S² below compare the sizes J alone.
        usable, variance = measurement.jumping, np.ones_like(variance)
    chosen = _representative_point(measurement, usable)

    # The size and the noise across the surface are in units of s, with one value for each row.
    # Dividing by |∇s| converts the noise to the units of the state.
    size_across = (limits.size * gradient).sum(-1)[chosen]
    noise_across = variance[chosen] ** 0.5 if has_noise else np.zeros_like(variance[chosen])
    slope = np.linalg.norm(gradient[chosen][0])
    speeds = abs((limits.mean * gradient).sum(-1)) / variance**0.5
    return Jump(
        switch=switch,
        place=place,
        points=np.where(measurement.jumping[..., None], surface.points, np.nan),
        t=probes.times[chosen[0]],
        point=surface.points[chosen],
        sizes=limits.size[chosen],
        noise=float(noise_across[0] / slope),
        noises=_noise_on_each_side(measurement, chosen, float(slope)),
        attraction=attraction_of(size_across, noise_across),
        speed=float(crossing_speed(np.where(usable, speeds, np.nan).ravel())),
        coordinates=more_than_rarely((limits.size != 0)[measurement.valid], 0),
        floor=measurement.floor,
        constant=_is_constant(measurement, variance, chosen, probes),
        in_time=_changes_in_time(surface, measurement, variance, chosen[0], probes),
    )


def _noise_crosses(measurement: _Measurement, gradient: np.ndarray, probes: Probes) -> np.ndarray:
    """Return whether the noise moves paths across the surface at each point, (times, n, rows).

    It does not if it vanishes at the surface, or if it only moves paths along the surface.
    """
    variances = measurement.side_variances.mean(1)
    if_uncorrelated = (gradient**2 * measurement.limits.variance).sum(-1)
    is_tangent = variances[0] <= probes.tolerance**2 * if_uncorrelated
    return ~(variance_vanishes(variances) | is_tangent)


def _representative_point(measurement: _Measurement, usable: np.ndarray) -> tuple[int, int]:
    """Return the indices, along the axes times and n, of the point that stands for the jump.

    It is the first point that is valid in all rows and has more than half the largest jump, or else
    the first point that is valid in all rows. Only the jumps at ``usable`` (times, n, rows) count.
    """
    # Adding 1 makes a jump of the noise count even where the drift is continuous.
    sizes = abs(measurement.limits.size).sum(-1) + (1.0 if measurement.is_noise_jump else 0.0)
    strength = np.where(usable, sizes, 0.0).sum(-1)
    # The last trial times may lie far beyond the solve, so they only count as a fallback.
    strongest = strength[:TIMES_IN_SPAN].max() or strength.max()
    score = np.where(measurement.valid.all(-1), np.where(strength > 0.5 * strongest, 2, 1), 0)
    time_index, point_index = np.unravel_index(score.argmax(), score.shape)
    return int(time_index), int(point_index)


def _noise_on_each_side(
    measurement: _Measurement, chosen: tuple[int, int], slope: float
) -> tuple[float, float] | None:
    """Return the noise just below and just above the ``chosen`` point, in the first row.

    ``slope`` is |∇s| there. Returns None if only the drift jumps.
    """
    if not measurement.is_noise_jump:
        return None
    time_index, point_index = chosen
    variances = measurement.side_variances[:, :, time_index, point_index, 0]  # (distance, side)
    below, above = np.where(variance_vanishes(variances), 0.0, variances[0]) ** 0.5 / slope
    return float(below), float(above)


def _is_constant(
    measurement: _Measurement, variance: np.ndarray, chosen: tuple[int, int], probes: Probes
) -> bool:
    """Return whether J/S² has the same value at all points and times as at the ``chosen`` point."""
    limits, valid = measurement.limits, measurement.valid
    if not valid[chosen].all():
        return False
    expected = limits.size[chosen] * (variance / variance[chosen])[..., None]
    return not _differ(limits.size, expected, _rounding_of_sizes(limits, probes), valid, probes)


def _changes_in_time(
    surface: _SurfacePoints,
    measurement: _Measurement,
    variance: np.ndarray,
    time_index: int,
    probes: Probes,
) -> bool:
    """Return whether the surface, J or S² may differ from what they are at the given time."""
    reused = np.s_[:, : surface.reused]
    # If none of the reused points shows the jump, a change in time cannot be ruled out.
    if surface.moves or not measurement.jumping[reused].any():
        return True
    # S² is compared as one more column after J, with no allowance for rounding.
    values = np.concatenate([measurement.limits.size, variance[..., None]], -1)[reused]
    rounding = _rounding_of_sizes(measurement.limits, probes)
    rounding = np.concatenate([rounding, 0 * rounding[..., :1]], -1)[reused]
    return _differ(values, values[[time_index]], rounding, measurement.valid[reused], probes)


def _rounding_of_sizes(limits: Limits, probes: Probes) -> np.ndarray:
    """Return a bound on the rounding error of J, (times, n, rows, d)."""
    return tolerances.DIFFERENCE * probes.eps * limits.magnitude


def _differ(
    values: np.ndarray,
    expected: np.ndarray,
    rounding: np.ndarray,
    valid: np.ndarray,
    probes: Probes,
) -> bool:
    """Return whether ``values`` (times, n, rows, columns) differ from the ``expected`` values.

    Only the ``valid`` points are compared, and a few outliers are ignored. If no point is valid,
    the values count as different.
    """
    agree = abs(values - expected) <= probes.tolerance * abs(expected) + rounding
    differs = ~agree.all(-1)[valid]
    return len(differs) == 0 or bool(more_than_rarely(differs))
