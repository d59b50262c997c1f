"""Choosing a treatment, from counts and sizes alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._declarations import is_off
from .._find.jump import Jump, listed
from .._find.measure import Jumps
from .._switching import FlatSwitch, are_parallel, lies_along

Treatment: TypeAlias = Literal["auto", "transform", "smooth"]

MOST_MAPS = 2
"""A map across a plane costs about as much as a whole step of a simple model."""
MOST_MIXED_COORDINATES = 3
"""A map that mixes d coordinates hands the next map its noise as a matrix, at d times the cost."""


@dataclass(frozen=True)
class Choice:
    """The ``treatment`` that was applied, "transform", "smooth" or "none", and the ``reason``."""

    treatment: str
    reason: str


INSISTED = Choice("transform", "it was asked for")
DECLARED = Choice("transform", "the jumps were declared")
AFFORDABLE = Choice("transform", "it exists, and costs little")
NO_JUMP = Choice("none", "no jump was found")
TURNED_OFF = Choice("none", "jumps=[] turns it off")


def read_treatment(treatment: object, jumps: object, kappa: object, smooths: bool) -> Treatment:
    """The argument, checked against the others. ``smooths`` says whether the host can."""
    if not isinstance(treatment, str) or treatment not in ("auto", "transform", "smooth"):
        raise ValueError(f'treatment must be "auto", "transform" or "smooth", got {treatment!r}.')
    if treatment == "smooth" and not smooths:
        raise ValueError(
            'treatment="smooth" needs a torch model: it blends torch\'s operations for the sake of '
            'gradients. Use "auto" or "transform" with sdeint.'
        )
    if treatment == "smooth" and kappa is not None:
        raise ValueError(
            'kappa= selects the transform\'s spline, but treatment="smooth" has no map. Drop one.'
        )
    if treatment == "smooth" and is_off(jumps):
        raise ValueError('jumps=[] turns every treatment off, "smooth" too. Drop one of the two.')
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


def too_steep(jumps: Sequence[Jump], dt: float) -> list[str]:
    """Past jump·√dt = noise, a transformed step magnifies perturbations in the mean square."""
    return [jump.place for jump in jumps if jump.attraction * dt**0.5 > 1]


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
