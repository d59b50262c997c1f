"""Trial states for a model with events.

Before a solve, the model is tested for jumps at *trial states*, which a ``Probes`` draws around the
states that the solution is expected to visit. An event resets a path, and can take it to states
that the drift and the noise would never reach. So those states are added to the visited ones.

A *mode* is a coordinate that has neither drift nor noise, so that only events change it. An example
is the on/off state of a thermostat. A time step never carries a path across a threshold of a mode,
so such a threshold needs no treatment. Trial states keep each mode at the values that it really
takes.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from .._events import PoissonEvent
from .._types import Array, Time
from .probes import Failures, Probes, Visits

_LEAST_RESETS, _MOST_RESETS = 8, 32
"""Bounds on the length of the chain of resets."""
_NEARBY_STATES = 12
"""The number of further trial states at which a supposed mode is checked."""


def with_events(probes: Probes) -> Probes:
    """Return probes that know the modes, and the states to which a chain of resets leads.

    The chain starts from the states at the last visited time, and applies the events' resets in
    turn, each to the result of the one before.
    """
    model = probes.model
    if not (events := model.interruptions.events):
        return probes
    times, states = probes.visited
    d = states.shape[-1]
    copier = model.copy().copier  # Calls go to copies of the user's reset functions.
    rng = np.random.default_rng(2)
    quiet_probes = replace(probes, failures=Failures())  # Errors here cause no warning.

    def reset(number: int, t: Time, x: Array) -> Array:
        event = events[number % len(events)]
        # A Poisson event's reset can take `marks` standard normal numbers for each path.
        marks = event.marks if isinstance(event, PoissonEvent) else 0
        normals = probes.native(rng.standard_normal((len(x), marks)))
        # A reset may write into its argument, so it gets the copy x + 0.
        return model.read_reset(copier.function(event.reset), marks)(t, x + 0, normals)

    count = int(np.clip(2 * len(events), _LEAST_RESETS, _MOST_RESETS))
    reset_times = np.resize(times, count)
    y = states[-1]
    chain = []
    with model.probing(), copier.watching():
        for number, t in enumerate(reset_times):
            after = probes.folded(quiet_probes.sample(functools.partial(reset, number), t, y, d))
            y = np.where(np.isfinite(after).all(-1, keepdims=True), after, y)
            chain.append(y)
    visits = Visits(np.concatenate([times, reset_times]), np.concatenate([states, chain]))
    # The chain applies resets at states where the events might never fire. So its states are added
    # without enlarging `probes.spread`, the distance over which trial states are scattered.
    return with_modes(replace(probes, visited=visits.finite()))


def with_modes(probes: Probes) -> Probes:
    """Return probes whose ``modes`` mark the coordinates that have neither drift nor noise.

    A coordinate must stand still both at the visited states and at random states near them.
    """
    if not probes.model.interruptions.events:
        return probes
    probes = replace(probes, modes=None)
    still = ~moving_coordinates(probes.visited, probes)
    nearby = Visits(
        probes.times[:_NEARBY_STATES], replace(probes, modes=still).scatter(_NEARBY_STATES)
    )
    return replace(probes, modes=still & ~moving_coordinates(nearby, probes))


def moving_coordinates(visits: Visits, probes: Probes) -> np.ndarray:
    """Return which coordinates, (d,), have a drift or a noise at any of the visited states."""
    d = len(probes.length)
    quiet_probes = replace(probes, failures=Failures())
    with probes.model.probing():
        values = np.concatenate([quiet_probes.moments(t, y) for t, y in zip(*visits, strict=True)])
    drifts_and_variances = values[:, : 2 * d]
    return np.count_nonzero((abs(drifts_and_variances) > 0).reshape(-1, d), 0) > 0
