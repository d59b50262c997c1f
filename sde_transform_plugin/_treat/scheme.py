"""One step of a treated equation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import floored, namespace
from .._model import Model, kick
from .._noise_derivative import NoiseDerivative
from .._types import Array, Real, Time
from .bridge.groups import Euler
from .bridge.step import Averaged, Bridge
from .transform.composition import ChangeOfVariables
from .transform.map import ItoFormula
from .transform.thresholds import Coordinatewise
from .treated import Treated


class StepStart(NamedTuple):
    """The model at the start of a step, and what the treatment makes of it."""

    x: Array
    mu: Array
    sigma: Array
    ito_formula: ItoFormula
    averaged: Callable[[Euler], Averaged] | None


@dataclass(frozen=True)
class Scheme:
    """Euler–Maruyama for Z, or with the ``bridge``; and Milstein's term for the model's own noise
    if ``milstein``.

    The ramp's share of that term is left out. Within one step it is not small, and adds error.
    """

    model: Model
    change: ChangeOfVariables
    bridge: Bridge | None
    derivative: NoiseDerivative | None
    milstein: bool

    @classmethod
    def of(cls, treated: Treated, milstein: bool = False) -> Scheme:
        model = treated.probes.model
        derivative = treated.noise_derivative if milstein or model.stratonovich else None
        return cls(model, treated.change, treated.bridge, derivative, milstein)

    @property
    def moves(self) -> bool:
        """Whether the treatment depends on time."""
        return self.change.moves or (self.bridge is not None and self.bridge.moves)

    def evaluate(self, t: Time, z: Array) -> StepStart:
        (x, ito_formula), averaged = self.change.expand(t, z), None
        if self.bridge is not None:
            x, averaged = self.bridge.expand(t, x)
        return StepStart(x, *self.model.coefficients(t, x), ito_formula, averaged)

    def move(self, t: Time, start: StepStart, h: Real, dW: Array) -> Averaged:
        """What the step adds to z. ``h`` is a number, or a column with one for each path."""
        mu = start.mu
        if self.derivative is not None:
            weights = (dW * dW / h - 1) * float(self.milstein) + float(self.model.stratonovich)
            mu = mu + 0.5 * kick(self.derivative.along_columns(t, start.x, start.sigma), weights)
        mu, sigma = start.ito_formula(mu, start.sigma)
        noise = kick(sigma, dW)
        if start.averaged is None:
            return Averaged(mu * h + noise, None)
        return start.averaged(Euler(t, h, start.x, sigma, noise, mu * h + noise))

    def time_to_jump(self, t: Time, start: StepStart) -> Array:
        """(distance/noise)² for the nearest jump: about how long the noise takes to get there."""
        model, x, times = self.model, start.x, []
        for map_ in self.change.maps:
            if isinstance(map_, Coordinatewise):
                s, variance = x - map_.table.nearest(x).centre, model.variances(start.sigma)
                times.append(s * s / floored(variance))
            else:
                switch = map_.switch  # type: ignore[attr-defined]
                variance = model.noise_across(start.sigma, switch.gradient(t, x))
                times.append((switch.value(t, x) ** 2 / floored(variance))[:, None])
        for group in self.bridge.groups if self.bridge is not None else ():
            s, variance = group.distances(t, x, start.sigma)
            times.append(s * s / floored(variance))
        columns = (each[:, n] for each in times for n in range(each.shape[1]))
        return functools.reduce(namespace(x).minimum, columns)
