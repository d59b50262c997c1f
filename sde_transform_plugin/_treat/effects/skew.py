"""The skew step, for an *interface*: a threshold or plane across which the noise jumps.

Let s be the signed distance from the interface, and σ₋ and σ₊ the noise of s below and above it.
Divided by the noise of its side, s is a skew Brownian motion: each excursion from 0 goes upwards
with some probability p. A step first adds the drift, then samples that motion exactly, and finally
multiplies by the noise of the side on which the path ends. The effects here add the difference
between that result and Euler's move.

A move starts at z, and the model is called at the nearby state x. v is the variance of s over the
step, and ``kick`` is the noise term σ·ΔW. The formulas are in ``bridge/formulas``, and
``step.Effect`` documents the methods of an effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, floored, namespace, positive_part, side_of, to_numpy
from ..._model import Model, identity, kick, transposed_kick
from ..._switching import FlatSwitch, clearance
from ..._types import Array, Time
from ..bridge.formulas import local_time, skew_end, upward_probability
from ..bridge.groups import LATEST_STEP_FRACTION, Euler, reach_of, threshold_sides
from ..transform.lookup import Table
from .step import Effect, Needs, Step


class Interface(NamedTuple):
    """The parameters of an interface.

    Attributes:
        centre: Its position.
        min_distance: The distance from it at which rounding cannot put a state on the wrong side.
        fixed, ito, flux: The arguments of :func:`upward_probability`. They select a given value of
            p, Itô's interpretation or the flux form, and only one of them is not 0.
    """

    centre: Array
    min_distance: Array
    fixed: Array
    ito: Array
    flux: Array


class KnownInterface(NamedTuple):
    """The parameters of an interface at which σ₋ and σ₊ have been measured.

    Attributes:
        centre, min_distance: As in :class:`Interface`.
        ratio, inverse: σ₊/σ₋ and σ₋/σ₊.
        favoured_side, neg_log_flip_probability: The sign of 2p − 1, and −log|2p − 1|.
    """

    centre: Array
    min_distance: Array
    ratio: Array
    inverse: Array
    favoured_side: Array
    neg_log_flip_probability: Array

    @classmethod
    def of(cls, interface: Interface, below: Array, above: Array) -> KnownInterface:
        """Complete an interface with the variances σ₋² (``below``) and σ₊² (``above``).

        Where either side has no noise, or the model is undefined, the result describes no jump.
        """
        xp = namespace(below)
        usable = (
            (abs(below + above) < tolerances.ABSENT)
            & (below > tolerances.NOISE_JUMP**2 * above)
            & (above > tolerances.NOISE_JUMP**2 * below)
        )
        ratio = xp.where(usable, above / floored(below), 1.0) ** 0.5
        p = upward_probability(ratio, interface.fixed, interface.ito, interface.flux)
        bias = xp.where(usable, 2 * p - 1, 0.0)
        return cls(
            centre=interface.centre,
            min_distance=interface.min_distance,
            ratio=ratio,
            inverse=1 / ratio,
            favoured_side=side_of(bias),
            neg_log_flip_probability=-xp.log(floored(abs(bias))),
        )


@dataclass(frozen=True)
class ThresholdInterfaces(Effect):
    """The skew step at thresholds where a coordinate's own noise jumps, and no other noise does.

    Each coordinate uses its nearest threshold. Arrays are (paths, d).

    Attributes:
        table: Finds the nearest :class:`KnownInterface`, or the nearest :class:`Interface` if the
            noise must be measured in each step.
        axes: The coordinates that have an interface.
        mask: 1 for these coordinates and 0 for the others, (d,).
    """

    model: Model
    table: Table
    axes: tuple[int, ...]
    mask: Array

    def needs(self) -> Needs:
        return Needs(axes=self.axes)

    def locate(self, t: Time, z: Array, x: Array) -> Array:
        """Move ``x`` slightly away from the interface, so that the model uses the right side."""
        interface = self.table.nearest(z)
        return x + side_of(x - interface.centre) * interface.min_distance

    def act(self, step: Step) -> None:
        interface = self.table.nearest(step.z)
        euler = step.motion.euler
        side = side_of(euler.x - interface.centre)
        step.move = step.move + self._correction(interface, side, euler, step.extremes_by_axis())

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        s = x - self.table.nearest(x).centre
        return ((axis, None, s[:, axis], identity(x)[axis : axis + 1]) for axis in self.axes)

    def _correction(
        self,
        interface: Interface | KnownInterface,
        side: Array,
        step: Euler,
        exponential_draws: Array,
    ) -> Array:
        """Return what the skew step adds to Euler's move, for paths that start on ``side`` (±1)."""
        xp = namespace(side)
        model = self.model
        v = model.variances(step.sigma) * step.h
        s = step.x - interface.centre
        if isinstance(interface, Interface):
            both_sides = threshold_sides(interface.centre, interface.min_distance, s, step, v, 0.0)
            below, above = detach(
                model.over(lambda t, x: model.variances(model.diffusion(t, x)), step.t, both_sides)
            )
            interface = KnownInterface.of(interface, below, above)
        # The skew motion is scaled to have the noise of the starting side. So a start on the
        # other side is rescaled before sampling, and an end on the other side is scaled back.
        starts_above = side > 0
        other_over_own = xp.where(starts_above, interface.inverse, interface.ratio)
        own_over_other = xp.where(starts_above, interface.ratio, interface.inverse)
        drifted = s + (step.move - step.kick)
        y = xp.where(side * drifted < 0, drifted * own_over_other, drifted)
        end = skew_end(
            y,
            step.kick,
            v,
            exponential_draws,
            interface.favoured_side,
            interface.neg_log_flip_probability,
        )
        end = xp.where(side * end < 0, end * other_over_own, end)
        return (end - (drifted + step.kick)) * self.mask


@dataclass(frozen=True)
class PlaneInterfaces(Effect):
    """The skew step at the nearest of some parallel planes, where any entry of σ may jump.

    States and moves are (paths, d), and values of s are (paths, 1).

    Attributes:
        switch: The switching function of the first plane. A single plane may move or repeat.
        table: Finds the nearest :class:`Interface`. Its centres are values of ``switch``.
        direction: The move that raises s by 1.
    """

    model: Model
    switch: FlatSwitch
    table: Table
    direction: Array

    @property
    def moves(self) -> bool:
        return not self.switch.is_fixed

    def needs(self) -> Needs:
        """Ask for two exponential draws: for the local time, and for the side after a touch."""
        normals = to_numpy(self.switch.normal)
        return Needs(directions=(normals[0] if len(normals) == 1 else None, None))

    def locate(self, t: Time, z: Array, x: Array) -> Array:
        _, side, min_distance = self._nearest(t, z, x)
        return x + (2 * side * min_distance) * self.direction

    def act(self, step: Step) -> None:
        euler = step.motion.euler
        exponential_draws = [
            step.draws.extremes[:, column, None] for column in self.columns.extremes
        ]
        step.move = step.move + self._correction(
            *self._nearest(step.t, step.z, euler.x), euler, exponential_draws
        )

    def _nearest(self, t: Time, z: Array, x: Array) -> tuple[Interface, Array, Array]:
        """Return the plane nearest to z, the side of it on which x lies, and a safe distance.

        At that distance from the plane, rounding cannot put a state on the wrong side.
        """
        interface = self.table.nearest(self.switch.value(t, z)[:, None])
        side = side_of(self.switch.value(t, x)[:, None] - interface.centre)
        return (
            interface,
            side,
            clearance(self.switch.normal, z, 0.0)[:, None] + interface.min_distance,
        )

    def _correction(
        self,
        interface: Interface,
        side: Array,
        min_distance: Array,
        step: Euler,
        exponential_draws: list[Array],
    ) -> Array:
        """Return what the skew step adds to Euler's move, for paths that start on ``side`` (±1)."""
        xp = namespace(side)
        normal = self.switch.normal
        conormal, variance = self._conormal(step.sigma)
        s = self.switch.value(step.t, step.x)[:, None] - interface.centre
        v = variance * step.h
        noise = dot(step.kick, normal)[:, None]
        drifted = s + (dot(step.move, normal)[:, None] - noise)
        if not self.switch.is_fixed:
            later = self.switch.offset_at(step.t + LATEST_STEP_FRACTION * step.length)
            plane_move = (later - self.switch.offset_at(step.t))[:, None] / LATEST_STEP_FRACTION
            drifted = drifted - plane_move

        # Measure the noise on both sides, for the paths that can reach the plane in this step.
        reach = reach_of(abs(drifted - s) + abs(noise), v, 0.0)
        on_plane = step.x - s.clip(-reach, reach) * self.direction
        offset = min_distance * self.direction
        (conormal_below, below), (conormal_above, above) = (
            self._conormal(detach(self.model.diffusion(step.t, x)))
            for x in (on_plane - offset, on_plane + offset)
        )
        near = abs(s) < reach
        known = KnownInterface.of(interface, xp.where(near, below, 0.0), xp.where(near, above, 0.0))
        other_over_own = xp.where(side > 0, known.inverse, known.ratio)  # a ratio of the noises

        # The state's move per unit of the skew motion: ``here`` on the starting side, and ``there``
        # on the other side.
        here = conormal / floored(variance)
        there = xp.where(side > 0, conormal_below, conormal_above) * (
            other_over_own / floored(xp.where(side > 0, below, above))
        )
        there = xp.where(near & (below * above > 0) & (abs(there) < tolerances.ABSENT), there, here)

        # The skew motion goes from y to ``end``. It is scaled to have the starting side's noise.
        y = xp.where(side * drifted < 0, drifted / other_over_own, drifted)
        time_at_plane = local_time(y, noise, v, exponential_draws[0])
        # The local time has already decided whether the path touches the plane. So skew_end starts
        # from 0, and a path that does not touch gets a draw of 0, which never flips it.
        flip_draw = xp.where(time_at_plane > 0, exponential_draws[1], 0.0)
        end = skew_end(
            0 * y, y + noise, v, flip_draw, known.favoured_side, known.neg_log_flip_probability
        )
        move_on_other_side = positive_part(-side * end) - positive_part(-side * y)
        correction = here * (end - y - noise) - side * (there - here) * move_on_other_side
        # In Itô's interpretation the noise term is a martingale. So remove the push along the plane
        # that the local time would otherwise add.
        p_other = 1 / (1 + other_over_own)
        push = (1 - p_other) * here - p_other * there
        return correction - (interface.ito * side * time_at_plane) * push

    def _conormal(self, sigma: Array) -> tuple[Array, Array]:
        """Return σσᵀn and nᵀσσᵀn, for the plane's normal n.

        The first is the direction in which noise across the plane moves the state. The second is
        the variance of s per unit of time.
        """
        across = transposed_kick(sigma, self.switch.normal)
        return kick(sigma, across), dot(across, across)[:, None]
