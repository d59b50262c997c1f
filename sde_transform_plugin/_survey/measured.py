"""What is known of a jump once it has been measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import to_numpy
from .._levels import FlatLevel, Level


@dataclass(frozen=True)
class Measured:
    """One transformed jump. Where values vary, these are from one point of it.

    Attributes:
        place: Where it lies, in words.
        size: μ₊ − μ₋, (d,).
        noise: The noise across it.
        pull: The jump's component towards the surface, over the noise: α·σ.
        width: The half-width of the map around it.
        kind: "ramp", "spline", "bump" or "varying bump".
        t, point: When and where, (rows, d), it was measured.
        level: Its geometry; None for a fixed threshold, which has ``axis`` and ``at`` (rows,).
    """

    place: str
    size: np.ndarray
    noise: float
    pull: float
    width: float
    kind: str
    t: float
    point: np.ndarray
    level: Level | None = None
    axis: int = 0
    at: np.ndarray | None = None


def numbers(values: np.ndarray, digits: int = 10) -> str:
    """One number, or a short list of them."""
    values = np.ravel(values) + 0.0
    if len(values) == 1:
        return f"{values[0]:.{digits}g}"
    shown = [f"{value:.{min(digits, 6)}g}" for value in values[:6]]
    return f"[{', '.join(shown)}{', …' if len(values) > 6 else ''}]"


def listed(places: list[str]) -> str:
    more = f" and {len(places) - 5} more" if len(places) > 5 else ""
    return ", ".join(places[:5]) + more


def threshold_place(axis: int, d: int, at: np.ndarray, eps: float) -> str:
    return f"{_coordinate(axis, d)} = {_by_row(at, eps)}"


def level_place(level: Level, t: float, eps: float, point: np.ndarray | None = None) -> str:
    if not isinstance(level, FlatLevel):
        return "surface s = 0" + ("" if point is None else f" through {numbers(point, 4)}")
    normal = to_numpy(level.normal)[0]
    offset = _by_row(to_numpy(level.offset_at(t)), eps)
    axis = int(abs(normal).argmax())
    if np.count_nonzero(normal) == 1 and normal[axis] == 1:
        place = f"{_coordinate(axis, len(normal))} = {offset}"
    else:
        place = f"{numbers(normal)} · y = {offset}"
    if level.period is not None:
        place += f" + k·{_by_row(to_numpy(level.period).ravel(), eps)}"
    return place + (f" (at t = {t:g})" if callable(level.offset) else "")


def _coordinate(axis: int, d: int) -> str:
    return "y" if d == 1 else f"y[{axis}]"


def _by_row(values: np.ndarray, eps: float) -> str:
    first = numbers(values[:1], 7 if eps > 1e-10 else 12)
    return first if (values == values[0]).all() else f"{first} (in row 0)"
