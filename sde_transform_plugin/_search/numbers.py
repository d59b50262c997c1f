"""Tidying located thresholds: the number that was typed, and a period if they repeat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import Array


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
    holds: Callable[[np.ndarray], Array],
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
