"""Calling a model at trial times and states, in order to examine it before the solve.

A :class:`Probes` knows where the solution is likely to go, draws *trial states* around there, and
calls the model on them. It converts between the model's arrays and NumPy, turns the model's
exceptions into NaN, and counts the work against a budget. The code that finds and measures jumps
makes its calls through this class.

States have the axes (..., rows, d), where d counts the coordinates. If the model needs its whole
batch in every call (``Model.fixed_rows``), rows is the batch size. Otherwise rows is usually 1.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import epsilon, like, namespace, to_numpy
from .._model import Field, Model
from .._types import Array, Time
from .budget import Budget
from .jump import JumpPoint

TIMES = 32
"""The number of trial times."""
TIMES_IN_SPAN = 24
"""If the time span is unknown, this many trial times lie in (0, 1), and the rest lie beyond it."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The multiples of this number, modulo 1, fill the unit interval evenly and never repeat."""
SAMPLED_TIMES, SAMPLED_PATHS = 32, 48
"""How many times and paths of a solve are kept, to check afterwards for jumps that were missed."""
_REGION = 8.0
"""How far the numerical search reaches beyond the visited states, in units of ``Probes.spread``."""


class Visits(NamedTuple):
    """States that a solve has visited: ``states`` (n, rows, d) at ``times`` (n,)."""

    times: np.ndarray
    states: np.ndarray

    @classmethod
    def of_paths(cls, times: np.ndarray, paths: np.ndarray) -> Visits:
        """Return a sample of ``paths`` (times, rows, d).

        The sample has evenly spaced times, and the times at which the first few components of the
        paths are smallest and largest.
        """
        components = np.nan_to_num(paths.reshape(len(paths), -1)[:, :4])
        evenly_spaced = np.linspace(0, len(times) - 1, SAMPLED_TIMES).astype(int)
        kept = np.unique([*evenly_spaced, *components.argmin(0), *components.argmax(0)])
        # No solver calls the model at the final time, so the final state gets the time before it.
        called_at = np.minimum(kept, max(0, len(times) - 2))
        return cls(times[called_at], paths[kept].astype(float))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the smallest and the largest visited value of each coordinate, both (d,)."""
        return self.states.min((0, 1)), self.states.max((0, 1))

    def with_extremes(self, states: np.ndarray) -> Visits:
        """Return these visits with up to 16 more rows, taken from ``states`` (n, d).

        The new rows are the states at which a coordinate is smallest or largest. Each new row has
        the same state at all times.
        """
        if not np.isfinite(states.sum()):
            states = states[np.isfinite(states).all(-1)]
        if not len(states):
            return self
        picks = np.unique([states.argmin(0), states.argmax(0)])[:16]
        rows = np.broadcast_to(states[picks], (len(self.times), len(picks), states.shape[1]))
        return Visits(self.times, np.concatenate([self.states, rows], 1))

    def finite(self) -> Visits:
        """Return these visits with each huge or NaN state replaced by its path's first state."""
        finite = np.all(abs(self.states) < tolerances.UNREACHABLE, -1)[..., None]
        first = np.where(finite[0], self.states[0], 0.0)
        return Visits(self.times, np.where(finite, self.states, first))


@dataclass
class Failures:
    """A count of the trial calls in which the model raised an exception.

    Attributes:
        answered: For each time, the number of states near the start at which the model returned.
        raised: For each time, the number of states near the start at which the model raised.
        error: The text of the last exception.
    """

    answered: Counter[float] = field(default_factory=Counter)
    raised: Counter[float] = field(default_factory=Counter)
    error: str = ""

    def sentences(self) -> list[str]:
        """Return a list that holds a warning if most calls failed at most times."""
        failing_times = [t for t, count in self.raised.items() if count > 3 * self.answered[t]]
        if 2 * len(failing_times) <= len(self.answered + self.raised):
            return []
        return [
            f"The model raised ({self.error}) in most trial calls near the start, so a jump may "
            "have been missed. Let it take any time of the span and any state near the path, "
            "declare its jumps, or pass jumps=[] if it has none."
        ]


@dataclass(frozen=True)
class Probes:
    """The times and states at which to test a model, and the methods that call the model there.

    Results are float64 NumPy arrays, with NaN wherever the model raised an exception.

    Attributes:
        dt: The time step of the solve.
        span: The time span of the solve, or (0, 1) if it is not known.
        times: The :func:`trial_times`.
        starts: The initial states, (batch, d).
        length: How far the noise moves each coordinate in 256 steps, (d,). Finite differences and
            tolerances are scaled by this length.
        spread: Roughly how far each coordinate moves over the whole span, (d,).
        visited: The states around which trial states are drawn. They are the initial states, or
            come from a short pilot solve, or from an earlier real solve.
        witnesses: Points at which a solve has shown a jump that earlier trials missed.
        modes: Which coordinates are changed only by events, (d,). It is None without events.
        most_rows: The largest batch that needs no more memory than the solve does.
        rng: The source of the random trial states. Its seed is fixed, so results are repeatable.
        budget: The counter to which each call is charged.
        failures: The record of the calls in which the model raised an exception.
    """

    model: Model
    dt: float
    span: tuple[float, float]
    times: np.ndarray
    starts: np.ndarray
    length: np.ndarray
    spread: np.ndarray
    visited: Visits
    witnesses: tuple[JumpPoint, ...] = ()
    modes: np.ndarray | None = None
    most_rows: int = 2**62
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    budget: Budget = field(default_factory=Budget)
    failures: Failures = field(default_factory=Failures)

    @classmethod
    def around(cls, model: Model, dt: float, span: tuple[float, float] | None) -> Probes:
        """Return probes whose scales come from one call of the model at its initial states."""
        start, end = span or (0.0, 1.0)
        starts = to_numpy(model.start)
        with model.probing():
            # Adding 0 makes a copy, of an array or a tensor alike.
            mu, sigma = model.coefficients(start, model.start + 0)
            drift = _mean_over_rows(abs(to_numpy(mu)))
            noise = _mean_over_rows(to_numpy(model.variances(sigma))) ** 0.5
        duration = max(end - start, dt)
        spread = _without_zeros(
            noise * math.sqrt(duration) + drift * duration, _mean_over_rows(abs(starts))
        )
        if (walls := model.walls) is not None:
            spread = np.minimum(spread, to_numpy(walls.high) - to_numpy(walls.low))
        length = _without_zeros(16 * math.sqrt(dt) * noise, spread * min(1.0, 256 * dt / duration))
        visited = Visits(np.array([start]), starts[None])
        return cls(model, dt, (start, end), trial_times(span), starts, length, spread, visited)

    def visiting(self, visits: Visits, witnesses: tuple[JumpPoint, ...] = ()) -> Probes:
        """Return probes that draw their trial states around ``visits``.

        The times of the ``witnesses`` replace the last trial times.
        """
        witness_times = sorted({witness.t for witness in witnesses})[: TIMES // 2]
        times = self.times.copy()
        times[len(times) - len(witness_times) :] = witness_times
        visits = visits.finite()
        low, high = visits.box()
        moved = np.maximum(high - self.starts.max(0), self.starts.min(0) - low)
        spread = np.maximum(self.spread, moved)
        return replace(self, visited=visits, witnesses=witnesses, times=times, spread=spread)

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the low and high corners of a box that the solution is very unlikely to leave."""
        low, high = self.visited.box()
        low, high = low - _REGION * self.spread, high + _REGION * self.spread
        if (walls := self.model.walls) is None:
            return low, high
        return np.maximum(low, to_numpy(walls.low)), np.minimum(high, to_numpy(walls.high))

    @property
    def movable(self) -> np.ndarray:
        """An array (d,) with 1 for each coordinate that trials may vary, and 0 for the modes."""
        return np.ones(len(self.length)) if self.modes is None else 1.0 - self.modes

    @property
    def eps(self) -> float:
        """The machine epsilon of the model's dtype."""
        return epsilon(self.model.start)

    @property
    def tolerance(self) -> float:
        """The relative difference below which two measurements of a jump count as the same."""
        return max(tolerances.SAME_SIZE, 10 * tolerances.REORDERING * self.eps)

    @property
    def base(self) -> np.ndarray:
        """The initial state, (rows, d). It has one row, unless the model needs its whole batch."""
        return self.starts if self.model.fixed_rows else self.starts[:1]

    def native(self, values: np.ndarray) -> Any:
        """Convert a NumPy array to the model's array library, dtype and device."""
        return like(values, self.model.start)

    def start_rows(self, rows: int) -> np.ndarray:
        """Return ``rows`` of the initial states, or all of them if the model needs its batch."""
        starts = self.starts
        return starts if self.model.fixed_rows else starts[np.arange(rows) * len(starts) // rows]

    def centres(self, count: int) -> np.ndarray:
        """Return visited states that are chosen at random, (count, rows, d)."""
        states = self.visited.states
        time_indices = self.rng.integers(len(states), size=count)
        if self.model.fixed_rows:
            return np.broadcast_to(
                states[time_indices, : len(self.starts)], (count, *self.starts.shape)
            )
        return states[time_indices, self.rng.integers(states.shape[1], size=count)][:, None]

    def scatter(self, count: int) -> np.ndarray:
        """Return random trial states, (count, rows, d), around the visited states.

        Successive states cycle through four distances, from very near to well beyond the spread.
        """
        reach = np.resize([0.3, 1.0, 0.01, 3.0], count)[:, None, None] * self.spread
        reach = reach * self.movable
        moves = reach * self.rng.standard_normal((count, *self.base.shape))
        return self.folded(self.centres(count) + moves)

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return the points reflected back between the model's walls, if it has any."""
        return points if self.model.walls is None else self.model.walls.folded(points)

    def sample(self, function: Field, t: float, points: np.ndarray, size: int) -> np.ndarray:
        """Return the values (..., rows, size) of ``function`` at ``points`` (..., rows, d).

        The values are NaN at the points where the function raises an exception.
        """
        rows = math.prod(points.shape[:-1])
        most = self.most_rows
        if rows > most and not self.model.fixed_rows:
            flat = points.reshape(rows, 1, -1)
            parts = [
                self.sample(function, t, flat[n : n + most], size) for n in range(0, rows, most)
            ]
            return np.concatenate(parts).reshape(*points.shape[:-1], -1)
        self.pay(rows)
        try:
            values = to_numpy(self.model.over(function, t, self.native(points)))
        except Exception as error:
            # A model may raise any exception outside its domain. Unless there are very many points,
            # split the batch, so that only the points that cause the error become NaN.
            if points.ndim > 2 and points.size // self.base.size <= 4096:
                return np.stack([self.sample(function, t, part, size) for part in points])
            self.failures.raised[t] += self._count_near(points)
            self.failures.error = f"{type(error).__name__}: {error}"[:120]
            return np.full((*points.shape[:-1], size), np.nan)
        self.failures.answered[t] += self._count_near(points)
        return values

    def _count_near(self, points: np.ndarray) -> int:
        """Return how many of the points lie within ``length`` of the initial state."""
        return int((abs(points[..., : len(self.spread)] - self.base) <= self.length).all(-1).sum())

    def pay(self, rows: int) -> None:
        """Charge the budget for calling the model on ``rows`` states."""
        calls = math.ceil(rows / len(self.starts)) if self.model.fixed_rows else 1
        self.budget.spend(calls, rows)

    def moments_over_time(self, points: np.ndarray) -> np.ndarray:
        """Return :meth:`moments` for ``points`` (distance, side, times, ..., rows, d).

        The axes run over the distances from a jump, its two sides, and the trial times.
        """
        if self.model.autonomous:
            return self.moments(self.times[0], points)
        return np.stack([self.moments(t, points[:, :, n]) for n, t in enumerate(self.times)], 2)

    def moments(self, t: float, points: np.ndarray, normal: np.ndarray | None = None) -> np.ndarray:
        """Return the drift and the noise at ``points`` (..., rows, d), as an array (..., rows, 3d).

        The last axis holds the d drifts, then the d variance rates, and then the d values of
        :meth:`signed_noise`. If a ``normal`` is given for each point, one more column holds the
        variance rate along that normal.
        """
        model, d = self.model, points.shape[-1]

        def moments(t: Time, x: Array) -> Array:
            mu, sigma = model.coefficients(t, x if normal is None else x[:, :d] + 0)
            across = [] if normal is None else [model.noise_across(sigma, x[:, d:])[:, None]]
            return namespace(x).concatenate(
                [mu, model.variances(sigma), _mix_columns(sigma), *across], -1
            )

        if normal is not None:
            # The normals travel as extra columns, so that they stay with their points if `sample`
            # splits the batch.
            points = np.concatenate([points, np.broadcast_to(normal, points.shape)], -1)
        return self.sample(moments, t, points, 3 * d if normal is None else 3 * d + 1)

    def signed_noise(self, t: Time, x: Array) -> Array:
        """Return a fixed weighted sum of the columns of σ, (n, d).

        The sum jumps when any entry of σ jumps. Unlike the variance, it also shows a change of
        sign.
        """
        return _mix_columns(self.model.diffusion(t, x))


def trial_times(span: tuple[float, float] | None) -> np.ndarray:
    """Return the start time, followed by times that cover the span evenly but not periodically."""
    start, end = span or (0.0, 1.0)
    times = start + (end - start) * (np.arange(TIMES) * _GOLDEN % 1)
    if span is None:
        times[TIMES_IN_SPAN:] = 1.9 ** np.arange(1, 1 + TIMES - TIMES_IN_SPAN)
    return times


def span_of(times: np.ndarray) -> tuple[float, float]:
    """Return the span from which these :func:`trial_times` were made."""
    return float(times[0]), float(times[0] + (times[1] - times[0]) / _GOLDEN)


def halves(d: int, least: int) -> np.ndarray:
    """Return at least ``least`` boolean masks, (masks, d), that each select some of d coordinates.

    Masks 2b and 2b + 1 select the coordinates whose index has bit b equal to 0 and to 1. So for any
    two coordinates i and j, one of the first 2·⌈log₂ d⌉ masks selects i but not j.
    """
    bits = max(1, (d - 1).bit_length())
    number = np.arange(max(least, 2 * bits))[:, None]
    return (np.arange(d) >> (number // 2 % bits)) & 1 == number % 2


def _mix_columns(sigma: Array) -> Array:
    if sigma.ndim == 2:
        return sigma
    return sigma @ like(1 + np.arange(sigma.shape[-1]) * _GOLDEN % 1, sigma)


def _mean_over_rows(values: np.ndarray) -> np.ndarray:
    """Return the mean over the first axis, with NaN and infinite values counted as 0."""
    return np.where(np.isfinite(values), values, 0.0).mean(0)


def _without_zeros(scales: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Return ``scales`` (d,) with each 0 replaced by the largest scale.

    If all scales are 0, ``fallback`` is used in their place. If that is all 0 too, the scales are
    1.
    """
    scales = scales if scales.any() else fallback
    return np.where(scales > 0, scales, scales.max() or 1.0)
