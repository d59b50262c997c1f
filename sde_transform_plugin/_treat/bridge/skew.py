"""The skew step, at a threshold or plane across which the noise jumps.

Divided by each side's noise, the distance from the jump is a skew Brownian motion. A step adds the
drift, moves that motion exactly, and multiplies by the noise of the side on which it ends.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, floored, namespace, positive_part, side_of
from ..._model import Model, kick
from ..._switching import FlatSwitch, clearance
from ..._types import Array, Time
from ..transform.lookup import Table
from .formulas import local_time, skew_end, upward_chance
from .groups import LAST_LOOK, Euler, reach_of, threshold_sides


class Waits(NamedTuple):
    """A step's standard exponential numbers: one for each coordinate, and two for each family of
    planes. Either is None if nothing needs it."""

    own: Any
    planes: Any


Skewing = Callable[[Euler, Waits], Array]
"""What the skew step adds to Euler's."""


class Interfaces(Protocol):
    @property
    def moves(self) -> bool: ...

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Skewing]:
        """As :meth:`Group.locate`."""


class Interface(NamedTuple):
    """One jump of the noise: its place, and the arguments of :func:`upward_chance`."""

    centre: Array
    least: Array
    fixed: Array
    ito: Array
    flux: Array


class KnownInterface(NamedTuple):
    """One whose σ₊/σ₋ is known, with the last two arguments of :func:`skew_end`."""

    centre: Array
    least: Array
    ratio: Array
    inverse: Array
    favoured: Array
    rarity: Array

    @classmethod
    def of(cls, interface: Interface, below: Array, above: Array) -> KnownInterface:
        """Where either side has no noise, or the model is undefined, it is as if nothing jumped."""
        xp = namespace(below)
        usable = (abs(below + above) < tolerances.ABSENT) & (
            below > tolerances.NOISE_JUMP**2 * above
        )
        usable = usable & (above > tolerances.NOISE_JUMP**2 * below)
        ratio = xp.where(usable, above / floored(below), 1.0) ** 0.5
        bias = xp.where(usable, 2 * upward_chance(ratio, *interface[2:]) - 1, 0.0)
        return cls(*interface[:2], ratio, 1 / ratio, side_of(bias), -xp.log(floored(abs(bias))))


@dataclass(frozen=True)
class ThresholdInterfaces:
    """For each coordinate, the nearest threshold of a noise that is its own.

    Attributes:
        table: Of :class:`KnownInterface`, or of :class:`Interface` to be measured at each step.
        real: 1 for the coordinates that have any, and else 0.
    """

    model: Model
    table: Table
    real: Array
    moves: bool = False

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Skewing]:
        piece = self.table.nearest(z)
        side = side_of(x - piece.centre)
        return x + side * piece.least, lambda step, waits: self._added(piece, side, step, waits.own)

    def _added(
        self, piece: Interface | KnownInterface, side: Array, step: Euler, waits: Array
    ) -> Array:
        model, xp = self.model, namespace(side)
        v, s = model.variances(step.sigma) * step.h, step.x - piece.centre
        if isinstance(piece, Interface):
            feet = threshold_sides(piece.centre, piece.least, s, step, v, 0.0)
            below, above = detach(
                model.over(lambda t, x: model.variances(model.diffusion(t, x)), step.t, feet)
            )
            piece = KnownInterface.of(piece, below, above)
        # Distances are in units of the starting side's noise.
        up = side > 0
        wider, narrower = (
            xp.where(up, piece.inverse, piece.ratio),
            xp.where(up, piece.ratio, piece.inverse),
        )
        drifted = s + (step.move - step.kick)
        y = xp.where(side * drifted < 0, drifted * narrower, drifted)
        end = skew_end(y, step.kick, v, waits, piece.favoured, piece.rarity)
        return (xp.where(side * end < 0, end * wider, end) - (drifted + step.kick)) * self.real


@dataclass(frozen=True)
class PlaneInterfaces:
    """The nearest of some parallel planes, at which any entry of the noise may jump.

    Attributes:
        switch: Their normal; and the place of a single one, which may move or repeat.
        table: Of :class:`Interface`, along the switching function.
        direction: A move that raises s by 1.
        column: The first of its two exponential numbers.
    """

    model: Model
    switch: FlatSwitch
    table: Table
    direction: Array
    column: int
    moves: bool

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Skewing]:
        piece = self.table.nearest(self.switch.value(t, z)[:, None])
        side = side_of(self.switch.value(t, x)[:, None] - piece.centre)
        least = clearance(self.switch.normal, z, 0.0)[:, None] + piece.least
        clear = x + (2 * side * least) * self.direction
        return clear, lambda step, waits: self._added(piece, side, least, step, waits.planes)

    def _added(
        self, piece: Interface, side: Array, least: Array, step: Euler, waits: Array
    ) -> Array:
        model, normal, xp = self.model, self.switch.normal, namespace(side)

        def conormal(sigma: Array) -> tuple[Array, Array]:
            """σσᵀn, the way in which noise across the plane moves the state, and S²."""
            across = sigma * normal if model.diagonal else (normal[..., None, :] @ sigma)[..., 0, :]
            return kick(sigma, across), dot(across, across)[:, None]

        (own, variance), s = (
            conormal(step.sigma),
            self.switch.value(step.t, step.x)[:, None] - piece.centre,
        )
        v, noise = variance * step.h, dot(step.kick, normal)[:, None]
        drifted = s + (dot(step.move, normal)[:, None] - noise)
        if not self.switch.is_fixed:
            later = self.switch.offset_at(step.t + LAST_LOOK * step.length)
            drifted = drifted - (later - self.switch.offset_at(step.t))[:, None] / LAST_LOOK

        reach = reach_of(abs(drifted - s) + abs(noise), v, 0.0)
        foot, apart = step.x - s.clip(-reach, reach) * self.direction, least * self.direction
        (down, below), (up, above) = (
            conormal(detach(model.diffusion(step.t, x))) for x in (foot - apart, foot + apart)
        )
        near = abs(s) < reach
        known = KnownInterface.of(piece, *(xp.where(near, x, 0.0) for x in (below, above)))
        wider = xp.where(side > 0, known.inverse, known.ratio)
        # How the state moves with the skew motion, on this side and on the other.
        here = own / floored(variance)
        there = xp.where(side > 0, down, up) * (wider / floored(xp.where(side > 0, below, above)))
        there = xp.where(near & (below * above > 0) & (abs(there) < tolerances.ABSENT), there, here)

        y = xp.where(side * drifted < 0, drifted / wider, drifted)
        time = local_time(y, noise, v, waits[:, self.column, None])
        wait = xp.where(time > 0, waits[:, self.column + 1, None], 0.0)
        end = skew_end(0 * y, y + noise, v, wait, known.favoured, known.rarity)
        beyond = positive_part(-side * end) - positive_part(-side * y)
        added = here * (end - y - noise) - side * (there - here) * beyond
        # In Itô's reading the state is a martingale, so the local time's push along the plane goes.
        p = 1 / (1 + wider)
        return added - (piece.ito * side * time) * ((1 - p) * here - p * there)
