"""Classify a torch model's sites as thresholds, planes and curved surfaces.

A *site* is a comparison, sign or similar operation in the model's code, with one switch for each
entry of its result. Each switch changes where its *switching function* is 0. This module applies
``recognise`` to one site after another. It stops early once it is clear that the switches are too
many, or too curved, for the solver to use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from sde_transform_plugin._interface import (
    CURVED,
    Declaration,
    Probes,
    Time,
    Unmeasured,
    Wanted,
    too_many,
)

from .._model.equation import Equation
from .._model.graph import Substitution, jitters
from .branches import add_all_ways
from .declare import declare
from .examine import Examination
from .operations import Key
from .recognise import Shapes, recognise
from .record import DriftRecord
from .replay import Switch
from .trial import Trials

_MOST_COLUMNS = 200
"""A site is not classified if its switches per batch row exceed both this number and 8·d, unless
the caller wants the jumps at any cost."""


@dataclass
class Recognised:
    """The classified switching functions of a set of sites.

    Attributes:
        trained: The tensors that require a gradient and that the model may use.
        opaque: Whether the model may also jump elsewhere. Such jumps can be found only by
            comparing the model's values at trial states.
        shapes: The classification of each site that varies with the state.
        excess: The reason why the classification stopped early, or None if it is complete.
    """

    trained: list[torch.Tensor]
    opaque: bool
    shapes: list[Shapes] = field(default_factory=list)
    excess: Unmeasured | None = None

    @property
    def are_flat(self) -> bool:
        """Whether all the switching functions that vary with the state are affine."""
        return all(shapes.affine[shapes.live].all() for shapes in self.shapes)

    def declarations(self, probes: Probes) -> list[Declaration]:
        """Return the possible jumps, at the current values of the model's parameters."""
        return [jump for shapes in self.shapes for jump in declare(shapes, probes)]


def recognise_sites(
    equation: Equation, trials: Trials, keys: Sequence[Key], hidden: bool, wanted: Wanted
) -> Recognised:
    """Classify the sites with these ``keys``, within the limits that ``wanted`` sets.

    ``hidden`` says whether the model may also jump in code that could not be recorded.
    """
    probes, record = trials.probes, trials.record
    d = probes.starts.shape[1]
    tensors = [*record.outside.values(), *equation.parameters()]
    trained = list({id(tensor): tensor for tensor in tensors if tensor.requires_grad}.values())
    recognised = Recognised(trained, opaque=hidden)
    plane_count = 0
    # Perturb the trained tensors, so that a weight that happens to be 0 does not hide a dependence.
    with probes.model.probing(), Substitution(jitters(trained)):
        for site in (record.sites[key] for key in keys):
            if not wanted.at_any_cost and site.count > max(8 * d, _MOST_COLUMNS):
                recognised.excess = Unmeasured(f"its {site.place} has many switches")
            elif not wanted.at_any_cost and record.switches.mapped and d > 1:
                recognised.excess = Unmeasured(f"its {site.place} is inside torch.func")
            elif (switch := Switch.of(equation, site, trials)) and (
                shapes := recognise(switch, probes)
            ):
                if shapes.live.any():
                    recognised.shapes.append(shapes)
                # A threshold that moves in time or repeats periodically also counts as a plane.
                oblique = shapes.live & (shapes.axis < 0)
                moving_or_periodic = shapes.live & (shapes.moves | switch.is_periodic)
                plane_count += int(np.sum(oblique | moving_or_periodic))
                if (oblique & ~shapes.affine).any() and not wanted.curved:
                    recognised.excess = CURVED
                elif plane_count > 2 * wanted.most_planes:  # Models often write a plane twice.
                    recognised.excess = too_many("many")
            else:
                recognised.opaque = True
            if recognised.excess:
                break
    return recognised


def recognise_noise(examination: Examination) -> Recognised | None:
    """Classify the sites of the diffusion coefficient σ, by recording σ as if it were a drift.

    Return None if σ has no discontinuous operation and was not seen to jump.
    """
    source, probes = examination.equation, examination.probes
    jump_was_seen = examination.noise_at is not None
    if not (jump_was_seen or examination.record.noise.switches):
        return None

    def noise(t: Time, y: torch.Tensor) -> torch.Tensor:
        return source.raw.g(t, y)

    equation = source.derived(f=noise, g=noise)
    record = DriftRecord()
    time_count = 6 if examination.record.time.branches else 1
    start = source.inside(probes.model.start)
    with probes.model.probing():
        for t in probes.times[:time_count]:
            add_all_ways(record, noise, source.time(t), start)
    trials = Trials(noise, record, probes, coupled=False)
    recognised = recognise_sites(
        equation, trials, list(record.sites), record.hidden.may_jump, Wanted(at_any_cost=True)
    )
    recognised.opaque &= jump_was_seen
    return recognised
