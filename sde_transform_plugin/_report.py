"""Showing the user what the transform did."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._display import Displayed, subplots
from ._survey.geometry import project
from ._survey.measured import Measured, numbers
from ._survey.residual import level_of
from ._transform import Transform

_SHOWN = 20
_GUARANTEES = {
    "none": "No jump was transformed: the host solves the model as it is.",
    "spline": "No jump remains. If the model is Lipschitz otherwise, the paper proves order 1/2.",
    "exact": (
        "No jump remains. If the model is Lipschitz otherwise, order 1/2 is proved at a fixed "
        "width; the smaller error and the gradients of the step-matched width are measured."
    ),
    "partial": (
        "A jump remains in the drift. The solve converges as plain Euler does; neither the "
        "theorem nor the gradients are guaranteed."
    ),
}


@dataclass(frozen=True)
class JumpReport:
    """One jump. Where a value varies along the jump, this is its value at one point.

    Attributes:
        place: Where it lies.
        size: μ₊ − μ₋ for each coordinate.
        noise: The noise across it.
        width: How far the map reaches on either side.
        remaining: The largest jump measured in the transformed drift.
        map: "ramp", "spline", "bump" or "varying bump".
    """

    place: str
    size: np.ndarray
    noise: float
    width: float
    remaining: float
    map: str


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """What was transformed, what was left, and which guarantee follows. It prints as a table."""

    jumps: tuple[JumpReport, ...]
    guarantee: str
    notes: tuple[str, ...]
    _transform: Transform = field(compare=False)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rows = [
            [
                jump.place,
                _size(jump.size),
                f"{jump.noise:.4g}",
                f"{jump.width:.3g}",
                f"{jump.remaining:.1g}",
                jump.map,
            ]
            for jump in self.jumps[:_SHOWN]
        ]
        more = [f"… and {len(self.jumps) - _SHOWN} more."] if len(self.jumps) > _SHOWN else []
        header = ["jump at", "size", "noise", "width", "remaining", "map"]
        return header, rows, [*more, self.guarantee, *self.notes]

    def plot(self) -> Any:
        """A Matplotlib figure of the drift before and after, across each of the first six jumps."""
        jumps = self._transform.jumps[:6]
        if not jumps:
            raise ValueError("No jump was transformed, so there is nothing to plot.")
        figure, panels = subplots(len(jumps))
        for panel, jump in zip(panels, jumps, strict=True):
            distance, before, after = _section(jump, self._transform)
            panel.plot(distance, np.where(distance == 0, np.nan, before), label="before")
            panel.plot(distance, after, label="after")
            panel.set(title=jump.place, xlabel="distance from the jump")
            panel.set_ylabel(f"drift of y[{abs(jump.size).argmax()}]")
        panels[0].legend()
        return figure


def make_report(transform: Transform) -> Report:
    remaining = transform.remaining if transform.jumps else np.empty(0)
    jumps = tuple(
        JumpReport(jump.place, jump.size, float(jump.noise), float(jump.width), left, jump.kind)
        for jump, left in zip(transform.jumps, map(float, remaining), strict=True)
    )
    if transform.left or transform.uncancelled():
        guarantee = "partial"
    else:
        guarantee = "none" if not jumps else "spline" if jumps[0].map == "spline" else "exact"
    notes = [transform.warning()] if transform.warning() else []
    if transform.region is not None:
        low, high = (numbers(corner, 3) for corner in transform.region)
        notes.append(f"Jumps were searched for between {low} and {high}.")
    return Report(jumps, _GUARANTEES[guarantee], tuple(notes), transform)


def _size(size: np.ndarray) -> str:
    if len(size) > 1 and np.count_nonzero(size) == 1:
        return f"{size.sum():.4g} in y[{abs(size).argmax()}]"
    return numbers(size, 4)


def _section(jump: Measured, transform: Transform) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The most affected coordinate of μ and μ̃, on a line across the jump."""
    probes, axis = transform.probes, int(abs(jump.size).argmax())
    with probes.model.probing():
        foot, gradient = project(level_of(jump, probes), jump.t, jump.point[None], probes)
        distance = np.arange(-200, 201) / 200 * 3 * jump.width
        normal = gradient[0] / np.linalg.norm(gradient[0], axis=-1, keepdims=True)
        line = foot + distance[:, None, None] * normal
        before, after = (
            probes.sample(drift, jump.t, line, len(jump.size))[:, 0, axis]
            for drift in (probes.model.drift, transform.drift_at_original)
        )
    return distance, before, after
