"""The search for a torch model's jumps, done once and read again as its parameters change."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from sde_transform_plugin._search.search import search
from sde_transform_plugin._survey.findings import examine
from sde_transform_plugin._survey.probes import Probes
from sde_transform_plugin._transform import Discovery

from .._equation import Equation
from .._graph import jittered
from .declare import declare
from .recorder import Recording
from .shapes import Shapes, recognise
from .switch import Switch, as_switch, record

_ROWS = 61
"""A batch size that no other axis of a model is likely to share."""
_MOST_SWITCHES = 256


@dataclass
class Finder:
    """The recognised switches of a drift.

    Attributes:
        opaque: Whether the drift may jump in ways that no switch shows.
        outside: The tensors that the drift uses and does not make.
        untied: Whether a jump that was found by value only moves with a trainable parameter.
    """

    shapes: list[Shapes] = field(default_factory=list)
    autonomous: bool = False
    opaque: bool = False
    switching: bool = False
    outside: list[torch.Tensor] = field(default_factory=list)
    untied: bool = False
    _searched: Discovery | None = None

    def discover(self, probes: Probes) -> Discovery:
        jumps = [jump for shapes in self.shapes for jump in declare(shapes, probes)]
        if not self.opaque:
            return Discovery(jumps)
        if self._searched is None or self.untied:
            self._searched = self._search(jumps, probes)
        return Discovery(jumps + self._searched.jumps, self._searched.unplaced)

    def _search(self, jumps: list[Any], probes: Probes) -> Discovery:
        known = examine(jumps, probes, strict=False)
        found = search(probes, known)
        fresh = [
            jump
            for jump in found.jumps
            if known.lacks(alone := examine([jump], probes, strict=False)) or alone.left
        ]
        if fresh and any(tensor.requires_grad for tensor in self.outside):
            with jittered(self.outside):
                self.untied = bool(examine(fresh, probes, strict=False).idle)
        return Discovery(fresh, found.unplaced)


def find_switches(equation: Equation, probes: Probes, measurable: bool) -> Finder:
    """Record the drift at many states and times, and recognise its switches if ``measurable``."""
    with probes.model.probing():
        calls = _record_calls(equation, probes)
        recordings = [recording for _, _, recording in calls]
        shared = set.intersection(*(set(each.outside) for each in recordings[:2]))
        outside = {key: each.outside[key] for each in recordings for key in each.outside}
        finder = Finder(
            autonomous=not any(each.uses_time for each in recordings),
            # A tensor from nowhere, new in each call, was made out of sight: by TorchScript, say.
            opaque=any(each.opaque for each in recordings) or shared != set(recordings[0].outside),
            outside=[each for key, each in outside.items() if key in shared or each.is_leaf],
        )
        switches: dict[Any, Switch | None] = {}
        for t, rows, each in calls:
            # relu(y) > 0 switches where the relu bends, not all over the place where it is 0.
            plateau = any(bool((value == 0).any()) for value in each.switches.values())
            sharpens = each.differentiates or each.divides or plateau
            finder.opaque |= each.differentiates or (
                each.divides and bool(each.roots or each.kinks)
            )
            for key, value in (each.switches | (each.kinks if sharpens else {})).items():
                if key not in switches:
                    switches[key] = as_switch(equation, key, t, value, rows)
        finder.switching = any(each.switches for each in recordings)
        if not measurable or len(switches) > _MOST_SWITCHES:
            finder.opaque, finder.autonomous = finder.opaque or finder.switching, False
            return finder
        noise = record(equation, probes.times[0], probes.model.start, method="g")
        finder.autonomous &= not (finder.opaque or noise.uses_time)
        probes = replace(probes, model=replace(probes.model, autonomous=finder.autonomous))
        branches = any(
            each.switches.keys() != recordings[0].switches.keys() for each in recordings[:2]
        )
        with jittered(finder.outside):
            for switch in switches.values():
                shapes = None if switch is None else recognise(switch, probes)
                finder.opaque |= shapes is None or branches
                finder.shapes += [shapes] if shapes and shapes.live.any() else []
    return finder


def _record_calls(equation: Equation, probes: Probes) -> list[tuple[float, int, Recording]]:
    """Two calls at the start time, and one at each later time if the model looks at the clock."""
    calls: list[tuple[float, int, Recording]] = []
    fixed = probes.model.fixed_rows
    for t in [probes.times[0], *probes.times]:
        if len(calls) == 2 and not any(recording.uses_time for _, _, recording in calls):
            break
        start = probes.starts if fixed else np.resize(probes.starts, (_ROWS, probes.base.shape[1]))
        for points in (probes.scatter(1 if fixed else _ROWS).reshape(start.shape), start):
            try:
                calls.append((t, len(points), record(equation, t, probes.native(points))))
                break
            except Exception:
                if points is start and not calls:
                    raise
    return calls
