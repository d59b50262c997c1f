"""Measuring the jump across one plane or surface."""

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
    crossing_speed,
    dies,
    often,
    straddle,
    widenings,
)
from .probes import TIMES_IN_SPAN, Probes

_SINGULAR = (
    "the surface is singular: somewhere on it ∇s vanishes, or s keeps its sign. Give an s that "
    "crosses 0 with a slope (x, not x**3 or abs(x)), and declare each smooth piece by itself"
)
ABSENT = "no point with s = 0 could be found from the start. Check the function"
_TIE = 1.25 * tolerances.DIFFERENCE
"""In units of ε. A plane that :func:`lies_on` another is well within this distance of it."""


class NoLimitError(UntransformableError):
    """There is no surface, or the model is undefined on it. A guess at such a place is no jump."""


def measure_surface(switch: SwitchingFunction, gaps: np.ndarray, probes: Probes) -> Jump | None:
    """Measure the jump at many points and times. Returns None if nothing jumps.

    ``gaps`` are the :func:`parallel_gaps` to its neighbours.
    """
    fixed = isinstance(switch, FlatSwitch) and switch.is_fixed
    if fixed and probes.model.is_uniform:  # a few times show how fast paths cross it
        probes = replace(probes, times=probes.times[:8])
    times, t0 = probes.times, probes.times[0]
    point = isinstance(switch, FlatSwitch) and switch.period is None and probes.base.shape[1] == 1
    count = (
        3
        if len(probes.base) > 1
        else 32
        if probes.model.autonomous and not probes.model.is_uniform
        else 4
    )
    seeds = probes.scatter(1 if point else count)
    if witness := witness_on(switch, probes):
        seeds[0] = witness.point
    first = project(switch, t0, seeds, probes)
    start_values = switch_values(switch, t0, seeds, probes)
    feet, moves = [], False
    for t in times:
        values = start_values if fixed else switch_values(switch, t, seeds, probes)
        same = np.array_equal(values, start_values, equal_nan=True)
        moves |= not same and bool(np.isfinite(values).any())
        feet.append(first if same else project(switch, t, seeds, probes))
    points, gradient = (np.stack(part) for part in zip(*feet, strict=True))
    steady = len(seeds)
    if probes.model.autonomous and not moves:
        points, gradient = points[:1], gradient[:1]
    elif fixed and not point:  # a few points may all miss where it jumps, so some are new each time
        steady, fresh = 2, probes.scatter((count - 2) * len(times))
        roaming = project(switch, t0, probes.rng.permutation(fresh), probes)[0]
        points[:, steady:] = roaming.reshape(points[:, steady:].shape)
    found: np.ndarray = np.asarray(np.isfinite(points).all(-1))
    place = switch_place(switch, t0, probes.eps, points[found][0] if found.any() else None)

    def refuse(reason: str) -> UntransformableError:
        kind = NoLimitError if reason in (ABSENT, NOT_FINITE) else UntransformableError
        return kind(f"The jump at {place} cannot be transformed: {reason}.")

    if not found.any():
        raise refuse(_SINGULAR if (start_values > 0).any() and (start_values < 0).any() else ABSENT)
    seen = int(found.any((1, 2)).argmax())
    if is_singular(switch, times[seen], points[seen], probes):
        raise refuse(_SINGULAR)

    safe = np.where(found[..., None], points, seeds)
    least = (
        tolerances.EVALUATION
        * probes.eps
        * np.median((abs(gradient) * probes.length).sum(-1)[found])
    )
    if switch.period is not None:
        least += tolerances.COMPARISON * probes.eps * to_numpy(switch.period).max()
    sizes = (abs(gradient) * (abs(safe) + probes.length)).sum(-1)[found]
    extent, room = _among_neighbours(gaps, _TIE * probes.eps * sizes.max())
    reading = _best_reading(switch, safe, gradient, found, least + extent, room, probes)
    floor, limits, sides, valid, jumping, skewed = reading
    if not valid.any():
        raise refuse(NOT_FINITE)
    if not often(jumping[valid]):
        return None
    noise = sides.mean(1)
    tangent = noise[0] <= probes.tolerance**2 * (gradient**2 * limits.variance).sum(-1)
    crossed = ~(dies(noise) | tangent)
    if noiseless := not often((jumping & crossed)[valid]):
        noise, crossed = np.ones_like(noise), jumping  # so that only the size is compared

    strength = np.where(jumping & crossed, abs(limits.size).sum(-1) + skewed, 0.0).sum(-1)
    strongest = strength[:TIMES_IN_SPAN].max() or strength.max()
    score = valid.all(-1) * (1 + (strength > 0.5 * strongest))
    when, which = (int(i) for i in np.unravel_index(score.argmax(), score.shape))
    values = np.concatenate([limits.size, noise[0][..., None]], -1)
    slack = tolerances.DIFFERENCE * probes.eps * limits.magnitude
    slack = np.concatenate([slack, 0 * slack[..., :1]], -1)

    def differ(
        values: np.ndarray, reference: np.ndarray, slack: np.ndarray, among: int | None = None
    ) -> bool:
        apart = ~(abs(values - reference) <= probes.tolerance * abs(reference) + slack)
        seen = apart.any(-1)[:, :among][valid[:, :among]]
        return bool(often(seen)) if len(seen) else True

    scaled = limits.size[when, which] * (noise[0] / noise[0, when, which])[..., None]
    across = (limits.size * gradient).sum(-1)[when, which]
    noises = noise[0, when, which] ** 0.5 * (not noiseless)
    slope = np.linalg.norm(gradient[when, which, 0])
    below, above = (np.where(dies(sides), 0.0, sides[0])[:, when, which, 0] ** 0.5 / slope).tolist()
    speeds = abs((limits.mean * gradient).sum(-1)) / noise[0] ** 0.5
    return Jump(
        switch=switch,
        place=place,
        points=np.where(jumping[..., None], points, np.nan),
        t=times[when],
        point=points[when, which],
        sizes=limits.size[when, which],
        noise=float(noises[0] / slope),
        noises=(below, above) if skewed else None,
        attraction=attraction_of(across, noises),
        speed=float(crossing_speed(np.where(jumping & crossed, speeds, np.nan).ravel())),
        coordinates=often((limits.size != 0)[valid], 0),
        floor=floor,
        constant=bool(valid[when, which].all())
        and not differ(limits.size, scaled, slack[..., :-1]),
        in_time=moves
        or not jumping[:, :steady].any()
        or differ(values, values[[when]], slack, steady),
    )


def _among_neighbours(gaps: np.ndarray, tie: float) -> tuple[float, float]:
    """Planes that lie within ``tie`` of each other count as one jump, since rounding cannot part
    them. Returns how far that group extends, and how far it may be sampled without meeting the next
    plane."""
    extent = 0.0
    for gap in gaps.tolist():
        if gap - extent > tie:
            return extent, (extent + gap) / 2
        extent = gap
    return extent, math.inf


class _Reading(NamedTuple):
    """The limits at the clearance ``floor``; at which points they are ``valid``, and show a jump;
    and whether that is a jump of the noise."""

    floor: float
    limits: Limits
    sides: np.ndarray
    valid: np.ndarray
    jumping: np.ndarray
    skewed: bool


def _best_reading(
    switch: SwitchingFunction, points: np.ndarray, gradient: np.ndarray, found: np.ndarray,
    least: float, room: float, probes: Probes,
) -> _Reading:  # fmt: skip
    """That with the least clearance at which the model is sure of the side.

    If the model rounds coarsely, a small clearance shows the jump at some points only. So the
    clearance grows until the jump shows at all points, or at no more of them than before.
    """

    def read(floor: float) -> _Reading:
        limits, sides = _measure(points, gradient, floor, room, probes)
        valid = found & limits.finite.all(-1)
        noise_jumps = valid.any() and often(limits.noise_jumps[valid].any(-1))
        if skewed := bool(noise_jumps or switch.skew is not None):
            jumping = limits.noise_jumps.any(-1) | (switch.skew is not None)
        else:
            jumping = (limits.size != 0).any(-1)
        return _Reading(floor, limits, sides, valid, valid & jumping, skewed)

    best = read(least)
    for factor in widenings(probes.eps)[1:]:
        if not best.valid.any() or not often(~best.jumping[best.valid]):
            break
        wider = read(min(least * factor, room))
        if wider.valid.any() and often((wider.jumping & ~best.jumping)[wider.valid]):
            best = wider
        elif often(best.jumping[best.valid]):
            break
    return best


def _measure(
    points: np.ndarray, gradient: np.ndarray, floor: float, room: float, probes: Probes
) -> tuple[Limits, np.ndarray]:
    """The limits at points (times, n, rows, d), and S² (distance, side, ...)."""
    least = tolerances.COMPARISON * probes.eps * abs(gradient * points).sum(-1) + floor
    distances = np.minimum(np.multiply.outer(DISTANCES, least), room)[..., None]
    around = straddle(
        points, np.nan_to_num(crossing_direction(gradient, probes.length) * distances)
    )
    if probes.model.diagonal or (np.count_nonzero(gradient, axis=-1) <= 1).all():
        samples = probes.moments_over_time(around)
        return Limits.read(samples, probes.eps), (np.split(samples, 3, -1)[1] * gradient**2).sum(-1)
    times = enumerate(probes.times[: len(points)])
    samples = np.stack([probes.moments(t, around[:, :, n], gradient[n]) for n, t in times], 2)
    return Limits.read(samples[..., :-1], probes.eps), samples[..., -1]
