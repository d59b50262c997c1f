"""The search for a torch model's jumps, done once and read again as its parameters change."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from sde_transform_plugin._search.search import search
from sde_transform_plugin._survey.findings import examine
from sde_transform_plugin._survey.probes import Probes
from sde_transform_plugin._transform import Discovery

from .._equation import Equation
from .._graph import jittered, jittered_in_place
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
        signature: What the drift did at the start, when it was searched.
        opaque: Whether the drift may jump in ways that no switch shows.
        switching: Whether it has any switch on the state at all.
        tensors: Those that the drift uses and does not make, and the model's parameters.
        untied: Whether a jump that was found by value only moves with a trainable parameter.
    """

    signature: Any
    shapes: list[Shapes] = field(default_factory=list)
    autonomous: bool = False
    opaque: bool = False
    switching: bool = False
    tensors: list[torch.Tensor] = field(default_factory=list)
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
        if fresh and any(tensor.requires_grad for tensor in self.tensors):
            with jittered_in_place(self.tensors):
                self.untied = bool(examine(fresh, probes, strict=False).idle)
        return Discovery(fresh, found.unplaced)


def signature(equation: Equation, probes: Probes) -> Any:
    """Changes when the model takes another branch, as after ``eval()``, or is unfrozen."""
    with probes.model.probing():
        recording = record(equation, probes.times[0], probes.native(probes.base))
    parameters = (each for each in recording.outside.values() if type(each) is torch.nn.Parameter)
    return recording.operations, [each.requires_grad for each in parameters]


def find_switches(equation: Equation, probes: Probes, measurable: bool) -> Finder:
    """Record the drift at many states and times, and recognise its switches if ``measurable``."""
    with probes.model.probing():
        calls = _record_calls(equation, probes)
        recordings = [recording for _, _, recording in calls]
        uses = Counter(key for each in recordings for key in each.outside)
        outside = {key: tensor for each in recordings for key, tensor in each.outside.items()}
        # A tensor from nowhere, new in each call, was made out of sight: by TorchScript, say.
        lasting = [tensor for key, tensor in outside.items() if uses[key] > 1]
        model = equation.sde
        parameters = list(model.parameters()) if isinstance(model, torch.nn.Module) else []
        finder = Finder(
            signature(equation, probes),
            opaque=len(lasting) < len(outside) or any(map(_hides_jumps, recordings)),
            switching=any(each.switches for each in recordings),
            tensors=list({id(each): each for each in lasting + parameters}.values()),
        )
        switches = _switches(equation, calls)
        if not measurable or len(switches) > _MOST_SWITCHES:
            finder.opaque |= finder.switching
            return finder
        noise = record(equation, probes.times[0], probes.model.start, method="g")
        timed = any(each.uses_time for each in (*recordings, noise))
        finder.autonomous = not (finder.opaque or timed)
        probes = replace(probes, model=replace(probes.model, autonomous=finder.autonomous))
        with jittered(finder.tensors):
            for switch in switches:
                shapes = None if switch is None else recognise(switch, probes)
                finder.opaque |= shapes is None
                finder.shapes += [shapes] if shapes and shapes.live.any() else []
    return finder


def _hides_jumps(recording: Recording) -> bool:
    return recording.opaque or (recording.divides and bool(recording.roots or recording.kinks))


def _switches(equation: Equation, calls: list[tuple[float, int, Recording]]) -> list[Switch | None]:
    switches: dict[Any, Switch | None] = {}
    for t, rows, recording in calls:
        # relu(y) > 0 switches where the relu bends, not all over the place where it is 0.
        plateau = any(bool((value == 0).any()) for value in recording.switches.values())
        kinks = recording.kinks if recording.sharpens or recording.divides or plateau else {}
        for key, value in (recording.switches | kinks).items():
            if key not in switches:
                switches[key] = as_switch(equation, key, t, value, rows)
    return list(switches.values())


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
