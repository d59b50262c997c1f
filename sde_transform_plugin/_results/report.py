"""The report that tells the user which jumps of a model were treated, and how.

A :class:`Report` is plain data that can be printed, plotted and pickled. It holds no reference to
the model. ``make_report`` builds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._display import Displayed, subplots
from .._find.jump import listed, numbers
from .stored import treated_again

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Section: TypeAlias = tuple[str, int, np.ndarray, np.ndarray, np.ndarray]
"""The data for one plot of the drift along a line that crosses a jump.

The entries are the jump's place, the coordinate whose drift is shown, the distances (n,) from the
jump, the drift (n,) before the treatment, and the drift (n,) after it.
"""

_MOST_ROWS = 20
"""The largest number of jumps that the printed table lists."""


@dataclass(frozen=True)
class JumpReport:
    """One jump in a report. A value that varies along the jump is given at one point of it.

    Attributes:
        place: Where the jump lies, in words.
        size: The drift above the jump minus the drift below it, for each coordinate.
        noise: The noise across the jump.
        width: How far the treatment reaches on each side of the jump.
        remaining: The largest jump that was measured in the treated drift, or NaN.
        map: How the jump was treated. The changes of variables are "ramp", "spline", "bump" and
            "varying bump". "bridge" averages the jump over each step. "blend" and "two calls" are
            the two ways of smoothing a torch operation; ``noise`` and ``width`` then refer to that
            operation's argument. A jump of the noise has "skew" if it was treated, and "left in" if
            not.
        ratio: abs(J)·√dt/(2σ), for the jump's size J and the noise σ, both across the jump. It
            compares the jump's effect in one step with that of the noise.
        noises: If the noise jumps, its size below and above the jump.
        skew: If the noise jumps, the probability p that a path on the jump leaves it upwards.
    """

    place: str
    size: np.ndarray
    noise: float
    width: float
    remaining: float
    map: str
    ratio: float = math.nan
    noises: tuple[float, float] | None = None
    skew: float | None = None


@dataclass(frozen=True, repr=False)
class Report(Displayed):
    """Which jumps were treated, which were not, and what that guarantees. It prints as a table.

    Attributes:
        jumps: One entry for each jump.
        guarantee: What is known about the convergence of the treated model, in words.
        notes: Warnings and further remarks.
        treatment: "transform", "smooth", "bridge" or "none".
        reason: Why that treatment was chosen.
    """

    jumps: tuple[JumpReport, ...]
    guarantee: str
    notes: tuple[str, ...]
    _sections: tuple[Section, ...] | Callable[[], tuple[Section, ...]] = field(compare=False)
    treatment: str = "transform"
    reason: str = ""

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the header, the rows, and the sentences below the table, for printing."""
        header = ["jump at", "size", "noise", "jump/noise", "width", "remaining", "map"]
        rows = [
            [
                jump.place,
                _format_size(jump.size),
                " → ".join(f"{noise:.4g}" for noise in jump.noises or [jump.noise]),
                f"{jump.ratio:.2g}",
                "–" if math.isnan(jump.width) else f"{jump.width:.3g}",
                "–" if math.isnan(jump.remaining) else f"{jump.remaining:.1g}",
                jump.map + ("" if jump.skew is None else f", p = {jump.skew:.3g}"),
            ]
            for jump in self.jumps[:_MOST_ROWS]
        ]
        if all(math.isnan(jump.ratio) for jump in self.jumps):
            column = header.index("jump/noise")
            for row in (header, *rows):
                del row[column]
        sentences = []
        if len(self.jumps) > _MOST_ROWS:
            sentences.append(f"… and {len(self.jumps) - _MOST_ROWS} more.")
        if self.reason:
            sentences.append(f"Treatment: {self.treatment}, because {self.reason}.")
        return header, rows, [*sentences, self.guarantee, *self.notes]

    def plot(self) -> Figure:
        """Plot the drift across each of the first six jumps, before and after the treatment.

        Returns the Matplotlib figure.
        """
        if not (sections := self._plain_sections()):
            raise ValueError("No jump was treated, so there is nothing to plot.")
        figure, panels = subplots(len(sections))
        for panel, (place, axis, distance, before, after) in zip(panels, sections, strict=True):
            panel.plot(distance, np.where(distance == 0, np.nan, before), label="before")
            panel.plot(distance, after, label="after")
            panel.set(title=place, xlabel="distance from the jump", ylabel=f"drift of y[{axis}]")
        panels[0].legend()
        return figure

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sections": self._plain_sections()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of formats 1 and 2 hold the whole treatment instead of the sections. For those,
        # the model is treated again when the sections are needed.
        stored = state.pop("_transform", None) or state.pop("_treated", None)
        if stored is not None:
            state["_sections"] = lambda: treated_again(stored).report()._sections
        vars(self).update(state)

    def _plain_sections(self) -> tuple[Section, ...]:
        """Return the sections, and compute them first if the report came from an older pickle."""
        return self._sections() if callable(self._sections) else self._sections


def _format_size(size: np.ndarray) -> str:
    """Format a jump (d,) as a vector or, if that is clearer, as a list of its nonzero entries."""
    axes = np.flatnonzero(size).tolist()
    if len(size) == len(axes) or not axes or (len(axes) > 1 and len(size) <= 3):
        return numbers(size, 4)
    return listed([f"{size[axis]:.4g} in y[{axis}]" for axis in axes])
