"""The whole way from a model and its measured jumps to their treatment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import is_tensor
from .._declarations import JumpsArgument, as_list
from .._find.budget import BudgetSpent
from .._find.jump import Jump, listed
from .._find.measure import Jumps, measure
from .._find.noise_shape import NoiseShape, noise_shape
from .._find.probes import Probes
from .._model import Coefficients, Model
from .._noise_derivative import NoiseDerivative
from .._types import Array, Time
from .bridge.build import build_bridge
from .bridge.step import Bridge
from .choice import DECLARED, EULER_FACTOR, NO_JUMP, Choice, Recipe, choose
from .smooth import Smoothed
from .transform.build import build_maps
from .transform.composition import ChangeOfVariables
from .transform.residual import remaining_jumps


@dataclass(frozen=True)
class Treated:
    """A treatment with the measurements behind it.

    Attributes:
        change: The transform's change of variables; for the other treatments, the identity.
        bridge: If there is one, only Euler's method can solve the model, by a :class:`Scheme`.
        untreated: For each jump that stays in the drift, a sentence on why.
        continuous_at: The declared places where nothing jumps.
        discovered: The jumps that the search found, when they served to check declared ones.
        unchecked: Whether the budget ended before that check did.
        smoothed: The switches that are blended instead. The model is then the smoothed one.
        unsmoothed: In that case, the model as it was.
    """

    measured: Jumps
    change: ChangeOfVariables
    jumps: list[Jump]
    untreated: list[str]
    continuous_at: list[str]
    region: tuple[np.ndarray, np.ndarray] | None
    discovered: Jumps | None
    kappa: float | None
    choice: Choice = DECLARED
    unchecked: bool = False
    smoothed: tuple[Smoothed, ...] = ()
    unsmoothed: Model | None = None
    bridge: Bridge | None = None

    @property
    def probes(self) -> Probes:
        return self.measured.probes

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

    def matched_to(self, dt: float) -> Treated:
        """The same treatment for Euler steps of another length."""
        if self.bridge is not None:
            with self.probes.budget.waived():
                return replace(self, bridge=build_bridge(self.measured, dt)[0])
        return self.with_factor(EULER_FACTOR * (dt / self.probes.dt) ** 0.5)

    def with_factor(self, factor: float) -> Treated:
        """The same, with ramps as wide as ``factor`` times one step's noise."""
        with self.probes.budget.waived():
            change, jumps = build_maps(self.measured, factor, self.kappa)
        return replace(self, change=change, jumps=jumps)

    def drift_at_original(self, t: Time, x: Array) -> Array:
        """μ̃ at the point that maps to ``x``; for the bridge, its drift in a step without noise."""
        if self.bridge is not None:
            return self.bridge.calm_drift(self.ito, t, x, self.probes.dt)
        return self.change.coefficients(self.ito, t, self.change.transformed(t, x))[0]

    def uncancelled(self) -> list[Jump]:
        """The jumps of which more than 1% is left. Fixed thresholds alone leave none."""
        if self.bridge is not None or all(jump.switch is None for jump in self.jumps):
            return []
        if len(self.jumps) == 1 and self.jumps[0].kind == "bump":
            return []
        pairs = zip(self.jumps, self.remaining, strict=True)
        return [
            jump
            for jump, untreated in pairs
            if untreated > tolerances.REMAINING_JUMP * np.linalg.norm(jump.size)
        ]

    def _is_blurred(self, jump: Jump) -> bool:
        axis, probes = int(abs(jump.size).argmax()), self.probes
        at = jump.point[0, axis]
        if probes.eps * abs(at) < max(abs(jump.size[axis]) * probes.dt, jump.width / 4):
            return False
        return bool(abs(probes.starts[:, axis] - at).min() < 4 * probes.spread[axis])

    def warning(self) -> str:
        """All that the user should hear about the jumps, as one message; empty if nothing."""
        sentences = [self.choice.warning] if self.choice.warning else []
        if self.continuous_at:
            sentences.append(
                f"The drift does not jump at the declared {listed(self.continuous_at)}, so nothing "
                "is transformed there. Check the value, or remove it from `jumps`."
            )
        if coarse := [jump.place for jump in self.jumps if self._is_blurred(jump)]:
            sentences.append(
                f"Near {listed(coarse)}, rounding is as large as a step's drift, so the result is "
                "unreliable. Use float64, or measure the state from the jump."
            )
        if self.untreated:
            sentences += self.untreated[:3]
            if len(self.untreated) > 3:
                sentences.append(f"There are {len(self.untreated) - 3} more such jumps.")
            gradients = ", and gradients through it are wrong" * is_tensor(self.probes.model.start)
            sentences.append(
                f"Such a jump is left in: there the solve goes ahead as the host's does{gradients}."
            )
        return " ".join(sentences)


def no_transform(probes: Probes, choice: Choice, untreated: list[str] | None = None) -> Treated:
    """The identity, with a sentence in ``untreated`` for each jump that the user should hear of."""
    measured = measure([], probes)
    return Treated(
        measured,
        ChangeOfVariables(()),
        [],
        [*(untreated or []), *probes.blind_spots()],
        [],
        None,
        None,
        None,
        choice,
    )


def treat(measured: Jumps, recipe: Recipe, otherwise: Choice) -> Treated:
    """The bridge or the maps for measured jumps. ``otherwise`` says why, if it is the maps."""
    choice, bridge, probes = choose(measured, recipe, otherwise), None, measured.probes
    kept = measured if choice.treatment == "bridge" else measured.with_noise()
    with probes.budget.waived():
        if choice.treatment == "bridge":
            change, (bridge, jumps) = ChangeOfVariables(()), build_bridge(kept, probes.dt)
        else:
            change, jumps = build_maps(kept, recipe.factor, recipe.kappa)
    untreated = kept.untreated + probes.blind_spots()
    if not jumps:
        choice = Choice("none", "its jumps cannot be transformed") if untreated else NO_JUMP
    return Treated(
        kept, change, jumps, untreated, [], kept.region, None, recipe.kappa, choice,
        bridge=bridge if jumps else None,
    )  # fmt: skip


def treat_declared(
    probes: Probes, jumps: JumpsArgument, discover: Callable[[Jumps], Jumps], recipe: Recipe
) -> Treated:
    """The treatment of declared jumps, at any cost. ``discover`` checks them, within the budget."""
    with probes.budget.insisted():
        measured = measure(as_list(jumps), probes, strict=True)
        made = replace(treat(measured, recipe, DECLARED), continuous_at=measured.continuous_at)
    try:
        discovered = discover(measured)
        missed = measured.lacks(discovered)
    except BudgetSpent:
        return replace(made, unchecked=True)
    untreated = list(discovered.untreated)
    if missed:
        untreated.insert(
            0,
            f"The drift jumps at {listed(missed)}, which `jumps` misses. Declare that, or leave "
            "`jumps` out to have all of them found.",
        )
    return replace(made, untreated=untreated, discovered=discovered)
