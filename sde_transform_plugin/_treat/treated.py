""":class:`Treated`: a model together with everything that was built to handle its jumps.

``apply.treat`` creates it, and the solvers and the report read it. A jump of the drift is handled
in one of three ways. The *transform* is a change of variables, made of *maps*, after which the
drift μ̃ is continuous. The *bridge* is an Euler step that averages the jump over the step.
*Smoothing* blends the two outcomes of each *switch*, an operation such as a comparison. A jump of
the noise gets the *skew step*, which samples a skew Brownian motion. A jump without any treatment
is *left in*.

An *effect* is something that acts within a step besides Euler's move, such as a reflecting wall.
``probes`` holds the model, the step dt, and the trial states at which the model was tested.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import is_tensor
from .._find.findings import Findings
from .._find.jump import Jump
from .._find.measure import Jumps
from .._find.noise_shape import NoiseShape, noise_shape
from .._find.probes import Probes
from .._model import Coefficients, Model
from .._noise_derivative import NoiseDerivative
from .._policy.request import FACTORS
from .._policy.table import Choice
from .._types import Array, Time
from .bridge.build import build_bridge
from .bridge.step import Bridge
from .effects.step import Effect
from .smooth import Smoothed
from .switch_times import SwitchTimes
from .transform.build import build_maps
from .transform.composition import ChangeOfVariables
from .transform.residual import remaining_jumps


@dataclass(frozen=True)
class DriftTreatment:
    """The treatment of the jumps of the drift. The default values leave the drift as it is.

    Attributes:
        jumps: The jumps that the ``change`` of variables or the ``bridge`` treats.
        kappa: The parameter κ, if the maps are the splines of Leobacher and Szölgyenyi.
        smoothed: The switches that are smoothed. If there are any, the probes hold the smoothed
            model.
        unsmoothed: The original model, if it was smoothed.
        switch_times: Supplies gradients with respect to times at which the drift switches.
    """

    jumps: list[Jump] = field(default_factory=list)
    change: ChangeOfVariables = field(default_factory=lambda: ChangeOfVariables(()))
    kappa: float | None = None
    bridge: Bridge | None = None
    smoothed: tuple[Smoothed, ...] = ()
    unsmoothed: Model | None = None
    switch_times: SwitchTimes | None = None


@dataclass(frozen=True)
class NoiseTreatment:
    """The treatment of the jumps of the noise.

    Attributes:
        jumps: All jumps of the noise. The ``kind`` of each is "skew" or "left in".
        interfaces: The effects that take the skew steps.
        longest_step: The longest step that resolves these jumps, and the gaps between them and the
            walls.
    """

    jumps: tuple[Jump, ...] = ()
    interfaces: tuple[Effect, ...] = ()
    longest_step: float = math.inf


@dataclass(frozen=True)
class Caveats:
    """The sentences of the warning about a treatment.

    Attributes:
        left_in: One sentence for each jump that is left in.
        long_step: A sentence if the step is too long for the treatment of the drift, or else "".
        others: Any further sentences.
    """

    left_in: tuple[str, ...] = ()
    long_step: str = ""
    others: tuple[str, ...] = ()


@dataclass(frozen=True)
class Treated:
    """A model's treatment, with the jumps that were found and the choice that led to it."""

    findings: Findings
    choice: Choice
    drift: DriftTreatment = field(default_factory=DriftTreatment)
    noise: NoiseTreatment = field(default_factory=NoiseTreatment)
    caveats: Caveats = field(default_factory=Caveats)
    reflection: Effect | None = None

    @property
    def measured(self) -> Jumps:
        return self.findings.measured

    @property
    def probes(self) -> Probes:
        return self.findings.probes

    @property
    def unsmoothed_probes(self) -> Probes:
        """Probes of the model as the user wrote it."""
        return replace(self.probes, model=self.drift.unsmoothed or self.probes.model)

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The model's own effects: skew steps and reflection, but not events or stops."""
        if self.reflection is None:
            return self.noise.interfaces
        return (*self.noise.interfaces, self.reflection)

    @property
    def needs_whole_steps(self) -> bool:
        """Whether a step is more than μ·dt + σ·ΔW, because of the bridge, effects, events or stops.

        If so, only Euler's method applies, and this package's ``Scheme`` must take each step.
        """
        return bool(self.drift.bridge or self.effects or self.probes.model.interruptions)

    @property
    def changes_model(self) -> bool:
        """Whether anything is treated. If not, torchsde or sdeint solves the model as it is."""
        drift = self.drift
        return bool(drift.jumps or drift.smoothed or drift.switch_times or self.needs_whole_steps)

    @cached_property
    def noise_shape(self) -> NoiseShape:
        return noise_shape(self.probes)

    @cached_property
    def channels(self) -> int:
        """The number of independent Brownian motions."""
        model, probes = self.probes.model, self.probes
        if model.diagonal:
            return probes.starts.shape[1]
        with model.probing():
            return model.diffusion(probes.times[0], probes.native(probes.base)).shape[-1]

    @cached_property
    def noise_derivative(self) -> NoiseDerivative:
        return self.noise_derivative_for(self.probes.dt)

    def noise_derivative_for(self, dt: float) -> NoiseDerivative:
        """Return the finite-difference derivative of σ for steps of length ``dt``."""
        model = self.probes.model
        noise_jumps = self.noise.jumps or self.findings.noise_at
        # A kink of σ makes the Itô drift of a Stratonovich model jump. Wide differences smooth it.
        wide = model.stratonovich and model.noise_bends and not noise_jumps
        return NoiseDerivative(
            model, dt if wide else self.probes.dt, self.noise_shape.elementwise, wide
        )

    @cached_property
    def ito(self) -> Coefficients:
        """The model's own coefficients, in Itô's form."""
        model = self.probes.model
        return self.noise_derivative.ito_coefficients if model.stratonovich else model.coefficients

    @cached_property
    def remaining(self) -> np.ndarray:
        """For each treated jump of the drift, the size of the jump that is left after treatment."""
        drift = self.drift
        return remaining_jumps(drift.jumps, self.drift_at_original, drift.change.moves, self.probes)

    def matched_to(self, dt: float) -> Treated:
        """Return the same treatment, rebuilt for Euler steps of length ``dt``."""
        drift = self.drift
        if drift.bridge is not None:
            return replace(self, drift=replace(drift, bridge=build_bridge(self.measured, dt)[0]))
        if not drift.change.maps:
            return self
        factor = FACTORS["euler"] * (dt / self.probes.dt) ** 0.5
        change, jumps = build_maps(self.measured, factor, drift.kappa)
        return replace(self, drift=replace(drift, change=change, jumps=jumps))

    def treats_more_than(self, other: Treated) -> bool:
        """Return whether this treats a jump that ``other`` does not treat."""
        smoothed_here = {jump.place for jump in self.drift.smoothed}
        smoothed_there = {jump.place for jump in other.drift.smoothed}
        if smoothed_here - smoothed_there or (self.drift.jumps and not other.changes_model):
            return True
        return self.changes_model and bool(other.measured.lacks(self.measured))

    def drift_at_original(self, t: Time, x: Array) -> Array:
        """Return the treated drift at the user's state ``x``.

        For the transform this is μ̃. For the bridge it is the drift of a step whose Brownian
        increment is 0.
        """
        change, bridge = self.drift.change, self.drift.bridge
        if bridge is not None:
            return bridge.drift_at_zero_increment(self.ito, t, x, self.probes.dt)
        return change.coefficients(self.ito, t, change.transformed(t, x))[0]

    def uncancelled(self) -> list[Jump]:
        """Return the jumps of which the transform leaves more than 1%."""
        jumps = self.drift.jumps
        # The transform is exact if all jumps are at fixed thresholds (which have no ``switch``), or
        # if the only jump is a uniform one across a plane (of the kind "bump").
        if self.drift.bridge is not None or all(jump.switch is None for jump in jumps):
            return []
        if len(jumps) == 1 and jumps[0].kind == "bump":
            return []
        return [
            jump
            for jump, remaining in zip(jumps, self.remaining, strict=True)
            if remaining > tolerances.REMAINING_JUMP * np.linalg.norm(jump.size)
        ]

    def with_switch_times(self, switch_times: SwitchTimes | None) -> Treated:
        return replace(self, drift=replace(self.drift, switch_times=switch_times))

    def with_fixed_rows(self, fixed_rows: bool) -> Treated:
        """Return a copy that records whether the model needs batches of the original size."""
        probes = replace(self.probes, model=replace(self.probes.model, fixed_rows=fixed_rows))
        return replace(self, findings=self.findings.with_probes(probes))

    def leaving_in(self, *sentences: str) -> Treated:
        """Return a copy with further warnings about jumps that are left in."""
        left_in = *self.caveats.left_in, *sentences
        return replace(self, caveats=replace(self.caveats, left_in=left_in))

    def warning(self, backpropagates: bool = True) -> str:
        """Return all warnings about the jumps as one message, or "" if there are none."""
        caveats, left_in = self.caveats, self.caveats.left_in
        sentences = [caveats.long_step, *caveats.others, *left_in[:3]]
        if len(left_in) > 3:
            sentences.append(f"There are {len(left_in) - 3} more such jumps.")
        if left_in:
            has_gradients = backpropagates and is_tensor(self.probes.model.start)
            harm = ", and gradients through it are wrong" if has_gradients else ""
            sentences.append(f"Such a jump is left in: the solver steps across it unaided{harm}.")
        return " ".join(filter(None, sentences))
