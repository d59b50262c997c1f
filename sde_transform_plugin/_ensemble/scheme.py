"""One step of the transformed equation, and what happens at a barrier during it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import dot, floored, namespace
from .._model import Model, kick
from .._noise_derivative import NoiseDerivative
from .._switching import FlatSwitch, clearance
from .._treat.transform.composition import ChangeOfVariables
from .._treat.transform.map import ItoFormula
from .._treat.transform.thresholds import Coordinatewise
from .._types import Array, Real, Time


class StepStart(NamedTuple):
    """The model at the start of a step."""

    x: Array
    mu: Array
    sigma: Array
    ito_formula: ItoFormula


@dataclass(frozen=True)
class Scheme:
    """Euler–Maruyama for Z, with Milstein's term for the model's own noise if ``milstein``.

    The ramp's share of that term is left out. Within one step it is not small, and adds error.
    """

    model: Model
    change: ChangeOfVariables
    derivative: NoiseDerivative
    milstein: bool

    def evaluate(self, t: Time, z: Array) -> StepStart:
        x, ito_formula = self.change.expand(t, z)
        return StepStart(x, *self.model.coefficients(t, x), ito_formula)

    def move(self, t: Time, z: Array, here: StepStart, h: Real, dW: Array) -> Array:
        """``h`` is a number, or a column with one for each path."""
        mu = here.mu
        if self.milstein or self.model.stratonovich:
            weights = (dW * dW / h - 1) * float(self.milstein) + float(self.model.stratonovich)
            mu = mu + 0.5 * kick(self.derivative.along_columns(t, here.x, here.sigma), weights)
        mu, sigma = here.ito_formula(mu, here.sigma)
        return z + mu * h + kick(sigma, dW)


@dataclass(frozen=True)
class Barrier:
    """A plane at which paths end.

    Attributes:
        direction: The move that raises s by 1.
        oblique: Whether rounding makes it impossible to put a point exactly on it.
    """

    switch: FlatSwitch
    direction: Array
    oblique: bool

    def passage(self, t: Time, later: Time, start: Array, end: Array, variance: Array) -> Passage:
        before, after = self.switch.value(t, start), self.switch.value(later, end)
        fraction = abs(before) / floored(abs(before) + abs(after))
        offset = self.switch.offset_at(t)
        offset = offset + fraction * (self.switch.offset_at(later) - offset)
        point = start + fraction[:, None] * (end - start)
        if self.oblique:  # land just beyond it, so that the user's `>=` finds it reached
            beyond = clearance(self.switch.normal, point, 0.0) * namespace(before).sign(before)
            offset = offset - beyond
        along = self.direction * dot(point, self.switch.normal)[:, None]
        point = (point - along) + self.direction * offset[:, None]
        return Passage(before, after, variance, fraction, point)


class Passage(NamedTuple):
    """A step as a barrier sees it: s at its ends, the variance of s over it, and, should the path
    hit, how far through the step and where."""

    before: Array
    after: Array
    variance: Array
    fraction: Array
    point: Array

    def survival(self, bulge: Array | None = None) -> Array:
        """The chance that the Brownian bridge misses the barrier.

        ``bulge`` is how far s lies from the straight line at half time, if that is known.
        """
        if bulge is None:
            return _misses(self.before, self.after, self.variance)
        middle, half = (self.before + self.after) / 2 + bulge, self.variance / 2
        return _misses(self.before, middle, half) * _misses(middle, self.after, half)


def _misses(before: Array, after: Array, variance: Array) -> Array:
    return 1 - namespace(before).exp((before * after).clip(0.0, None) * (-2 / floored(variance)))


def passages(
    barriers: tuple[Barrier, ...], scheme: Scheme, t: Time, h: Real, here: StepStart, z: Array
) -> list[Passage]:
    """The step from ``here`` to ``z``, for each barrier."""
    if not barriers:
        return []
    later = t + first_of(h)
    end, noise = scheme.change.original(later, z), scheme.model.noise_across
    return [
        barrier.passage(t, later, here.x, end, h * noise(here.sigma, barrier.switch.normal))
        for barrier in barriers
    ]


def time_to_jump(scheme: Scheme, t: Time, here: StepStart) -> Array:
    """(distance/noise)² for the nearest jump: about how long the noise takes to get there."""
    model, x, times = scheme.model, here.x, []
    for map_ in scheme.change.maps:
        if isinstance(map_, Coordinatewise):
            each = (x - map_.table.nearest(x).centre) ** 2 / floored(model.variances(here.sigma))
            times += [each[:, i] for i in range(x.shape[1])]
        else:
            switch = map_.switch  # type: ignore[attr-defined]
            variance = model.noise_across(here.sigma, switch.gradient(t, x))
            times.append(switch.value(t, x) ** 2 / floored(variance))
    return functools.reduce(namespace(x).minimum, times)


def first_of(values: Real) -> Real:
    """Paths with times of their own run one at a time, unless the model ignores time."""
    return values if isinstance(values, float) or not values.ndim else values[0]
