"""Choosing the lines along which the numerical search looks for jumps of the drift.

The lines cross a box that the solution is unlikely to leave. ``low`` and ``high`` are the corners
of that box, each (d,). A line is returned as ``Brackets``: a chain of segments, each with the time
at which to examine it. The segments are short near the solution and longer far from it. The
argument ``probes`` supplies the trial times, the length scales and the states near the solution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..brackets import Brackets
from ..probes import Probes
from .scan import drift_at

LINES = 6
"""The number of oblique lines that are scanned at first. A scalar model has only one line, which
is scanned at up to this many values of t."""
_MOST_LINES = 64
"""The largest number of oblique lines."""
_GROWTH = 0.2
"""The length of a distant segment, as a fraction of its distance from the centre of the line."""


def scalar_line(low: np.ndarray, high: np.ndarray, probes: Probes) -> Brackets:
    """Return the only line of a scalar model, repeated at several values of t if necessary.

    If the drift depends on the time, it is sampled coarsely at several times. Times that give the
    same samples as an earlier time are skipped.
    """
    edges = _along_axis(0, np.median(probes.starts, 0), low, high, probes)
    times = probes.times[:1]
    if not probes.model.autonomous:
        times = probes.times[: 2 * LINES]
        coarse_samples = drift_at(times, np.tile(edges[::3], (len(times), 1, 1)), probes)[..., 0]
        _, distinct = np.unique(np.nan_to_num(coarse_samples), axis=0, return_index=True)
        times = times[np.sort(distinct)[:LINES]]
    starts, ends = (np.tile(part, (len(times), 1)) for part in (edges[:-1], edges[1:]))
    return Brackets(np.repeat(times, len(edges) - 1), starts, ends)


def oblique_lines(low: np.ndarray, high: np.ndarray, probes: Probes) -> Iterator[Brackets]:
    """Yield lines in random directions through states near the solution, at varying times.

    Each line is long enough for every coordinate to cover its whole range in the box.
    """
    length = _length_scales(probes)
    d = len(low)
    centres = probes.scatter(_MOST_LINES)[:, 0]
    for t, centre in zip(np.resize(probes.times, _MOST_LINES), centres, strict=True):
        direction = probes.rng.choice([-1.0, 1.0], d) * probes.rng.uniform(0.5, 1.0, d)
        direction = direction * np.sqrt(length * (high - low))
        reach = (np.maximum(high - centre, centre - low) / abs(direction)).max()
        inner = (length / abs(direction)).min()
        yield Brackets.along(
            t, centre + graded_grid(inner, reach, reach, _GROWTH)[:, None] * direction
        )


def axis_lines(
    others: list[Brackets], low: np.ndarray, high: np.ndarray, probes: Probes
) -> list[Brackets]:
    """Return a line along each axis if the drift is undefined at an end of one of the ``others``.

    Along an oblique line, one coordinate that leaves the model's domain turns the drift into NaN,
    which hides the jumps in all coordinates. A line along an axis changes only one coordinate.
    """
    ends = np.array([[line.start[0], line.end[-1]] for line in others])
    if np.isfinite(drift_at(np.array([line.t[0] for line in others]), ends, probes)).all():
        return []
    # A small random offset keeps the lines off any threshold through the initial state.
    start = np.median(probes.starts, 0) + probes.length / 61 * probes.rng.random(len(low))
    return [
        Brackets.along(probes.times[0], _along_axis(i, start, low, high, probes))
        for i in range(len(low))
    ]


def _along_axis(
    i: int, start: np.ndarray, low: np.ndarray, high: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return points (n, d) that cross the box along axis ``i``, on the line through ``start``."""
    nodes = graded_grid(
        _length_scales(probes)[i], abs(start[i] - low[i]), abs(high[i] - start[i]), _GROWTH
    )
    return start + nodes[:, None] * (np.arange(len(start)) == i)


def _length_scales(probes: Probes) -> np.ndarray:
    """Return each coordinate's length scale, or the range of its initial values if that is more."""
    return np.maximum(probes.length, np.ptp(probes.starts, axis=0))


def graded_grid(inner: float, below: float, above: float, growth: float) -> np.ndarray:
    """Return a grid from −``below`` to ``above`` that is finest around 0.

    Within ``inner`` of 0, the spacing is about ``growth``·``inner``. Farther out, it is about
    ``growth`` times the distance from 0.
    """
    start, stop = -math.asinh(below / inner), math.asinh(above / inner)
    return inner * np.sinh(np.linspace(start, stop, math.ceil((stop - start) / growth) + 1))
