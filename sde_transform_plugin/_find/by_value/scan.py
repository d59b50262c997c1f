"""Locating the discontinuities of the drift along straight lines."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import _tolerances as tolerances
from ..brackets import Brackets, close_in
from ..limits import DISTANCES, jump_in, straddle
from ..probes import Probes

CELLS = 8
_MOST_BRACKETS = 4096
_EDGE_DEPTH = 5
_BETWEEN = 0.4472
_INTERPOLATE = np.linalg.solve(
    np.vander(np.linspace(0.0, 1.0, CELLS + 1) - _BETWEEN).T, np.eye(CELLS + 1)[-1]
)


def drift_at(t: np.ndarray, points: np.ndarray, probes: Probes) -> np.ndarray:
    """μ at points (n, k, d), with one time for each of the n."""
    d, rows = points.shape[-1], len(probes.base)
    values = np.empty_like(points)
    for time in set(t.tolist()):
        now = t == time
        batches = np.repeat(points[now][:, :, None], rows, 2)
        values[now] = probes.sample(probes.model.drift, time, batches, d)[:, :, 0]
    return values


def narrow(
    brackets: Brackets,
    probes: Probes,
    wanted: Callable[[Brackets], np.ndarray] | None = None,
    thorough: bool = False,
) -> Brackets:
    """Close in on every jump in the brackets, to rounding.

    Each round cuts a bracket into cells and keeps those whose increment stands out from the trend
    of the others. A jump always does. A kink or a steep rise stops doing so once it is resolved.
    """
    typical: list[np.ndarray] = []

    def pick(brackets: Brackets, nodes: np.ndarray, depth: int) -> Brackets:
        values = drift_at(brackets.t, nodes, probes)
        if depth >= _EDGE_DEPTH and (holes := np.isnan(values).any(-1)).any():  # as in x / abs(x)
            beside = nodes[holes] + 2 * resolution(nodes[holes], probes)
            values[holes] = drift_at(brackets.t[holes.nonzero()[0]], beside[:, None], probes)[:, 0]
        size = np.where(np.isfinite(values), abs(values), 0.0).max(1, keepdims=True)
        typical[:] = typical or [np.median(size, 0)]
        size = size + typical[0] / 16
        departure, usual = departures(values)
        least = max(tolerances.SMALLEST_JUMP, tolerances.DIFFERENCE * probes.eps) * size
        kept = (departure > 4 * usual + least).any(-1)
        if depth == 0 and thorough:
            # Curvature can mask a small jump, and so can a crowd of others. So look closer at all
            # that is not polynomial.
            least = max(tolerances.ROUGHNESS, tolerances.REORDERING * probes.eps) * size
            kept |= _is_rough(brackets, values, least, probes)[:, None]
        # At the edge of the model's domain there are too few values for a trend, so look closer.
        finite = np.isfinite(values).all(-1)
        if depth < _EDGE_DEPTH and not finite.all():
            kept |= ~finite.all(1, keepdims=True) & (finite[:, 1:] | finite[:, :-1])
        which, cell = np.nonzero(kept)
        cells = Brackets(brackets.t[which], nodes[which, cell], nodes[which, cell + 1])
        return (cells if wanted is None else cells[wanted(cells)])[:_MOST_BRACKETS]

    return close_in(brackets, CELLS, pick, lambda points: resolution(points, probes))


def resolution(points: np.ndarray, probes: Probes) -> np.ndarray:
    """How closely a jump can be located."""
    if points.shape[-1] == 1:
        return probes.eps * (abs(points) + probes.length / 64)
    return probes.eps * probes.length * (abs(points) / probes.length + 1).max(-1, keepdims=True)


def jumps_at(t: np.ndarray, points: np.ndarray, across: np.ndarray, probes: Probes) -> np.ndarray:
    """The jump of μ at ``points`` (n, d) in the direction ``across``; 0 where there is none."""
    step = 16 * resolution(points, probes) + tolerances.DIFFERENCE * probes.eps * probes.length
    step = across / (abs(across) / step).max(-1, keepdims=True)
    around = straddle(points, np.multiply.outer(DISTANCES, step)).reshape(-1, *points.shape)
    values = drift_at(t, around.swapaxes(0, 1), probes).swapaxes(0, 1)
    size, _, finite = jump_in(values.reshape(len(DISTANCES), 2, *points.shape), probes.eps)
    return np.where(finite, size, 0.0)


def _is_rough(
    brackets: Brackets, values: np.ndarray, tolerance: np.ndarray, probes: Probes
) -> np.ndarray:
    """Stairs with one step in each cell look straight, so a point off the nodes is tried too."""
    between = brackets.start + _BETWEEN * (brackets.end - brackets.start)
    miss = drift_at(brackets.t, between[:, None], probes) - (_INTERPOLATE @ values)[:, None]
    return (np.maximum(abs(miss), abs(np.diff(values, CELLS, 1))) > tolerance).any((1, 2))


def departures(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell's increment lies from the trend of all, and how far is usual.

    ``values`` are at the ends of the cells, along their second axis.
    """
    increments = values[:, 1:] - values[:, :-1]
    trend = _median(increments[:, 1:] - increments[:, :-1])
    increments = increments - trend * np.arange(CELLS).reshape(-1, *(1,) * (values.ndim - 2))
    departure = abs(increments - _median(increments))
    return departure, _median(departure)


def _median(values: np.ndarray) -> np.ndarray:
    ranked, count = np.sort(values, 1), values.shape[1]
    return (ranked[:, (count - 1) // 2, None] + ranked[:, count // 2, None]) / 2
