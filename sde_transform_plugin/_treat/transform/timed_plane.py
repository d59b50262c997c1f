"""The map across a plane whose jump is the same all along it, but changes in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._arrays import is_tensor, namespace, needs_grad
from ..._switching import FlatSwitch, clearance
from ..._types import Array, Time
from .bump import BumpFitter
from .map import ItoFormula, rate, untouched
from .planes import PlaneMap


@dataclass(frozen=True)
class TimedPlaneMap:
    """A :class:`PlaneMap` map that is measured anew at each time, at one point of the plane.

    Attributes:
        anchor: That point, (rows, d), at the time when ``flat`` was measured.
        least: The :func:`clearance` there.
        shortcuts: Whether the work may depend on the values: none is done while the jump is off.
    """

    flat: PlaneMap
    fitter: BumpFitter
    anchor: Array
    least: Array
    shortcuts: bool
    moves: ClassVar[bool] = True

    @property
    def mixes(self) -> bool:
        return self.flat.mixes

    @property
    def switch(self) -> FlatSwitch:
        return self.flat.switch

    @property
    def dt(self) -> float:
        return self.flat.dt

    def original(self, t: Time, z: Array) -> Array:
        return self._with(self._shape(self._measure(t))).original(t, z)

    def transformed(self, t: Time, x: Array) -> Array:
        return self._with(self._shape(self._measure(t))).transformed(t, x)

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        now, dt = self._measure(t), self.dt
        if self.shortcuts:
            soon = self._measure(t + dt / 4)
            if _equal(now[0], soon[0]) and _equal(now[1], soon[1]):
                if not needs_grad(now[0]) and not bool(now[0].any()):
                    return z, untouched(self.mixes)
                return self._with(self._shape(now)).expand(t, z)
        shape = self._shape(now)
        rates = rate(lambda t: self._shape(self._measure(t)), t, shape, dt)
        return self._with(shape).expand(t, z, rates)

    def _measure(self, t: Time) -> tuple[Array, Array, Array]:
        flat, foot, least = self.flat, self.anchor, self.least
        if callable(flat.switch.offset):
            foot = foot - flat.direction * flat.switch.value(t, foot)[..., None]
            least = clearance(flat.switch.normal, foot, flat.floor)
        apart = flat.direction * least[..., None]
        return *self.fitter.model.jump_across(t, foot, apart, flat.switch.normal), least

    def _shape(self, measured: tuple[Array, Array, Array]) -> Array:
        """v and then C, along the last axis."""
        size, variance, least = measured
        width, amplitude = self.fitter.bump(size, variance, self.flat.switch.normal, least)
        return namespace(width).concatenate([width[..., None], amplitude], -1)

    def _with(self, shape: Array) -> PlaneMap:
        return replace(self.flat, width=shape[..., 0], amplitude=shape[..., 1:])


def _equal(a: Array, b: Array) -> bool:
    return a.equal(b) if is_tensor(a) else np.array_equal(a, b)
