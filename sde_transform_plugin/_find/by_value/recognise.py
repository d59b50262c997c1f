"""Working out the threshold or plane on which a jump lies, and whether thresholds repeat.

The numerical search finds single points at which the drift jumps. To treat such a jump, its whole
surface is needed. :func:`plane_through` finds the same jump at nearby points, and fits a plane
through them. The argument ``probes`` supplies the length scales and makes the calls of the model.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ... import _tolerances as tolerances
from ..brackets import Brackets
from ..probes import Probes
from .scan import jumps_at, narrow, resolution


def shortest_decimal(value: float, tolerance: float) -> float:
    """Return the number with the fewest decimal digits within ``tolerance`` of ``value``."""
    if abs(value) <= tolerance:
        return 0.0
    for digits in range(17):
        short = float(f"{value:.{digits}e}")
        if abs(short - value) <= tolerance:
            return short
    return value


def find_period(
    values: np.ndarray,
    signs: np.ndarray,
    centre: float,
    eps: float,
    holds: Callable[[np.ndarray], np.ndarray | np.bool_],
) -> tuple[np.ndarray, int] | None:
    """Test whether the positions near ``centre`` repeat, with one to four positions per period.

    Args:
        values: The positions of a drift's jumps or of a function's roots, in increasing order.
        signs: The direction of each jump or root. The directions must repeat too.
        holds: A function that returns whether there is a jump or a root at each given position. It
            checks the period's predictions beyond the known positions.

    Returns:
        The indices of the positions of one period, and their number; or None if there is no period.
    """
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
        periods_ahead = np.ceil(np.ptp(values) / period).clip(None, 16) + np.array([1, 2, 5])
        one_period = near[first : first + count, None]
        if any(
            holds((one_period + sign * period * periods_ahead).ravel()).all() for sign in (1, -1)
        ):
            return nearest[first : first + count], count
    return None


def plane_through(
    t: float, point: np.ndarray, across: np.ndarray, size: np.ndarray, probes: Probes
) -> tuple[np.ndarray, float] | None:
    """Return the normal and the offset of the plane on which the drift jumps at ``point``.

    ``across`` is a direction that crosses the jump, and ``size`` is the jump of the drift. Like
    ``point``, both are (d,). The normal is scaled so that its largest entry is 1. Returns None if
    the jump's surface is not flat.
    """
    d = len(point)
    axes = np.eye(d)
    tolerance = resolution(point, probes)
    if d == 1:
        return axes[0], shortest_decimal(point[0], tolerance[0])

    def jumps(points: np.ndarray, directions: np.ndarray) -> np.ndarray | np.bool_:
        return jumps_at(np.full(len(points), t), points, directions, probes).any(-1)

    def is_threshold(axis: int) -> bool:
        """Return whether the jump stays in place when the other coordinates are changed."""
        moves = np.array([[0.01], [0.1]]) * probes.length * probes.rng.standard_normal((2, d))
        return bool(jumps(point + moves * (1 - axes[axis]), axes[[axis, axis]]).all())

    # Usually the coordinate whose drift jumps most does so at a threshold of that same coordinate.
    # Two more points are enough to confirm this.
    main_axis = int(abs(size).argmax())
    if is_threshold(main_axis):
        return axes[main_axis], shortest_decimal(point[main_axis], tolerance[main_axis])

    # The direction `across` may be almost parallel to the plane, so an axis is tried first. The
    # jump may be a face of a polyhedron, which ends somewhere, so shorter steps are tried too.
    # A negative reach steps the other way along each axis.
    for reach, direction in itertools.product((0.5, -0.03, 0.002), (axes[main_axis], across)):
        if plane := _fit_plane(t, point, direction, reach, probes):
            return plane
    return None


def _fit_plane(
    t: float, point: np.ndarray, across: np.ndarray, reach: float, probes: Probes
) -> tuple[np.ndarray, float] | None:
    """Return the normal and the offset of a plane fitted to the jump, or None if the fit fails.

    The fit steps away from ``point`` along each axis, and finds the jump again by searching along
    ``across``. How far the jump has shifted gives the plane's slope for that axis. A very short
    step first gives rough slopes. Those predict where the jump lies after a long step of ``reach``
    length scales, which then gives precise slopes.
    """
    d = len(point)
    axes = np.eye(d)
    tolerance = resolution(point, probes)
    across = across / (abs(across) / probes.length).max()
    slopes = np.zeros(d)
    uncertainty = 256.0  # A bound on the error of the slopes, which sets the width of the search.
    for step in (probes.eps**0.4, reach):
        # Row i is the predicted position of the jump after the step along axis i.
        predicted = point + step * (axes * probes.length - slopes[:, None] * across)
        margin = step * uncertainty * across * (1 + 0.1 * probes.rng.random((d, 1)))
        for i in range(d):
            bracket = Brackets(
                np.array([t]), predicted[[i]] - margin[i], predicted[[i]] + 1.01 * margin[i]
            )
            located = narrow(bracket, probes).middle
            if len(located) == 0:
                return None
            shifts = (located - predicted[i]) @ across / (across @ across)
            slopes[i] -= shifts[abs(shifts).argmin()] / step
        uncertainty = 64 * (tolerance / probes.length).max() / abs(step) * (1 + abs(slopes).max())
    normal = slopes / probes.length
    # Divide by the first of the largest entries, so that rounding cannot decide the normal's sign.
    is_largest = abs(normal) > (1 - tolerances.SAME_SIZE) * abs(normal).max()
    normal = normal / normal[is_largest.argmax()]
    normal = np.array(
        [shortest_decimal(entry, uncertainty / 8 / abs(slopes).max()) for entry in normal]
    )
    return normal, shortest_decimal(normal @ point, 4 * abs(normal) @ tolerance)
