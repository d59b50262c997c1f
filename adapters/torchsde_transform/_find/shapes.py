"""Recognising each switching function as a threshold, a plane, or something curved."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sde_transform_plugin._search.scan import jumps_at
from sde_transform_plugin._survey.probes import Probes, halves

from .recorder import is_periodic
from .switch import Switch

_FEW = 4


@dataclass(frozen=True)
class Shapes:
    """What holds for each column of a switch. Arrays are (columns,).

    Attributes:
        live: It varies with the state, and may matter.
        axis: The one coordinate that it depends on, or −1.
        affine: It is affine in the state, with slopes that do not change in time.
        moves: It depends on time.
        far: The distance from the origin at which slopes are taken; a power of 2.
    """

    switch: Switch
    live: np.ndarray
    axis: np.ndarray
    affine: np.ndarray
    moves: np.ndarray
    far: float


def recognise(switch: Switch, probes: Probes) -> Shapes | None:
    """None if the drift performs the operation for some states only."""
    t, d = switch.t, probes.starts.shape[1]
    far = 2.0 ** math.ceil(math.log2(1e3 * (probes.spread + abs(probes.starts)).max()))
    kept = np.tile(halves(d, 8), (2, 1))
    points, others = probes.scatter(2 * len(kept))[:, 0].reshape(2, -1, d)
    outer = far * probes.rng.uniform(0.1, 1.0, (1, d)) * probes.rng.choice([-1, 1], d)
    shift = (probes.length / 64 + 8 * probes.eps * abs(points)) * probes.rng.uniform(
        0.5, 1.0, points.shape
    )
    groups = [
        points,
        points + shift,
        points - shift,
        np.where(kept, points, others),
        np.concatenate([outer, -outer]),
        np.outer([0.0, far], np.ones(d)),
    ]
    sampled = switch.sample(t, np.concatenate(groups), probes)
    values, ahead, behind, mixed, distant, (origin, corner) = np.split(
        sampled, np.cumsum([len(group) for group in groups[:-1]])
    )
    if np.isnan(values).all():
        return None
    # A function that is flat between its jumps only repeats an earlier switch.
    live = ((abs(ahead - values) > 0) & (abs(behind - values) > 0)).any((0, 1))
    changed = (abs(mixed - values) > 64 * probes.eps * (abs(values) + abs(mixed))).any(1)
    suffices = changed.T.astype(float) @ kept == 0
    axis = np.where(suffices.sum(1) == 1, suffices.argmax(1), -1)

    checks, seen = np.concatenate([points, groups[4]]), np.concatenate([values, distant])
    terms = checks[:, None, axis] * ((corner - origin) / far)
    predicted, size = origin + terms, abs(origin) + abs(terms)
    if (live & (axis < 0)).any():
        slopes = (switch.sample(t, far * np.eye(d), probes) - origin) / far
        predicted = np.where(axis < 0, origin + np.tensordot(checks, slopes, 1), predicted)
        size = np.where(axis < 0, abs(origin) + np.tensordot(abs(checks), abs(slopes), 1), size)
    affine = (abs(seen - predicted) <= 256 * probes.eps * size).all((0, 1))

    moves = np.zeros_like(live)
    for time in [] if probes.model.autonomous else probes.times:
        shift = switch.sample(time, points[:3], probes) - values[:3]
        moves |= (abs(shift) > 0).any((0, 1))
        slack = 256 * probes.eps * (size[:3] + abs(shift)).max(0)
        affine &= ~(abs(shift - shift[0]) > slack).any((0, 1))

    # Surveying a surface is dear, so first see whether anything jumps there at all.
    costly = live & ~((axis >= 0) & affine & ~moves)
    doubtful = costly if costly.sum() > _FEW else costly & ~affine & (axis < 0)
    if doubtful.any() and not is_periodic(switch.key):
        crossed, jumps = _try_crossing(switch, np.flatnonzero(doubtful), probes)
        live[doubtful] = jumps | (~crossed & (costly.sum() <= _FEW))
    return Shapes(switch, live, axis, affine, moves, far)


def _try_crossing(switch: Switch, columns: np.ndarray, probes: Probes) -> tuple[np.ndarray, ...]:
    """Whether each column was seen to change sign, and whether the drift then jumped."""
    crossed, jumps = np.zeros((2, len(columns)), bool)
    repeats = 1 if len(probes.base) > 1 else 4
    for t in probes.times[: 1 if probes.model.autonomous else 6]:
        points = probes.scatter(16 * repeats**2)[:, 0]
        points = points + (points - probes.starts[0]) * np.resize([0, 0, 2], len(points))[:, None]
        values = switch.sample(t, points, probes)[:, 0, columns]
        draws = probes.rng.random((repeats, *values.shape))
        above, below = ((draws * side).argmax(1).ravel() for side in (values > 0, values < 0))
        both = np.tile((values > 0).any(0) & (values < 0).any(0), repeats)
        owner = np.tile(np.arange(len(columns)), repeats)[both]
        if len(owner) == 0:
            continue
        high, low = points[above[both]], points[below[both]]
        across = high - low
        for _ in range(8 - int(math.log2(probes.eps))):
            middle = (high + low) / 2
            up = switch.sample(t, middle, probes)[np.arange(len(owner)), 0, columns[owner]] > 0
            high, low = np.where(up[:, None], middle, high), np.where(up[:, None], low, middle)
        crossed[owner] = True
        jumps[owner[jumps_at(np.full(len(owner), t), high, across, probes).any(-1)]] = True
        if jumps.all():
            break
    return crossed, jumps
