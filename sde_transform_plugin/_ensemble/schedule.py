"""Lay out the time steps of a multilevel estimate, so that they end at the model's time switches.

A *time switch* is a time at which the model jumps, as in ``t > 1``. If a switch lay inside a step,
several levels could misplace it in the same way, and their agreement would be mistaken for
convergence.

The switches are read from the model's *tape* where possible. That is the list of scalar operations
recorded by running (*tracing*) the model on symbols. Otherwise the model's values are searched.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import namespace, quietly, take
from .._find.probes import Probes
from .._model import Field, Model
from .._trace.tape import Operation, Tape
from .._types import Array, Real, Time
from .model import EnsembleModel

_DISCONTINUOUS_OPERATIONS = frozenset(
    "less less_equal floor ceil trunc rint floor_divide remainder fmod copysign take".split()  # noqa: SIM905
)
"""The operations of a tape whose results can jump."""
_SCANNED_TIMES = 2**14
"""The most intervals into which the span is divided when a tape is scanned."""
_SCANNED_BY_VALUE = 2**8
"""The number of intervals that are scanned when the model itself has to be called."""
_MAX_UNCHECKED_SWITCHES = 32
"""If the tape has more time switches than this, each is tested for an actual jump of the model."""
_TRIAL_STATES = 8
"""The number of states at which the model is tested."""

Signals = Callable[[np.ndarray], np.ndarray]
"""Evaluates k functions of time: it maps times (n,) to values (n, k)."""


@dataclass(frozen=True)
class Clock:
    """The steps of one level. Each interval between two ``edges`` has ``parts`` equal steps."""

    edges: np.ndarray
    parts: int

    @property
    def steps(self) -> int:
        return (len(self.edges) - 1) * self.parts

    @property
    def dt(self) -> float:
        """The longest step."""
        return float(np.diff(self.edges).max()) / self.parts

    def at(self, n: Real) -> tuple[Time, Real]:
        """Return the start time and the length of step ``n``, which may be a traced symbol."""
        if len(self.edges) == 2:
            return float(self.edges[0]) + n * self.dt, self.dt
        interval = np.floor((n + 0.5) / self.parts)
        lengths: np.ndarray = np.diff(self.edges) / self.parts
        h = take(lengths, interval)
        return take(self.edges, interval) + (n - interval * self.parts) * h, h


@dataclass(frozen=True)
class Schedule:
    """The steps of the coarsest level. Each further level halves all of them.

    Attributes:
        times: The times at which a step must begin or end, (intervals + 1,).
        counts: The number of steps in each interval between those times, (intervals,).
    """

    times: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, min_steps: int) -> Schedule:
        """Distribute at least ``min_steps`` steps over the intervals, in proportion to length."""
        shares = np.diff(times) / np.ptp(times)
        return cls(times, np.ceil(shares * min_steps - tolerances.ON_GRID).clip(1).astype(int))

    def moved_to(self, times: np.ndarray) -> Schedule:
        """Return the schedule for slightly shifted switch ``times``.

        The step counts are kept if possible, so that both schedules use the same random numbers.
        """
        if len(times) == len(self.times):
            return replace(self, times=times)
        return Schedule.of(times, int(self.counts.sum()))

    def clock(self, depth: int) -> Clock:
        """Return the steps of the level in which the coarsest steps are halved ``depth`` times."""
        if len(self.times) == 2:
            return Clock(self.times, int(self.counts[0]) << depth)
        numbers = np.concatenate([[0], self.counts.cumsum()])
        return Clock(np.interp(np.arange(numbers[-1] + 1), numbers, self.times), 1 << depth)


@dataclass(frozen=True)
class _Fields:
    """The model's drift and noise, and ``others`` (more functions of t and x), to be traced.

    It has the interface of a ``Program``, because the tracer takes programs. Its step does nothing,
    and ``observe`` returns the values of all the functions at the time t.
    """

    model: Model
    others: tuple[Field, ...]
    channels: ClassVar[int] = 0
    waits: ClassVar[int] = 0
    outputs: ClassVar[int] = 0
    interpolates: ClassVar[bool] = False
    first_active: ClassVar[int] = 0
    firing_columns: ClassVar[range] = range(0)

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        return state

    def observe(self, t: Time, state: Array) -> Array:
        parts = (
            *self.model.coefficients(t, state),
            *(function(t, state) for function in self.others),
        )
        return namespace(state).concatenate([part.reshape(len(state), -1) for part in parts], -1)


def switch_times(ensemble_model: EnsembleModel, payoffs: Sequence[Field]) -> np.ndarray:
    """Return the sorted times at which steps must begin or end.

    These are the ends of the span, and a time just after each jump of the model, an event's
    functions or one of the ``payoffs``.
    """
    probes = replace(ensemble_model.treated.unsmoothed_probes, rng=np.random.default_rng(0))
    start, end = probes.span
    builder = ensemble_model.builder
    moving_barriers = [barrier.switch.value for barrier in builder.barriers if barrier.moves]
    event_functions = [function for _, function in builder.functions()]
    fields = _Fields(probes.model, (*payoffs, *moving_barriers, *event_functions))
    if (probes.model.autonomous and not fields.others) or not ensemble_model.behaviour.is_pure:
        return np.array([start, end])
    states = probes.scatter(_TRIAL_STATES)[:, 0]
    traced = ensemble_model.tape_of(fields, states)
    eps = 2.0**-52 if traced else probes.eps
    margin = 8 * eps * max(abs(start), abs(end))
    with quietly():
        if traced:
            switches = _switch_times_on_tape(*traced, states, probes.span, margin)
        else:
            times = np.linspace(start, end - margin, _SCANNED_BY_VALUE + 1)
            switches = _bisect_jumps(
                _model_signals(fields, states, probes), times, margin, 1e3 * eps
            )
    # Move each time just past its switch, and merge times that nearly coincide.
    min_spacing = max(4 * margin, tolerances.ON_GRID * (end - start) / 1024)
    switches = np.concatenate([[start], switches[switches < end - min_spacing] + margin, [end]])
    return switches[np.diff(switches, append=math.inf) > min_spacing]


def _switch_times_on_tape(
    tape: Tape,
    tables: Sequence[np.ndarray],
    states: np.ndarray,
    span: tuple[float, float],
    margin: float,
) -> np.ndarray:
    """Return the times at which an operation that depends only on the time changes its outcome.

    Each comparison is followed separately, so a pulse is found however brief it is. ``tables``
    holds the arrays of parameters that the tape reads, ``states`` (n, d) are trial states, and
    ``margin`` is the precision to which the times are located.
    """
    # Replace the operations that depend on the state by placeholders, so only the time is needed.
    placeholder = Operation("input", (("", 0),), False)
    operations = [placeholder if operation.varies else operation for operation in tape.operations]
    # Also watch the sign of each argument of abs. That finds the centre of |t − t₀| < width.
    for absolute in [operation for operation in operations if operation.op == "absolute"]:
        operations.append(Operation("less", (absolute.args[0], ("", 0.0)), False))
    outputs = tuple(
        ("v", n)
        for n, operation in enumerate(operations)
        if operation.op in _DISCONTINUOUS_OPERATIONS
    )
    if not outputs:
        return np.empty(0)
    outcomes = replace(tape, operations=tuple(operations), outputs=outputs)

    def signals(times: np.ndarray) -> np.ndarray:
        return outcomes.evaluate([times], len(times), tables).T

    times = np.linspace(*span, int(np.clip(2**24 / len(operations), 256, _SCANNED_TIMES)) + 1)
    # The second scan includes the times from the first, and so finds the edges of brief pulses.
    first_scan = _bisect_jumps(signals, times, margin)
    switches = _bisect_jumps(signals, np.union1d(times, first_scan), margin)
    if len(switches) <= _MAX_UNCHECKED_SWITCHES:
        return switches
    # There are many candidates, so keep only those at which the outputs jump at some trial state.
    columns = np.tile(states.T, len(switches))
    before, after = (
        tape.evaluate(
            [np.repeat(switches + shift, len(states)), *columns], columns.shape[1], tables
        )
        for shift in (-2 * margin, margin)
    )
    jumps = abs(after - before) > 1e-6 * np.nanmax(abs(after), 1, keepdims=True, initial=0.0)
    return switches[jumps.any(0).reshape(len(switches), -1).any(1)]


def _model_signals(fields: _Fields, states: np.ndarray, probes: Probes) -> Signals:
    """Return the values of the ``fields`` at a few trial states, as functions of the time."""

    def signals(times: np.ndarray) -> np.ndarray:
        with probes.model.probing():
            rows = [probes.sample(fields.observe, t, states[:4], 1).ravel() for t in times]
        size = max(map(len, rows))  # a call that fails gives fewer values, all NaN
        return np.array([np.resize(row, size) for row in rows])

    return signals


def _bisect_jumps(
    signals: Signals, times: np.ndarray, margin: float, rounding: float = 1e-9
) -> np.ndarray:
    """Locate the jumps of the ``signals`` by bisecting the intervals between ``times``.

    A half is bisected further if it keeps most of some signal's change, as it does at a jump.
    Return the right end of each interval that shrinks to the length ``margin``. Relative changes
    below ``rounding`` are ignored.
    """
    values = signals(times)
    noise_floor = rounding * np.nanmax(abs(values), 0, initial=0.0)
    low, high = times[:-1], times[1:]
    at_low, at_high = values[:-1], values[1:]
    kept = (abs(at_high - at_low) > noise_floor).any(1)
    while kept.any() and (high - low)[kept].max() > margin:
        low, high, at_low, at_high = (array[kept] for array in (low, high, at_low, at_high))
        middle = (low + high) / 2
        change = abs(at_high - at_low)
        at_middle = signals(middle)
        threshold = np.where(change > noise_floor, 0.7 * change, np.inf)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        at_low, at_high = np.concatenate([at_low, at_middle]), np.concatenate([at_middle, at_high])
        kept = (abs(at_high - at_low) > np.concatenate([threshold, threshold])).any(1)
    return np.unique(high[kept])
