"""Finding out whether a model keeps state between calls, or draws random numbers.

Measuring a jump compares calls of the model at nearby states. That only works if the model is a
pure function of the time and the state. A model with memory, such as a relay with hysteresis, or
with randomness, such as dropout, has to be recognised first. The tests here call a copy of the
model, so the user's own object is not changed.

The argument ``probes`` supplies the trial times and states, and counts the work of the calls.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import copy, namespace
from .._copying import Behaviour
from .._model import ModelCopy
from .._types import Array, Time
from .probes import Failures, Probes

_FAR = 100.0
"""The distance of the far states, in units of the distance that the solution travels.

States so far away set off most latches, that is, flags that stay set once a limit is passed.
"""
_MOST_VISITS = 8
"""The largest number of visited states at which the model's results are recorded."""
_MOST_COMPARED = 4
"""The largest number of recorded results that are computed again and compared."""
_FAR_TIMES = 4
"""The number of times at which a model that reads the time is called on each far state."""
_MOST_CALLS = 2**14
"""The longest series of calls that is made to imitate a solve."""
_HYSTERESIS_TRIALS = 16
"""The number of random states at which the model is tested for hysteresis."""

Disturbance = Callable[[ModelCopy], object]
"""A function that calls a copy of the model in a way that might change the copy's state."""


def observe(
    probes: Probes, disturbances: Sequence[Disturbance] = (), every_step: bool = False
) -> Behaviour:
    """Return whether the model has memory, and whether it draws random numbers.

    A fresh copy of the model is called on ``probes.visited``, which are the initial states or
    states from an earlier solve, and on states far beyond them. If a random generator has advanced
    afterwards, the model draws random numbers. If a value stored in the model has changed, that
    value may be a memory, or only a counter or a log. It counts as a memory only if further calls
    make the model return different results for the same state.

    Args:
        disturbances: Further ways of calling the copy that might change its state.
        every_step: Whether to call the copy at the time of every step, in case it changes its state
            only at particular times.
    """
    visits = list(zip(*probes.visited, strict=True))  # Pairs of a time and states (rows, d).
    visits = visits[:: math.ceil(len(visits) / _MOST_VISITS)]
    # The calls that only disturb the copy are charged to a separate budget.
    side_probes = replace(probes, budget=probes.budget.renewed(), rng=np.random.default_rng(0))
    far_count = 1 if probes.model.autonomous else _FAR_TIMES
    far_calls = [
        _calls_at(y, far_count, side_probes) for y in far_states(probes, len(visits[0][1]))
    ]
    cheap_disturbances = [*disturbances, *far_calls]
    step_calls = _calls_at(probes.base, _MOST_CALLS if every_step else 0, side_probes)

    with probes.model.probing():
        model_copy = probes.model.copy()
        first_results = [values_of(model_copy, t, y, probes) for t, y in visits]
        state_changed = False
        for disturb in [*cheap_disturbances, step_calls]:
            disturb(model_copy)
            # Check after each disturbance, because a later one may undo the change.
            state_changed = state_changed or bool(model_copy.copier.changes())
        draws = model_copy.copier.has_drawn()
        if draws:  # Start again with seeded calls, so that results can be compared.
            model_copy = probes.model.copy()
            first_results = [values_of(model_copy, t, y, probes, seeded=True) for t, y in visits]

        def result_differs(n: int) -> bool:
            result = values_of(model_copy, *visits[n], probes, seeded=draws)
            return not are_same(result, first_results[n], probes)

        if not state_changed:
            # Some state cannot be copied or inspected, so one result is compared anyway. If it
            # differs, the cause may be either memory or randomness.
            if result_differs(0):
                return Behaviour(remembers=True, draws=True)
            return Behaviour(draws=draws)

        compared = range(0, len(visits), math.ceil(len(visits) / _MOST_COMPARED))
        for n, disturb in itertools.product(compared, cheap_disturbances):
            disturb(model_copy)
            if result_differs(n):
                return Behaviour(remembers=True, draws=draws)
        if _has_hysteresis(model_copy, side_probes, seeded=draws):
            return Behaviour(remembers=True, draws=draws)

        # A memory may take effect only after as many calls as a solve makes.
        if not probes.model.whole_batch:  # `simulate` and `expectation` can afford more calls.
            side_probes.budget.note_jump()  # This raises the limit to that for a model with jumps.
        count = int(min(_MOST_CALLS, side_probes.budget.calls_left(len(probes.base)) / 3))
        for y in far_states(probes, 1):
            _calls_at(y, count, side_probes)(model_copy)
            if any(map(result_differs, compared)):
                return Behaviour(remembers=True, draws=draws)
    return Behaviour(draws=draws)


def _calls_at(y: np.ndarray, count: int, probes: Probes) -> Disturbance:
    """Return a disturbance that calls a copy on the states ``y`` at up to ``count`` step times.

    The times are spread evenly over the solve, and end with its last step.
    """
    start, end = probes.span
    steps = max(1, math.ceil((end - start) / probes.dt - tolerances.ON_GRID))
    step_numbers = np.linspace(steps - 1, 0, max(0, min(count, steps))).round()[::-1]
    return lambda model_copy: [
        values_of(model_copy, start + n * probes.dt, y, probes) for n in step_numbers
    ]


def _has_hysteresis(model_copy: ModelCopy, probes: Probes, seeded: bool) -> bool:
    """Return whether a result depends on whether the previous state was far above or far below.

    Hysteresis shows only between its two thresholds, so several random states are tried.
    """
    t = probes.span[0]
    for y in probes.scatter(_HYSTERESIS_TRIALS):
        results = []
        for previous in far_states(probes, 1):
            values_of(model_copy, t, previous, probes)
            results.append(values_of(model_copy, t, y, probes, seeded))
        if not are_same(results[0], results[1], probes):
            return True
    return False


def far_states(probes: Probes, rows: int) -> list[np.ndarray]:
    """Return two batches of states (rows, d), one far above and one far below the solution."""
    starts = probes.start_rows(rows)
    return [probes.folded(starts + reach * probes.spread) for reach in (_FAR, -_FAR)]


def values_of(
    model_copy: ModelCopy, t: float, y: np.ndarray, probes: Probes, seeded: bool = False
) -> np.ndarray:
    """Return the drift and the variance rates of a copy of the model at ``y``, (rows, 2d).

    If ``seeded``, the copy's random generators are reset first, so that its draws are repeatable.
    """

    def drift_and_variances(t: Time, x: Array) -> Array:
        mu, sigma = model_copy.coefficients(t, probes.model.inside(x))
        return namespace(x).concatenate([mu, probes.model.variances(sigma)], -1)

    if seeded:
        model_copy.copier.reseed(0)
    return replace(probes, failures=Failures()).sample(drift_and_variances, t, y, 2 * y.shape[-1])


def are_same(values: np.ndarray, others: np.ndarray, probes: Probes) -> bool:
    return np.allclose(values, others, tolerances.DIFFERENCE * probes.eps, 0, equal_nan=True)


def writes_state(call: Callable[[Any], object], probes: Probes) -> bool:
    """Return whether ``call`` modifies, in place, the batch of states that it is given.

    It is tried at the initial states, and at states far above and far below them.
    """
    for states in (probes.base, *far_states(probes, 1)):
        y = probes.native(states.copy())
        before = copy(y)
        version = getattr(y, "_version", 0)  # A torch tensor counts the writes to it.
        with contextlib.suppress(Exception):  # A model may raise any error outside its domain.
            call(y)
        if getattr(y, "_version", 0) != version or (y != before).any():
            return True
    return False
