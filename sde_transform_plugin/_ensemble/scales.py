"""The scales of an estimate that its samples cannot be trusted to show."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._find.geometry import evaluate, lies_on, switch_values
from .._find.jump import is_steep
from .._find.probes import Probes
from .._model import Field
from .._switching import FlatSwitch, are_parallel
from .._treat.sides import Sides, sticky_jumps
from .._treat.treated import Treated
from .model import EnsembleModel
from .payoffs import Payoff

MEASURED_STEPS = 256
"""The jumps are measured once, as for so many steps. Each level then rescales the widths."""
LEAST_FINEST_STEPS = 64
_MOST_FOR_A_START = 2**12
"""So many steps at most go into resolving what lies near the start. If a barrier is nearer still,
the first step gives the right chance of a hit, and the time of that hit is then nearly 0."""
_BAND_WIDTHS = np.array([0.01, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0])
_STEPS_IN_A_GAP = 2.0
"""A step resolves a :class:`Gap` that is so many times as wide as the step's noise."""
_REACHES = (2.0, 8.0, 64.0, 2.0**10, 2.0**20)


class Scale(NamedTuple):
    """The longest ``step`` that resolves it, and what it is, as a clause."""

    step: float
    what: str


class Gap(NamedTuple):
    """The ``distance`` from a jump of the drift to a parallel jump of the noise, and the ``scale``
    that resolves it.

    The density of the paths jumps with the noise. So the gradient by either place jumps where one
    passes the other, although the value does not.
    """

    distance: float
    scale: Scale


def gaps_between_jumps(treated: Treated) -> list[Gap]:
    """One for each such pair, the narrowest first. Jumps in the same place have the distance 0."""
    probes, gaps = treated.probes, []
    for drift, noise in itertools.product(treated.measured.drift, treated.measured.noise):
        first, second = (jump.switching_function(probes.model.start) for jump in (drift, noise))
        if not (isinstance(first, FlatSwitch) and isinstance(second, FlatSwitch)):
            continue
        if not (are_parallel(first, second) and drift.noise > 0):
            continue
        with probes.model.probing():
            s, normal = (x[0, 0] for x in evaluate(second, drift.t, drift.point[None], probes))
            coincide = lies_on(second, drift.t, drift.point[None], probes).all()
        distance = 0.0 if coincide else float(abs(s) / np.linalg.norm(normal))
        what = f"the gap between the drift's jump at {drift.place} and the noise's at {noise.place}"
        gaps.append(Gap(distance, Scale((distance / _STEPS_IN_A_GAP / drift.noise) ** 2, what)))
    return sorted(gaps)


def first_steps(ensemble_model: EnsembleModel) -> int:
    """A power of 2 so large that a step is stable, that noise outweighs each jump in it, and that
    it resolves the events and the distances between barriers."""
    treated = ensemble_model.treated
    probes, (start, end) = treated.probes, treated.probes.span
    points = probes.scatter(32)[::4]
    step = tolerances.SMALL_MOVE * probes.length * probes.rng.standard_normal(points.shape)
    with probes.model.probing():  # two copies have the same memory and draw the same numbers
        pair = [
            probes.sample(probes.model.copy((0,)).drift, start, x, len(probes.length))
            for x in (points, points + step)
        ]
    slopes = np.linalg.norm((pair[1] - pair[0]) / probes.length, axis=-1)
    rates = [np.median(np.nan_to_num(slopes / np.linalg.norm(step / probes.length, axis=-1)))]
    rates.append(min(0.5 / treated.noise.longest_step, MEASURED_STEPS / (end - start)))
    rates.append(0.5 / ensemble_model.builder.longest_step())
    if treated.drift.bridge is None:
        rates += [
            min((np.linalg.norm(x.size) / x.noise) ** 2 / 4, 64.0) for x in treated.drift.jumps
        ]
    return 2 ** math.ceil(math.log2(np.clip(2 * max(rates) * (end - start), 4, 2**20)))


def finest_scale(ensemble_model: EnsembleModel, payoff: Payoff, tol: float) -> Scale:
    """Levels that are all too coarse for this scale might agree on a wrong value."""
    treated, builder = ensemble_model.treated, ensemble_model.builder
    probes = treated.probes
    duration = probes.span[1] - probes.span[0]
    usual = duration / LEAST_FINEST_STEPS
    scales = [Scale(usual, ""), Scale(treated.noise.longest_step, "a layer at a jump of the noise")]
    step, place = builder.step_beside_sticky_jumps(usual)
    scales.append(Scale(step, f"how often paths that stick at {place} stray to a barrier"))
    scales += [
        Scale(sides.resolving_step, f"the band in which paths stick at {sides.jump.place}")
        for sides in sticky_jumps(treated, usual)
        if _change_in_band(payoff, sides, probes) > tol
    ]
    scales += [
        Scale(max(time, duration / _MOST_FOR_A_START), "what lies near the start")
        for time in (*_times_to_barriers(ensemble_model), *_steps_for_repelling_jumps(treated))
    ]
    return min(scales)


def _times_to_barriers(ensemble_model: EnsembleModel) -> Iterator[float]:
    """How long the noise takes from the start to each."""
    builder, probes = ensemble_model.builder, ensemble_model.treated.probes
    t, start = probes.span[0], probes.base
    for barrier in builder.barriers:
        with probes.model.probing():
            s = float(evaluate(barrier.switch, t, start[None], probes)[0].flat[0])
        variance = float(builder.trials.across(barrier.switch, t, start)[1][0])
        if s * s * variance > 0:
            yield s * s / variance


def _steps_for_repelling_jumps(treated: Treated) -> Iterator[float]:
    """A start close to such a jump decides, within a short time, to which side a path leaves."""
    probes = treated.probes
    for jump in treated.measured.drift:
        if -math.inf < jump.attraction < 0 and is_steep(jump.attraction, 16 * probes.dt):
            sides = Sides.of(jump, probes)
            if sides.brings_back(switch_values(sides.switch, jump.t, probes.base[None], probes)):
                yield sides.resolving_step


def _change_in_band(payoff: Payoff, sides: Sides, probes: Probes) -> float:
    """By how much the payoff changes among stuck paths, weighted by how likely each place is.

    The bridge gives the time on each side at any step, so a running payoff's jump does not count.
    """
    distances = np.outer(sides.band * [-1, 1], _BAND_WIDTHS)
    points = probes.folded(sides.jump.point + distances[..., None, None] * sides.direction)
    changes, (start, end) = [np.zeros((2, 1))], probes.span
    for terminal in filter(None, payoff.terminals):
        values = _values(terminal, end, points, probes)
        changes += [values - values[0, 0], values - values[1, 0]]
    if payoff.running is not None:
        values = _values(payoff.running, sides.jump.t, points, probes)
        changes.append((end - start) * (values - values[:, :1]))
    return max(float(np.nan_to_num(abs(x) * np.exp(-_BAND_WIDTHS)).max()) for x in changes)


def payoff_ranges(payoff: Payoff, probes: Probes, ends: np.ndarray) -> np.ndarray:
    """For each case, how much a rare path's payoff could differ from the usual ones.

    That is its range over twice the box of the ``ends`` (n, d) that paths were seen to have. If it
    is constant there, the box grows until it is not. It is 0 if nothing is random.
    """
    probes, d = replace(probes, rng=np.random.default_rng(0)), len(probes.length)
    (start, end), ends = probes.span, np.concatenate([ends, probes.base])
    low, high, ranges = ends.min(0), ends.max(0), np.zeros(len(payoff.terminals))
    with probes.model.probing():
        noises = [probes.moments(t, probes.scatter(4))[..., d : 2 * d] for t in probes.times[:4]]
    if not ((np.array(noises) > 0).any() or probes.model.interruptions.events):
        return ranges
    corners = np.concatenate([np.eye(d)[:16], np.random.default_rng(0).uniform(-1, 1, (16, d))])
    moves = np.concatenate([0 * corners[:1], corners, -corners])
    moves = moves * np.where(high > low, (high - low) / 2, probes.spread)
    for reach in _REACHES:
        points = probes.folded((low + high) / 2 + reach * moves)[:, None]
        along = 0.0
        for t in probes.times[:3] if payoff.running else ():
            along = max(along, (end - start) * _range(_values(payoff.running, t, points, probes)))
        for case in np.flatnonzero(ranges == 0):
            paid = [_values(payoff.terminals[case], end, points, probes)]
            paid += [_values(payoff.at_stop, start, points, probes)] if payoff.at_stop else []
            ranges[case] = along + _range(np.concatenate(paid))
        if ranges.all():
            break
    return ranges


def _values(function: Field | None, t: float, points: np.ndarray, probes: Probes) -> np.ndarray:
    """At points (..., 1, d). A payoff that is not given is 0."""
    if function is None:
        return np.zeros(points.shape[:-2])
    with probes.model.probing():
        return probes.sample(lambda t, x: function(t, x)[:, None], t, points, 1)[..., 0, 0]


def _range(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0
