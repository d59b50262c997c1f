"""Finding and measuring the jumps of a NumPy model. The entry point is :func:`find_by_trace`.

The drift and the noise are first *traced*: they are run on symbols, which reveals their *switches*,
the comparisons and similar operations at which they may jump. The model is then measured at those
switches. If a function cannot be traced, a quick spot check looks for any jump in its values, and a
numerical search tries to locate its jumps.

All calls of the model go through a ``Probes``, which holds the trial times and states. The calls
count against a ``Budget``, so that the search does not take much longer than the solve. What the
trials cannot decide goes into a ``Watch``, which is checked against the states of the real solve.
"""

from __future__ import annotations

import contextlib
import sys
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

from .._copying import PACKAGES, Behaviour
from .._errors import UntransformableError
from .._model import Model
from .behaviour import observe
from .budget import Allowance, Budget
from .by_value.search import search
from .declared import Declared, read_jumps
from .findings import (
    CURVED,
    OVER_BUDGET,
    UNCHECKED,
    UNPLACED,
    Findings,
    Unmeasured,
    Wanted,
    find_declared,
    impure,
    too_many,
)
from .from_trace import TracedSwitches, trace_switches
from .jump import JumpPoint
from .measure import Jumps, measure
from .modes import with_events, with_modes
from .pilot import with_pilot
from .probes import Probes, trial_times
from .spot_check import spot_check
from .watch import Surprise, Watch

UNTIL_A_JUMP = Allowance(share=0.1, fixed=2e4)
"""The work allowed for trial calls while there is no sign of a jump.

An allowance is a ``share`` of the untreated solve's work, plus a ``fixed`` amount.
"""
WITH_A_JUMP = Allowance(share=2.0, fixed=8e4)
"""The work allowed once the model is known to have a jump or a switch."""
IN_AN_ENSEMBLE = Allowance(share=2.0, fixed=1e6)
"""The work allowed in ``simulate`` and ``expectation``.

The fixed amount takes about as long as compiling their kernel does.
"""

# Estimated costs, in the budget's unit of one small array operation.
_WORK_PER_BATCH = 30.0  # This package's own work around one batch of trial states.
_WORK_PER_CALL = 5.0  # One call of the model.
_WORK_PER_LINE = 0.1  # Each line of Python that the model runs.
_WORK_PER_ENTRY = 0.002  # Each entry of the arrays that the model works on.
_WORK_IF_UNTRACED = 35.0  # A model that cannot be traced usually calls something costly.

_MOST_LINES = 10_000
"""The model's call is interrupted once this many lines have been counted."""
_PILOT_ROWS = 2
"""The number of paths in the pilot solve, a short solve that shows where to put trial states."""


@dataclass(frozen=True)
class Traces:
    """The results of tracing a model.

    Attributes:
        drift: The switches of the drift, or None if the drift could not be traced.
        noise: The switches of the noise, or None if the noise could not be traced.
        span: The time span for which the model was traced.
        most_operations: The limit on the size of each trace.
        constant_noise: Whether the code of the noise reads neither the state nor the time.
    """

    drift: TracedSwitches | None
    noise: TracedSwitches | None
    span: tuple[float, float]
    most_operations: int
    constant_noise: bool

    @classmethod
    def of(
        cls,
        model: Model,
        entries: int,
        span: tuple[float, float],
        most: int,
        noise_ignores_state: bool,
        noise_ignores_time: bool,
    ) -> Traces:
        """Trace the drift and the noise, with at most ``most`` operations each.

        ``entries`` is the number of entries of the matrix σ.
        """
        times = list(trial_times(span)[:12])
        d = model.start.shape[1]
        noise = None
        if noise_ignores_state:
            noise = TracedSwitches(d, uses_time=not noise_ignores_time)
        elif entries < most:
            noise = trace_switches(model.diffusion, d, times, most)
        drift = trace_switches(model.drift, d, times, most)
        return cls(drift, noise, span, most, noise_ignores_state and noise_ignores_time)

    def serve(self, span: tuple[float, float], most: int) -> bool:
        """Return whether these traces can be reused for this span and this limit on operations."""
        return (span, most) == (self.span, self.most_operations) or all(
            switches is not None and switches.for_all_times and switches.operations <= most
            for switches in (self.drift, self.noise)
        )

    @property
    def are_continuous(self) -> bool:
        return all(
            switches is not None and switches.is_continuous for switches in (self.drift, self.noise)
        )

    @property
    def behaviour(self) -> Behaviour:
        """Whether the drift or the noise was seen to keep state or draw random numbers."""
        drift, noise = (
            switches.behaviour if switches else Behaviour() for switches in (self.drift, self.noise)
        )
        return drift.joined(noise)

    @property
    def fix_everything(self) -> bool:
        """Whether the measurements would be the same for any initial state and time span.

        That holds for a scalar model that ignores the time, if the traces give all its thresholds.
        """
        return all(
            switches is not None
            and switches.d == 1
            and not (switches.incomplete or switches.curves or switches.uses_time)
            for switches in (self.drift, self.noise)
        )


def find_by_trace(
    probes: Probes, traces: Traces, wanted: Wanted, ensemble: bool, surprise: Surprise | None = None
) -> Findings:
    """Find and measure the jumps of a NumPy model.

    Args:
        wanted: The jumps that the user declared, and the limits on what is worth measuring.
        ensemble: Whether the caller is ``simulate`` or ``expectation``, which allow more work.
        surprise: What an earlier solve showed that the first trials had missed. If it is given, the
            trial states are drawn around that solve's states.
    """
    if traces.are_continuous and not wanted.declared:
        return Findings.nothing(with_events(probes))
    drift = traces.drift
    model = replace(
        probes.model,
        constant_jumps=drift is not None and drift.constant_jumps,
        constant_noise=traces.constant_noise,
    )
    unlimited = wanted.at_any_cost and not wanted.declared
    budget = Budget() if unlimited else _budget(probes, drift, ensemble)
    probes = replace(probes, model=model, budget=budget)
    # `with_events` adds the states to which resets lead. Both it and `with_modes` mark the *modes*,
    # the coordinates that only events change.
    if surprise is not None:
        probes = with_modes(probes.visiting(surprise.visits, surprise.witnesses))
    elif model.is_uniform or traces.fix_everything:
        probes = with_events(probes)  # Any trial state will do, so no pilot solve is needed.
    else:
        probes = with_events(with_pilot(probes, _PILOT_ROWS))
    return _Finder(probes, traces, wanted).find()


def quick_check(probes: Probes) -> JumpPoint | None:
    """Return a point at which the drift jumps, if a few calls find one. Nothing is traced."""
    probes = replace(probes, budget=_budget(probes, drift=None, ensemble=False))
    return spot_check(probes.model.drift, probes).seen_at


@dataclass
class _Finder:
    """One run of the search for a model's jumps.

    ``noise_at`` is set to a point at which the noise jumps, if the spot check finds one.
    """

    probes: Probes
    traces: Traces
    wanted: Wanted
    noise_at: JumpPoint | None = None

    def find(self) -> Findings:
        probes = self.probes
        drift, noise = self.traces.drift, self.traces.noise
        if probes.budget.calls_left(1) < 8 and drift is None and not self.wanted.declared:
            return replace(Findings.nothing(probes), unmeasured=UNCHECKED)
        behaviour = self.traces.behaviour.joined(observe(probes))
        if not behaviour.is_pure:  # The model keeps state or draws random numbers.
            unmeasured = impure(behaviour)
            if self.wanted.declared:
                raise UntransformableError(
                    f"The jumps cannot be measured, as {unmeasured.reason}. {unmeasured.remedy}"
                )
            return replace(Findings.nothing(probes), unmeasured=unmeasured, behaviour=behaviour)
        noise_needs_check = noise is None or noise.incomplete or noise.curved
        if noise_needs_check:
            self.noise_at = spot_check(probes.signed_noise, self._with_new_budget()).seen_at
        if self.wanted.declared:
            findings = find_declared(self.wanted.declared, probes, self._discover)
        else:
            findings = self._find_undeclared()
        watch = replace(findings.watch, modes=findings.measured.on_modes)
        if noise_needs_check or drift is None or drift.incomplete:
            # Without a complete trace, the model was tested only in a finite region. The watch
            # notices if the solve leaves that region.
            watch = replace(watch, region=probes.region())
        return replace(findings, noise_at=self.noise_at, behaviour=behaviour, watch=watch)

    def _with_new_budget(self) -> Probes:
        return replace(self.probes, budget=self.probes.budget.renewed())

    def _switches(self) -> TracedSwitches | None:
        """Return the switches of the drift and the noise, or None if a search must find them."""
        drift, noise = self.traces.drift, self.traces.noise
        if drift is None or drift.incomplete:
            return None
        if noise is None or noise.incomplete:
            return None if self.noise_at else drift
        return drift.joined(noise, with_curved=self.noise_at is not None)

    def _discover(self, known: Jumps | None = None) -> Jumps:
        """Measure the traced switches or, if those are incomplete, search the model's values.

        The search skips the ``known`` jumps.
        """
        probes = self.probes if known is None else known.probes
        most = self.wanted.most_planes
        if (switches := self._switches()) is not None:
            with_curved = self.wanted.curved or self.noise_at is not None
            return measure(switches.declarations(probes, with_curved), probes, most=most)
        noise = self.traces.noise
        noise_may_jump = self.noise_at is not None or not (noise is None or noise.is_continuous)
        return search(probes, known, noise=noise_may_jump, most=most)

    def _find_undeclared(self) -> Findings:
        """Find the jumps of a model for which the user has declared none."""
        probes, drift = self.probes, self.traces.drift
        switches = self._switches()
        obstacle = None
        if drift is not None and not self.wanted.at_any_cost:
            obstacle = self._why_not_measure(drift)

        # If the drift's switches will not be measured, check whether the drift jumps at all.
        seen_at = probes.witnesses[0] if probes.witnesses else None
        finished = True
        if seen_at is None and (switches is None or obstacle):
            seen_at, finished = spot_check(probes.model.drift, probes)
        if seen_at or self.noise_at or switches is not None:
            probes.budget.note_jump()
        # If the only obstacle is a curved surface and no jump was seen, the flat switches are still
        # measured.
        if obstacle and (seen_at or obstacle is not CURVED):
            return self._noise_findings(obstacle if seen_at else None, seen_at)

        measured = probes.budget.attempt(self._discover)
        if measured is None:
            return self._findings_over_budget(switches is not None, seen_at, finished)
        if len(measured.surfaces) > self.wanted.most_planes:
            first = measured.surfaces[0]
            reason = too_many(f"more than {self.wanted.most_planes}")
            return self._noise_findings(reason, JumpPoint(first.t, first.point[0]))
        if seen_at and measured.is_empty and not measured.untreated:
            return Findings(measured, UNPLACED, seen_at)
        undecided = self._all_switches() if obstacle else measured.undecided()
        return Findings(measured, watch=Watch(switches=undecided))

    def _findings_over_budget(
        self, is_traced: bool, seen_at: JumpPoint | None, finished: bool
    ) -> Findings:
        """Return the findings for a drift whose measurement ran out of budget.

        ``seen_at`` and ``finished`` are the result of the spot check, if one was made.
        """
        if is_traced and seen_at is None:
            seen_at, finished = spot_check(self.probes.model.drift, self._with_new_budget())
        if seen_at or (is_traced and not finished):
            return self._noise_findings(OVER_BUDGET, seen_at)
        return self._noise_findings(None if finished else UNCHECKED, seen_at)

    def _why_not_measure(self, drift: TracedSwitches) -> Unmeasured | None:
        """Return why the drift's switches are not worth measuring, or None if they are."""
        if drift.switches_in_large_arrays:
            return Unmeasured("it has a great many switches")
        if drift.incomplete:
            return None
        # Twice the wanted number is allowed, because code often tests the same plane twice, and the
        # drift is continuous at some switches.
        count = drift.plane_count + drift.curved_count
        if count > 2 * self.wanted.most_planes:
            return too_many(count)
        return CURVED if drift.curved and not self.wanted.curved else None

    def _all_switches(self) -> Declared | None:
        """Return all the switches of the drift, or None if it has none or some are unknown."""
        drift, probes = self.traces.drift, self.probes
        if drift is None or drift.incomplete or drift.is_continuous:
            return None
        return read_jumps(drift.declarations(probes, with_curved=True), probes)

    def _noise_findings(self, why: Unmeasured | None, seen_at: JumpPoint | None) -> Findings:
        """Return findings in which only the jumps of the noise are measured.

        ``why`` says why the drift was not measured. It is None if the drift was not seen to jump,
        and the drift's switches are then checked during the solve.
        """
        probes = self._with_new_budget()
        noise = self.traces.noise
        places = [] if noise is None or noise.incomplete else noise.declarations(probes, False)
        measured = probes.budget.attempt(lambda: measure(places, probes)) or measure([], probes)
        watch = Watch(switches=None if why else self._all_switches())
        return Findings(measured.only_noise(), why, seen_at, watch=watch)


def _budget(probes: Probes, drift: TracedSwitches | None, ensemble: bool) -> Budget:
    """Return the budget for trial calls, from estimates of the work of a call and of the solve."""
    lines = _count_lines_run(probes)
    if lines == _MOST_LINES:
        # The call was interrupted, so its cost is unknown. At this price, the fixed part of an
        # allowance pays for at most one call, and only its share of the solve's work matters.
        call_work = IN_AN_ENSEMBLE.fixed
    else:
        array_work = _WORK_IF_UNTRACED if drift is None else _WORK_PER_ENTRY * drift.skipped_values
        call_work = _WORK_PER_CALL + _WORK_PER_LINE * lines + array_work
    call_work += _WORK_PER_ENTRY * probes.starts.shape[1] ** 2
    solve_work = (_WORK_PER_CALL + call_work) * (probes.span[1] - probes.span[0]) / probes.dt
    limit_with_jump = (IN_AN_ENSEMBLE if ensemble else WITH_A_JUMP).of(solve_work)
    has_switches = drift is not None and not (drift.incomplete or drift.is_continuous)
    limit = limit_with_jump if has_switches or ensemble else UNTIL_A_JUMP.of(solve_work)
    # A NumPy model takes one state at a time, so each row of a batch costs a whole call.
    return Budget(
        per_call=_WORK_PER_BATCH, per_row=call_work, limit=limit, limit_with_jump=limit_with_jump
    )


class _LineLimitReachedError(BaseException):
    """Interrupts the model's call. An ``except Exception`` in the model does not catch it."""


def _count_lines_run(probes: Probes) -> float:
    """Return roughly how many lines of Python one call of the model runs, up to a limit.

    The count reveals a model that is slow because of a long loop. Lines of this package are not
    counted.
    """
    lines = 0

    def count(frame: FrameType, event: str, argument: object) -> Any:
        nonlocal lines
        if frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES:
            return None
        if (lines := lines + 1) >= _MOST_LINES:
            raise _LineLimitReachedError
        return count

    model_copy = probes.model.copy()
    previous_tracer = sys.gettrace()
    with probes.model.probing(), contextlib.suppress(Exception, _LineLimitReachedError):
        sys.settrace(count)
        try:
            model_copy.coefficients(probes.times[0], probes.base.copy())
        finally:
            sys.settrace(previous_tracer)
    return lines
