"""Finding points on surfaces, and working out how surfaces lie relative to each other.

A surface is the set where a switching function s(t, x) is 0. The argument ``switch`` is that
function, and is either flat (a plane) or curved. The argument ``probes`` supplies the length
scales, the precision and the trial states, and charges evaluations to the search's budget.

Points have the axes (n, rows, d): n points, each with one or more batch rows of d coordinates.
Values of s have the axes (n, rows).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import namespace, to_numpy
from .._switching import (
    CurvedSwitch,
    FlatSwitch,
    SwitchingFunction,
    are_parallel,
    crossing_direction,
    star,
)
from .._types import Array
from .declared import Thresholds
from .jump import JumpPoint
from .probes import Probes


def evaluate(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes
) -> tuple[np.ndarray, np.ndarray]:
    """Return s and ∇s at the points. Both are NaN where the user's function raises an error."""
    if isinstance(switch, CurvedSwitch):
        # Each state takes 2d evaluations for the central differences, and one for s itself.
        probes.pay(points.size * 2 + points.size // points.shape[-1])
    try:
        x = probes.native(points)
        gradient = np.broadcast_to(to_numpy(switch.gradient(t, x)), points.shape)
        return to_numpy(switch.value(t, x)), gradient
    except Exception:
        if len(points) == 1 or isinstance(switch, FlatSwitch):
            return np.full(points.shape[:-1], np.nan), np.full(points.shape, np.nan)
        # Try the points one by one, so that only those that cause the error become NaN.
        values, slopes = zip(
            *(evaluate(switch, t, point[None], probes) for point in points), strict=True
        )
        return np.concatenate(values), np.concatenate(slopes)


def switch_values(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return s at the points. This is much cheaper than :func:`evaluate`, which adds ∇s."""
    if isinstance(switch, CurvedSwitch) or callable(switch.offset):
        probes.pay(points.size // points.shape[-1])
    try:
        return to_numpy(switch.value(t, probes.native(points)))
    except Exception:
        return evaluate(switch, t, points, probes)[0]


def _is_zero(
    s: np.ndarray, gradient: np.ndarray, points: np.ndarray, probes: Probes, slack: float = 1
) -> np.ndarray:
    """Return whether s is 0 up to ``slack`` times its rounding error at the points."""
    magnitude = (abs(gradient) * (abs(points) + probes.length)).sum(-1)
    return abs(s / slack) <= tolerances.ROOT * probes.eps * magnitude


def project(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes
) -> tuple[np.ndarray, np.ndarray]:
    """Move the points onto the surface by Newton's method.

    Returns the new points, which are NaN where the method failed, and ∇s at those points.
    """
    for remaining in range(60, -1, -1):
        s, gradient = evaluate(switch, t, points, probes)
        arrived = _is_zero(s, gradient, points, probes)
        if remaining == 0 or (arrived | np.isnan(s)).all():
            break
        move = crossing_direction(gradient, probes.length) * s[..., None]
        if isinstance(switch, CurvedSwitch):
            # Limit the length of the move, because Newton's method overshoots where ∇s is small.
            longest = abs(move / (probes.spread + abs(points))).max(-1, keepdims=True)
            move = move / np.maximum(longest, 1.0)
        points = np.where(arrived[..., None], points, points - move)
    arrived = _is_zero(s, gradient, points, probes, slack=64)
    return np.where(arrived[..., None], points, np.nan), gradient


def lies_on(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes, within: float = 0.0
) -> np.ndarray:
    """Return whether s at each point is 0 up to rounding, or |s| is at most ``within``."""
    s, gradient = evaluate(switch, t, points, probes)
    return _is_zero(s, gradient, points, probes, slack=16) | (abs(s) <= within)


def witness_on(switch: SwitchingFunction, probes: Probes) -> JumpPoint | None:
    """Return a point of this surface at which an earlier solve showed a jump, if there is one."""
    for witness in probes.witnesses:
        rows = np.broadcast_to(witness.point, (1, *probes.base.shape))
        if lies_on(switch, witness.t, rows, probes).any():
            return witness
    return None


def lies_on_thresholds(thresholds: Thresholds, points: np.ndarray, probes: Probes) -> np.ndarray:
    """Return whether each point lies on any of the fixed thresholds, (n, rows)."""
    at = to_numpy(thresholds.at)[:, None]
    close = abs(points - at) <= tolerances.DIFFERENCE * probes.eps * (abs(at) + probes.length)
    return (close & thresholds.axes[:, None, None]).any((0, -1))


def thresholds_on(switch: SwitchingFunction, thresholds: Thresholds, probes: Probes) -> np.ndarray:
    """Return which of the fixed thresholds are part of the surface.

    The result is (thresholds, d), like ``thresholds.axes``. A threshold is part of the surface if s
    is 0 at three random points on the threshold.
    """
    at = to_numpy(thresholds.at)
    on_surface = thresholds.axes.copy()
    for t, random_state in zip(probes.times[:3], probes.scatter(3), strict=True):
        k, axes = np.nonzero(on_surface)
        if len(k):
            is_own_axis = np.arange(at.shape[-1]) == axes[:, None, None]
            is_zero = lies_on(switch, t, np.where(is_own_axis, at[k], random_state), probes)
            on_surface[k, axes] = is_zero.all(-1)
    return on_surface


def is_singular(switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes) -> bool:
    """Return whether ∇s vanishes on the surface, either all along it or where it crosses itself.

    ``points`` lie on the surface, or are NaN.
    """
    if not isinstance(switch, CurvedSwitch):
        return False
    gradient = evaluate(switch, t, points, probes)[1]
    # Where the true gradient is 0, as for s = x³, a finite difference depends strongly on its step.
    coarse_gradient = evaluate(replace(switch, step=switch.step * 4), t, points, probes)[1]
    has_no_slope = abs(coarse_gradient - gradient).sum(-1) >= abs(gradient).sum(-1)
    move = tolerances.SMALL_MOVE * probes.length * gradient / abs(gradient).max(-1, keepdims=True)
    below, above = (evaluate(switch, t, points + sign * move, probes)[0] for sign in (-1, 1))
    changes_sign = below * above < 0
    valid = np.isfinite(points).all(-1)
    if (has_no_slope | ~changes_sign)[valid].mean() > 0.5:
        return True
    start = points[valid.all(-1)][:1]
    if not 1 < points.shape[-1] <= 8 or len(start) == 0:
        return False
    return _crosses_itself(switch, t, start, abs(gradient[valid]).mean(), probes)


def _crosses_itself(
    switch: CurvedSwitch, t: float, x: np.ndarray, typical_slope: float, probes: Probes
) -> bool:
    """Solve ∇s = 0 by Newton's method from ``x`` (1, rows, d), and return whether s is 0 there."""
    d = x.shape[-1]
    step = probes.length / 8
    for _ in range(4):
        # The gradients at x, at the d points x + stepᵢ·eᵢ, and at the d points x − stepᵢ·eᵢ.
        slopes = evaluate(switch, t, np.concatenate([x, star(x[0], step)]), probes)[1]
        hessian = np.moveaxis(slopes[1 : d + 1] - slopes[d + 1 :], 0, -1) / (2 * step)
        if not np.isfinite(slopes).all():
            return False
        x = x - (np.linalg.pinv(hessian, tolerances.SINGULAR) @ slopes[0][..., None])[..., 0]
    s, slope = evaluate(switch, t, x, probes)
    small = probes.tolerance * typical_slope
    return bool(((abs(slope).max(-1) < small) & (abs(s) < small * step.max())).any())


def parallel_gaps(switches: Sequence[SwitchingFunction], probes: Probes) -> list[np.ndarray]:
    """Return, for each switch, the sorted distances to the planes that are parallel to it.

    A distance is measured by the switch's own |s|. Only planes that are fixed, not periodic, and
    the same for all batch rows are compared. Any other switch gets an empty array.
    """
    gaps = [np.empty(0)] * len(switches)
    planes = {
        index: np.append(to_numpy(switch.normal), to_numpy(switch.offset))
        for index, switch in enumerate(switches)
        if isinstance(switch, FlatSwitch) and switch.is_fixed and switch.period is None
    }
    # A plane that differs between batch rows has more than d + 1 numbers.
    planes = {index: row for index, row in planes.items() if len(row) == probes.base.shape[1] + 1}
    if len(planes) < 2:
        return gaps
    table = np.array(list(planes.values()))
    normals, offsets = table[:, :-1], table[:, -1]
    values = normals @ probes.base[0] - offsets  # Each plane's s at the initial state.
    products = normals @ normals.T
    squares = products.diagonal()
    parallel = products**2 > (1 - tolerances.PARALLEL) * np.outer(squares, squares)
    np.fill_diagonal(parallel, False)
    for k, index in enumerate(planes):
        others = parallel[k]
        # Project the initial state onto each parallel plane, and evaluate plane k's s there.
        gaps[index] = np.sort(
            abs(values[k] - products[k, others] * values[others] / squares[others])
        )
    return gaps


def room_beside(
    switch: SwitchingFunction, others: Sequence[SwitchingFunction], probes: Probes
) -> Array | None:
    """Return the distance from ``switch`` to the nearest parallel fixed plane among ``others``.

    The distance is measured by the |s| of ``switch``. It has one value for each batch row, and
    keeps any autograd graph. It is None if ``switch`` is not a fixed plane, or if no other fixed
    plane is parallel to it.
    """
    if not (isinstance(switch, FlatSwitch) and switch.is_fixed):
        return None
    room = None
    for other in others:
        if isinstance(other, FlatSwitch) and other.is_fixed and are_parallel(switch, other):
            point_on_other = (
                other.normal * (other.offset_at(0.0) / (other.normal**2).sum(-1))[:, None]
            )
            gap = abs(switch.value(0.0, point_on_other))
            room = gap if room is None else namespace(gap).minimum(room, gap)
    return room
