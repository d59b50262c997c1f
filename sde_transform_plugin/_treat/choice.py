"""Choosing a treatment, from counts and sizes alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, cast, get_args

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._declarations import is_off
from .._find.jump import Jump, changeover_step, is_steep, listed
from .._find.measure import Jumps
from .._switching import CurvedSwitch, FlatSwitch, are_parallel, lies_along

Treatment: TypeAlias = Literal["auto", "transform", "smooth", "bridge"]

EULER_FACTOR = 0.6
"""The ramp's best width for Euler–Maruyama, in units of one step's noise."""
MOST_MAPS = 2
"""A map across a plane costs about as much as a whole step of a simple model."""
FASTEST_CROSSING = 4.0
"""With a step's drift at this many times its noise, the ramp's error is plain Euler's."""
MOST_MEASURED = 3
"""A jump whose size may vary costs the bridge a further call of the model."""
MOST_MIXED_COORDINATES = 3
"""A map that mixes d coordinates hands the next map its noise as a matrix, at d times the cost."""


@dataclass(frozen=True)
class Choice:
    """The ``treatment`` that was applied, or "none"; the ``reason``; and any ``warning``."""

    treatment: str
    reason: str
    warning: str = ""


@dataclass(frozen=True)
class Recipe:
    """How jumps are to be treated.

    Attributes:
        factor: The ramp's width, in units of one step's noise.
        no_bridge: Empty if the solver can take the bridge. Else it names one that can.
        whole_steps: Whether this package makes each step, as the skew step needs.
        any_step: Whether the step is only a first guess, and no cause for a warning.
        integrates: Whether a running payoff is summed along the paths.
    """

    treatment: Treatment
    kappa: float | None
    factor: float = EULER_FACTOR
    no_bridge: str = ""
    whole_steps: bool = True
    any_step: bool = False
    integrates: bool = False

    @property
    def skews(self) -> bool:
        """Whether jumps of the noise get the skew step."""
        return self.whole_steps and not self.no_bridge and self.treatment != "transform"


INSISTED = Choice("transform", "it was asked for")
DECLARED = Choice("transform", "the jumps were declared")
AFFORDABLE = Choice("transform", "it exists, and costs little")
NO_JUMP = Choice("none", "no jump was found")
TURNED_OFF = Choice("none", "jumps=[] turns it off")


def read_treatment(treatment: object, jumps: object, kappa: object, smooths: bool) -> Treatment:
    """The argument, checked against the others. ``smooths`` says whether the host can."""
    if not isinstance(treatment, str) or treatment not in get_args(Treatment):
        raise ValueError(
            f'treatment must be "auto", "transform", "smooth" or "bridge", got {treatment!r}.'
        )
    if treatment == "smooth" and not smooths:
        raise ValueError(
            'treatment="smooth" needs a torch model: it blends torch\'s operations for the sake of '
            'gradients. Use "auto", "transform" or "bridge" with sdeint.'
        )
    if treatment in ("smooth", "bridge") and kappa is not None:
        raise ValueError(
            f'kappa= selects the transform\'s spline, but "{treatment}" has no map. Drop one.'
        )
    if treatment in ("smooth", "bridge") and is_off(jumps):
        raise ValueError(f'jumps=[] turns every treatment off, "{treatment}" too. Drop one.')
    return "transform" if kappa is not None else cast(Treatment, treatment)


def are_tangent(one: Jump, other: Jump) -> bool:
    """Whether each of two planes' jumps lies along the other plane, so that their maps commute."""
    return all(
        isinstance(b.switch, FlatSwitch) and lies_along(a.sizes, b.switch, tolerances.TANGENT)
        for a, b in ((one, other), (other, one))
    )


def clashing(measured: Jumps) -> list[str]:
    """The places of the surfaces whose maps leave part of a jump where they cross another."""
    surfaces, threshold_limits = measured.surfaces, measured.threshold_limits
    axes = (
        []
        if threshold_limits is None
        else np.flatnonzero(threshold_limits.jumps.any((0, 1))).tolist()
    )

    def clashes(found: Jump) -> bool:
        if not isinstance(switch := found.switch, FlatSwitch):
            return len(surfaces) > 1 or bool(axes)
        involved = to_numpy(switch.normal).any(0) | found.coordinates
        if found.axis() is None and involved[axes].any():
            return True
        others = (other for other in surfaces if other is not found)
        return not all(
            are_tangent(found, other)
            or (isinstance(other.switch, FlatSwitch) and are_parallel(switch, other.switch))
            for other in others
        )

    return [found.place for found in surfaces if clashes(found)]


def choose(measured: Jumps, recipe: Recipe, otherwise: Choice) -> Choice:
    """The bridge, if it is asked for or the step is too long for the transform."""
    if recipe.treatment == "bridge":
        return Choice("bridge", "it was asked for")
    (place, attraction), dt = measured.steepest(), measured.probes.dt
    if recipe.treatment != "auto":
        return otherwise
    if measured.probes.model.walls is not None:
        return Choice("bridge", "a change of variables would move the walls")
    if measured.noise_jumps and recipe.skews:
        return Choice("bridge", "the noise jumps")
    if recipe.integrates and not why_not_bridge(measured):
        return Choice("bridge", "it averages the running payoff's jumps with the drift's")
    if not is_steep(attraction, dt):
        passes = not recipe.no_bridge and _is_passed_over(measured)
        return (
            Choice("bridge", "a step carries a path right past its jump") if passes else otherwise
        )
    if not recipe.no_bridge:
        return Choice("bridge", why_steep(place, attraction, dt))
    if math.isinf(attraction) or attraction < 0:  # one is refused, and the other does no harm
        return otherwise
    return replace(otherwise, warning=f"{long_step(place, attraction, dt)} {recipe.no_bridge}")


def _is_passed_over(measured: Jumps) -> bool:
    """Whether the drift takes a path over a threshold's ramp, so that few steps meet it."""
    if (seen := measured.threshold_limits) is None:
        return False
    speed = seen.limits.magnitude / 2 * math.sqrt(measured.probes.dt)
    return bool((seen.jumps & (speed > FASTEST_CROSSING * seen.noises)).any())


def why_steep(place: str, attraction: float, dt: float) -> str:
    if math.isinf(attraction):
        return f"no noise crosses the jump at {place}"
    ratio = abs(attraction) / 2 * math.sqrt(dt)
    return f"in a step, half the jump at {place} moves a path {ratio:.2g} times as far as the noise"


def long_step(place: str, attraction: float, dt: float) -> str:
    """What goes wrong without the bridge, and which step would do."""
    if math.isinf(attraction):
        cure = "No step is short enough."
    else:
        cure = step_that_would_do(changeover_step(attraction))
    return (
        f"The step is too long for the noise: {why_steep(place, attraction, dt)}. So paths spread "
        f"too widely around it, much as with plain Euler. {cure}"
    )


def step_that_would_do(longest: float) -> str:
    digit = 10.0 ** math.floor(math.log10(longest) - 1)
    return f"A step of at most {math.floor(longest / digit) * digit:.2g} would do."


def check_walls(reflect: object, recipe: Recipe, solver: str) -> None:
    """Walls need whole steps in the model's own variables, which only that ``solver`` makes."""
    if reflect is not None and (recipe.no_bridge or not recipe.whole_steps):
        raise ValueError(f"reflect= has to see each step's noise. Use {solver}, or simulate.")
    if reflect is not None and recipe.treatment == "transform":
        raise ValueError(
            "reflect= cannot go with the transform, which would move the walls. Leave treatment= "
            "and kappa= out; the bridge then takes the drift's jumps."
        )


def why_not_bridge(measured: Jumps) -> str:
    """The same as :func:`why_not_transform`, where the step is too long for that."""
    if measured.untreated:
        return "some of its jumps cannot be measured"
    if any(isinstance(found.switch, CurvedSwitch) for found in measured.surfaces):
        return "it switches on a curved surface"
    varying = [found for found in measured.surfaces if not found.is_known(measured.probes.model)]
    if len(varying) > MOST_MEASURED:
        return f"its {len(varying)} planes would each have to be measured at each step"
    return ""


def why_not_transform(measured: Jumps) -> str:
    """Why smoothing suits the jumps of a torch model better; empty if it does not."""
    surfaces, model = measured.surfaces, measured.probes.model
    if measured.untreated:
        return "no change of variables exists for some of its jumps"
    if varying := [found.place for found in surfaces if not found.uniform]:
        return f"the jump at {listed(varying)} is curved or varies, which makes a map costly"
    if crossing := clashing(measured):
        return f"a map would leave part of the jump where {listed(crossing)} cross others"
    steady = [found for found in surfaces if found.constant]
    together = all(are_tangent(a, b) for n, a in enumerate(steady) for b in steady[:n])
    maps = len(surfaces) - (len(steady) - 1 if steady and together else 0)
    if maps + sum(not found.constant for found in surfaces) / 2 > MOST_MAPS:
        return f"its {len(surfaces)} planes would each need a map"
    mixes = any(found.axis() is None for found in surfaces)
    alone = maps == 1 and measured.threshold_limits is None and len(steady) == len(surfaces)
    if mixes and not alone and model.start.shape[1] > MOST_MIXED_COORDINATES:
        return "its maps would turn the noise into a large matrix"
    return ""


def applicable(measured: Jumps) -> list[Treatment]:
    """The treatments that suit measured jumps, of those that both hosts have."""
    kept = replace(measured, strict=False).with_noise()
    exists = len(kept.untreated) == len(measured.untreated) and not measured.noise_jumps
    mapped: list[Treatment] = ["transform"] if exists else []
    return [*mapped, "bridge"]
