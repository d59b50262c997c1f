"""Showing the user what the transform did."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._find.geometry import project
from .._find.jump import Jump, is_steep, listed, numbers
from .._find.probes import Probes
from .._model import Field
from .._treat.bridge.interfaces import chance_of
from .._treat.smooth import Smoothed
from .._treat.treated import Treated
from .display import Displayed, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 20
_GUARANTEES = {
    "none": "No jump was transformed: the host solves the model as it is.",
    "spline": "No jump remains. If the model is Lipschitz otherwise, the paper proves order 1/2.",
    "exact": (
        "No jump remains. If the model is Lipschitz otherwise, order 1/2 is proved at a fixed "
        "width; the smaller error and the gradients of the step-matched width are measured."
    ),
    "smooth": (
        "Each switch is blended over about one step's change. That SDE is continuous, and tends to "
        "the model as the step shrinks; the convergence of paths and gradients is measured."
    ),
    "bridge": (
        "Each jump is averaged over the step, given the step's noise. That is stable at any step, "
        "and exact without noise while the rest of the drift is constant; the convergence of paths "
        "and gradients is measured. It needs Euler's method."
    ),
    "skew": (
        "Each step crosses a jump of the noise as a skew Brownian motion does. Means have an error "
        "of order dt, as measured; single paths gain nothing, and have no gradient."
    ),
    "steep": (
        "The transformed drift is continuous, but at this step too steep to gain on plain Euler: a "
        "jump outweighs the noise. Paths spread too widely around it, and gradients explode."
    ),
    "partial": (
        "A jump remains. The solve converges as plain Euler does; neither the theorem "
        "nor the gradients are guaranteed."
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
        map: "ramp", "spline", "bump", "varying bump" or "bridge"; for a smoothed switch, "blend"
            or "two calls". Its noise and width are then those of its operation's argument.
        noises, skew: If the noise jumps, its sizes below and above, and the chance p that a path
            leaves upwards. ``map`` is then "skew", or "left in".
        ratio: How far half the jump moves a path across it in a step, over the noise's move.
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
    """What was treated, what was left, and which guarantee follows. It prints as a table.

    Attributes:
        treatment: "transform", "smooth", "bridge" or "none".
        reason: Why that was chosen.
    """

    jumps: tuple[JumpReport, ...]
    guarantee: str
    notes: tuple[str, ...]
    _treated: Treated = field(compare=False)
    treatment: str = "transform"
    reason: str = ""

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rated = not all(math.isnan(jump.ratio) for jump in self.jumps)
        rows = [
            [
                jump.place,
                _size(jump.size),
                " → ".join(f"{each:.4g}" for each in jump.noises or [jump.noise]),
                *[f"{jump.ratio:.2g}"] * rated,
                "–" if math.isnan(jump.width) else f"{jump.width:.3g}",
                "–" if math.isnan(jump.remaining) else f"{jump.remaining:.1g}",
                jump.map + ("" if jump.skew is None else f", p = {jump.skew:.3g}"),
            ]
            for jump in self.jumps[:_SHOWN]
        ]
        more = [f"… and {len(self.jumps) - _SHOWN} more."] if len(self.jumps) > _SHOWN else []
        header = ["jump at", "size", "noise", *["jump/noise"] * rated, "width", "remaining", "map"]
        more += [f"Treatment: {self.treatment}, because {self.reason}."] if self.reason else []
        return header, rows, [*more, self.guarantee, *self.notes]

    def plot(self) -> Figure:
        """A Matplotlib figure of the drift before and after, across each of the first six jumps."""
        treated = self._treated
        jumps = [*treated.jumps, *(x for x in treated.smoothed if x.across is not None)][:6]
        if not jumps:
            raise ValueError("No jump was transformed, so there is nothing to plot.")
        figure, panels = subplots(len(jumps))
        for panel, jump in zip(panels, jumps, strict=True):
            with treated.probes.budget.waived():
                distance, before, after = _section(jump, treated)
            panel.plot(distance, np.where(distance == 0, np.nan, before), label="before")
            panel.plot(distance, after, label="after")
            panel.set(title=jump.place, xlabel="distance from the jump")
            panel.set_ylabel(f"drift of y[{abs(jump.size).argmax()}]")
        panels[0].legend()
        return figure


def make_report(treated: Treated) -> Report:
    with treated.probes.budget.insisted():
        return _report(treated)


def _report(treated: Treated) -> Report:
    mapped, dt = bool(treated.change.maps), treated.probes.dt
    remaining = [*(treated.remaining if mapped else [math.nan] * len(treated.jumps))]
    remaining += [_unblended(each, treated) for each in treated.smoothed]
    jumps = tuple(
        JumpReport(
            x.place, x.size, float(x.noise), float(x.width), float(left), x.kind, x.ratio(dt)
        )
        for x, left in zip((*treated.jumps, *treated.smoothed), remaining, strict=True)
    )
    jumps += tuple(
        JumpReport(
            x.place, x.size, x.noise, math.nan, math.nan, x.kind, x.ratio(dt), x.noises,
            chance_of(x, treated.probes),
        )
        for x in treated.noise_jumps
    )  # fmt: skip
    if treated.untreated or treated.uncancelled():
        guarantee = "partial"
    elif treated.interfaces:
        guarantee = "skew"
    elif treated.smoothed:
        guarantee = "smooth"
    elif treated.bridge is not None:
        guarantee = "bridge"
    elif any(is_steep(x.attraction, dt) and x.attraction > 0 for x in treated.jumps):
        guarantee = "steep"
    else:
        guarantee = "none" if not jumps else "spline" if jumps[0].map == "spline" else "exact"
    notes = [treated.warning()] if treated.warning() else []
    if treated.region is not None:
        low, high = (numbers(corner, 3) for corner in treated.region)
        notes.append(f"Jumps were searched for between {low} and {high}.")
    wide = [x.place for x in treated.smoothed if is_steep(x.attraction, dt)]
    if wide and not treated.choice.warning:
        notes.append(
            f"The jump outweighs a step's noise at the {listed(wide)}. A path that sticks there "
            "lies up to a blend's width from where it should."
        )
    if treated.unchecked:
        notes.append("The budget ended before the drift had been checked for further jumps.")
    choice = treated.choice
    return Report(
        jumps, _GUARANTEES[guarantee], tuple(notes), treated, choice.treatment, choice.reason
    )


def _size(size: np.ndarray) -> str:
    axes = np.flatnonzero(size).tolist()
    if len(size) == len(axes) or not axes or (len(axes) > 1 and len(size) <= 3):
        return numbers(size, 4)
    return listed([f"{size[axis]:.4g} in y[{axis}]" for axis in axes])


def _across(jump: Smoothed, drift: Field, steps: np.ndarray, probes: Probes) -> np.ndarray:
    """A drift, (len(steps), d), so many steps' noise away from a smoothed switch."""
    assert jump.across is not None
    rows = slice(None) if probes.model.fixed_rows else slice(jump.row, jump.row + 1)
    line = jump.point[rows] + steps[:, None, None] * jump.across[rows]
    with probes.model.probing():
        values = probes.sample(drift, jump.t, line, len(jump.size))
    return values[:, jump.row if probes.model.fixed_rows else 0]


def _unblended(jump: Smoothed, treated: Treated) -> float:
    """The jump of the smoothed drift, with its slope's share taken out."""
    if jump.across is None:
        return np.nan
    probes = treated.probes
    steps = probes.eps**0.4 * np.array([-1.0, 1.0, -2.0, 2.0])
    low, high, lower, higher = _across(jump, probes.model.drift, steps, probes)
    return float(np.linalg.norm(2 * (high - low) - (higher - lower)))


def _section(jump: Jump, treated: Treated) -> tuple[np.ndarray, ...]:
    """The most affected coordinate of the drift before and after, on a line across the jump."""
    probes, axis = treated.probes, int(abs(jump.size).argmax())
    steps = np.arange(-200, 201) / 200 * 3
    if isinstance(jump, Smoothed):
        assert treated.unsmoothed is not None and jump.across is not None
        drifts = treated.unsmoothed.drift, probes.model.drift
        before, after = (_across(jump, drift, steps, probes)[:, axis] for drift in drifts)
        return steps * np.linalg.norm(jump.across[jump.row]), before, after
    with probes.model.probing():
        foot, gradient = project(
            jump.switching_function(probes.model.start), jump.t, jump.point[None], probes
        )
        normal = gradient[0] / np.linalg.norm(gradient[0], axis=-1, keepdims=True)
        line = foot + (steps * jump.width)[:, None, None] * normal
        before, after = (
            probes.sample(drift, jump.t, line, len(jump.size))[:, 0, axis]
            for drift in (probes.model.drift, treated.drift_at_original)
        )
    return steps * jump.width, before, after
