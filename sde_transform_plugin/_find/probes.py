"""Trial evaluations of a model, at times and places that its solution might visit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import copy, epsilon, like, namespace, to_numpy
from .._model import Field, Model
from .._types import Array, Time
from .budget import Budget

TIMES, TIMES_IN_SPAN = 32, 24
"""If no span is given, the last trial times lie far beyond the first."""
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Probes:
    """Where and when to look. Results are float64 NumPy arrays, and NaN where the model fails.

    Attributes:
        times: The :func:`trial_times`.
        length: For each coordinate, its noise over 256 steps: the scale of all differences.
        spread: For each coordinate, roughly how far it moves over the horizon.
        budget: Pays for each call, and ends the probing when it is spent.
    """

    model: Model
    dt: float
    times: np.ndarray
    starts: np.ndarray
    length: np.ndarray
    spread: np.ndarray
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    budget: Budget = field(default_factory=Budget)

    @classmethod
    def around(cls, model: Model, dt: float, span: tuple[float, float] | None) -> Probes:
        start, end = span or (0.0, 1.0)
        starts = to_numpy(model.start)
        with model.probing():
            mu, sigma = model.coefficients(start, model.start + 0)
            drift = _typical(abs(to_numpy(mu)))
            noise = _typical(to_numpy(model.variances(sigma))) ** 0.5
        duration = max(end - start, dt)
        spread = noise * math.sqrt(duration) + drift * duration
        if (walls := model.walls) is not None:
            spread = np.minimum(spread, to_numpy(walls.high) - to_numpy(walls.low))
        length = 16 * math.sqrt(dt) * noise
        return cls(model, dt, trial_times(span), starts, _filled(length), _filled(spread))

    @property
    def eps(self) -> float:
        return epsilon(self.model.start)

    @property
    def tolerance(self) -> float:
        """The relative difference below which two measurements of a jump count as the same."""
        return max(tolerances.SAME_SIZE, 10 * tolerances.REORDERING * self.eps)

    @property
    def base(self) -> np.ndarray:
        """The start, with one row unless the model needs them all."""
        return self.starts if self.model.fixed_rows else self.starts[:1]

    def native(self, values: np.ndarray) -> Any:
        return like(values, self.model.start)

    def scatter(self, count: int) -> np.ndarray:
        """Points (count, rows, d) around the starts, from very near to well out of reach."""
        centres = self.base
        if not self.model.fixed_rows:
            centres = self.starts[self.rng.integers(len(self.starts), size=(count, 1))]
        reach = np.resize([0.3, 1.0, 0.01, 3.0], count)[:, None, None] * self.spread
        return self.folded(centres + reach * self.rng.standard_normal((count, *self.base.shape)))

    def folded(self, points: np.ndarray) -> np.ndarray:
        return points if self.model.walls is None else self.model.walls.folded(points)

    def sample(self, function: Field, t: float, points: np.ndarray, size: int) -> np.ndarray:
        """``function``, which has ``size`` values a point, on ``points`` (..., rows, d)."""
        rows, most = math.prod(points.shape[:-1]), self.budget.most_rows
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
            # Outside its domain a model may raise anything. Find the points to blame.
            if points.ndim > 2 and points.size // self.base.size <= 4096:
                return np.stack([self.sample(function, t, part, size) for part in points])
            self.budget.refused[t] += self._count_near(points)
            self.budget.refusal = f"{type(error).__name__}: {error}"[:120]
            return np.full((*points.shape[:-1], size), np.nan)
        self.budget.answered[t] += self._count_near(points)
        return values

    def _count_near(self, points: np.ndarray) -> int:
        return int((abs(points[..., : len(self.spread)] - self.base) <= self.spread).all(-1).sum())

    def blind_spots(self) -> list[str]:
        """A sentence if the model has mostly raised at most times, even near the start."""
        budget = self.budget
        blind = [t for t, count in budget.refused.items() if count > 3 * budget.answered[t]]
        if 2 * len(blind) <= len(budget.answered + budget.refused):
            return []
        return [
            f"The model raised ({budget.refusal}) in most trial calls near the start, so a jump "
            "may have been missed. Let it take any time of the span and any state near the path, "
            "declare its jumps, or pass jumps=[] if it has none."
        ]

    def pay(self, rows: int) -> None:
        """Charge the budget for calling the model on so many rows."""
        self.budget.spend(rows // len(self.starts) if self.model.fixed_rows else 1, rows)

    def moments_over_time(self, points: np.ndarray) -> np.ndarray:
        """:meth:`moments` of points (distance, side, time, ...), each at its own time."""
        if self.model.autonomous:
            return self.moments(self.times[0], points)
        return np.stack([self.moments(t, points[:, :, n]) for n, t in enumerate(self.times)], 2)

    def moments(self, t: float, points: np.ndarray) -> np.ndarray:
        """μ, each coordinate's variance rate, and its :meth:`signed_noise`, along the last axis."""
        model = self.model

        def both(t: Time, x: Array) -> Array:
            mu, sigma = model.coefficients(t, x)
            return namespace(x).concatenate([mu, model.variances(sigma), _signed(sigma)], -1)

        return self.sample(both, t, points, 3 * points.shape[-1])

    def signed_noise(self, t: Time, x: Array) -> Array:
        """One fixed mixture of σ's columns, which shows a jump of any entry, even in sign alone."""
        return _signed(self.model.diffusion(t, x))


def trial_times(span: tuple[float, float] | None) -> np.ndarray:
    """The start, then times spread evenly but aperiodically over the span."""
    start, end = span or (0.0, 1.0)
    times = start + (end - start) * (np.arange(TIMES) * _GOLDEN % 1)
    if span is None:
        times[TIMES_IN_SPAN:] = 1.9 ** np.arange(1, 1 + TIMES - TIMES_IN_SPAN)
    return times


def halves(d: int, least: int) -> np.ndarray:
    """At least ``least`` masks over d coordinates that follow the bits of the index.

    For any two coordinates, one of the first 2·log₂ d holds the first and not the second.
    """
    bits = max(1, (d - 1).bit_length())
    number = np.arange(max(least, 2 * bits))[:, None]
    return (np.arange(d) >> (number // 2 % bits)) & 1 == number % 2


def _signed(sigma: Array) -> Array:
    if sigma.ndim == 2:
        return sigma
    return sigma @ like(1 + np.arange(sigma.shape[-1]) * _GOLDEN % 1, sigma)


def _typical(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0).mean(0)


def _filled(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, scales.max() or 1.0)


STATEFUL = (
    "The model returns different values for the same input: it is random, or keeps state between "
    "calls, so its jumps cannot be measured. Turn dropout off with eval(), move other randomness "
    "into the diffusion, and make any memory a coordinate; or pass jumps=[] to solve as the host "
    "does."
)


def is_stateful(probes: Probes) -> bool:
    """Whether its values near the start change after it has been called far above and below."""
    t, near = probes.times[0], probes.base + probes.length / 7
    first = probes.moments(t, near)
    for reach in (1.0, -1.0, 100.0, -100.0):
        probes.moments(t, probes.base + reach * probes.spread)
        if not np.allclose(
            probes.moments(t, near), first, tolerances.DIFFERENCE * probes.eps, 0, equal_nan=True
        ):
            return True
    return False


def writes_state(call: Callable[[Any], object], probes: Probes) -> bool:
    """Whether ``call`` writes into a batch of states, at the start or far to either side."""
    for reach in (0.0, 100.0, -100.0):
        y = probes.native(probes.folded(probes.base + reach * probes.spread))
        before, version = copy(y), getattr(y, "_version", 0)  # torch counts each write
        with contextlib.suppress(Exception):  # outside its domain a model may raise anything
            call(y)
        if getattr(y, "_version", 0) != version or (y != before).any():
            return True
    return False
