"""Find out whether a torch drift jumps, and at which of its operations.

A *site* is a comparison, sign or similar operation in the drift's code that depends on the state.
The examination has three steps:

1. :func:`record_drift` records calls of the model, and lists its sites.
2. :func:`examine_rows` learns how the model uses its batch, and whether it keeps state or draws
   random numbers. It also chooses the *trial states* at which the model is tested, usually from a
   short pilot solve. A ``Probes`` object holds those states, and a budget that limits the work.
3. :func:`examine_sites` moves trial states across each site, to see whether the drift jumps there.

:func:`examine_drift` runs steps 2 and 3. The jumps are measured afterwards, by ``finder``.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Allowance,
    Behaviour,
    Budget,
    JumpPoint,
    ModelCopy,
    Probes,
    Surprise,
    observe,
    spot_check,
    to_numpy,
    trial_times,
    with_events,
    with_modes,
    with_pilot,
)

from .._model.equation import Equation
from .branches import add_all_ways
from .crossing import Evidence, cross_switches, may_jump
from .mode import KeyedMode
from .operations import Key
from .probing import examine_batch, probes_for
from .record import DriftRecord
from .trial import Drift, Trials

UNTIL_A_JUMP = Allowance(share=0.15, fixed=3e4)
"""The work allowed until a jump is seen: a share of an untreated solve's work, plus a constant."""
WITH_A_JUMP = Allowance(share=1.5, fixed=2e5)
"""The work allowed once a jump has been seen."""

# Estimated costs, in the budget's unit of work, which is one small array operation.
_COST_PER_CALL = 50.0
_COST_PER_OPERATION = 3.0
_COST_PER_VALUE = 1e-3
_COST_PER_WEIGHT = 1e-4
_COST_PER_RANDOM_NUMBER = 8e-3
_PILOT_ROWS = 16
_SMALL_MEMORY = 2**21
"""A trial call may always write this many tensor entries, even if the solve's own calls write
fewer."""

Span = tuple[float, float] | None


def record_drift(
    equation: Equation, y0: Tensor, dt: float, span: Span, drift: Drift | None = None
) -> DriftRecord:
    """Record a call of the model, and further calls wherever Python branches may run other code.

    If ``drift`` is given, it is recorded in place of the equation's μ and σ.
    """
    record = DriftRecord()
    times = trial_times(span)
    needed_graph = equation.needs_graph

    def call(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if drift is not None:
            return drift(t, y)
        return equation.checked(equation.raw.separately(t, y), y)

    add_all_ways(record, call, equation.time(times[0]), y0)
    if equation.needs_graph != needed_graph:
        # The model turned out to need autograd. Its call failed and was repeated with autograd on,
        # so the record holds both attempts and has to be made again.
        return record_drift(equation, y0, dt, span, drift)
    if record.time.branches:
        calls_left = budget_for(record, y0, dt, span).calls_left(len(y0))
        affordable_times = calls_left / (6 + 2 * len(record.ways))
        for t in times[1 : 3 + int(min(len(times), affordable_times))]:
            with contextlib.suppress(Exception):  # The model's data may not extend to this time.
                add_all_ways(record, call, equation.time(t), y0)
    return record


def budget_for(record: DriftRecord, y0: Tensor, dt: float, span: Span) -> Budget:
    """Return the budget for trial calls, based on the estimated cost of an untreated solve."""
    batch, d = y0.shape
    start, end = span or (0.0, 1.0)
    weights = sum(tensor.numel() for tensor in record.outside.values())
    per_call = (
        _COST_PER_CALL + _COST_PER_OPERATION * record.size.operations + _COST_PER_WEIGHT * weights
    )
    per_row = _COST_PER_VALUE * (record.size.values + d)
    solve_cost = math.ceil((end - start) / dt) * (
        per_call + batch * (per_row + _COST_PER_RANDOM_NUMBER * d)
    )
    return Budget(per_call, per_row, UNTIL_A_JUMP.of(solve_cost), WITH_A_JUMP.of(solve_cost))


@dataclass
class Examination:
    """What trial calls have shown about a drift's sites, before any jump is measured.

    Attributes:
        behaviour: Whether the model keeps state between calls, or draws random numbers.
        evidence: What crossing each site has shown.
        live: The sites at which the drift jumps or may jump.
        shared: The live sites at which the noise jumps too.
        noise_at: A point at which the noise was seen to jump, if any.
        seen_at: A point at which a search of the drift's values saw a jump, if any. That jump need
            not belong to a site.
        unchecked: Whether the budget ended before that search did, although part of the drift could
            not be recorded.
    """

    equation: Equation
    trials: Trials
    behaviour: Behaviour = field(default_factory=Behaviour)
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
        """Whether a jump was actually observed, and is not only suspected from the code."""
        return self.seen_at is not None or any(self.evidence[key].jumps for key in self.live)

    @property
    def in_drift(self) -> list[Key]:
        """The live sites whose results enter the drift's value, and not only a Python branch. Only
        these can be smoothed."""
        return [key for key in self.live if self.record.sites[key].in_drift]

    @property
    def dismissed(self) -> list[Key]:
        """The sites at which the trials saw no jump. Other states might show one."""
        return [key for key in self.evidence if key not in self.live]

    def with_probes(self, probes: Probes) -> Examination:
        return replace(self, trials=replace(self.trials, probes=probes))

    def again(self, surprise: Surprise) -> Examination:
        """Return a new examination that has tested the dismissed sites on the states of a solve.

        ``surprise`` holds those states, and what they showed that the trials had not. A site that
        showed only a kink is tested again only if the paths went well beyond the trial states.
        """
        probes = self.probes
        low, high = probes.visited.box()
        states = surprise.visits.states
        went_beyond = (
            (states < low - 2 * probes.spread) | (states > high + 2 * probes.spread)
        ).any()
        settled = {
            key: evidence
            for key, evidence in self.evidence.items()
            if key in self.live or (evidence.is_kink and not went_beyond)
        }
        probes = with_modes(probes.visiting(surprise.visits, surprise.witnesses))
        examination = self.with_probes(replace(probes, budget=probes.budget.renewed()))
        examine_sites(examination, settled, proven_only=True)
        if surprise.outside is not None:
            _spot_check_hidden_parts(examination)
        return examination


def examine_rows(
    equation: Equation, y0: Tensor, dt: float, span: Span, record: DriftRecord
) -> Examination:
    """Start an examination, without testing any site yet.

    This finds out whether the model couples its batch rows, which trial states to use, and whether
    the model keeps state or draws random numbers.
    """
    budget = budget_for(record, y0, dt, span)
    batch, d = y0.shape
    most_rows = max(batch, 2, int(_SMALL_MEMORY / (record.size.values + d)))
    probes = replace(probes_for(equation, y0, dt, span), budget=budget, most_rows=most_rows)
    probes, coupled = examine_batch(equation, probes, record)
    autonomous = not (record.time.read or record.hidden.opaque)
    model = replace(
        probes.model,
        autonomous=autonomous,
        constant_jumps=record.has_constant_jumps,
        constant_noise=not record.noise.varies,
        noise_bends=record.noise.bends,
    )
    probes = replace(probes, model=model)
    if not equation.guide:  # Otherwise it uses the trial states of another equation, its guide.
        probes = with_trial_states(probes, record)

    # The model may change its own state on only one side of a branch, so observe every side.
    def call_along_branches(t: float, answers: Mapping[Key, bool], model_copy: ModelCopy) -> None:
        with contextlib.suppress(Exception), KeyedMode(answers):
            model_copy.coefficients(t, probes.native(probes.base))

    branch_calls = [
        functools.partial(call_along_branches, *time_and_answers)
        for time_and_answers in zip(record.way_times, record.ways, strict=True)
    ]
    behaviour = observe(probes, branch_calls, record.time.branches and not equation.whole_batch)
    if behaviour.remembers:
        # The calls that compared batch rows changed the model's state, so their result is invalid.
        probes = replace(probes, model=replace(model, fixed_rows=True))
        coupled = False
    return Examination(equation, Trials(equation.raw.drift, record, probes, coupled), behaviour)


def with_trial_states(probes: Probes, record: DriftRecord) -> Probes:
    """Return probes whose trial states come from a pilot solve.

    The pilot solve is skipped if the record shows no jumps, or jumps that are the same everywhere.
    """
    if record.is_continuous or probes.model.is_uniform:
        return with_events(probes)
    return with_events(with_pilot(probes, min(_PILOT_ROWS, probes.most_rows)))


def examine_drift(
    equation: Equation, y0: Tensor, dt: float, span: Span, record: DriftRecord, at_any_cost: bool
) -> Examination:
    """Return a full examination of a recorded model. No site is tested if the model keeps state.

    With ``at_any_cost``, the larger budget for a model with a jump applies from the start.
    """
    examination = examine_rows(equation, y0, dt, span, record)
    if examination.behaviour.remembers:
        return examination
    budget = examination.probes.budget
    if at_any_cost:
        budget.note_jump()
    if record.hidden.python_saw_state and record.hidden.may_jump:
        _record_at_other_states(examination)
    examine_sites(examination, {})
    _spot_check_hidden_parts(examination)
    if examination.live or examination.noise_at:
        budget.note_jump()
    return examination


def examine_sites(
    examination: Examination, settled: Mapping[Key, Evidence], proven_only: bool = False
) -> None:
    """Test the sites that are not ``settled``, and store in ``examination`` which sites are live.

    A site that the trials leave undecided counts as live, unless ``proven_only`` is set.
    """
    record, was_live = examination.record, examination.live
    with examination.probes.model.probing():
        evidence = examination.evidence = cross_switches(examination.trials, settled)
        examination.live, examination.shared = [], []
        for key, site in record.sites.items():
            undecided = not proven_only and may_jump(site, evidence[key], record.time.switches)
            if key in was_live or evidence[key].jumps or undecided:
                noise_jump = _where_noise_jumps(examination, key)
                examination.live.append(key)
                if noise_jump:
                    examination.shared.append(key)
                examination.noise_at = examination.noise_at or noise_jump


def _spot_check_hidden_parts(examination: Examination) -> None:
    """Search the values of the drift and the noise briefly, for jumps that no site reveals."""
    probes, record, coupled = examination.probes, examination.record, examination.trials.coupled
    if examination.behaviour.draws and probes.model.fixed_rows:
        return  # The model's values are random, so they would seem to jump everywhere.
    undecided_branch = len(examination.in_drift) < len(examination.live)
    if (record.hidden.may_jump or undecided_branch) and not examination.proven:
        examination.seen_at, finished = spot_check(probes.model.drift, probes, coupled)
        examination.unchecked = record.hidden.opaque and not finished
    if record.noise.may_jump and examination.noise_at is None:
        noise_probes = replace(probes, budget=probes.budget.renewed())
        examination.noise_at = spot_check(probes.signed_noise, noise_probes, coupled).seen_at


def _record_at_other_states(examination: Examination) -> None:
    """Record the model at scattered states, where it may run code that the start did not reach.

    This is needed if the model converts the state to Python values in a way that cannot be
    followed.
    """
    trials, probes = examination.trials, examination.probes
    for t in probes.times[:2]:
        probes.budget.spend(4, 2 * trials.rows)
        # The states may lie outside the model's domain, where it may raise anything.
        with probes.model.probing(), contextlib.suppress(Exception):
            states = probes.native(trials.scatter())
            add_all_ways(trials.record, trials.drift, examination.equation.time(t), states)


def _where_noise_jumps(examination: Examination, key: Key) -> JumpPoint | None:
    """Return a point of the site's first crossing at which σ jumps, or None if σ does not jump."""
    equation, probes = examination.equation, examination.probes
    if not (examination.record.noise.may_jump and examination.evidence[key].crossings):
        return None
    crossing = examination.evidence[key].crossings[0]
    # A unit is one batch row, or the whole batch if the model couples its rows.
    units = crossing.entries[key][0]  # the indices of the units that crossed this site
    below, above = (
        crossing.by_unit(equation.g(crossing.t, equation.inside(y).clone()))[units]
        for y in (crossing.behind, crossing.y)
    )
    local_noise = torch.maximum(below.abs(), above.abs()).amax(1)
    typical_noise = np.max(probes.length) / 16 / probes.dt**0.5  # The length is 16·σ·√dt.
    jumps = (above - below).abs().amax(1) > 0.01 * (local_noise + typical_noise)
    if jumps.float().mean() > 0.25:
        row = units[jumps][0] if len(crossing.drift) > 1 else 0
        return JumpPoint(crossing.t, to_numpy(crossing.y[row]))
    return None
