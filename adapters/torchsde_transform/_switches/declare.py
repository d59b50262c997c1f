"""Turn classified switching functions into thresholds, planes and surfaces.

An operation such as a comparison switches at the zeros of its *switching functions*. The call
``switch(t, y)`` returns them as the *columns* of a tensor (rows, columns), and
:class:`Shapes` says which columns are affine, depend on one coordinate only, or move in time.

This module locates the zeros, and returns them as the same kind of objects with which a user
declares jumps. Their positions are computed inside the autograd graph, so that gradients reach the
parameters that move a jump.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin import Surface, Threshold
from sde_transform_plugin._interface import (
    Declaration,
    FlatSwitch,
    Probes,
    Thresholds,
    Time,
    by_axis,
    roots_along,
    to_numpy,
    tolerances,
)

from .recognise import Shapes
from .replay import Switch


class ReplayedOffset:
    """The offset c(t) of a moving plane n · y = c(t), evaluated by running the drift again.

    The switching function is s(t, y) = pivot · (n · y − c(t)), so its value at one point gives
    c(t).

    Attributes:
        origin: The point at which s is evaluated, (rows, d).
        column: Which of the switching functions of ``switch`` is s.
        pivot: The factor by which the gradient of s was divided to give n, (rows,).
        base: n · origin, (rows,).
    """

    base: Tensor | float = 0.0

    def __init__(
        self, switch: Switch, origin: Tensor, column: int, pivot: Tensor, base: Tensor
    ) -> None:
        self.switch, self.origin, self.column, self.pivot = switch, origin, column, pivot
        self.base = base

    def __call__(self, t: Time) -> Tensor:
        return self.base - self.switch(t, self.origin)[:, self.column] / self.pivot


def declare(shapes: Shapes, probes: Probes) -> list[Declaration]:
    """Return the jumps that an operation may cause, at the current values of the parameters."""
    switch, periodic = shapes.switch, shapes.switch.is_periodic
    flat = shapes.live & shapes.affine
    jumps = _flat_jumps(shapes, flat, probes) if flat.any() else []
    for column in np.flatnonzero(shapes.live & ~shapes.affine).tolist():
        has_one_coordinate = shapes.axis[column] >= 0
        rows_may_differ = len(probes.base) > 1
        if has_one_coordinate and not (periodic or shapes.moves[column] or rows_may_differ):
            jumps += _thresholds(switch, column, int(shapes.axis[column]), probes)
            continue

        def s(t: Time, y: Tensor, column: int = column) -> Tensor:
            value = switch(t, y)[:, column]
            # A periodic operation switches at every integer, which is where this sine is zero.
            return torch.sin(math.pi * value) if periodic else value

        jumps.append(Surface(s))
    return jumps


def _thresholds(switch: Switch, column: int, axis: int, probes: Probes) -> list[Threshold]:
    """Return a threshold at each root of a nonlinear function of the coordinate ``axis``."""
    start = probes.starts[0]

    def points(x: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(start)) == axis, x[..., None], start)

    def function(x: np.ndarray) -> np.ndarray:
        return switch.sample(switch.t, points(x), probes)[..., 0, column]

    roots, slopes, cycle = roots_along(function, axis, probes)
    if len(roots) == 0:
        return []

    on_roots = probes.native(points(roots))
    residual = switch(switch.t, on_roots)[:, column]
    slope = probes.native(slopes)
    if residual.requires_grad:
        # Finite differences are inaccurate if the model rounds coarsely, so use autograd's slope
        # wherever the two roughly agree. The term 0 * y ensures that y is in the graph.
        y = on_roots.clone().requires_grad_()
        total = switch(switch.t, y)[:, column].sum() + 0 * y.sum()
        exact = torch.autograd.grad(total, y, retain_graph=True)[0][:, axis]
        slope = torch.where((exact / slope - 1).abs() < 0.5, exact, slope)
    # This Newton step has length zero, but gives each root its derivative by the parameters.
    positions = probes.native(roots) - (residual - residual.detach()) / slope
    if cycle is None:
        return [Threshold(root, axis) for root in torch.unbind(positions)]
    # The roots repeat periodically, so return those of one period, each with the period's length.
    indices, count = cycle
    return [
        Threshold(positions[n], axis, positions[indices[0] + count] - positions[indices[0]])
        for n in indices
    ]


def _flat_jumps(shapes: Shapes, flat: np.ndarray, probes: Probes) -> list[Declaration]:
    """Return the thresholds and planes of the affine columns, which the mask ``flat`` selects."""
    switch, periodic = shapes.switch, shapes.switch.is_periodic
    rows, d = probes.base.shape
    # Evaluate at the origin and after a move along all coordinates at once, which gives the slope
    # of any column that depends on one coordinate. Other columns need a move along each coordinate.
    # `points` is (corners, rows, d), and `values` is (corners, rows, columns).
    # `shapes.axis` is a column's only coordinate, or −1, and `shapes.far` holds the moves' lengths.
    single_moves = d if (flat & (shapes.axis < 0)).any() else 0
    corners = np.concatenate([np.zeros((1, d)), np.ones((1, d)), np.eye(d)[:single_moves]])
    points = probes.native(np.repeat(shapes.origin + shapes.far * corners[:, None], rows, 1))
    values = probes.model.over(switch, switch.t, points)
    steps = [shapes.far[shapes.axis], *np.repeat(shapes.far[:single_moves, None], len(flat), 1)]
    slopes = (values[1:] - values[0]) / probes.native(np.array(steps)[:, None])
    # Most slopes are ±1 up to rounding error. Removing that error keeps the thresholds exact.
    error = (slopes - slopes.round()).detach()
    slopes = slopes - error * (error.abs() <= tolerances.ROOT * probes.eps * slopes.abs())
    # Drop a threshold whose slope is zero, or that lies too far away for any path to reach.
    usable = (slopes[0] != 0) & (values[0].abs() < tolerances.UNREACHABLE * slopes[0].abs())
    flat = flat & np.where(shapes.axis >= 0, to_numpy(usable.all(0)) > 0, True)

    jumps: list[Declaration] = []
    # The fixed thresholds go into one table, and each remaining column becomes a plane.
    fixed = flat & (shapes.axis >= 0) & ~shapes.moves & (not periodic)
    if fixed.any():
        columns = by_axis(np.flatnonzero(fixed), shapes.axis[fixed], d)
        index = torch.as_tensor(np.where(columns < 0, columns.max(), columns), device=points.device)
        at = probes.native(shapes.origin) - values[0][:, index] / slopes[0][:, index]
        jumps.append(Thresholds(at.movedim(0, 1), columns >= 0))
    for column in np.flatnonzero(flat & ~fixed).tolist():
        if shapes.axis[column] >= 0:
            normal = slopes[0, :, column, None] * probes.native(np.eye(d)[shapes.axis[column]])
        else:
            normal = slopes[1:, :, column].T
        # Scale the normal (rows, d) by its largest component, which is chosen in the first row.
        pivot = normal[:, int(normal[0].abs().argmax())]
        if not pivot.all():
            continue
        base = (normal * points[0]).sum(-1) / pivot
        moving_offset = ReplayedOffset(switch, points[0], column, pivot, base)
        offset = moving_offset if shapes.moves[column] else base - values[0, :, column] / pivot
        period = 1 / pivot.abs() if periodic else None
        jumps.append(FlatSwitch(normal / pivot[:, None], offset, period))
    return jumps
