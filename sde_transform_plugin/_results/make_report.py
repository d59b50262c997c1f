"""Building the ``Report`` that tells the user how a model's jumps were treated.

The input is a ``Treated``, which holds the measured jumps and their treatment. The report is plain
data: a row for each jump, the guarantee that applies, any warnings, and *sections* to plot. A
section shows the drift before and after the treatment, along a line that crosses a jump.

*Smoothing* replaces a switch in the model's code by a continuous function, its *blend*. Jumps that
were treated in this way (class ``Smoothed``) need separate code here. They have no known surface,
only a point and a direction that crosses the jump.
"""

from __future__ import annotations

import math

import numpy as np

from .._find.geometry import project
from .._find.jump import Jump, is_steep, listed, numbers
from .._find.probes import Probes
from .._model import Field
from .._treat.effects.interfaces import upward_probability_at
from .._treat.smooth import Smoothed
from .._treat.treated import Treated
from .report import JumpReport, Report, Section

_MOST_SECTIONS = 6
_SECTION_GRID = 3 * np.linspace(-1, 1, 61) * abs(np.linspace(-1, 1, 61))
"""The positions at which a section is sampled, in units of the treatment's width.

They reach three widths to each side, and are densest at the jump.
"""
_GUARANTEES = {
    "none": "No jump was treated: the model is solved as it is.",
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


def make_report(treated: Treated) -> Report:
    drift = treated.drift
    jumps = (*_drift_rows(treated), *_noise_rows(treated))
    plottable = [*drift.jumps, *(jump for jump in drift.smoothed if jump.across is not None)]
    sections = tuple(_section(jump, treated) for jump in plottable[:_MOST_SECTIONS])
    guarantee = _GUARANTEES[_guarantee_key(treated)]
    return Report(jumps, guarantee, _notes(treated), sections, *treated.choice)


def _drift_rows(treated: Treated) -> list[JumpReport]:
    """Return the report's rows for the jumps of the drift."""
    drift = treated.drift
    # The bridge changes the steps and not the drift, so it has no remaining jump to measure.
    remaining = list(treated.remaining) if drift.change.maps else [math.nan] * len(drift.jumps)
    remaining += [_remaining_after_smoothing(jump, treated) for jump in drift.smoothed]
    return [
        JumpReport(
            place=jump.place,
            size=jump.size,
            noise=float(jump.noise),
            width=float(jump.width),
            remaining=float(remaining_size),
            map=jump.kind,
            ratio=jump.ratio(treated.probes.dt),
        )
        for jump, remaining_size in zip((*drift.jumps, *drift.smoothed), remaining, strict=True)
    ]


def _noise_rows(treated: Treated) -> list[JumpReport]:
    """Return the report's rows for the jumps of the noise."""
    return [
        JumpReport(
            place=jump.place,
            size=jump.size,
            noise=jump.noise,
            width=math.nan,
            remaining=math.nan,
            map=jump.kind,
            ratio=jump.ratio(treated.probes.dt),
            noises=jump.noises,
            skew=upward_probability_at(jump, treated.probes),
        )
        for jump in treated.noise.jumps
    ]


def _guarantee_key(treated: Treated) -> str:
    """Return the key in ``_GUARANTEES`` of the weakest guarantee that applies to the model.

    The key "exact" stands for a change of variables other than the spline.
    """
    drift, dt = treated.drift, treated.probes.dt
    if treated.caveats.left_in or treated.uncancelled():
        return "partial"
    if treated.noise.interfaces:
        return "skew"
    if drift.smoothed or drift.bridge is not None:
        return "smooth" if drift.smoothed else "bridge"
    if any(is_steep(jump.attraction, dt) and jump.attraction > 0 for jump in drift.jumps):
        return "steep"
    if not drift.jumps:
        return "none"
    return "spline" if drift.kappa else "exact"


def _notes(treated: Treated) -> tuple[str, ...]:
    """Return the sentences that follow the table: the solve's warning, and further remarks."""
    findings = treated.findings
    notes = [treated.warning()]
    if findings.watch.region is not None:
        low, high = (numbers(corner, 3) for corner in findings.watch.region)
        notes.append(f"Jumps were searched for between {low} and {high}.")
    steep_places = [
        jump.place
        for jump in treated.drift.smoothed
        if is_steep(jump.attraction, treated.probes.dt)
    ]
    if steep_places and not treated.caveats.long_step:
        notes.append(
            f"The jump outweighs a step's noise at the {listed(steep_places)}. A path that "
            "sticks there lies up to a blend's width from where it should."
        )
    if findings.check is not None and findings.check.discovered is None:
        notes.append("The budget ended before the drift had been checked for further jumps.")
    return tuple(filter(None, notes))


def _drift_across(
    jump: Smoothed, drift: Field, distances: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return the values (n, d) of ``drift`` on a line across a smoothed jump.

    ``distances`` (n,) are signed distances from the jump, in units of one time step's noise.
    """
    assert jump.across is not None
    rows = slice(None) if probes.model.fixed_rows else slice(jump.row, jump.row + 1)
    line = jump.point[rows] + distances[:, None, None] * jump.across[rows]
    with probes.model.probing():
        values = probes.sample(drift, jump.t, line, len(jump.size))
    return values[:, jump.row if probes.model.fixed_rows else 0]


def _remaining_after_smoothing(jump: Smoothed, treated: Treated) -> float:
    """Return the size of any jump that remains in the smoothed drift, or NaN if it is unknown."""
    if jump.across is None:
        return np.nan
    probes = treated.probes
    distances = probes.eps**0.4 * np.array([-1.0, 1.0, -2.0, 2.0])
    below, above, far_below, far_above = _drift_across(jump, probes.model.drift, distances, probes)
    # The outer difference has twice the contribution from the slope, so the slope cancels here.
    return float(np.linalg.norm(2 * (above - below) - (far_above - far_below)))


def _section(jump: Jump, treated: Treated) -> Section:
    """Return the drift before and after the treatment, along a line that crosses the jump.

    The section shows the coordinate of the drift that jumps most.
    """
    probes = treated.probes
    axis = int(abs(jump.size).argmax())
    if isinstance(jump, Smoothed):
        assert treated.drift.unsmoothed is not None and jump.across is not None
        drifts = treated.drift.unsmoothed.drift, probes.model.drift
        before, after = (
            _drift_across(jump, drift, _SECTION_GRID, probes)[:, axis] for drift in drifts
        )
        return (
            jump.place,
            axis,
            _SECTION_GRID * np.linalg.norm(jump.across[jump.row]),
            before,
            after,
        )
    with probes.model.probing():
        point_on_jump, gradient = project(
            jump.switching_function(probes.model.start), jump.t, jump.point[None], probes
        )
        normal = gradient[0] / np.linalg.norm(gradient[0], axis=-1, keepdims=True)
        line = point_on_jump + (_SECTION_GRID * jump.width)[:, None, None] * normal
        before, after = (
            probes.sample(drift, jump.t, line, len(jump.size))[:, 0, axis]
            for drift in (probes.model.drift, treated.drift_at_original)
        )
    return jump.place, axis, _SECTION_GRID * jump.width, before, after
