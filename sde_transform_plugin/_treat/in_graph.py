"""Measures the jumps of the drift again, this time inside the autograd graph.

``_find`` locates and measures the jumps in NumPy, without gradients. The transform (a change of
variables) and the bridge (a step that averages the drift) need the position, size and noise of each
jump as functions of the model's parameters. So this module calls the model again on both sides of
each jump.

A *threshold* is a jump at a fixed value of one coordinate. Any other jump lies on a *surface*,
where a switching function s(t, x) is 0. ``probes`` holds the model and the trial states at which it
was tested. "Rows" is 1, or the batch size if the jumps differ between batch rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import detach, namespace, needs_grad, to_device_of, to_numpy
from .._find.declared import FAR
from .._find.jump import Jump
from .._find.measure import Jumps
from .._find.probes import Probes
from .._find.thresholds import ThresholdTable
from .._switching import SwitchingFunction, clearance, crossing_direction
from .._types import Array, Real

_MOST_LAYERS = 4
"""The most layers into which thresholds are divided. See :meth:`SortedThresholds.layers`."""
_MOST_LAYERED_JUMPS = 8
"""Up to this number of thresholds per coordinate, close thresholds go into separate layers and keep
their full width. With more thresholds, they share a layer and their treatment is narrowed, so that
the cost of a step does not grow."""


@dataclass(frozen=True)
class SortedThresholds:
    """The thresholds of each coordinate, in increasing order.

    Arrays are (K, rows, d), where K is the largest number of thresholds of any coordinate.
    Coordinates with fewer thresholds are padded with distant ones of size 0.

    Attributes:
        at: The positions.
        size, variance: The jump μ₊ − μ₋ of the drift, and σ² at the threshold.
        nudge: δ, the distance at which rounding cannot put a state on the wrong side.
        share: The fraction of the jump that belongs to each threshold, where several coincide.
        real: True for a threshold, and False for padding.
        table: The thresholds as ``_find`` measured them.
        ranks: For each entry of ``table``, its index along the first axis of the sorted arrays.
    """

    at: Array
    size: Array
    variance: Array
    nudge: Array
    share: Array
    real: np.ndarray
    table: ThresholdTable
    ranks: np.ndarray

    @classmethod
    def of(cls, measured: Jumps) -> SortedThresholds | None:
        """Measure and sort the thresholds. Return None if the drift jumps at none of them."""
        probes = measured.probes
        table = measured.table
        if table is None:
            return None
        model, native = probes.model, probes.native
        xp = namespace(model.start)
        at = xp.broadcast_to(table.points.at, table.at.shape)
        # Of thresholds that coincide, the first is the leader, and was measured with their whole
        # jump. ``transfers`` moves parts of that jump to the other thresholds.
        leads = table.leads
        transfers = _transfers_from_leaders(at, table, ~leads & table.axes, probes)
        own_size = np.where(leads, table.limits.size, 0.0) + transfers
        active = table.axes & (
            abs(own_size) > np.where(transfers != 0, _transfer_tolerance(table, probes), 0.0)
        )
        if (count := int(active.sum(0).max())) == 0:
            return None

        # Call the model just below and just above every threshold.
        centres = xp.where(to_device_of(table.axes, at), at, native(probes.base))
        nudge = native(table.nudge)
        sides = xp.stack([centres - nudge, centres + nudge])
        mu, sigma = model.over(model.coefficients, probes.times[0], sides)
        size = (mu[1] - mu[0]) * native(leads) + native(transfers)

        variance = model.variances(sigma).mean(0)

        # Sort by position. Entries that do not jump go last, and become the padding.
        order = np.argsort(np.where(active, table.at, np.inf), axis=0, kind="stable")
        ranks = order.argsort(0).clip(None, count - 1)
        order = order[:count]
        cells = np.arange(order[0].size).reshape(order.shape[1:])
        flat_index = to_device_of(order * cells.size + cells, at)
        real = np.take_along_axis(active, order, 0)
        real_on_device = to_device_of(real, at)

        def sorted_and_padded(values: Array, padding: Real) -> Array:
            return xp.where(real_on_device, xp.take(values.reshape(-1), flat_index), padding)

        share = np.divide(
            own_size, table.limits.size, np.zeros(own_size.shape), where=table.limits.size != 0
        )
        if table.limits.noiseless.any():
            variance = variance * native(table.noises > 0)
        return cls(
            sorted_and_padded(at, native(FAR * np.arange(1, count + 1)[:, None, None])),
            sorted_and_padded(size, 0.0),
            sorted_and_padded(variance, 1.0),
            sorted_and_padded(nudge, 0.0),
            native(np.take_along_axis(share, order, 0) * real),
            real,
            table,
            ranks,
        )

    def layers(self, width: np.ndarray, thorough: bool = False) -> list[slice]:
        """Divide the thresholds into the fewest layers in which their ranges do not overlap.

        Each threshold's range extends by its ``width`` to both sides. With n layers, a layer holds
        every n-th threshold, and is returned as a slice of the first axis. If there are very many
        thresholds, the widths are ignored unless ``thorough`` is true.
        """
        at = to_numpy(self.at)
        count = 1
        if len(at) > _MOST_LAYERED_JUMPS and not thorough:
            width = np.zeros_like(width)
        while count < _MOST_LAYERS and np.any(
            self.real[count:] & (at[count:] - at[:-count] <= width[count:] + width[:-count])
        ):
            count += 1
        return [slice(layer, None, count) for layer in range(count)]

    def described(self, kind: str, widths: np.ndarray) -> list[Jump]:
        """Return the jumps for the report, with the name and the ``widths`` of their treatment."""
        return [
            replace(jump, kind=kind, width=widths[self.ranks[k, row, axis], row, axis])
            for jump, (k, row, axis) in zip(self.table.described, self.table.slots, strict=True)
        ]


def gaps_of(at: Array, otherwise: float) -> tuple[Array, Array]:
    """Return the distances from each sorted threshold to its lower and its upper neighbour.

    The distance is ``otherwise`` where there is no such neighbour.
    """
    xp = namespace(at)
    no_neighbour = xp.full_like(at[:1], otherwise)
    gaps = xp.where(at[1:] < FAR / 2, at[1:] - at[:-1], no_neighbour)
    return xp.concatenate([no_neighbour, gaps]), xp.concatenate([gaps, no_neighbour])


def _transfers_from_leaders(
    at: Array, table: ThresholdTable, follows: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return the part of a joint jump that belongs to each of several coinciding thresholds.

    The whole jump was assigned to the first of them, the leader, and ``follows`` marks the others.
    The split matters only for gradients: the parameter that sets a threshold must get the part of
    the jump that moves with it. So this function raises one follower after another, by changing its
    parameters, and measures how much each move changes the drift just above the old position.

    The result is (K, rows, d). A follower's entry is its part of the jump, and a leader's entry is
    minus the sum of its followers' entries.
    """
    transfers = np.zeros(table.at.shape)
    model = probes.model
    if model.displaced is None or not needs_grad(at) or not follows.any():
        return transfers
    above = np.where(table.axes, table.at + table.nudge, probes.base)
    d = above.shape[-1]

    def drift(k: int, moved: np.ndarray) -> np.ndarray:
        assert model.displaced is not None
        with model.displaced(at[to_device_of(moved, at)]), model.probing():
            return probes.sample(model.drift, probes.times[0], above[k], d)

    moved = np.zeros_like(follows)
    for k in np.flatnonzero(follows.any((1, 2))).tolist():
        before = drift(k, moved)
        moved[k] = follows[k]
        transfer = before - drift(k, moved)
        transfers[k] = np.where(
            follows[k] & (abs(transfer) > _transfer_tolerance(table, probes)[k]), transfer, 0
        )
    rows, axes = np.indices(transfers.shape[1:])
    np.subtract.at(transfers, (table.leader, rows, axes), transfers.copy())
    return transfers


def _transfer_tolerance(table: ThresholdTable, probes: Probes) -> np.ndarray:
    """Return a bound on how much displacing a parameter changes the smooth part of the drift."""
    return 16 * math.sqrt(probes.eps) * table.limits.magnitude


@dataclass(frozen=True)
class SurfaceJump:
    """A jump across a surface, evaluated at one point of the surface.

    Vectors are (rows, d), and scalars are (rows,).

    Attributes:
        jump: The jump as ``_find`` measured it.
        switch, gradient: The switching function s, and ∇s at the ``point``.
        direction: The move that raises s by 1.
        min_distance: The value of |s| at which rounding cannot put a state on the wrong side.
        size, variance: The jump μ₊ − μ₋, and the variance of s per unit of time.
    """

    jump: Jump
    switch: SwitchingFunction
    point: Array
    gradient: Array
    direction: Array
    min_distance: Array
    size: Array
    variance: Array

    @classmethod
    def of(cls, jump: Jump, probes: Probes) -> SurfaceJump:
        model, native = probes.model, probes.native
        switch = jump.switching_function(model.start)
        t, point = jump.t, native(jump.point)
        gradient = switch.gradient(t, point)
        direction = crossing_direction(detach(gradient), native(probes.length))
        # Projecting onto the surface makes the point follow the surface's parameters.
        point = point - direction * switch.value(t, point)[:, None]
        min_distance = clearance(gradient, point, jump.floor)
        size, variance = model.jump_across(t, point, direction * min_distance[:, None], gradient)
        size = size * native(jump.coordinates)
        return cls(jump, switch, point, gradient, direction, min_distance, size, variance)
