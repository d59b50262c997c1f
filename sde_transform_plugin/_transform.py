"""The whole way from a model and its jumps to a change of variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ._arrays import Array, Time, is_tensor
from ._calculus import NoiseDerivative
from ._jumps import as_list, is_auto
from ._maps.change import Change
from ._maps.stage import Stage
from ._model import Coefficients
from ._survey.findings import Findings, examine
from ._survey.geometry import room_beside
from ._survey.layers import build_layers
from ._survey.measured import Measured
from ._survey.noise import NoiseShape, noise_shape
from ._survey.probes import Probes
from ._survey.residual import remaining_jumps
from ._survey.surfaces import build_stage

EULER_FACTOR = 0.6
"""The ramp's best width for Euler–Maruyama, in units of one step's noise."""


@dataclass(frozen=True)
class Discovery:
    """The result of looking for jumps.

    Attributes:
        jumps: Places where the drift may jump, as a user would declare them.
        unplaced: For each jump that was seen but cannot be declared, what the user can do.
        region: The corners of the box that was searched, if the search was confined to one.
    """

    jumps: list[Any] = field(default_factory=list)
    unplaced: list[str] = field(default_factory=list)
    region: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Transform:
    """A change of variables with the measurements behind it.

    Attributes:
        left: For each jump that stays in the drift, a sentence on why.
        idle: The declared places where nothing jumps.
        discovered: The jumps that the search found, when they served to check declared ones.
    """

    findings: Findings
    change: Change
    jumps: list[Measured]
    left: list[str]
    idle: list[str]
    region: tuple[np.ndarray, np.ndarray] | None
    discovered: Findings | None
    kappa: float | None

    @property
    def probes(self) -> Probes:
        return self.findings.probes

    @cached_property
    def noise(self) -> NoiseShape:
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

    def matched_to(self, dt: float) -> Change:
        """The change of variables for Euler steps of another length."""
        return _build(self.findings, EULER_FACTOR * (dt / self.probes.dt) ** 0.5, self.kappa)[0]

    def drift_at_original(self, t: Time, x: Array) -> Array:
        """μ̃ at the point that maps to ``x``."""
        return self.change.coefficients(self.ito, t, self.change.transformed(t, x))[0]

    def uncancelled(self) -> list[Measured]:
        """The jumps of which more than 1% is left. Fixed thresholds alone leave none."""
        if all(jump.level is None for jump in self.jumps):
            return []
        if len(self.jumps) == 1 and self.jumps[0].kind == "bump":
            return []
        pairs = zip(self.jumps, self.remaining, strict=True)
        return [jump for jump, left in pairs if left > 0.01 * np.linalg.norm(jump.size)]

    def _is_blurred(self, jump: Measured) -> bool:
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
                "What is not transformed is left in: the solve goes ahead as it would without "
                f"the transform there{gradients}."
            )
        return " ".join(sentences)


def listed(places: list[str]) -> str:
    more = f" and {len(places) - 5} more" if len(places) > 5 else ""
    return ", ".join(places[:5]) + more


def make_transform(
    probes: Probes,
    jumps: Any,
    discover: Callable[[Findings | None], Discovery],
    factor: float,
    kappa: float | None,
) -> Transform:
    """Measure the jumps and build their maps, with a ramp ``factor`` or the paper's spline.

    ``discover`` looks for jumps. It supplies them if ``jumps`` is "auto", and otherwise checks the
    declared ones, which it is told of.
    """
    if is_auto(jumps):
        found = discover(None)
        findings = examine(found.jumps, probes, strict=False)
        change, measured = _build(findings, factor, kappa)
        left = findings.left + found.unplaced
        return Transform(findings, change, measured, left, [], found.region, None, kappa)

    jumps = as_list(jumps)
    findings = examine(jumps, probes, strict=True)
    change, measured = _build(findings, factor, kappa)
    found = discover(findings) if jumps else Discovery()
    discovered = examine(found.jumps, findings.probes, strict=False)
    left = discovered.left + found.unplaced
    if missed := findings.lacks(discovered):
        left.insert(
            0,
            f"The drift jumps at {listed(missed)}, which `jumps` misses. Declare that, or leave "
            "`jumps` out to have all of them found.",
        )
    return Transform(findings, change, measured, left, findings.idle, None, discovered, kappa)


def _build(findings: Findings, factor: float, kappa: float | None) -> tuple[Change, list[Measured]]:
    probes, points, reading = findings.probes, findings.points, findings.reading
    if kappa is not None and findings.surveys:
        raise ValueError(
            "kappa= selects the paper's spline, which is for fixed thresholds with a jump of "
            f"constant size in their own coordinate. The jump at {findings.surveys[0].place} is "
            "not of that kind. Leave kappa out."
        )
    stages: list[Stage] = []
    measured: list[Measured] = []
    levels = [found.level for found in findings.surveys]
    if levels and reading is not None:
        levels += [points.level(k, axis) for k, axis in np.argwhere(reading.jumps.any(1))]
    for n, found in enumerate(findings.surveys):
        room = room_beside(found.level, levels[n + 1 :], probes)
        stage, jump = build_stage(found, room, probes, factor)
        stages.append(stage)
        measured.append(jump)
    # A ramp shifts all that lies beyond it, so ramps go innermost, where they move no surface.
    if reading is not None:
        layers, thresholds = build_layers(points, reading, probes, factor, kappa)
        stages += layers
        measured = thresholds + measured
    return Change(tuple(stages)), measured
