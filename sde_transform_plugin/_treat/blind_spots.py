"""Finds *blind spots*: reasons why backpropagation through the paths gives a wrong gradient.

For example, whether a path hits a barrier is a discrete outcome, so backpropagation misses how its
probability depends on the parameters. A solver warns about each blind spot. ``expectation``
switches to finite differences instead, so it counts milder cases as blind spots too.
``in_estimate`` is true when the caller is ``expectation``.

A *barrier* is a place at which an event resets a path or ``stop=`` ends it, and a *source* is a
Poisson event. The checks call the model at *trial states*, which ``probes`` and ``trials`` supply.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import needs_grad, to_numpy
from .._find.geometry import evaluate, switch_values
from .._find.jump import Jump, listed
from .._find.pilot import with_pilot
from .._find.probes import Probes
from .._model import kick
from .._types import Array
from .effects.arrivals import Source
from .effects.barriers import Barrier
from .effects.interruptions import EffectBuilder
from .effects.resets import Reset
from .sides import REPELLING_REACH, Sides
from .treated import Treated

_CLOSE = 0.25
"""Repelling jumps count together within this share of the noise's spread over the time span."""
_MOST_REPULSION, _MOST_REPULSION_IN_AN_ESTIMATE = 4.5, 1.5
"""Limits on (J/2)²·T/σ² for a repelling jump of size J, in a solve of duration T. The largest
gradients of single paths grow exponentially with this quantity."""
_MOST_NOISE_PER_DRIFT = 4.0
"""If a reset changes the effect of a step's noise by more than this many times the step's drift,
gradients through the time of the event count as unreliable."""
_MOST_PROPAGATION_ROUNDS = 8
"""How often randomness is propagated between coordinates before all are assumed to be random."""


class BlindSpot(NamedTuple):
    """One reason why backpropagation gives a wrong gradient.

    Attributes:
        cause: A sentence that explains it to the user.
        only: If given, only the parameters on which this tensor depends are affected.
    """

    cause: str
    only: Array | None = None


def of_jumps(treated: Treated, in_estimate: bool) -> Iterator[BlindSpot]:
    """Yield the blind spots that jumps of the noise and repelling jumps of the drift cause."""
    if skewed := [jump.place for jump in treated.noise.jumps if jump.kind == "skew"]:
        yield BlindSpot(
            f"A path has no gradient through the jump of the noise at {listed(skewed)}, so "
            "gradients are wrong wherever paths meet it."
        )
    limit = _MOST_REPULSION_IN_AN_ESTIMATE if in_estimate else _MOST_REPULSION
    if places := _repelling_places(treated, limit):
        yield BlindSpot(
            f"The jump at {listed(places)} repels paths so strongly that a few rare ones carry "
            "the gradient of a mean. A batch that lacks them gives far too small a gradient."
        )


def _repelling_places(treated: Treated, limit: float) -> list[str]:
    """Return the places of the jumps that paths reach and whose repulsion exceeds ``limit``."""
    probes = treated.probes
    duration = probes.span[1] - probes.span[0]

    def is_strong(attraction: float) -> bool:
        return -math.inf < attraction < 0 and (attraction / 2) ** 2 * duration > limit

    # Smoothed jumps are not measured. Their ``distance`` says how close a trial solve came to them.
    if not (measured := treated.measured.drift):
        strong = (jump for jump in treated.drift.smoothed if is_strong(jump.attraction))
        return [
            jump.place
            for jump in strong
            if -jump.attraction * jump.distance < REPELLING_REACH * jump.noise
        ]
    repelling = [jump for jump in measured if -math.inf < jump.attraction < 0]
    if not is_strong(sum(jump.attraction for jump in repelling)):
        return []
    combined = _with_close_neighbours(repelling, probes)
    strong_jumps = [
        jump for jump, total in zip(repelling, combined, strict=True) if is_strong(total)
    ]
    if not strong_jumps:
        return []
    probes = treated.unsmoothed_probes
    # If only the start is known, run a short pilot solve to see where paths go.
    probes = probes if len(probes.visited.times) > 1 else with_pilot(probes, 16)
    return [jump.place for jump in strong_jumps if _paths_linger(Sides.of(jump, probes), probes)]


def _with_close_neighbours(jumps: list[Jump], probes: Probes) -> np.ndarray:
    """Return each jump's attraction plus that of the parallel jumps close to it.

    Jumps that the noise crosses in a small part of the time span repel paths as one jump would.
    """
    attractions = np.array([jump.attraction for jump in jumps])
    reaches = np.array([jump.noise for jump in jumps]) * _CLOSE * np.ptp(probes.span) ** 0.5
    places = np.empty(len(jumps))  # along each jump's unit normal
    families: dict[bytes, list[int]] = {}  # the indices of the jumps with the same normal
    for n, jump in enumerate(jumps):
        switch = jump.switching_function(probes.model.start)
        with probes.model.probing():
            normal = evaluate(switch, jump.t, jump.point[None], probes)[1][0, 0]
        normal = normal / np.linalg.norm(normal) * np.sign(normal[abs(normal).argmax()])
        places[n] = jump.point[0] @ normal
        families.setdefault((normal.round(4) + 0.0).tobytes(), []).append(n)
    combined = np.empty(len(jumps))
    for family in families.values():
        members = np.array(family)[places[family].argsort()]
        sums = np.append(0.0, attractions[members].cumsum())
        first = places[members].searchsorted(places[members] - reaches[members], "left")
        last = places[members].searchsorted(places[members] + reaches[members], "right")
        combined[members] = sums[last] - sums[first]
    return combined


def _paths_linger(sides: Sides, probes: Probes) -> bool:
    """Return whether paths reach a repelling jump, and the drift does not sweep them across it."""
    size = sides.above - sides.below
    mean_drift = (sides.above + sides.below) / 2
    if abs(mean_drift) > size and not sides.jump.in_time:
        return False
    with probes.model.probing():
        s = np.concatenate(
            [
                switch_values(sides.switch, t, y[None], probes)
                for t, y in zip(*probes.visited, strict=True)
            ]
        )
    crosses = ((s > 0).any(0) & (s < 0).any(0)).any()
    return bool(crosses) or sides.brings_back(s)


class EventBlindSpots:
    """Iterates over the blind spots that the events and stops of a solve cause."""

    def __init__(self, builder: EffectBuilder, in_estimate: bool) -> None:
        self._builder = builder
        self._in_estimate = in_estimate
        self._trials = builder.trials
        self._probes = builder.trials.probes
        self._sources = [source for source, _ in builder.sources]

    def __iter__(self) -> Iterator[BlindSpot]:
        for source in self._sources:
            yield from self._blind_spots_of_rate(source)
        for event in self._builder.resets:
            yield from self._blind_spots_of_event(event)
        if any(map(self._stop_is_blind_spot, self._builder.stops)):
            yield BlindSpot(
                "Whether a path stops has no gradient, so with stop= the gradient of a mean is "
                "wrong."
            )

    @cached_property
    def random(self) -> np.ndarray:
        """A mask (d,) of the coordinates that noise or a Poisson event affects, even indirectly."""
        trials = self._trials
        d = len(self._probes.length)
        random = np.zeros(d, bool)
        for t, points in trials.batches:
            with self._probes.model.probing():
                variances = self._probes.moments(t, points[None])[0, :, d : 2 * d]
                random |= (variances > 0).any(0)
            for source in self._sources:
                random |= (abs(self._after_arrival(source, t, points) - points) > 0).any(0)
        # A coordinate is also random if its drift or a reset depends on a random coordinate. To
        # test that, replace the random coordinates by their values in another batch.
        functions = [self._probes.model.drift, *(event.reset for event in self._builder.resets)]
        for _ in range(_MOST_PROPAGATION_ROUNDS):
            known = random.copy()
            if known.all() or not known.any():
                return known
            for function, ((t, points), (_, others)) in itertools.product(
                functions, itertools.pairwise(trials.batches)
            ):
                mixed = np.where(known, others, points)
                change = trials.values(function, t, mixed) - trials.values(function, t, points)
                random |= (abs(change) > 0).any(0)
            if (random == known).all():
                return known
        return np.ones(d, bool)

    def _blind_spots_of_rate(self, source: Source) -> Iterator[BlindSpot]:
        """Yield a blind spot if a Poisson event's rate depends on the state or needs a gradient."""
        cause = (
            f"The rate of events[{source.number}] is trained or depends on the state. Whether a "
            "path jumps has no gradient, so gradients that pass through the rate are wrong."
        )
        trials, rate = self._trials, source.rate
        if callable(rate):
            t, points = trials.batches[0]
            starts = self._probes.start_rows(len(points))
            rate_at_start = trials.values(rate, t, starts)
            if any((trials.values(rate, t, y) != rate_at_start).any() for _, y in trials.batches):
                yield BlindSpot(cause)
                return
            # The sum over all trial times depends on every parameter that the rate uses.
            rates = [rate(t, self._probes.native(starts)) for t, _ in trials.batches]
            rate = sum(rates[1:], rates[0])
        if needs_grad(rate):
            yield BlindSpot(cause, rate)

    def _blind_spots_of_event(self, event: Reset) -> Iterator[BlindSpot]:
        name = f"events[{event.number}]"
        barrier = event.barrier
        if not self.random.any():
            return
        # A random time is a blind spot, except for a bounce outside ``expectation``. A bounce is a
        # reset that leaves the path on the barrier.
        timed_at_random = self._is_reached_at_random(barrier)
        if (
            self._is_crossed_by_noise(barrier)
            or self._is_jumped_over(barrier)
            or self._has_random_condition(event)
            or (timed_at_random and (self._in_estimate or not self._is_bounce(event)))
        ):
            yield BlindSpot(
                f"Whether and when {name} fires is random, and has no gradient, so gradients are "
                "wrong wherever paths meet it."
            )
            return
        t, points = self._trials.batches[0]
        trained = needs_grad(barrier.switch.value(t, self._probes.native(points)))
        if (trained or timed_at_random) and self._changes_strong_noise(event):
            yield BlindSpot(
                f"The reset of {name} changes how a strong noise acts on a path. So gradients that "
                "pass through the time of the event are unreliable, the more so at short steps."
            )

    def _stop_is_blind_spot(self, barrier: Barrier) -> bool:
        """Return whether backpropagation misses the effect of stopping at this barrier.

        ``expectation`` weights each path by its probability of surviving. That weight has a
        gradient if it is the noise that carries paths across the barrier.
        """
        if self._is_jumped_over(barrier):
            return True
        if self._is_crossed_by_noise(barrier):
            return not self._in_estimate
        return self._is_reached_at_random(barrier)

    def _after_arrival(self, source: Source, t: float, points: np.ndarray) -> np.ndarray:
        """Return the states after a Poisson event, drawing the normal numbers that it needs."""
        marks = self._probes.rng.standard_normal((len(points), source.marks))
        return self._trials.values(source.reset, t, points, marks)

    def _is_crossed_by_noise(self, barrier: Barrier) -> bool:
        """Return whether the noise has a component across the barrier.

        The noise may vanish exactly on the barrier, so trial states away from it count too.
        """
        trials = self._trials
        batches = *trials.on_barrier(barrier.switch), *trials.batches
        variances = (trials.across(barrier.switch, *batch)[1] for batch in batches)
        return any((variance > 0).any() for variance in variances)

    def _is_jumped_over(self, barrier: Barrier) -> bool:
        """Return whether a Poisson event changes the distance from the barrier."""
        for source, (t, points) in itertools.product(self._sources, self._trials.batches):
            before, after = (
                self._trials.distances(barrier.switch, t, states)
                for states in (points, self._after_arrival(source, t, points))
            )
            if (abs(after - before) > 0).any():
                return True
        return False

    def _is_reached_at_random(self, barrier: Barrier) -> bool:
        """Return whether the distance from the barrier depends on a random coordinate."""
        t, points = self._trials.batches[0]
        with self._probes.model.probing():
            normal = evaluate(barrier.switch, t, points[None], self._probes)[1][0]
        return bool((abs(normal[:, self.random]) > 0).any())

    def _is_bounce(self, event: Reset) -> bool:
        """Return whether the reset leaves a path on the barrier."""
        trials, switch = self._trials, event.barrier.switch
        t, points = next(trials.on_barrier(switch))
        gaps = trials.distances(switch, t, trials.values(event.reset, t, points))
        return not (abs(gaps) > tolerances.SMALL_MOVE * self._probes.length.min()).any()

    def _has_random_condition(self, event: Reset) -> bool:
        """Return whether ``when=`` depends on random coordinates, for paths nearing the barrier."""
        if event.when is None:
            return False
        trials, switch = self._trials, event.barrier.switch
        for (t, points), (_, others) in itertools.pairwise(trials.on_barrier(switch)):
            pair = points, np.where(self.random, others, points)
            drifts = [trials.across(switch, t, y)[0] for y in pair]
            approaching = np.all([event.side * drift < 0 for drift in drifts], 0)
            one, other = (trials.values(event.when, t, y).reshape(len(y), -1)[:, 0] for y in pair)
            if (approaching & (abs(one - other) > 0)).any():
                return True
        return False

    def _changes_strong_noise(self, event: Reset) -> bool:
        """Return whether a step's noise has a very different effect before and after the reset.

        Shifting the event by a small time δ then moves a path by about √δ, which has no derivative.
        """
        trials, probes = self._trials, self._probes
        t, points = next(trials.on_barrier(event.barrier.switch))
        after = trials.values(event.reset, t, points)
        rng = np.random.default_rng(0)
        with probes.model.probing():
            sigmas = [probes.model.diffusion(t, probes.native(y)) for y in (points, after)]
        dW = math.sqrt(probes.dt) * rng.choice([-1.0, 1.0], (len(points), sigmas[0].shape[-1]))
        noise_before, noise_after = (to_numpy(kick(sigma, probes.native(dW))) for sigma in sigmas)
        mismatch = abs(trials.values(event.reset, t, points + noise_before) - after - noise_after)
        drift = abs(trials.values(probes.model.drift, t, points)) * probes.dt
        tolerated = _MOST_NOISE_PER_DRIFT * drift + 0.1 * (abs(noise_before) + abs(noise_after))
        rounding = tolerances.EVALUATION * probes.eps * abs(after)
        return bool(((mismatch > tolerated + rounding).mean(0) > 0.5).any())
