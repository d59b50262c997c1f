"""Finding out whether a torch drift jumps, and at which of its operations."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sde_transform_plugin._arrays import to_numpy
from sde_transform_plugin._find.budget import Allowance, Budget, BudgetSpent
from sde_transform_plugin._find.probes import Probes, trial_times
from sde_transform_plugin._find.spot_check import JumpPoint, quick_look, spot_check

from .._model.equation import Equation
from .crossing import Evidence, cross_switches, may_jump
from .operations import Key
from .probing import COUPLED, examine_batch, probes_for
from .recording import DriftRecord
from .trial import Drift, Trials

CHECKING = Allowance(share=0.15, fixed=3.5e7)
"""Until a jump has been seen."""
TREATING = Allowance(share=1.2, fixed=1.4e8)

# The work of a call, in nanoseconds.
_CALL, _OPERATION, _VALUE, _WEIGHT, _NOISE = 5e4, 3e3, 1.0, 0.1, 8.0
_SMALL_MEMORY = 2**21
"""A call that writes this many values in all is harmless beside any solve."""

Span = tuple[float, float] | None


def record_drift(
    equation: Equation, y0: Tensor, dt: float, span: Span, drift: Drift | None = None
) -> DriftRecord:
    """Record one call, and more where Python branches could make others differ from it."""
    record, times = DriftRecord(), trial_times(span)

    def call(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if drift is not None:
            return drift(t, y)
        return equation.checked(equation.raw.separately(t, y), y)

    record.add_call(call, equation.time(times[0]), y0.clone())
    if record.branches_in_time:
        budget = budget_for(record, y0, dt, span)
        for t in times[1 : 3 + int(min(len(times), budget.calls_left(len(y0)) / 6))]:
            with contextlib.suppress(Exception):  # a table in time may end early
                record.add_call(call, equation.time(t), y0.clone())
    return record


def budget_for(record: DriftRecord, y0: Tensor, dt: float, span: Span) -> Budget:
    (batch, d), (start, end) = y0.shape, span or (0.0, 1.0)
    weights = sum(tensor.numel() for tensor in record.outside.values())
    per_call = _CALL + _OPERATION * record.operations + _WEIGHT * weights
    per_row = _VALUE * record.work / batch + d
    solve = math.ceil((end - start) / dt) * (per_call + batch * (per_row + _NOISE * d))
    budget = Budget(per_call, per_row, solve, max(batch, 2, int(_SMALL_MEMORY / per_row)))
    budget.allow(CHECKING)
    return budget


@dataclass
class Examination:
    """What is known of a drift's jumps before a treatment is chosen.

    Attributes:
        obstacle: Why they cannot be measured, if they cannot.
        live: The sites that jump, or may.
        shared: Those of them at which the noise jumps too.
        noise_at: Where the noise was seen to jump.
        seen_at: Where a jump was seen that may be at none of the sites.
        unchecked: Whether the budget ended before even a quick look for such a jump did.
    """

    equation: Equation
    trials: Trials
    obstacle: str | None
    evidence: dict[Key, Evidence] = field(default_factory=dict)
    live: list[Key] = field(default_factory=list)
    shared: list[Key] = field(default_factory=list)
    noise_at: JumpPoint | None = None
    seen_at: JumpPoint | None = None
    unchecked: bool = False

    @property
    def probes(self) -> Probes:
        return self.trials.probes

    @property
    def record(self) -> DriftRecord:
        return self.trials.record

    @property
    def proven(self) -> bool:
        """Whether a jump was seen."""
        return self.seen_at is not None or any(self.evidence[key].jumps for key in self.live)


def examine_drift(
    equation: Equation, y0: Tensor, dt: float, span: Span, record: DriftRecord, insisted: bool
) -> Examination:
    budget = budget_for(record, y0, dt, span)
    probes, obstacle = examine_batch(equation, probes_for(equation, y0, dt, span), budget, record)
    autonomous = not (record.uses_time or record.opaque)
    hidden = record.opaque or record.doubtful or record.branches or record.branches_in_time
    constant = record.constant_jumps and not hidden
    model = replace(probes.model, autonomous=autonomous, constant_jumps=constant)
    probes = replace(probes, model=model)
    found = Examination(
        equation, Trials(equation.raw.drift, record, probes, obstacle == COUPLED), obstacle
    )
    if obstacle not in (None, COUPLED):
        return found
    if insisted:
        budget.allow(TREATING)
    with probes.model.probing():
        if record.branches:
            _record_elsewhere(found)
        examine_sites(found)
        if (record.opaque or record.doubtful) and not found.proven:
            try:
                found.seen_at = spot_check(probes.model.drift, probes, found.trials.coupled)
            except BudgetSpent:
                found.unchecked = record.opaque
    if record.noise_may_jump and found.noise_at is None:
        found.noise_at = quick_look(probes.signed_noise, probes, found.trials.coupled)
    if found.live or found.seen_at or found.noise_at:
        budget.allow(TREATING)
    return found


def examine_sites(found: Examination) -> None:
    """Fill in which of the sites jump."""
    record, budget = found.record, found.probes.budget
    evidence = found.evidence = cross_switches(found.trials, TREATING)
    for key, site in record.sites.items():
        if may_jump(site, evidence[key], record.switches_in_time):
            with budget.limited(math.inf):
                seen_at = _where_noise_jumps(found, key)
            found.live.append(key)
            found.shared += [key] if seen_at else []
            found.noise_at = found.noise_at or seen_at


def _record_elsewhere(found: Examination) -> None:
    """Other states may take other branches, with other switches."""
    trials, probes = found.trials, found.probes
    with contextlib.suppress(BudgetSpent):
        for t in probes.times[:2]:
            probes.budget.spend(4, 2 * trials.rows)
            with contextlib.suppress(Exception):  # outside its domain a model may raise anything
                trials.record.add_call(
                    trials.drift, found.equation.time(t), probes.native(trials.scatter())
                )


def _where_noise_jumps(found: Examination, key: Key) -> JumpPoint | None:
    for crossing in found.evidence[key].crossings[:1] if found.record.noise_may_jump else ():
        unit = crossing.entries[key][0]
        found.probes.budget.spend(1, len(crossing.y))
        low, high = (
            crossing.by_unit(found.equation.g(crossing.t, found.equation.inside(y).clone()))[unit]
            for y in (crossing.behind, crossing.y)
        )
        scale = torch.maximum(low.abs(), high.abs()).amax(1) + found.probes.length.max() / 16
        jumps = (high - low).abs().amax(1) > 0.01 * scale
        if jumps.float().mean() > 0.25:
            point = to_numpy(crossing.y[unit[jumps][0] if len(crossing.drift) > 1 else 0])
            return JumpPoint(crossing.t, point)
    return None
