"""The whole way from a model and its measured jumps to their treatment."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import is_tensor
from .._declarations import JumpsArgument, as_list
from .._errors import UntransformableError
from .._find.budget import BudgetSpent
from .._find.jump import Jump, listed
from .._find.measure import Jumps, measure
from .._find.noise_shape import NoiseShape, noise_shape
from .._find.probes import Probes
from .._find.spot_check import JumpPoint
from .._model import Coefficients, Model
from .._noise_derivative import NoiseDerivative
from .._types import Array, Time
from .bridge.build import build_bridge
from .bridge.interfaces import build_interfaces, longest_step, why_not_skew
from .bridge.skew import Interfaces
from .bridge.step import Bridge
from .choice import DECLARED, EULER_FACTOR, NO_JUMP, Choice, Recipe, choose, step_that_would_do
from .smooth import Smoothed
from .transform.build import build_maps
from .transform.composition import ChangeOfVariables
from .transform.residual import remaining_jumps

_NEEDS_EULER = (
    "that takes Euler's method and no change of variables. Use this package's itoEuler, its sdeint "
    'with method="euler", or simulate'
)


@dataclass(frozen=True)
class Treated:
    """A treatment with the measurements behind it.

    Attributes:
        change: The transform's change of variables; for the other treatments, the identity.
        jumps: Those of the drift, that the maps or the ``bridge`` treat.
        noise_jumps: Those of the noise. The ``interfaces`` give them the skew step, unless
            ``noise_left`` says that some are left in.
        longest_step: The longest that resolves those, and the layers between them and the walls.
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
    interfaces: tuple[Interfaces, ...] = ()
    noise_jumps: tuple[Jump, ...] = ()
    noise_left: bool = False
    longest_step: float = math.inf
    step_warning: str = ""

    @property
    def sees_noise(self) -> bool:
        """Whether only Euler's method can solve it, with each step made by a :class:`Scheme`."""
        return bool(self.bridge or self.interfaces or self.probes.model.walls)

    @property
    def rules_out_ito(self) -> bool:
        """Whether Stratonovich noise is left to jump, and so has no Itô form."""
        return self.noise_left and self.probes.model.stratonovich

    @property
    def probes(self) -> Probes:
        return self.measured.probes

    @cached_property
    def noise(self) -> NoiseShape:
        with self.probes.budget.waived():
            return noise_shape(self.probes)

    @cached_property
    def channels(self) -> int:
        model, probes = self.probes.model, self.probes
        if model.diagonal:
            return probes.starts.shape[1]
        with model.probing():
            return model.diffusion(probes.times[0], probes.native(probes.base)).shape[-1]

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
        sentences = list(filter(None, [self.choice.warning, self.step_warning]))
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
    made = Treated(
        kept, change, jumps, kept.untreated + probes.blind_spots(), [], kept.region, None,
        recipe.kappa, choice, bridge=bridge if jumps else None,
    )  # fmt: skip
    made = with_noise_jumps(made, kept.noise_jumps, recipe, kept.strict)
    if jumps or made.interfaces:
        return made
    left = Choice("none", "its jumps cannot be transformed")
    return replace(made, choice=left if made.untreated else NO_JUMP)


def with_noise_jumps(
    treated: Treated, jumps: Sequence[Jump], recipe: Recipe, strict: bool = False
) -> Treated:
    """With the skew step at these jumps of the noise. Those that cannot have it are an error if
    ``strict``, and are otherwise left in."""
    probes, taken, left, sentences = treated.probes, [], [], []
    for jump in jumps:
        if reason := why_not_skew(jump) or _NEEDS_EULER * (not recipe.skews):
            sentences.append(noise_sentence(f"at {jump.place}", reason, probes.model))
            left.append(replace(jump, kind="left in"))
        else:
            taken.append(replace(jump, kind="skew"))
    if strict and sentences:
        raise UntransformableError(sentences[0])
    with probes.budget.waived():
        interfaces = build_interfaces(taken, probes) if taken else ()
    longest, limit = longest_step(taken, probes)
    too_long = probes.dt > longest and not recipe.any_step
    return replace(
        treated,
        interfaces=interfaces,
        noise_jumps=(*taken, *left),
        noise_left=treated.noise_left or bool(left),
        untreated=treated.untreated + sentences,
        longest_step=longest,
        step_warning=f"The step is too long: {limit}. {step_that_would_do(longest)}"
        if too_long
        else "",
    )


def noise_sentence(place: str, reason: str, model: Model) -> str:
    """For a jump of the noise that is left in."""
    if model.stratonovich:
        harm = (
            "Only the host's own Stratonovich methods read it as it is meant; all else reads it in "
            "Itô's sense, which is another solution at any step"
        )
    else:
        harm = "Means have a bias of order √dt"
    return f"The noise jumps {place}, and gets no skew step, as {reason}. {harm}."


def with_unplaced_noise(treated: Treated, seen_at: JumpPoint | None) -> Treated:
    """With a sentence if the noise was seen to jump, at none of the places that were measured."""
    if seen_at is None or treated.noise_jumps:
        return treated
    reason = "it lies on no threshold or plane that could be found. Declare it, if it does"
    sentence = noise_sentence(str(seen_at), reason, treated.probes.model)
    return replace(treated, untreated=[*treated.untreated, sentence], noise_left=True)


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
