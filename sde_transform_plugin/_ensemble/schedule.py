"""The steps of an estimate's levels, which end wherever the model switches in time.

If such a switch lay within a step, several levels could place it alike, and their agreement would
pass for convergence.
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

_STEPPED = frozenset(
    "less less_equal floor ceil trunc rint floor_divide remainder fmod copysign take".split()  # noqa: SIM905
)
"""The operations of a tape whose results can jump."""
_SCANNED_TIMES, _SCANNED_BY_VALUE = 2**14, 2**8
_MOST_UNCHECKED = 32
"""If the code has more switches than this, only those count at which the model is seen to jump."""
_TRIAL_STATES = 8

Signals = Callable[[np.ndarray], np.ndarray]
"""From times (n,) to values (n, k)."""


@dataclass(frozen=True)
class Clock:
    """The steps of one level. Each stretch between two ``edges`` has so many equal ``parts``."""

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
        """The start and the length of step number ``n``, which may be a symbol."""
        if len(self.edges) == 2:
            return float(self.edges[0]) + n * self.dt, self.dt
        stretch = np.floor((n + 0.5) / self.parts)
        lengths: np.ndarray = np.diff(self.edges) / self.parts
        h = take(lengths, stretch)
        return take(self.edges, stretch) + (n - stretch * self.parts) * h, h


@dataclass(frozen=True)
class Schedule:
    """The ``times`` at which a step must begin or end, and the coarsest level's ``counts`` of steps
    between them. Each further level halves all steps."""

    times: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, least_steps: int) -> Schedule:
        shares = np.diff(times) / np.ptp(times)
        return cls(times, np.ceil(shares * least_steps - tolerances.ON_GRID).clip(1).astype(int))

    def moved_to(self, times: np.ndarray) -> Schedule:
        """For nearly the same model. Its steps stay as many, so that they get the same noise."""
        if len(times) == len(self.times):
            return replace(self, times=times)
        return Schedule.of(times, int(self.counts.sum()))

    def clock(self, depth: int) -> Clock:
        """That of the level whose steps are halved ``depth`` times."""
        if len(self.times) == 2:
            return Clock(self.times, int(self.counts[0]) << depth)
        numbers = np.concatenate([[0], self.counts.cumsum()])
        return Clock(np.interp(np.arange(numbers[-1] + 1), numbers, self.times), 1 << depth)


@dataclass(frozen=True)
class _Fields:
    """A program that takes no steps, and saves the model's coefficients and ``others``.

    It is only traced, and its position is the time itself.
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
        parts = *self.model.coefficients(t, state), *(each(t, state) for each in self.others)
        return namespace(state).concatenate([x.reshape(len(state), -1) for x in parts], -1)


def switch_times(ensemble_model: EnsembleModel, payoffs: Sequence[Field]) -> np.ndarray:
    """The ends of the span, and just after each time at which the model, an event or one of the
    ``payoffs`` jumps. They are read off the code if it can be traced, and else searched for."""
    probes = replace(ensemble_model.treated.unsmoothed_probes, rng=np.random.default_rng(0))
    (start, end), builder = probes.span, ensemble_model.builder
    moving = [each.switch.value for each in builder.barriers if each.moves]
    fields = _Fields(probes.model, (*payoffs, *moving, *(x for _, x in builder.functions())))
    if (probes.model.autonomous and not fields.others) or not ensemble_model.behaviour.is_pure:
        return np.array([start, end])
    states = probes.scatter(_TRIAL_STATES)[:, 0]
    traced = ensemble_model.tape_of(fields, states)
    eps = 2.0**-52 if traced else probes.eps
    margin = 8 * eps * max(abs(start), abs(end))
    with quietly():
        if traced:
            found = _in_the_code(*traced, states, probes.span, margin)
        else:
            times = np.linspace(start, end - margin, _SCANNED_BY_VALUE + 1)
            found = _jumps_of(_by_value(fields, states, probes), times, margin, 1e3 * eps)
    least = max(4 * margin, tolerances.ON_GRID * (end - start) / 1024)
    found = np.concatenate([[start], found[found < end - least] + margin, [end]])
    return found[np.diff(found, append=math.inf) > least]


def _in_the_code(
    tape: Tape,
    tables: Sequence[np.ndarray],
    states: np.ndarray,
    span: tuple[float, float],
    margin: float,
) -> np.ndarray:
    """Where an operation on the time alone changes its outcome. Each comparison counts by itself,
    so a pulse is found however brief it is."""
    operations = [Operation("input", (("", 0),), False) if x.varies else x for x in tape.operations]
    for each in [x for x in operations if x.op == "absolute"]:  # as in |t − t₀| < width
        operations.append(Operation("less", (each.args[0], ("", 0.0)), False))
    outputs = tuple(("v", n) for n, each in enumerate(operations) if each.op in _STEPPED)
    if not outputs:
        return np.empty(0)
    outcomes = replace(tape, operations=tuple(operations), outputs=outputs)

    def signals(times: np.ndarray) -> np.ndarray:
        return outcomes.evaluate([times], len(times), tables).T

    times = np.linspace(*span, int(np.clip(2**24 / len(operations), 256, _SCANNED_TIMES)) + 1)
    found = _jumps_of(signals, np.union1d(times, _jumps_of(signals, times, margin)), margin)
    if len(found) <= _MOST_UNCHECKED:
        return found
    columns = np.tile(states.T, len(found))
    before, after = (
        tape.evaluate([np.repeat(found + x, len(states)), *columns], columns.shape[1], tables)
        for x in (-2 * margin, margin)
    )
    jumps = abs(after - before) > 1e-6 * np.nanmax(abs(after), 1, keepdims=True, initial=0.0)
    return found[jumps.any(0).reshape(len(found), -1).any(1)]


def _by_value(fields: _Fields, states: np.ndarray, probes: Probes) -> Signals:
    def signals(times: np.ndarray) -> np.ndarray:
        with probes.model.probing():
            rows = [probes.sample(fields.observe, t, states[:4], 1).ravel() for t in times]
        size = max(map(len, rows))  # a call that fails gives fewer values, all NaN
        return np.array([np.resize(row, size) for row in rows])

    return signals


def _jumps_of(
    signals: Signals, times: np.ndarray, margin: float, rounding: float = 1e-9
) -> np.ndarray:
    """Halve the intervals between ``times``, and follow each half that keeps most of a signal's
    change. Returns the end of each interval that gets down to the length ``margin``."""
    values = signals(times)
    least = rounding * np.nanmax(abs(values), 0, initial=0.0)
    low, high, first, last = times[:-1], times[1:], values[:-1], values[1:]
    kept = (abs(last - first) > least).any(1)
    while kept.any() and (high - low)[kept].max() > margin:
        low, high, first, last = (x[kept] for x in (low, high, first, last))
        middle, change = (low + high) / 2, abs(last - first)
        between, most = signals(middle), np.where(change > least, 0.7 * change, np.inf)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        first, last = np.concatenate([first, between]), np.concatenate([between, last])
        kept = (abs(last - first) > np.concatenate([most, most])).any(1)
    return np.unique(high[kept])
