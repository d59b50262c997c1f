"""Classify each switching function of an operation as a threshold, a plane or a curved surface.

A *switching function* is the value at whose zeros a comparison or similar operation switches. It is
a threshold if it depends on one coordinate of the state, and a plane if it is affine in several.
Both properties are tested numerically, at states that ``Probes`` draws from around the solution.
``declare`` then turns the result into jumps that can be measured.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sde_transform_plugin._interface import Probes, halves, to_numpy, tolerances

from .replay import Switch


@dataclass(frozen=True)
class Shapes:
    """The classification of each switching function, or *column*, of ``switch``.

    Attributes:
        live: Whether the column varies continuously with the state, (columns,). Other columns add
            no jump of their own.
        axis: The only coordinate on which the column depends, or −1 if there is not exactly one,
            (columns,).
        affine: Whether the column is affine in the state, with slopes constant in time, (columns,).
        moves: Whether the column depends on the time, (columns,).
        origin: The point from which slopes are measured, (d,).
        far: The signed distance along each coordinate over which slopes are measured, (d,).
    """

    switch: Switch
    live: np.ndarray
    axis: np.ndarray
    affine: np.ndarray
    moves: np.ndarray
    origin: np.ndarray
    far: np.ndarray


def recognise(switch: Switch, probes: Probes) -> Shapes | None:
    """Classify the columns of ``switch``. Return None if it cannot be evaluated at the test
    states."""
    t, d = switch.t, probes.starts.shape[1]
    origin, far = _origin_and_distances(probes)

    # Evaluate all the groups of points, each (n, d), at once. Their values are (n, rows, columns),
    # with one row for each batch row of the model. `mixed` is evaluated at points that take the
    # coordinates in the mask `kept`, (n, d), from `points`, and the rest from `other_points`.
    kept = np.tile(halves(d, 8), (2, 1))
    points, other_points = probes.scatter(2 * len(kept))[:, 0].reshape(2, -1, d)
    long_move = far * probes.rng.uniform(0.1, 1.0, (1, d)) * probes.rng.choice([-1, 1], d)
    distant_points = probes.folded(origin + np.concatenate([long_move, -long_move]))
    shift_scale = probes.length / 64 + tolerances.COMPARISON * probes.eps * abs(points)
    shift = shift_scale * probes.rng.uniform(0.5, 1.0, points.shape)
    groups = [
        points,
        points + shift,
        points - shift,
        np.where(kept, points, other_points),
        distant_points,
        np.stack([origin, origin + far]),
    ]
    sampled = switch.sample(t, np.concatenate(groups), probes)
    values, ahead, behind, mixed, distant, (at_origin, at_corner) = np.split(
        sampled, np.cumsum([len(group) for group in groups[:-1]])
    )
    if np.isnan(values).all():
        return None

    # A piecewise constant column, such as sign(y) in `sign(y) > 0`, adds no jump of its own.
    live = ((abs(ahead - values) > 0) & (abs(behind - values) > 0)).any((0, 1))
    axis = _only_coordinate(values, mixed, kept, probes.eps)

    # A column is affine if its slopes from the origin predict its values at the other points.
    # `magnitude` is the size of the terms of that prediction, which sets the rounding error.
    test_points = np.concatenate([points, distant_points])
    observed = np.concatenate([values, distant])
    offsets = test_points - origin
    extent = abs(test_points) + abs(origin)
    slopes = (at_corner - at_origin) / far[axis]
    predicted = at_origin + offsets[:, None, axis] * slopes
    magnitude = abs(at_origin) + extent[:, None, axis] * abs(slopes)
    if (live & (axis < 0)).any():  # These columns need a slope along every coordinate.
        slopes = (switch.sample(t, origin + np.diag(far), probes) - at_origin) / far[:, None, None]
        predicted = np.where(axis < 0, at_origin + np.tensordot(offsets, slopes, 1), predicted)
        magnitude = np.where(
            axis < 0, abs(at_origin) + np.tensordot(extent, abs(slopes), 1), magnitude
        )
    tolerance = tolerances.EXTRAPOLATION * probes.eps
    affine = (abs(observed - predicted) <= tolerance * magnitude).all((0, 1))

    # The slopes are constant in time if another time changes the value equally at all points.
    moves = np.zeros_like(live)
    for time in [] if probes.model.autonomous else probes.times:
        change = switch.sample(time, points[:3], probes) - values[:3]
        moves |= (abs(change) > 0).any((0, 1))
        slack = tolerance * (magnitude[:3] + abs(change)).max(0)
        affine &= ~(abs(change - change[0]) > slack).any((0, 1))
    return Shapes(switch, live, axis, affine, moves, origin, far)


def _only_coordinate(
    values: np.ndarray, mixed: np.ndarray, kept: np.ndarray, eps: float
) -> np.ndarray:
    """Return the only coordinate on which each column depends, or −1 if there is not exactly one.

    Args:
        values: The switching functions at n points, (n, rows, columns).
        mixed: The same functions after some coordinates of each point have been replaced.
        kept: Which coordinates of each point were not replaced, (n, d).
    """
    rounding = tolerances.DIFFERENCE * eps * (abs(values) + abs(mixed))
    changed = (abs(mixed - values) > rounding).any(1)
    # A coordinate determines a column if the column never changed while that coordinate was kept.
    determines = changed.T.astype(float) @ kept == 0
    return np.where(determines.sum(1) == 1, determines.argmax(1), -1)


def _origin_and_distances(probes: Probes) -> tuple[np.ndarray, np.ndarray]:
    """Return a point and a long signed distance along each coordinate, for measuring slopes.

    The distances are powers of 2, so that dividing by them is exact. If the model has reflecting
    walls, the point and the moves stay between the walls.
    """
    d = probes.starts.shape[1]
    reach = 1e3 * (probes.spread + abs(probes.starts)).max()
    origin = np.zeros(d)
    far = np.full(d, 2.0 ** math.ceil(math.log2(reach)))
    if (walls := probes.model.walls) is not None:
        low, high = to_numpy(walls.low), to_numpy(walls.high)
        margin = 2 ** np.floor(np.log2(np.minimum(probes.spread, (high - low) / 8)))
        origin = origin.clip(low + margin, high - margin)
        up, down = high - origin, origin - low
        room = 2 ** np.floor(np.log2(np.maximum(up, down) - margin))
        far = np.minimum(far, room) * np.where(up >= down, 1, -1)
    return origin, far
