"""The rules that choose a treatment for a model's jumps.

:func:`choose` is a pure function of the :class:`Facts` about the jumps and a description of the
:class:`Solver`. The row numbers in it refer to the table in ``docs/architecture.md``. There are
three treatments:

- The *transform* is a change of variables, or *map*, that makes the drift continuous.
- The *bridge* averages each jump over a step, given the step's Brownian increment.
- *Smoothing* replaces torch's discontinuous operations by continuous blends.

The reasons that are returned here are clauses for reports and warnings, in which "it" is usually
the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

Treatment: TypeAlias = Literal["auto", "transform", "smooth", "bridge"]

FEW_PLANES = 4
"""The most planes that are transformed or bridged by default, as counted in ``Facts.planes``.

Each plane adds about as much time to a step as a simple model takes.
"""
FEW_PLANES_IN_A_KERNEL = 24
"""The most planes for a model that cannot be smoothed, if its steps are compiled and so cheaper."""
FEW_COORDINATES = 3
"""The most coordinates for which a jump of varying size is transformed by default.

The map for such a jump takes about d² calls of the model in each step.
"""


@dataclass(frozen=True)
class Facts:
    """The facts about a model's jumps on which the choice depends.

    The defaults describe a drift that jumps at one fixed threshold, with enough noise across it.

    Attributes:
        drift_jumps: Whether the drift jumps, or may jump.
        noise_jumps: Whether the noise jumps.
        unmeasured: Why some jumps of the drift could not be measured, or "" if all were.
        declared: Whether the user declared the jumps. If so, they are treated whatever the cost.
        planes: The number of jumps other than fixed thresholds. It counts planes, curved surfaces,
            and thresholds that move or repeat.
        curved: Whether any of those jumps is on a curved surface.
        varying: Whether the size of any of those jumps varies along its surface or in time.
        crossing: Whether one jump pushes paths across the surface of another.
        unresolved: Why the time step is too long for the transform, or "" if it is short enough.
        general_noise: Whether a change of variables would make the noise a full matrix.
        needs_stratonovich: Whether the equation is a Stratonovich one whose noise has an untreated
            jump. Such an equation cannot be converted to Itô form.
        blendable: Whether the drift jumps at torch operations that smoothing can replace.
        dimension: The number of coordinates of the state.
    """

    drift_jumps: bool = True
    noise_jumps: bool = False
    unmeasured: str = ""
    declared: bool = False
    planes: int = 0
    curved: bool = False
    varying: bool = False
    crossing: bool = False
    unresolved: str = ""
    general_noise: bool = False
    needs_stratonovich: bool = False
    blendable: bool = False
    dimension: int = 1


@dataclass(frozen=True)
class Solver:
    """The facts about the solver on which the choice depends.

    The defaults describe this package's own Euler method.

    Attributes:
        method: "euler"; "srk" for torchsde's Runge–Kutta method, which cannot take a full noise
            matrix; "sri2" for sdeint's Runge–Kutta methods; or the name of any other method.
        whole_steps: Whether this package computes each step itself, by Euler's method with a fixed
            step size. Only then is the step's Brownian increment known to the treatment.
        adaptive: Whether the solver adapts its step size, and so can resolve a narrow map.
        compiled: Whether the solver is ``simulate`` or ``expectation``, which compile their steps
            if they can.
        effect: If something else acts within a step, such as a wall, a clause that says why this
            rules out the transform. Otherwise "".
    """

    method: str = "euler"
    whole_steps: bool = True
    adaptive: bool = False
    compiled: bool = False
    effect: str = ""

    def most_planes(self, blendable: bool) -> int:
        """Return the largest ``Facts.planes`` for which the bridge is used by default."""
        return FEW_PLANES_IN_A_KERNEL if self.compiled and not blendable else FEW_PLANES


class Choice(NamedTuple):
    """The chosen treatment, or "none", and the reason for the choice."""

    treatment: Literal["none", "transform", "smooth", "bridge"]
    reason: str


NO_JUMP = Choice("none", "no jump was found")
TURNED_OFF = Choice("none", "jumps=[] turns it off")


def choose(facts: Facts, solver: Solver, asked: Treatment = "auto") -> Choice:
    """Return the treatment that the user ``asked`` for or, for "auto", the first one that fits.

    If the treatment that was asked for cannot be applied, the result is "none".
    """
    if not (facts.drift_jumps or (facts.noise_jumps and solver.whole_steps)):
        return Choice("none", "only its noise jumps") if facts.noise_jumps else NO_JUMP  # row 1
    if asked != "auto":
        applies = facts.blendable if asked == "smooth" else not facts.unmeasured
        reason = facts.unmeasured or "its drift has no switch to blend"
        return Choice(asked, "it was asked for") if applies else Choice("none", reason)

    against_transform = _why_not_transform(facts, solver)
    if not against_transform:
        reason = "the jumps were declared" if facts.declared else "it applies and adds little time"
        return Choice("transform", reason)  # row 2
    against_bridge = _why_not_bridge(facts, solver)
    if solver.whole_steps and not against_bridge:
        return Choice("bridge", against_transform)  # row 3
    reason = against_bridge or against_transform
    if facts.blendable:
        return Choice("smooth", reason)  # row 4
    # Whatever rules out the bridge also rules out the transform as a last resort.
    if not (against_bridge or _why_no_fallback_transform(facts)):
        return Choice("transform", "neither the bridge nor smoothing applies")  # row 5
    return Choice("none", against_bridge or _why_no_fallback_transform(facts))  # row 6


def _why_not_transform(facts: Facts, solver: Solver) -> str:
    """Return why the transform is not the best treatment, or "" if it is the best."""
    if facts.unmeasured or facts.needs_stratonovich:
        return facts.unmeasured or _why_no_fallback_transform(facts)
    if facts.noise_jumps and solver.whole_steps:
        return "the noise jumps"
    if solver.effect or facts.unresolved:
        return solver.effect or facts.unresolved
    is_adaptive_milstein = solver.method == "milstein" and solver.adaptive
    if solver.method not in ("euler", "srk", "sri2") and not is_adaptive_milstein:
        return f"the method {solver.method} does not suit a transformed equation"
    if solver.method in ("srk", "milstein") and facts.general_noise:
        return f"{solver.method} cannot take the general noise of the transformed equation"
    if facts.declared:
        return ""
    if facts.planes > FEW_PLANES:
        return f"it jumps at {facts.planes} planes"
    if facts.curved:
        return "it jumps at a curved surface"
    if facts.varying:
        return "the size of a jump varies"
    return "its jumps push paths across each other's planes" if facts.crossing else ""


def _why_not_bridge(facts: Facts, solver: Solver) -> str:
    """Return why the jumps do not suit the bridge, or "" if they suit it."""
    if facts.unmeasured:
        return facts.unmeasured
    if facts.declared:
        return ""
    if facts.planes > solver.most_planes(facts.blendable):
        return f"it jumps at {facts.planes} planes"
    return "it jumps at a curved surface" if facts.curved and not solver.compiled else ""


def _why_no_fallback_transform(facts: Facts) -> str:
    """Return why the transform should not be used even as a last resort, or "" if it can be."""
    if facts.needs_stratonovich and not facts.declared:
        return "its noise jumps, so it has to stay in Stratonovich's form"
    costly = facts.varying and facts.dimension > FEW_COORDINATES and not facts.declared
    return "a map for a jump whose size varies takes many calls a step" if costly else ""
