"""A torch model's jumps as thresholds, planes and surfaces, read again as its parameters change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from sde_transform_plugin._find.by_value.search import search
from sde_transform_plugin._find.measure import Jumps, measure
from sde_transform_plugin._find.probes import Probes
from sde_transform_plugin._types import Time

from .._model.equation import Equation
from .._model.graph import Substitution, jitters
from .declare import declare
from .examine import Examination
from .operations import Key
from .recognise import Shapes, recognise
from .recording import DriftRecord
from .replay import Switch, replay
from .trial import Layout, Trials

_MOST_PLANES = 24
"""Unless the transform is insisted on, more than these are not even measured."""


class CostlyError(Exception):
    """Transforming would not pay, for a ``reason``. The user may need a ``warning`` of it."""

    def __init__(self, reason: str, warning: str = "") -> None:
        self.reason, self.warning = reason, warning


@dataclass
class Finder:
    """The recognised switches of a drift.

    Attributes:
        signature: What the drift did, and which sites jumped, when they were recognised.
        opaque: Whether the drift may jump in ways that no switch shows.
        tensors: The trained ones that the drift may use.
        noise: The finder of the noise's switches, if it has any.
        untied: Whether a jump that was found by value only moves with one of them.
    """

    equation: Equation
    signature: object
    opaque: bool
    tensors: list[torch.Tensor]
    shapes: list[Shapes] = field(default_factory=list)
    untied: bool = False
    noise: Finder | None = None

    def discover(self, probes: Probes, cheap_only: bool = False) -> Jumps:
        finders = [self] if self.noise is None else [self, self.noise]
        declared = [
            x for each in finders for shapes in each.shapes for x in declare(shapes, probes)
        ]
        found = measure(declared, probes, cheap_only=cheap_only)
        if not any(each.opaque for each in finders) or found.partial:
            return found
        found = search(probes, found, extend=True, cheap_only=cheap_only, noise=len(finders) > 1)
        if found.by_value and self.tensors:
            with self.equation.preserve_state(jitters(self.tensors)):
                self.untied = bool(measure(found.by_value, probes).continuous_at)
        return found


def recognise_switches(
    equation: Equation,
    trials: Trials,
    keys: Sequence[Key],
    signature: object,
    hidden: bool,
    cheap_only: bool,
) -> Finder:
    """Recognise the sites with these ``keys``. If ``cheap_only``, give up if there are many."""
    probes, record = trials.probes, trials.record
    tensors = [*record.outside.values(), *equation.parameters()]
    trained = list({id(each): each for each in tensors if each.requires_grad}.values())
    finder, planes = Finder(equation, signature, hidden, trained), 0
    start, d = probes.native(trials.starts), probes.starts.shape[1]
    with probes.model.probing(), Substitution(jitters(trained)):
        for site in (record.sites[key] for key in keys):
            if cheap_only and site.count > 8 * max(d, _MOST_PLANES) * len(probes.starts):
                raise CostlyError(f"its {site.place} has many switches")
            probes.pay(len(start))
            value = None if record.maps else replay(equation, site.t, start, site.key)
            layout = None if value is None else Layout.of(value, len(start))
            shapes = None
            if value is not None and layout is not None:
                switch = Switch(equation, site.key, site.t, layout, value.numel() // len(start))
                shapes = recognise(switch, probes)
            if shapes is None:
                if cheap_only and record.maps and d > 1:
                    raise CostlyError(f"its {site.place} is inside torch.func")
                finder.opaque = True
                continue
            finder.shapes += [shapes] if shapes.live.any() else []
            if cheap_only and (shapes.live & ~shapes.affine & (shapes.axis < 0)).any():
                raise CostlyError(f"its {site.place} switches on a curved surface")
            planes += int(
                np.sum(shapes.live & ((shapes.axis < 0) | shapes.moves | switch.is_periodic))
            )
            if cheap_only and planes > _MOST_PLANES:
                raise CostlyError("it switches on many planes")
    return finder


def recognise_noise(found: Examination) -> Finder | None:
    """The same for the noise, as if it were a drift. None if it has no sign of a jump."""
    source, probes = found.equation, found.probes
    if not (found.noise_at or found.record.noise_switches):
        return None

    def noise(t: Time, y: torch.Tensor) -> torch.Tensor:
        return source.raw.g(t, y)

    equation, record = source.derived(f=noise, g=noise), DriftRecord()
    start = source.inside(probes.model.start)
    with probes.model.probing():
        for t in probes.times[: 1 + 5 * found.record.branches_in_time]:
            record.add_call(noise, source.time(t), start.clone())
    trials = Trials(noise, record, probes, False)
    hidden = found.noise_at is not None and (record.opaque or record.doubtful)
    finder = recognise_switches(equation, trials, list(record.sites), None, hidden, False)
    finder.opaque &= found.noise_at is not None
    return finder
