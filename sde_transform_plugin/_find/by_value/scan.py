"""Locating the jumps of the drift μ along straight lines, from its values alone.

A *bracket* is a segment of a line, together with the time at which μ is evaluated on it.
:func:`narrow` subdivides brackets until each remaining one holds a jump and is as short as rounding
allows. The argument ``probes`` supplies the length scales and the precision, and calls the model.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import _tolerances as tolerances
from ..brackets import Brackets, close_in
from ..limits import DISTANCES, jump_in, straddle
from ..probes import Probes

CELLS = 8
"""The number of cells into which each round cuts a bracket."""
_MOST_BRACKETS = 4096
"""The largest number of brackets that are kept from one round to the next."""
_EDGE_DEPTH = 5
"""For this many rounds, the search also follows the edges of the region where μ is defined."""
_OFF_GRID = 0.4472
"""A position within a bracket, as a fraction of its length, that lies between the cells' ends."""
_INTERPOLATION_WEIGHTS = np.linalg.solve(
    np.vander(np.linspace(0.0, 1.0, CELLS + 1) - _OFF_GRID).T, np.eye(CELLS + 1)[-1]
)
"""The weights that interpolate values at the cells' ends to ``_OFF_GRID``, by a polynomial."""


def drift_at(t: np.ndarray, points: np.ndarray, probes: Probes) -> np.ndarray:
    """Return μ at ``points`` (n, k, d), in the same shape. The times ``t`` are (n,).

    Each point is repeated in all the batch rows that the model needs (usually one), and μ is taken
    from the first row.
    """
    d, rows = points.shape[-1], len(probes.base)
    values = np.empty_like(points)
    for time in set(t.tolist()):
        at_this_time = t == time
        batches = np.repeat(points[at_this_time][:, :, None], rows, 2)
        values[at_this_time] = probes.sample(probes.model.drift, time, batches, d)[:, :, 0]
    return values


def narrow(
    brackets: Brackets,
    probes: Probes,
    wanted: Callable[[Brackets], np.ndarray] | None = None,
    thorough: bool = False,
) -> Brackets:
    """Return a very short bracket around each jump in the given brackets.

    Each round cuts every bracket into cells, and keeps the cells whose increment of μ stands out
    from the trend of the other cells. A jump stands out at every scale. A kink or a steep rise
    stops standing out once the cells are short enough.

    Args:
        wanted: A function that returns a mask of the brackets that are worth following.
        thorough: Whether the first round also keeps every bracket on which μ is not a polynomial.
    """
    typical_size = np.empty(0)  # The median size of μ, set in the first round.

    def pick(brackets: Brackets, nodes: np.ndarray, depth: int) -> Brackets:
        nonlocal typical_size
        values = drift_at(brackets.t, nodes, probes)  # (brackets, CELLS + 1, d)
        if depth >= _EDGE_DEPTH and (holes := np.isnan(values).any(-1)).any():
            # μ may be NaN exactly on a jump, as x / abs(x) is. Use a point just beside it.
            beside = nodes[holes] + 2 * resolution(nodes[holes], probes)
            values[holes] = drift_at(brackets.t[holes.nonzero()[0]], beside[:, None], probes)[:, 0]
        size = np.where(np.isfinite(values), abs(values), 0.0).max(1, keepdims=True)
        if depth == 0:
            typical_size = np.median(size, 0)
        size = size + typical_size / 16
        departure, median_departure = departures(values)
        tolerance = max(tolerances.SMALLEST_JUMP, tolerances.DIFFERENCE * probes.eps) * size
        kept = (departure > 4 * median_departure + tolerance).any(-1)
        if depth == 0 and thorough:
            # Curvature can mask a small jump, and so can many other jumps nearby. So keep all the
            # cells of a bracket on which μ is not a polynomial.
            tolerance = max(tolerances.ROUGHNESS, tolerances.REORDERING * probes.eps) * size
            kept |= _is_rough(brackets, values, tolerance, probes)[:, None]
        # A bracket at the edge of the model's domain has too few finite values to show a trend. So
        # keep each of its cells that has a finite end.
        finite = np.isfinite(values).all(-1)
        if depth < _EDGE_DEPTH and not finite.all():
            kept |= ~finite.all(1, keepdims=True) & (finite[:, 1:] | finite[:, :-1])
        bracket, cell = np.nonzero(kept)
        cells = Brackets(brackets.t[bracket], nodes[bracket, cell], nodes[bracket, cell + 1])
        return (cells if wanted is None else cells[wanted(cells)])[:_MOST_BRACKETS]

    return close_in(brackets, CELLS, pick, lambda points: resolution(points, probes))


def resolution(points: np.ndarray, probes: Probes) -> np.ndarray:
    """Return how precisely a jump near ``points`` (..., d) can be located in each coordinate."""
    if points.shape[-1] == 1:
        return probes.eps * (abs(points) + probes.length / 64)
    return probes.eps * probes.length * (abs(points) / probes.length + 1).max(-1, keepdims=True)


def jumps_at(t: np.ndarray, points: np.ndarray, across: np.ndarray, probes: Probes) -> np.ndarray:
    """Return the jump of μ at each of the ``points``, when crossed in the direction ``across``.

    ``t`` is (n,), and the other arrays are (n, d). The result is 0 where μ does not jump.
    """
    step = 16 * resolution(points, probes) + tolerances.DIFFERENCE * probes.eps * probes.length
    step = across / (abs(across) / step).max(-1, keepdims=True)
    sides = straddle(points, np.multiply.outer(DISTANCES, step)).reshape(-1, *points.shape)
    values = drift_at(t, sides.swapaxes(0, 1), probes).swapaxes(0, 1)
    size, _, finite = jump_in(values.reshape(len(DISTANCES), 2, *points.shape), probes.eps)
    return np.where(finite, size, 0.0)


def _is_rough(
    brackets: Brackets, values: np.ndarray, tolerance: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return whether μ differs from a polynomial of degree below ``CELLS`` on each bracket.

    A staircase with one step in each cell looks straight at the cells' ends. So μ is also compared
    with the interpolating polynomial at one point between them.
    """
    off_grid = brackets.start + _OFF_GRID * (brackets.end - brackets.start)
    interpolation_error = (
        drift_at(brackets.t, off_grid[:, None], probes) - (_INTERPOLATION_WEIGHTS @ values)[:, None]
    )
    return (np.maximum(abs(interpolation_error), abs(np.diff(values, CELLS, 1))) > tolerance).any(
        (1, 2)
    )


def departures(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each cell's increment departs from the trend, and the median of that.

    ``values`` has the axes (brackets, CELLS + 1, ...), and holds the values at the cells' ends. The
    results are (brackets, CELLS, ...) and (brackets, 1, ...). The trend is a straight line through
    the increments. It is fitted with medians, so that a jump does not distort it.
    """
    increments = values[:, 1:] - values[:, :-1]
    trend = _median(increments[:, 1:] - increments[:, :-1])
    increments = increments - trend * np.arange(CELLS).reshape(-1, *(1,) * (values.ndim - 2))
    departure = abs(increments - _median(increments))
    return departure, _median(departure)


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along axis 1, and keep that axis. NaN counts as the largest value."""
    ranked, count = np.sort(values, 1), values.shape[1]
    return (ranked[:, (count - 1) // 2, None] + ranked[:, count // 2, None]) / 2
