"""From a torch model and the ``jumps`` argument to its transformed dynamics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._errors import UntransformableError
from sde_transform_plugin._jumps import declares_any, is_auto, is_off
from sde_transform_plugin._survey.findings import Findings
from sde_transform_plugin._transform import EULER_FACTOR, Discovery, Transform, make_transform

from ._dynamics import Dynamics
from ._equation import Equation
from ._find.finder import Finder, find_switches, signature
from ._graph import leaves_of
from ._probing import probe

FACTORS = {"euler": EULER_FACTOR, "milstein": 0.15, "srk": 0.25}
"""The ramp's best width for each of torchsde's Itô methods, in units of one step's noise."""


@dataclass
class Preparation:
    """All that stays the same while a model is trained, the search for its jumps included."""

    equation: Equation
    dt: float
    span: tuple[float, float] | None
    kappa: float | None
    finder: Finder | None = None

    def dynamics(self, y0: Tensor, jumps: Any, factor: float) -> Dynamics:
        """Measure the jumps at the parameters' present values."""
        with self.equation.traceless():
            probes, obstacle = probe(self.equation, y0, self.dt, self.span)
            if is_off(jumps):
                return Dynamics(self.equation, make_transform(probes, [], _nothing, 0, None), False)
            if obstacle and declares_any(jumps):
                raise UntransformableError(obstacle)
            if self.finder is None or self.finder.signature != signature(self.equation, probes):
                self.finder = find_switches(self.equation, probes, not obstacle)
            finder = self.finder
            probes = replace(probes, model=replace(probes.model, autonomous=finder.autonomous))

            def discover(_: Findings | None) -> Discovery:
                if obstacle:
                    return Discovery(unplaced=[obstacle] if finder.switching else [])
                return finder.discover(probes)

            made = make_transform(probes, jumps, discover, factor, self.kappa)
            untied = finder.untied and is_auto(jumps)
            if made.discovered is not None:
                declared = {id(leaf) for leaf in _parameters_behind(made.findings)}
                untied = any(
                    id(leaf) not in declared for leaf in _parameters_behind(made.discovered)
                )
                if untied and all_found(made):
                    # The same jumps were found, and those do follow their parameters.
                    tied = make_transform(probes, "auto", discover, factor, self.kappa)
                    made, untied = replace(tied, idle=made.idle, discovered=made.discovered), False
                untied |= finder.untied and not declared
            return Dynamics(self.equation, made, untied)


def all_found(transform: Transform) -> bool:
    """Whether the search found just the jumps that were declared."""
    found = transform.discovered
    return found is not None and not transform.left and not found.lacks(transform.findings)


def _nothing(_: Findings | None) -> Discovery:
    return Discovery()


def _parameters_behind(findings: Findings) -> list[Tensor]:
    """The leaves that the places of the jumps depend on."""
    if not torch.is_grad_enabled():
        return []
    probes, reading = findings.probes, findings.reading
    places = [findings.points.at] if reading is not None and reading.jumps.any() else []
    for found in findings.surveys:
        point = probes.native(found.points[found.anchor])
        places.append(found.level.value(probes.times[found.anchor[0]], point))
    return leaves_of(places)
