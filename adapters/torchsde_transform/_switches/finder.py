"""The finder for torch models: from an examined drift to its measured jumps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin import UntransformableError
from sde_transform_plugin._interface import (
    OVER_BUDGET,
    UNCHECKED,
    UNPLACED,
    Budget,
    Findings,
    Jump,
    Jumps,
    Probes,
    SwitchingFunction,
    Unmeasured,
    Wanted,
    Watch,
    find_declared,
    impure,
    lies_on,
    measure,
    search,
    to_numpy,
    too_many,
)

from .._model.graph import jitters, leaves_of
from .examine import Examination
from .replay import replay
from .shapes import Recognised, recognise_noise, recognise_sites

COUPLED = Unmeasured(
    "its batch rows are coupled, so a jump has no fixed place",
    "Make the particles coordinates of one state (batch, n·d), put BatchNorm in eval() mode, or "
    "leave `jumps` and `treatment` out to have the jump smoothed.",
)


@dataclass
class Finder:
    """Measures the jumps of an examined drift, as far as they are ``wanted``.

    Attributes:
        only_blends: Whether smoothing was asked for, so that the drift needs no measuring.
        drift: The shapes of the drift's live sites, once they are recognised.
        untied: Whether a jump moves with a trained tensor that its measured place is not tied to.
    """

    examination: Examination
    wanted: Wanted
    only_blends: bool = False
    drift: Recognised | None = None
    untied: bool = False

    @cached_property
    def noise(self) -> Recognised | None:
        return recognise_noise(self.examination)

    def find(self) -> Findings:
        examination, probes = self.examination, self.examination.probes
        if obstacle := self._obstacle():
            findings = self._obstructed(obstacle)
        elif self.only_blends and examination.in_drift:
            findings = self._without_the_drift(Unmeasured("smoothing was asked for"))
        elif self.wanted.declared:
            findings = self._declared()
        else:
            findings = self._undeclared()
        if not self.wanted.declared and (findings.unmeasured or findings.measured.drift):
            self.untied |= _moves_unseen(examination)
        record, watch = examination.record, findings.watch
        hidden = (
            record.hidden.may_jump
            or record.noise.may_jump
            or bool(self.drift and self.drift.opaque)
        )
        unmeasured_branch = (
            bool(self.drift and self.drift.excess) and examination.in_drift != examination.live
        )
        if (hidden or unmeasured_branch) and examination.behaviour.is_pure:
            watch = replace(watch, region=probes.region())
        watch = replace(watch, modes=findings.measured.on_modes)
        # Smoothing cannot blend a branch, so it stands back if that was measured.
        branches = any(record.sites[key].branch == "direct" for key in examination.live)
        blendable = bool(examination.in_drift) and not (branches and findings.measured.drift)
        return replace(
            findings, seen_at=examination.seen_at, noise_at=examination.noise_at,
            blendable=blendable, behaviour=examination.behaviour, watch=watch,
        )  # fmt: skip

    def _obstacle(self) -> Unmeasured | None:
        """Why no jump of this model can be measured. Dropout gives its mean in a trial, so its
        jumps can be if the user insists."""
        examination, behaviour = self.examination, self.examination.behaviour
        shows_draws = examination.probes.model.fixed_rows or not self.wanted.at_any_cost
        if behaviour.remembers or (behaviour.draws and shows_draws):
            return impure(behaviour)
        return COUPLED if examination.trials.coupled else None

    def _obstructed(self, obstacle: Unmeasured) -> Findings:
        examination, record = self.examination, self.examination.record
        if self.wanted.declared and not (self.only_blends and examination.in_drift):
            raise UntransformableError(
                f"The declared jumps cannot be measured, as {obstacle.reason}. {obstacle.remedy}"
            )
        may_jump = bool(examination.live or examination.seen_at)
        if examination.behaviour.remembers:
            may_jump = bool(record.sites or record.hidden.opaque)
        return replace(
            Findings.nothing(examination.probes), unmeasured=obstacle if may_jump else None
        )

    def _declared(self) -> Findings:
        findings = find_declared(
            self.wanted.declared,
            self.examination.probes,
            lambda known: self._discover(known.probes),
        )
        assert findings.check is not None
        measured, (discovered, missed) = findings.measured, findings.check
        declared = {id(leaf) for leaf in parameters_behind(measured)}
        self.untied &= not declared
        if discovered is None or all(id(x) in declared for x in parameters_behind(discovered)):
            return findings
        if missed or discovered.lacks(measured):
            self.untied = True
            return findings
        # The same jumps were found, and those do follow their parameters.
        tied = replace(discovered, continuous_at=measured.continuous_at, strict=True)
        return replace(findings, measured=tied)

    def _undeclared(self) -> Findings:
        examination, probes = self.examination, self.examination.probes
        if not (examination.live or examination.seen_at):
            if examination.unchecked and not self.wanted.at_any_cost:
                return self._without_the_drift(UNCHECKED)
            if not examination.record.hidden.opaque:
                return self._without_the_drift(None)
        if self.wanted.at_any_cost:
            probes = replace(probes, budget=Budget())
        measured = probes.budget.attempt(lambda: self._discover(probes))
        objection = OVER_BUDGET if measured is None else self._objection(measured)
        if measured is not None and objection is None:
            return Findings(measured, watch=Watch(switches=measured.undecided()))
        jumps = examination.in_drift or examination.seen_at or (measured and measured.drift)
        return self._without_the_drift(objection if jumps else None)

    def _discover(self, probes: Probes) -> Jumps:
        examination, wanted = self.examination, self.wanted
        if self.drift is None:
            hidden = examination.record.hidden.opaque or (
                examination.seen_at is not None and examination.record.hidden.doubtful
            )
            trials = replace(examination.trials, probes=probes)
            self.drift = recognise_sites(
                examination.equation, trials, examination.live, hidden, wanted
            )
        if self.drift.excess:
            return measure([], probes)
        return self._measure([self.drift, *filter(None, [self.noise])], probes, wanted.most_planes)

    def _measure(self, parts: list[Recognised], probes: Probes, most: float) -> Jumps:
        measured = measure(
            [x for part in parts for x in part.declarations(probes)], probes, most=most
        )
        if len(measured.surfaces) > most or not any(part.opaque for part in parts):
            return measured
        measured = search(probes, measured, extend=True, noise=self.noise is not None, most=most)
        if measured.by_value and (trained := parts[0].trained):
            with self.examination.equation.preserve_state(jitters(trained)):
                self.untied = bool(measure(measured.by_value, probes).continuous_at)
        return measured

    def _objection(self, measured: Jumps) -> Unmeasured | None:
        """Why these are not all the jumps of the drift, or not the ones to treat."""
        examination, most = self.examination, self.wanted.most_planes
        assert self.drift is not None
        if self.drift.excess or len(measured.surfaces) > most:
            return self.drift.excess or too_many(f"more than {most}")
        if not examination.in_drift or self.wanted.at_any_cost:  # the other way is to leave them in
            unplaced = examination.seen_at and measured.is_empty and not measured.untreated
            return UNPLACED if unplaced else None
        if self.untied:
            return Unmeasured("some of its jumps could not be tied to a surface")
        if wrongly_merged(measured):
            return Unmeasured("two of its surfaces coincide, but move with different parameters")
        if measured.untreated:
            return Unmeasured("some of its jumps cannot be measured")
        evidence = [examination.evidence[key] for key in examination.in_drift]
        seen = examination.proven or any(each.plateau for each in evidence)
        if measured.is_empty and seen and not measured.on_modes:
            return Unmeasured("its jumps are too small or too brief to be measured")
        silent = measured.continuous_at and not all(each.jumps for each in evidence)
        if silent and examination.record.time.switches:
            return Unmeasured("a jump may be on too briefly to be measured")
        return None

    def _without_the_drift(self, why: Unmeasured | None) -> Findings:
        """Only the jumps of the noise."""
        probes, measured = self.examination.probes, None
        if not self.examination.equation.carries_log_ratio and (noise := self.noise) is not None:
            probes.budget.note_jump()
            own = replace(probes, budget=probes.budget.renewed())
            measured = own.budget.attempt(lambda: self._measure([noise], own, math.inf))
        self.untied = False
        return Findings((measured or measure([], probes)).only_noise(), why)


def parameters_behind(measured: Jumps) -> list[Tensor]:
    """The leaves that the places of the jumps depend on."""
    return leaves_of(places_of(measured)) if torch.is_grad_enabled() else []


def places_of(measured: Jumps) -> list[Tensor]:
    """Values that move as the jumps do: each threshold, and each surface's −s at a point on it."""
    table = measured.table
    places = []
    if table is not None and table.slots:
        at = torch.broadcast_to(cast(Tensor, table.points.at), table.at.shape)
        places.append(at[torch.tensor(table.axes, device=at.device).expand_as(at)])
    for jump in measured.surfaces:
        point = measured.probes.native(jump.point)
        places.append(-cast(Tensor, jump.switching_function(point).value(jump.t, point)))
    return places


def wrongly_merged(measured: Jumps) -> list[str]:
    """The places of the surfaces that were dropped as repeats of another one, although the trained
    tensors move them differently. The other one gets the gradient of both."""
    probes = measured.probes

    def motion(switch: SwitchingFunction, jump: Jump, leaves: list[Tensor]) -> np.ndarray:
        """The gradient of how far the surface lies from the point of ``jump``, along its normal."""
        point = probes.native(jump.point)
        normal = jump.switching_function(point).gradient(jump.t, point)
        slope = to_numpy((switch.gradient(jump.t, point) * normal).sum())
        s = cast(Tensor, switch.value(jump.t, point)).sum()
        if not s.requires_grad:
            return np.zeros(sum(leaf.numel() for leaf in leaves))
        parts = torch.autograd.grad(s, leaves, retain_graph=True, materialize_grads=True)
        return np.concatenate([to_numpy(part).ravel() for part in parts]) / slope

    def moves_apart(dropped: Jump, kept: Jump) -> bool:
        point = probes.native(dropped.point)
        switches = [jump.switching_function(point) for jump in (dropped, kept)]
        if not lies_on(switches[1], dropped.t, dropped.point[None], probes, kept.floor).all():
            return False
        leaves = leaves_of([cast(Tensor, each.value(dropped.t, point)) for each in switches])
        if not leaves:
            return False
        own, other = (motion(each, dropped, leaves) for each in switches)
        return bool(abs(own - other).max() > 0.01 * (abs(own) + abs(other)).max())

    kept = measured.surfaces if torch.is_grad_enabled() else []
    return [jump.place for jump in measured.merged if any(moves_apart(jump, x) for x in kept)]


def _moves_unseen(examination: Examination) -> bool:
    """Whether a switch moves with a trained tensor that reaches it as a number, by ``item()``."""
    record, equation = examination.record, examination.equation
    if not (record.hidden.python_saw_trained and torch.is_grad_enabled()) or record.switches.mapped:
        return False
    y, trained = examination.probes.native(examination.trials.starts), equation.parameters()
    for site in (record.sites[key] for key in examination.live):
        if (switch := replay(equation, site.t, y, site)) is None:
            continue
        tied = {id(leaf) for leaf in leaves_of([switch])}
        loose = jitters(x for x in trained if x.is_leaf and id(x) not in tied)
        with equation.preserve_state(loose):
            moved = replay(equation, site.t, y, site)
        if moved is not None and not torch.equal(moved.nan_to_num(), switch.nan_to_num()):
            return True
    return False
