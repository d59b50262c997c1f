"""Measure the jumps of a torch model that has been examined.

``examine`` has listed the *live sites*: the comparisons, signs and similar operations at which the
drift jumps or may jump. The ``Finder`` classifies the *shape* of each site as a threshold, a plane
or a curved surface, and then calls the core package to measure the position and size of each jump.
It returns ``Findings``, from which a treatment is chosen. If the jumps cannot be measured, the
findings carry an ``Unmeasured`` with the reason. The drift may then still be *smoothed*, which
replaces the operation at each site by a continuous function, its *blend*.

A *trained* tensor is one that requires a gradient. A jump is *tied* to a trained tensor if its
measured position depends on that tensor in the autograd graph, as correct gradients require.
"""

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
    """Measures the jumps of an examined drift, within the limits that ``wanted`` sets.

    Attributes:
        only_blends: Whether the user asked for smoothing, which needs no measurement of the drift.
        drift: The shapes of the drift's live sites, once they have been classified.
        untied: Whether a jump moves with a trained tensor to which it could not be tied.
    """

    examination: Examination
    wanted: Wanted
    only_blends: bool = False
    drift: Recognised | None = None
    untied: bool = False

    @cached_property
    def noise(self) -> Recognised | None:
        """The shapes of the sites of the noise, or None if nothing suggests that the noise
        jumps."""
        return recognise_noise(self.examination)

    def find(self) -> Findings:
        """Return the measured jumps, or the reason why they were not measured."""
        examination = self.examination
        if obstacle := self._obstacle():
            findings = self._findings_if_unmeasurable(obstacle)
        elif self.only_blends and examination.in_drift:
            findings = self._noise_findings(Unmeasured("smoothing was asked for"))
        elif self.wanted.declared:
            findings = self._find_declared()
        else:
            findings = self._find_undeclared()
        if not self.wanted.declared and (findings.unmeasured or findings.measured.drift):
            self.untied |= _moves_outside_autograd(examination)
        # Smoothing cannot remove the jump of a Python branch, so measured jumps take precedence.
        sites = examination.record.sites
        has_branch = any(sites[key].branch == "direct" for key in examination.live)
        blendable = bool(examination.in_drift) and not (has_branch and findings.measured.drift)
        return replace(
            findings,
            seen_at=examination.seen_at,
            noise_at=examination.noise_at,
            blendable=blendable,
            behaviour=examination.behaviour,
            watch=self._watch(findings),
        )

    def _watch(self, findings: Findings) -> Watch:
        """Return what has to be checked later, on the states of the real solve."""
        examination, record = self.examination, self.examination.record
        may_hide_jumps = (
            record.hidden.may_jump
            or record.noise.may_jump
            or bool(self.drift and self.drift.opaque)
        )
        unmeasured_branch = (
            bool(self.drift and self.drift.excess) and examination.in_drift != examination.live
        )
        watch = findings.watch
        if (may_hide_jumps or unmeasured_branch) and examination.behaviour.is_pure:
            # Such jumps were searched for only within this region, which the solve may leave.
            watch = replace(watch, region=examination.probes.region())
        return replace(watch, modes=findings.measured.on_modes)

    def _obstacle(self) -> Unmeasured | None:
        """Return the reason why no jump of this model can be measured, or None if there is none.

        Randomness is usually such a reason. But dropout is replaced by its mean in trial calls, so
        the jumps of a model with dropout can be measured if the user passes ``jumps`` or
        ``treatment``.
        """
        examination, behaviour = self.examination, self.examination.behaviour
        randomness_matters = examination.probes.model.fixed_rows or not self.wanted.at_any_cost
        if behaviour.remembers or (behaviour.draws and randomness_matters):
            return impure(behaviour)
        return COUPLED if examination.trials.coupled else None

    def _findings_if_unmeasurable(self, obstacle: Unmeasured) -> Findings:
        """Return findings without measured jumps, or raise if declared jumps had to be measured."""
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

    def _find_declared(self) -> Findings:
        """Measure the jumps that the user declared, and compare them with the discovered jumps."""
        findings = find_declared(
            self.wanted.declared,
            self.examination.probes,
            lambda known: self._discover(known.probes),
        )
        assert findings.check is not None
        measured = findings.measured
        discovered, missed = findings.check
        declared_leaves = {id(leaf) for leaf in parameters_behind(measured)}
        self.untied &= not declared_leaves
        if discovered is None or all(
            id(leaf) in declared_leaves for leaf in parameters_behind(discovered)
        ):
            return findings
        if missed or discovered.lacks(measured):
            self.untied = True
            return findings
        # The discovered jumps are the same as the declared ones, but are tied to more of the
        # trained tensors, so use the discovered jumps.
        tied = replace(discovered, continuous_at=measured.continuous_at, strict=True)
        return replace(findings, measured=tied)

    def _find_undeclared(self) -> Findings:
        """Discover and measure the jumps within the budget, when the user has declared none."""
        examination, probes = self.examination, self.examination.probes
        if not (examination.live or examination.seen_at):
            if examination.unchecked and not self.wanted.at_any_cost:
                return self._noise_findings(UNCHECKED)
            if not examination.record.hidden.opaque:
                return self._noise_findings(None)
        if self.wanted.at_any_cost:
            probes = replace(probes, budget=Budget())
        measured = probes.budget.attempt(lambda: self._discover(probes))
        objection = OVER_BUDGET if measured is None else self._objection(measured)
        if measured is not None and objection is None:
            return Findings(measured, watch=Watch(switches=measured.undecided()))
        drift_jumps = examination.in_drift or examination.seen_at or (measured and measured.drift)
        return self._noise_findings(objection if drift_jumps else None)

    def _discover(self, probes: Probes) -> Jumps:
        """Classify the live sites, and measure the jumps of the drift and the noise."""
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
        parts = [self.drift] if self.noise is None else [self.drift, self.noise]
        return self._measure(parts, probes, wanted.most_planes)

    def _measure(self, parts: list[Recognised], probes: Probes, most: float) -> Jumps:
        """Measure the jumps at the shapes in ``parts``, and search for jumps that no shape shows.

        The search is skipped if more than ``most`` jumps lie on surfaces other than fixed
        thresholds, because the measurement will then not be used.
        """
        measured = measure(
            [jump for part in parts for jump in part.declarations(probes)], probes, most=most
        )
        if len(measured.surfaces) > most or not any(part.opaque for part in parts):
            return measured
        measured = search(probes, measured, extend=True, noise=self.noise is not None, most=most)
        if measured.by_value and (trained := parts[0].trained):
            # A jump found by searching is tied to nothing. If it is no longer in its place after
            # the trained tensors have been perturbed, then it moves with them.
            with self.examination.equation.preserve_state(jitters(trained)):
                self.untied = bool(measure(measured.by_value, probes).continuous_at)
        return measured

    def _objection(self, measured: Jumps) -> Unmeasured | None:
        """Return the reason why ``measured`` is incomplete or should not be used, or None."""
        examination, most = self.examination, self.wanted.most_planes
        assert self.drift is not None
        if self.drift.excess or len(measured.surfaces) > most:
            return self.drift.excess or too_many(f"more than {most}")
        if not examination.in_drift or self.wanted.at_any_cost:
            # Smoothing is no alternative here, so accept any jumps that could be located.
            unplaced = examination.seen_at and measured.is_empty and not measured.untreated
            return UNPLACED if unplaced else None
        if self.untied:
            return Unmeasured("some of its jumps could not be tied to a surface")
        if wrongly_merged(measured):
            return Unmeasured("two of its surfaces coincide, but move with different parameters")
        if measured.untreated:
            return Unmeasured("some of its jumps cannot be measured")
        evidence = [examination.evidence[key] for key in examination.in_drift]
        jump_was_seen = examination.proven or any(
            site_evidence.plateau for site_evidence in evidence
        )
        if measured.is_empty and jump_was_seen and not measured.on_modes:
            return Unmeasured("its jumps are too small or too brief to be measured")
        has_unconfirmed_jump = measured.continuous_at and not all(
            site_evidence.jumps for site_evidence in evidence
        )
        if has_unconfirmed_jump and examination.record.time.switches:
            return Unmeasured("a jump may be on too briefly to be measured")
        return None

    def _noise_findings(self, reason: Unmeasured | None) -> Findings:
        """Return findings that contain only the jumps of the noise.

        ``reason`` says why the drift's jumps are unmeasured, and is None if the drift has no jumps.
        """
        probes = self.examination.probes
        measured = None
        if not self.examination.equation.carries_log_ratio and (noise := self.noise) is not None:
            probes.budget.note_jump()
            noise_probes = replace(probes, budget=probes.budget.renewed())
            measured = noise_probes.budget.attempt(
                lambda: self._measure([noise], noise_probes, math.inf)
            )
        self.untied = False
        return Findings((measured or measure([], probes)).only_noise(), reason)


def parameters_behind(measured: Jumps) -> list[Tensor]:
    """Return the leaves of the autograd graph on which the positions of the jumps depend."""
    return leaves_of(places_of(measured)) if torch.is_grad_enabled() else []


def places_of(measured: Jumps) -> list[Tensor]:
    """Return tensors that move as the jumps do.

    These are the positions of the thresholds and, for each surface s = 0, −s at a point on it.
    """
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
    """Return descriptions of the surfaces that were wrongly dropped as duplicates.

    Two surfaces may coincide now, but move differently with the trained tensors. Only one of them
    is kept, and it then receives the gradient that belongs to both.
    """
    probes = measured.probes

    def motion(switch: SwitchingFunction, jump: Jump, leaves: list[Tensor]) -> np.ndarray:
        """Return how the distance from ``jump.point`` to the surface of ``switch`` changes with
        the ``leaves``, as one flat gradient. The distance is taken along the normal of ``jump``.
        """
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
        leaves = leaves_of([cast(Tensor, switch.value(dropped.t, point)) for switch in switches])
        if not leaves:
            return False
        dropped_motion, kept_motion = (motion(switch, dropped, leaves) for switch in switches)
        return bool(
            abs(dropped_motion - kept_motion).max()
            > 0.01 * (abs(dropped_motion) + abs(kept_motion)).max()
        )

    kept = measured.surfaces if torch.is_grad_enabled() else []
    return [
        jump.place
        for jump in measured.merged
        if any(moves_apart(jump, surface) for surface in kept)
    ]


def _moves_outside_autograd(examination: Examination) -> bool:
    """Return whether a site moves with a trained tensor that autograd does not connect to it.

    That happens if the model converts the tensor to a number, for example with ``item()``.
    """
    record, equation = examination.record, examination.equation
    if not (record.hidden.python_saw_trained and torch.is_grad_enabled()) or record.switches.mapped:
        return False
    y = examination.probes.native(examination.trials.starts)
    trained = equation.parameters()
    for site in (record.sites[key] for key in examination.live):
        if (s := replay(equation, site.t, y, site)) is None:
            continue
        tied = {id(leaf) for leaf in leaves_of([s])}
        perturbed = jitters(
            tensor for tensor in trained if tensor.is_leaf and id(tensor) not in tied
        )
        with equation.preserve_state(perturbed):
            s_perturbed = replay(equation, site.t, y, site)
        if s_perturbed is not None and not torch.equal(s_perturbed.nan_to_num(), s.nan_to_num()):
            return True
    return False
