"""Telling from one point of a jump which threshold or plane it belongs to."""

from __future__ import annotations

import itertools

import numpy as np

from .._arrays import Array
from .._survey.probes import Probes
from .numbers import simplest
from .scan import Brackets, jumps_at, narrow, resolution


def plane_through(
    t: float, point: np.ndarray, across: np.ndarray, size: np.ndarray, probes: Probes
) -> tuple[np.ndarray, float] | None:
    """The normal and offset of the jump at ``point``, or None if it is not flat.

    The normal's largest entry is 1.
    """
    d = len(point)
    axes, tolerance = np.eye(d), resolution(point, probes)
    if d == 1:
        return axes[0], simplest(point[0], tolerance[0])

    def jumps(points: np.ndarray, directions: np.ndarray) -> Array:
        return jumps_at(np.full(len(points), t), points, directions, probes).any(-1)

    def is_threshold(axis: int) -> bool:
        moves = np.array([[0.01], [0.1]]) * probes.length * probes.rng.standard_normal((2, d))
        return bool(jumps(point + moves * (1 - axes[axis]), axes[[axis, axis]]).all())

    # Most often a coordinate jumps at a threshold of its own, which two looks can confirm.
    pivot = int(abs(size).argmax())
    if is_threshold(pivot):
        return axes[pivot], simplest(point[pivot], tolerance[pivot])

    # The line that found the jump may only graze it, so an axis gets the first try.
    # A face of a polyhedron ends somewhere, so shorter reaches get a try as well.
    tries = itertools.product((0.5, -0.03, 0.002), (axes[pivot], across))
    return next(filter(None, (_fit(t, point, way, reach, probes) for reach, way in tries)), None)


def _fit(
    t: float, point: np.ndarray, across: np.ndarray, reach: float, probes: Probes
) -> tuple[np.ndarray, float] | None:
    """Step along each axis, and see how far back along ``across`` the jump has gone.

    A short step gives a rough slope, which lets a long one find the jump again and fix the slope.
    """
    d = len(point)
    axes, tolerance = np.eye(d), resolution(point, probes)
    across = across / (abs(across) / probes.length).max()
    slopes, doubt = np.zeros(d), 256.0
    for step in (probes.eps**0.4, reach):
        feet = point + step * (axes * probes.length - slopes[:, None] * across)
        margin = step * doubt * across * (1 + 0.1 * probes.rng.random((d, 1)))
        for i in range(d):
            bracket = Brackets(np.array([t]), feet[[i]] - margin[i], feet[[i]] + 1.01 * margin[i])
            found = narrow(bracket, probes).middle
            if len(found) == 0:
                return None
            gone = (found - feet[i]) @ across / (across @ across)
            slopes[i] -= gone[abs(gone).argmin()] / step
        doubt = 64 * (tolerance / probes.length).max() / abs(step) * (1 + abs(slopes).max())
    normal = slopes / probes.length
    normal = normal / normal[(abs(normal) > (1 - 1e-6) * abs(normal).max()).argmax()]
    normal = np.array([simplest(entry, doubt / 8 / abs(slopes).max()) for entry in normal])
    return normal, simplest(normal @ point, 4 * abs(normal) @ tolerance)
