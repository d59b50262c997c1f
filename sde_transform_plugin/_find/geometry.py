"""Finding points on surfaces, and how surfaces lie to one another."""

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
    """s and ∇s at ``points`` (n, rows, d); NaN where the user's function fails."""
    if isinstance(switch, CurvedSwitch):
        probes.pay(points.size * 2 + points.size // points.shape[-1])
    try:
        x = probes.native(points)
        gradient = np.broadcast_to(to_numpy(switch.gradient(t, x)), points.shape)
        return to_numpy(switch.value(t, x)), gradient
    except Exception:
        if len(points) == 1 or isinstance(switch, FlatSwitch):
            return np.full(points.shape[:-1], np.nan), np.full(points.shape, np.nan)
        values, slopes = zip(*(evaluate(switch, t, p[None], probes) for p in points), strict=True)
        return np.concatenate(values), np.concatenate(slopes)


def switch_values(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes
) -> np.ndarray:
    """s alone, which is much cheaper."""
    if isinstance(switch, CurvedSwitch) or callable(switch.offset):
        probes.pay(points.size // points.shape[-1])
    try:
        return to_numpy(switch.value(t, probes.native(points)))
    except Exception:
        return evaluate(switch, t, points, probes)[0]


def touches(s: np.ndarray, gradient: np.ndarray, points: np.ndarray, probes: Probes) -> np.ndarray:
    """Whether s is 0 but for rounding."""
    return abs(s) <= tolerances.ROOT * probes.eps * (
        abs(gradient) * (abs(points) + probes.length)
    ).sum(-1)


def project(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method onto the surface: the points, NaN where it failed, and ∇s there."""
    for remaining in range(60, -1, -1):
        s, gradient = evaluate(switch, t, points, probes)
        arrived = touches(s, gradient, points, probes)
        if remaining == 0 or (arrived | np.isnan(s)).all():
            break
        move = crossing_direction(gradient, probes.length) * s[..., None]
        if isinstance(switch, CurvedSwitch):
            longest = abs(move / (probes.spread + abs(points))).max(-1, keepdims=True)
            move = move / np.maximum(longest, 1.0)
        points = np.where(arrived[..., None], points, points - move)
    arrived = touches(s / 64, gradient, points, probes)
    return np.where(arrived[..., None], points, np.nan), gradient


def lies_on(
    switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes, within: float = 0.0
) -> np.ndarray:
    """Whether s is 0 but for rounding, or at most ``within`` in size."""
    s, gradient = evaluate(switch, t, points, probes)
    return touches(s / 16, gradient, points, probes) | (abs(s) <= within)


def witness_on(switch: SwitchingFunction, probes: Probes) -> JumpPoint | None:
    """A point of the surface at which a solve has shown a jump."""
    for witness in probes.witnesses:
        rows = np.broadcast_to(witness.point, (1, *probes.base.shape))
        if lies_on(switch, witness.t, rows, probes).any():
            return witness
    return None


def lies_on_thresholds(thresholds: Thresholds, points: np.ndarray, probes: Probes) -> np.ndarray:
    at = to_numpy(thresholds.at)[:, None]
    close = abs(points - at) <= tolerances.DIFFERENCE * probes.eps * (abs(at) + probes.length)
    return (close & thresholds.axes[:, None, None]).any((0, -1))


def thresholds_on(switch: SwitchingFunction, thresholds: Thresholds, probes: Probes) -> np.ndarray:
    """Which of the fixed thresholds (K, d) are part of the surface."""
    at, found = to_numpy(thresholds.at), thresholds.axes.copy()
    for t, anywhere in zip(probes.times[:3], probes.scatter(3), strict=True):
        slots, axes = np.nonzero(found)
        if len(slots):
            own = np.arange(at.shape[-1]) == axes[:, None, None]
            on = lies_on(switch, t, np.where(own, at[slots], anywhere), probes)
            found[slots, axes] = on.all(-1)
    return found


def is_singular(switch: SwitchingFunction, t: float, points: np.ndarray, probes: Probes) -> bool:
    """Whether ∇s vanishes on the surface: all along it, or where it crosses itself."""
    if not isinstance(switch, CurvedSwitch):
        return False
    gradient = evaluate(switch, t, points, probes)[1]
    wider = evaluate(replace(switch, step=switch.step * 4), t, points, probes)[1]
    move = tolerances.SMALL_MOVE * probes.length * gradient / abs(gradient).max(-1, keepdims=True)
    below, above = (evaluate(switch, t, points + sign * move, probes)[0] for sign in (-1, 1))
    flat = abs(wider - gradient).sum(-1) >= abs(gradient).sum(-1)
    found = np.isfinite(points).all(-1)
    if (flat | ~(below * above < 0))[found].mean() > 0.5:
        return True

    x, d = points[found.all(-1)][:1], points.shape[-1]
    if not 1 < d <= 8 or len(x) == 0:
        return False
    typical, step = abs(gradient[found]).mean(), probes.length / 8
    for _ in range(4):  # Newton's method for ∇s = 0
        slopes = evaluate(switch, t, np.concatenate([x, star(x[0], step)]), probes)[1]
        hessian = np.moveaxis(slopes[1 : d + 1] - slopes[d + 1 :], 0, -1) / (2 * step)
        if not np.isfinite(slopes).all():
            return False
        x = x - (np.linalg.pinv(hessian, tolerances.SINGULAR) @ slopes[0][..., None])[..., 0]
    s, slope = evaluate(switch, t, x, probes)
    small = probes.tolerance * typical
    return bool(((abs(slope).max(-1) < small) & (abs(s) < small * step.max())).any())


def parallel_gaps(switches: Sequence[SwitchingFunction], probes: Probes) -> list[np.ndarray]:
    """For each fixed plane, its |s| on each other plane that is parallel to it, in increasing
    order. Other kinds of switch get an empty array."""
    gaps = [np.empty(0)] * len(switches)
    planes = {
        n: np.append(to_numpy(each.normal), to_numpy(each.offset))
        for n, each in enumerate(switches)
        if isinstance(each, FlatSwitch) and each.is_fixed and each.period is None
    }
    planes = {n: row for n, row in planes.items() if len(row) == probes.base.shape[1] + 1}
    if len(planes) < 2:
        return gaps
    table = np.array(list(planes.values()))
    normals, values = table[:, :-1], table[:, :-1] @ probes.base[0] - table[:, -1]
    products = normals @ normals.T
    squares = products.diagonal()
    parallel = products**2 > (1 - tolerances.PARALLEL) * np.outer(squares, squares)
    np.fill_diagonal(parallel, False)
    for k, n in enumerate(planes):
        others = parallel[k]
        gaps[n] = np.sort(abs(values[k] - products[k, others] * values[others] / squares[others]))
    return gaps


def room_beside(
    switch: SwitchingFunction, others: Sequence[SwitchingFunction], probes: Probes
) -> Array | None:
    """The least |s| on any fixed plane of ``others`` that is parallel to a fixed ``switch``."""
    if not (isinstance(switch, FlatSwitch) and switch.is_fixed):
        return None
    room = None
    for other in others:
        if isinstance(other, FlatSwitch) and other.is_fixed and are_parallel(switch, other):
            foot = other.normal * (other.offset_at(0.0) / (other.normal**2).sum(-1))[:, None]
            gap = abs(switch.value(0.0, foot))
            room = gap if room is None else namespace(gap).minimum(room, gap)
    return room
