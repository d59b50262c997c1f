"""Work out, from the model itself, the step sizes and payoff ranges that an estimate needs.

Multilevel Monte Carlo judges its error from its samples, and samples can mislead. If every step is
too long for some small feature of the model, all levels may agree on a wrong value. If a payoff is
rarely non-zero, it may look constant. The functions here guard against both failures.

They test the model at trial states, which a ``Probes`` object supplies. Paths *stick* to a jump if
the drift points towards it from both sides, and then stay in a narrow *band* around it. The
*bridge* is the treatment that averages the drift's jumps over each step. A *barrier* is a place
that triggers a stop or an event.
"""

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
"""The jumps are measured once, for a solve with this many steps. Each level then adapts the
treatment to its own step."""
LEAST_FINEST_STEPS = 64
"""The finest level has at least this many steps."""
_MAX_STEPS_FOR_START = 2**12
"""The most steps per path that are used to resolve a barrier or a jump near the start. For an even
nearer barrier, the first step still gives the right probability of a hit, and the hitting time is
nearly 0."""
_BAND_WIDTHS = np.array([0.01, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0])
"""The distances from a jump at which a payoff is tested, in multiples of the band's width."""
_GAP_TO_NOISE_RATIO = 2.0
"""A step resolves a :class:`Gap` if the gap is at least this many times σ·√dt."""
_BOX_SCALES = (2.0, 8.0, 64.0, 2.0**10, 2.0**20)
"""The factors by which :func:`payoff_ranges` enlarges the box of the final states, in turn."""


class Scale(NamedTuple):
    """A small feature of the model.

    Attributes:
        step: The longest time step that resolves the feature.
        what: A description of the feature, for use in a warning.
    """

    step: float
    what: str


class Gap(NamedTuple):
    """The ``distance`` between a jump of the drift and a parallel jump of the noise.

    The density of the paths is discontinuous where the noise jumps. So when one jump passes the
    other, the gradient with respect to either location is discontinuous, although the expected
    value is continuous. ``scale`` gives the step that resolves the gap.
    """

    distance: float
    scale: Scale


def gaps_between_jumps(treated: Treated) -> list[Gap]:
    """Return all gaps, the narrowest first. Jumps that coincide have the distance 0."""
    probes = treated.probes
    gaps = []
    for drift, noise in itertools.product(treated.measured.drift, treated.measured.noise):
        drift_switch, noise_switch = (
            jump.switching_function(probes.model.start) for jump in (drift, noise)
        )
        if not (isinstance(drift_switch, FlatSwitch) and isinstance(noise_switch, FlatSwitch)):
            continue
        if not (are_parallel(drift_switch, noise_switch) and drift.noise > 0):
            continue
        with probes.model.probing():
            s, normal = (
                x[0, 0] for x in evaluate(noise_switch, drift.t, drift.point[None], probes)
            )
            coincide = lies_on(noise_switch, drift.t, drift.point[None], probes).all()
        distance = 0.0 if coincide else float(abs(s) / np.linalg.norm(normal))
        what = f"the gap between the drift's jump at {drift.place} and the noise's at {noise.place}"
        gaps.append(Gap(distance, Scale((distance / _GAP_TO_NOISE_RATIO / drift.noise) ** 2, what)))
    return sorted(gaps)


def first_steps(ensemble_model: EnsembleModel) -> int:
    """Return the number of steps of the coarsest level, a power of 2.

    The step is short enough to be stable, and to resolve the events and the distances between
    barriers. Without the bridge, the noise in one step must also outweigh each jump of the drift.
    """
    treated = ensemble_model.treated
    probes = treated.probes
    start, end = probes.span
    # Each rate below is an inverse time. The first is the drift's typical slope, measured by a
    # small random move of some trial states.
    points = probes.scatter(32)[::4]
    move = tolerances.SMALL_MOVE * probes.length * probes.rng.standard_normal(points.shape)
    with probes.model.probing():  # two copies have the same memory and draw the same numbers
        drifts = [
            probes.sample(probes.model.copy((0,)).drift, start, x, len(probes.length))
            for x in (points, points + move)
        ]
    slopes = np.linalg.norm((drifts[1] - drifts[0]) / probes.length, axis=-1)
    rates = [np.median(np.nan_to_num(slopes / np.linalg.norm(move / probes.length, axis=-1)))]
    # The next two come from the step limits of the noise's jumps, and of the barriers and events.
    rates.append(min(0.5 / treated.noise.longest_step, MEASURED_STEPS / (end - start)))
    rates.append(0.5 / ensemble_model.builder.longest_step())
    if treated.drift.bridge is None:
        rates += [
            min((np.linalg.norm(jump.size) / jump.noise) ** 2 / 4, 64.0)
            for jump in treated.drift.jumps
        ]
    return 2 ** math.ceil(math.log2(np.clip(2 * max(rates) * (end - start), 4, 2**20)))


def finest_scale(ensemble_model: EnsembleModel, payoff: Payoff, tol: float) -> Scale:
    """Return the feature that needs the shortest step. The finest level must resolve it."""
    treated, builder = ensemble_model.treated, ensemble_model.builder
    probes = treated.probes
    duration = probes.span[1] - probes.span[0]
    default_step = duration / LEAST_FINEST_STEPS
    scales = [
        Scale(default_step, ""),
        Scale(treated.noise.longest_step, "a layer at a jump of the noise"),
    ]
    step, place = builder.step_beside_sticky_jumps(default_step)
    scales.append(Scale(step, f"how often paths that stick at {place} stray to a barrier"))
    scales += [
        Scale(sides.resolving_step, f"the band in which paths stick at {sides.jump.place}")
        for sides in sticky_jumps(treated, default_step)
        if _change_in_band(payoff, sides, probes) > tol
    ]
    scales += [
        Scale(max(time, duration / _MAX_STEPS_FOR_START), "what lies near the start")
        for time in (*_times_to_barriers(ensemble_model), *_steps_for_repelling_jumps(treated))
    ]
    return min(scales)


def _times_to_barriers(ensemble_model: EnsembleModel) -> Iterator[float]:
    """Yield the typical time that the noise needs to carry a path from the start to each
    barrier."""
    builder, probes = ensemble_model.builder, ensemble_model.treated.probes
    t, start = probes.span[0], probes.base
    for barrier in builder.barriers:
        with probes.model.probing():
            s = float(evaluate(barrier.switch, t, start[None], probes)[0].flat[0])
        variance = float(builder.trials.across(barrier.switch, t, start)[1][0])
        if s * s * variance > 0:
            yield s * s / variance


def _steps_for_repelling_jumps(treated: Treated) -> Iterator[float]:
    """Yield the step that resolves each strongly repelling jump near the start.

    Within a short time the noise decides on which side a path leaves such a jump.
    """
    probes = treated.probes
    for jump in treated.measured.drift:
        if -math.inf < jump.attraction < 0 and is_steep(jump.attraction, 16 * probes.dt):
            sides = Sides.of(jump, probes)
            if sides.brings_back(switch_values(sides.switch, jump.t, probes.base[None], probes)):
                yield sides.resolving_step


def _change_in_band(payoff: Payoff, sides: Sides, probes: Probes) -> float:
    """Return how much the payoff varies across the band, weighted by the density of stuck paths.

    A jump of the running payoff does not count, because the bridge gives the time spent on each
    side correctly at any step.
    """
    # The distances, and the payoff's values at them, are (side of the jump, distance).
    distances = np.outer(sides.band * [-1, 1], _BAND_WIDTHS)
    points = probes.folded(sides.jump.point + distances[..., None, None] * sides.direction)
    start, end = probes.span
    changes = [np.zeros((2, 1))]
    for terminal in filter(None, payoff.terminals):
        values = _payoff_at(terminal, end, points, probes)
        changes += [values - values[0, 0], values - values[1, 0]]
    if payoff.running is not None:
        values = _payoff_at(payoff.running, sides.jump.t, points, probes)
        changes.append((end - start) * (values - values[:, :1]))
    return max(
        float(np.nan_to_num(abs(change) * np.exp(-_BAND_WIDTHS)).max()) for change in changes
    )


def payoff_ranges(payoff: Payoff, probes: Probes, ends: np.ndarray) -> np.ndarray:
    """Return, for each terminal payoff, how much a rare path could differ from the sampled paths.

    This is the payoff's range over a box that is twice as wide as the bounding box of ``ends``, the
    observed final states (n, d). If the payoff is constant there, larger boxes are tried. The range
    is 0 if the model has no randomness.
    """
    probes = replace(probes, rng=np.random.default_rng(0))
    d = len(probes.length)
    start, end = probes.span
    ends = np.concatenate([ends, probes.base])
    low, high = ends.min(0), ends.max(0)
    ranges = np.zeros(len(payoff.terminals))
    with probes.model.probing():
        noises = [probes.moments(t, probes.scatter(4))[..., d : 2 * d] for t in probes.times[:4]]
    if not ((np.array(noises) > 0).any() or probes.model.interruptions.events):
        return ranges
    directions = np.concatenate([np.eye(d)[:16], np.random.default_rng(0).uniform(-1, 1, (16, d))])
    moves = np.concatenate([0 * directions[:1], directions, -directions])
    moves = moves * np.where(high > low, (high - low) / 2, probes.spread)
    for factor in _BOX_SCALES:
        points = probes.folded((low + high) / 2 + factor * moves)[:, None]
        running_range = 0.0
        if payoff.running:
            for t in probes.times[:3]:
                running_range = max(
                    running_range,
                    (end - start) * _finite_range(_payoff_at(payoff.running, t, points, probes)),
                )
        for case in np.flatnonzero(ranges == 0):
            final_payoffs = [_payoff_at(payoff.terminals[case], end, points, probes)]
            if payoff.at_stop:
                final_payoffs.append(_payoff_at(payoff.at_stop, start, points, probes))
            ranges[case] = running_range + _finite_range(np.concatenate(final_payoffs))
        if ranges.all():
            break
    return ranges


def _payoff_at(function: Field | None, t: float, points: np.ndarray, probes: Probes) -> np.ndarray:
    """Evaluate a payoff at ``points`` (..., 1, d), and return (...). None gives zeros."""
    if function is None:
        return np.zeros(points.shape[:-2])
    with probes.model.probing():
        return probes.sample(lambda t, x: function(t, x)[:, None], t, points, 1)[..., 0, 0]


def _finite_range(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0
