"""The whole way from a model and its jumps to a change of variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import _tolerances as tolerances
from ._arrays import Array, Time, is_tensor
from ._calculus import NoiseDerivative
from ._find.budget import BudgetSpent
from ._jumps import as_list
from ._maps.change import Change
from ._maps.stage import Stage
from ._model import Coefficients, Model
from ._survey.findings import Findings, examine
from ._survey.geometry import room_beside
from ._survey.layers import build_layers
from ._survey.measured import Jump, listed
from ._survey.noise import NoiseShape, noise_shape
from ._survey.probes import Probes
from ._survey.residual import remaining_jumps
from ._survey.surfaces import build_stage
from ._treat.choice import DECLARED, NO_JUMP, Choice
from ._treat.smooth import Smoothed

EULER_FACTOR = 0.6
"""The ramp's best width for Euler–Maruyama, in units of one step's noise."""


@dataclass(frozen=True)
class Transform:
    """A change of variables with the measurements behind it.

    Attributes:
        left: For each jump that stays in the drift, a sentence on why.
        idle: The declared places where nothing jumps.
        discovered: The jumps that the search found, when they served to check declared ones.
        unchecked: Whether the budget ended before that check did.
        smoothed: The switches that are blended instead. The model is then the smoothed one.
        unsmoothed: In that case, the model as it was.
    """

    findings: Findings
    change: Change
    jumps: list[Jump]
    left: list[str]
    idle: list[str]
    region: tuple[np.ndarray, np.ndarray] | None
    discovered: Findings | None
    kappa: float | None
    choice: Choice = DECLARED
    unchecked: bool = False
    smoothed: tuple[Smoothed, ...] = ()
    unsmoothed: Model | None = None

    @property
    def probes(self) -> Probes:
        return self.findings.probes

    @cached_property
    def noise(self) -> NoiseShape:
        with self.probes.budget.waived():
            return noise_shape(self.probes)

    @cached_property
    def noise_derivative(self) -> NoiseDerivative:
        return NoiseDerivative(self.probes.model, self.probes.dt, self.noise.elementwise)

    @cached_property
    def ito(self) -> Coefficients:
        """The model's own coefficients, in Itô's form."""
        model = self.probes.model
        return self.noise_derivative.ito_coefficients if model.stratonovich else model.coefficients

    @cached_property
    def remaining(self) -> np.ndarray:
        """The jump that is left across each of ``jumps``."""
        return remaining_jumps(self.jumps, self.drift_at_original, self.change.moves, self.probes)

    def matched_to(self, dt: float) -> Transform:
        """The change of variables for Euler steps of another length."""
        return self.with_factor(EULER_FACTOR * (dt / self.probes.dt) ** 0.5)

    def with_factor(self, factor: float) -> Transform:
        """The same, with ramps as wide as ``factor`` times one step's noise."""
        with self.probes.budget.waived():
            change, jumps = _build(self.findings, factor, self.kappa)
        return replace(self, change=change, jumps=jumps)

    def drift_at_original(self, t: Time, x: Array) -> Array:
        """μ̃ at the point that maps to ``x``."""
        return self.change.coefficients(self.ito, t, self.change.transformed(t, x))[0]

    def uncancelled(self) -> list[Jump]:
        """The jumps of which more than 1% is left. Fixed thresholds alone leave none."""
        if all(jump.level is None for jump in self.jumps):
            return []
        if len(self.jumps) == 1 and self.jumps[0].kind == "bump":
            return []
        pairs = zip(self.jumps, self.remaining, strict=True)
        return [
            jump
            for jump, left in pairs
            if left > tolerances.REMAINING_JUMP * np.linalg.norm(jump.size)
        ]

    def _is_blurred(self, jump: Jump) -> bool:
        axis, probes = int(abs(jump.size).argmax()), self.probes
        at = jump.point[0, axis]
        if probes.eps * abs(at) < max(abs(jump.size[axis]) * probes.dt, jump.width / 4):
            return False
        return bool(abs(probes.starts[:, axis] - at).min() < 4 * probes.spread[axis])

    def warning(self) -> str:
        """All that the user should hear about the jumps, as one message; empty if nothing."""
        sentences = []
        if self.idle:
            sentences.append(
                f"The drift does not jump at the declared {listed(self.idle)}, so nothing is "
                "transformed there. Check the value, or remove it from `jumps`."
            )
        if coarse := [jump.place for jump in self.jumps if self._is_blurred(jump)]:
            sentences.append(
                f"Near {listed(coarse)}, rounding is as large as a step's drift, so the result is "
                "unreliable. Use float64, or measure the state from the jump."
            )
        if self.left:
            sentences += self.left[:3]
            if len(self.left) > 3:
                sentences.append(f"There are {len(self.left) - 3} more such jumps.")
            gradients = ", and gradients through it are wrong" * is_tensor(self.probes.model.start)
            sentences.append(
                f"Such a jump is left in: there the solve goes ahead as the host's does{gradients}."
            )
        return " ".join(sentences)


def no_transform(probes: Probes, choice: Choice, left: list[str] | None = None) -> Transform:
    """The identity, with a sentence in ``left`` for each jump that the user should hear of."""
    findings = examine([], probes)
    return Transform(
        findings,
        Change(()),
        [],
        [*(left or []), *probes.blind_spots()],
        [],
        None,
        None,
        None,
        choice,
    )


def found_transform(
    findings: Findings, factor: float, kappa: float | None, choice: Choice
) -> Transform:
    """The maps for the jumps that were found, with a ramp ``factor`` or the paper's spline."""
    with findings.probes.budget.waived():
        change, measured = _build(findings, factor, kappa)
    left = findings.left + findings.probes.blind_spots()
    if not measured:
        choice = Choice("none", "its jumps cannot be transformed") if left else NO_JUMP
    return Transform(findings, change, measured, left, [], findings.region, None, kappa, choice)


def declared_transform(
    probes: Probes,
    jumps: Any,
    discover: Callable[[Findings], Findings],
    factor: float,
    kappa: float | None,
) -> Transform:
    """The maps for declared jumps, at any cost. ``discover`` checks them, within the budget."""
    with probes.budget.insisted():
        findings = examine(as_list(jumps), probes, strict=True)
        change, measured = _build(findings, factor, kappa)
    choice = DECLARED if measured else NO_JUMP
    made = Transform(findings, change, measured, [], findings.idle, None, None, kappa, choice)
    try:
        discovered = discover(findings)
        missed = findings.lacks(discovered)
    except BudgetSpent:
        return replace(made, unchecked=True)
    left = list(discovered.left)
    if missed:
        left.insert(
            0,
            f"The drift jumps at {listed(missed)}, which `jumps` misses. Declare that, or leave "
            "`jumps` out to have all of them found.",
        )
    return replace(made, left=left, discovered=discovered)


def _build(findings: Findings, factor: float, kappa: float | None) -> tuple[Change, list[Jump]]:
    probes, points, reading = findings.probes, findings.points, findings.reading
    if kappa is not None and findings.surveys:
        raise ValueError(
            "kappa= selects the paper's spline, which is for fixed thresholds with a jump of "
            f"constant size in their own coordinate. The jump at {findings.surveys[0].place} is "
            "not of that kind. Leave kappa out."
        )
    stages: list[Stage] = []
    measured: list[Jump] = []
    levels = [found.switching_function(probes.model.start) for found in findings.surveys]
    if levels and reading is not None:
        levels += [points.level(k, axis) for k, axis in np.argwhere(reading.jumps.any(1))]
    for n, found in enumerate(findings.surveys):
        room = room_beside(levels[n], levels[n + 1 :], probes)
        stage, jump = build_stage(found, room, probes, factor)
        stages.append(stage)
        measured.append(jump)
    # A ramp shifts all that lies beyond it, so ramps go innermost, where they move no surface.
    if reading is not None:
        layers, thresholds = build_layers(points, reading, probes, factor, kappa)
        stages += layers
        measured = thresholds + measured
    return Change(tuple(stages)), measured
