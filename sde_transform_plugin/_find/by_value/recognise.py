"""Telling which threshold or plane a located jump belongs to, and whether it repeats."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ... import _tolerances as tolerances
from ..brackets import Brackets
from ..probes import Probes
from .scan import jumps_at, narrow, resolution


def simplest(value: float, tolerance: float) -> float:
    """The shortest decimal within ``tolerance`` of ``value``."""
    if abs(value) <= tolerance:
        return 0.0
    for digits in range(17):
        short = float(f"{value:.{digits}e}")
        if abs(short - value) <= tolerance:
            return short
    return value


def repeating(
    values: np.ndarray,
    signs: np.ndarray,
    centre: float,
    eps: float,
    holds: Callable[[np.ndarray], np.ndarray | np.bool_],
) -> tuple[np.ndarray, int] | None:
    """If the sorted ``values`` near ``centre`` repeat with their ``signs``, the indices of one
    period's worth, and how many that is. ``holds`` checks the places that the period predicts."""
    nearest = np.sort(np.argsort(abs(values - centre))[:12])
    near = values[nearest]
    for count in range(1, 5):
        if len(near) < 2 * count + 1:
            break
        periods = near[count:] - near[:-count]
        if (signs[nearest][count:] != signs[nearest][:-count]).any():
            continue
        if np.ptp(periods) > tolerances.EXTRAPOLATION * eps * (abs(near).max() + periods[0]):
            continue
        first = min(int(abs(near).argmin()), len(near) - 2 * count)
        period = (near[-1] - near[(len(near) - 1) % count]) / ((len(near) - 1) // count)
        beyond = np.ceil(np.ptp(values) / period).clip(None, 16) + np.array([1, 2, 5])
        members = near[first : first + count, None]
        if any(holds((members + sign * period * beyond).ravel()).all() for sign in (1, -1)):
            return nearest[first : first + count], count
    return None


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

    def jumps(points: np.ndarray, directions: np.ndarray) -> np.ndarray | np.bool_:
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
    slopes, uncertainty = np.zeros(d), 256.0
    for step in (probes.eps**0.4, reach):
        feet = point + step * (axes * probes.length - slopes[:, None] * across)
        margin = step * uncertainty * across * (1 + 0.1 * probes.rng.random((d, 1)))
        for i in range(d):
            bracket = Brackets(np.array([t]), feet[[i]] - margin[i], feet[[i]] + 1.01 * margin[i])
            found = narrow(bracket, probes).middle
            if len(found) == 0:
                return None
            gone = (found - feet[i]) @ across / (across @ across)
            slopes[i] -= gone[abs(gone).argmin()] / step
        uncertainty = 64 * (tolerance / probes.length).max() / abs(step) * (1 + abs(slopes).max())
    normal = slopes / probes.length
    normal = (
        normal / normal[(abs(normal) > (1 - tolerances.SAME_SIZE) * abs(normal).max()).argmax()]
    )
    normal = np.array([simplest(entry, uncertainty / 8 / abs(slopes).max()) for entry in normal])
    return normal, simplest(normal @ point, 4 * abs(normal) @ tolerance)
