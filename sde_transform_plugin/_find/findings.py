"""The input and the output of a finder, the code that looks for a model's jumps.

There is one finder for torch models and one for NumPy models. Each is told how much to measure by a
:class:`Wanted`, and returns :class:`Findings`, from which the treatment is chosen. This module also
has the parts that the two finders share: the reasons for leaving jumps unmeasured, and the handling
of jumps that the user declared.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._copying import Behaviour
from .budget import Budget
from .declared import Declaration
from .jump import JumpPoint, listed
from .measure import Jumps, measure
from .probes import Probes
from .watch import Watch

_DEFAULT_REMEDY = (
    'Pass treatment="transform" or "bridge", or declare the jumps, to have them treated at any '
    "cost; or pass jumps=[] to solve the model as it is without this warning."
)


@dataclass(frozen=True)
class Wanted:
    """How much a finder should measure.

    Attributes:
        declared: The jumps that the user has declared. They are always measured, and the finder
            then only checks that none are missing.
        at_any_cost: Whether to measure every jump that is found, with no limit on the work. If so,
            the next two limits do not apply.
        most_planes: If the drift jumps on more surfaces than this, not counting fixed thresholds,
            its jumps are left unmeasured.
        curved: Whether to measure curved surfaces.
    """

    declared: Sequence[Declaration] = ()
    at_any_cost: bool = False
    most_planes: float = math.inf
    curved: bool = True


class Unmeasured(NamedTuple):
    """Why the jumps of a drift were not measured, as text for a warning.

    ``reason`` is a clause in which "it" is the drift. ``remedy`` tells the user what to do.
    """

    reason: str
    remedy: str = _DEFAULT_REMEDY


OVER_BUDGET = Unmeasured("finding and measuring its jumps would outlast the solve")
UNCHECKED = Unmeasured("its code cannot be followed, and searching it would outlast the solve")
CURVED = Unmeasured("it switches on a curved surface")
UNPLACED = Unmeasured("the search could not place that jump")


def too_many(count: object) -> Unmeasured:
    return Unmeasured(f"it switches on {count} planes")


def impure(behaviour: Behaviour) -> Unmeasured:
    """Return the reason for not measuring a model that keeps state or draws random numbers."""
    remedy = (
        "Make the memory a coordinate of the state"
        if behaviour.remembers
        else "Turn any dropout off with eval(), move other randomness into the diffusion"
    )
    return Unmeasured(
        f"it {behaviour}, so it returns different values for the same input",
        f"{remedy}, or pass jumps=[] to solve the model as it is without this warning.",
    )


@dataclass(frozen=True)
class Findings:
    """Everything that is known about a model's jumps before a treatment is chosen.

    Attributes:
        measured: The jumps that were measured.
        unmeasured: If the drift may jump at places that were not measured, the reason for that.
        seen_at: A point at which the drift was seen to jump, if such a point was looked for.
        noise_at: A point at which the noise was seen to jump, if such a point was looked for.
        blendable: Whether the drift jumps at torch operations that the smoothing treatment can
            replace by continuous versions.
        behaviour: Whether the model keeps state or draws random numbers. It is None if there was no
            need to find out.
        watch: What to check on the states that the solve visits, in case the finder missed a jump.
        check: If the user declared the jumps, the result of a search for further jumps.
    """

    measured: Jumps
    unmeasured: Unmeasured | None = None
    seen_at: JumpPoint | None = None
    noise_at: JumpPoint | None = None
    blendable: bool = False
    behaviour: Behaviour | None = None
    watch: Watch = field(default_factory=Watch)
    check: DeclarationCheck | None = None

    @classmethod
    def nothing(cls, probes: Probes) -> Findings:
        """Return findings without any jump."""
        return cls(measure([], probes))

    @property
    def probes(self) -> Probes:
        return self.measured.probes

    def with_probes(self, probes: Probes) -> Findings:
        return replace(self, measured=replace(self.measured, probes=probes))


class DeclarationCheck(NamedTuple):
    """The result of checking that the user has declared all the jumps.

    Attributes:
        discovered: The jumps that the finder found by itself, or None if it ran out of budget.
        sentences: Warnings about the jumps that the declarations miss.
    """

    discovered: Jumps | None
    sentences: tuple[str, ...] = ()


def find_declared(
    declared: Sequence[Declaration], probes: Probes, discover: Callable[[Jumps], Jumps]
) -> Findings:
    """Measure the declared jumps with no limit on the work, and then check for further jumps.

    ``discover`` is given the measured jumps, and searches the model for jumps by itself. That
    search is limited by the budget of ``probes``.
    """
    unlimited = replace(probes, budget=Budget())
    measured = unlimited.budget.attempt(lambda: measure(declared, unlimited, strict=True))
    assert measured is not None
    measured = replace(measured, probes=replace(measured.probes, budget=probes.budget))

    def check_declarations() -> DeclarationCheck:
        discovered = discover(measured)
        sentences = discovered.untreated
        if missed := measured.lacks(discovered):
            sentences = [
                f"The drift jumps at {listed(missed)}, which `jumps` misses. Declare that, or "
                "leave `jumps` out to have all of them found.",
                *sentences,
            ]
        return DeclarationCheck(discovered, tuple(sentences))

    probes.budget.note_jump()
    check = probes.budget.attempt(check_declarations) or DeclarationCheck(None)
    undecided = measured.undecided()
    if check.discovered is not None and undecided is None:
        undecided = check.discovered.undecided()
    return Findings(measured, watch=Watch(switches=undecided), check=check)
