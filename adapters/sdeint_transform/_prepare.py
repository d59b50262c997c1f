"""From sdeint's f and G to their treatment, and what may be remembered of that between calls."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sde_transform_plugin._interface import (
    Behaviour,
    Cache,
    Copier,
    EffectBuilder,
    Fingerprint,
    Interruptions,
    JumpsArgument,
    Model,
    Probes,
    Request,
    Same,
    Scheme,
    Surprise,
    Traces,
    Treated,
    Visits,
    declares_any,
    find_by_trace,
    is_off,
    leave_alone,
    observe,
    quick_check,
    treat,
    warn,
    with_events,
    with_model,
    writes_state,
)

from ._calls import ignores_state, ignores_time
from ._model import Coefficient, Equation
from ._steps import StepCode

_MOST_REMEMBERED = 8


@dataclass(frozen=True)
class Job:
    """How an equation is to be solved."""

    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    request: Request

    @property
    def steps(self) -> int:
        return round((self.span[1] - self.span[0]) / self.dt)

    @property
    def most_operations(self) -> int:
        """The size of the largest trace that is worth making."""
        if self.request.treatment != "auto" or self.request.solver.compiled:
            return 10**6
        return 4000 + 20 * self.steps


class WholeStep(NamedTuple):
    """A step that sees its noise, its written-out ``code`` if it has any, and a warning about
    it."""

    scheme: Scheme
    code: StepCode | None
    advice: str


@dataclass(frozen=True)
class Prepared:
    """A treatment, with its step written out as ``code`` if that is faster.

    Attributes:
        whole_steps: If the step sees its noise, one for each number of slots that its events have
            had; with the user's own objects, which its scheme holds.
    """

    treated: Treated
    code: StepCode | None = None
    whole_steps: dict[object, tuple[WholeStep, list[Same]]] = field(default_factory=dict)

    def whole_step(self, equation: Equation, interruptions: Interruptions) -> WholeStep:
        """The code serves any functions with the same values, but a scheme only the same
        objects."""
        treated, (known, owners) = (
            self.treated,
            self.whole_steps.get(interruptions.slots, (None, [])),
        )
        objects = list(map(Same, (*interruptions.events, *interruptions.stops)))
        if known is not None and objects == owners:
            return known._replace(scheme=with_model(known.scheme, treated.probes.model))
        builder, dt = EffectBuilder(treated, interruptions), treated.probes.dt
        with equation.preserve_state():
            if known is None:
                builder.check_behaviour(treated.findings.behaviour)
            scheme = Scheme.of(treated, builder.effects(dt))
            if known is None:
                advice = " ".join(builder.warnings(dt))
                known = WholeStep(scheme, StepCode.of(equation, treated, scheme), advice)
        self.whole_steps[interruptions.slots] = known._replace(scheme=scheme), objects
        return self.whole_steps[interruptions.slots][0]

    def for_model(self, model: Model) -> Prepared:
        """The same for other functions that have the same code and values."""
        own = self.treated.probes.model
        model = replace(model, constant_jumps=own.constant_jumps, constant_noise=own.constant_noise)
        return replace(self, treated=with_model(self.treated, model))


@dataclass
class Known:
    """What is known of some functions, for as long as no value that they can reach changes.

    Attributes:
        traces: These are facts, which hold for any start.
        prepared: By all that each treatment depends on. That includes the start and the span,
            unless the traces fix every place and size.
    """

    traces: Traces | None = None
    prepared: dict[Hashable, Prepared] = field(default_factory=dict)

    def is_continuous(self, job: Job) -> bool:
        traces = self.traces
        return bool(
            traces and traces.serve(job.span, job.most_operations) and traces.are_continuous
        )

    def traces_of(self, equation: Equation, job: Job) -> Traces:
        traces, most = self.traces, job.most_operations
        if traces is None or not traces.serve(job.span, most):
            noises, entries = equation.functions[1:], len(equation.y0) * equation.channels
            with equation.preserve_state():
                traces = self.traces = Traces.of(
                    replace(equation, walls=None).model(), entries, job.span, most,
                    all(map(ignores_state, noises)), all(map(ignores_time, noises)),
                )  # fmt: skip
        return traces


_cache: Cache[Known] = Cache()


def known_of(f: object, G: object, y0: np.ndarray, *declared: object) -> Known:
    """``declared`` are the jumps, and any events and stops."""
    columns = G if callable(G) else tuple(G) if np.iterable(G) else G
    return _cache.of(Fingerprint(f, columns, y0.shape, declared).key, Known())


def prepare(equation: Equation, job: Job, known: Known) -> Prepared:
    """The treatment that the ``job`` calls for. It is the same whatever was solved before."""
    walls = equation.walls and (*equation.walls.low, *equation.walls.high)
    step = float(f"{job.dt:.11g}"), job.steps
    key: Hashable = step, job.request, walls, equation.stratonovich, equation.scalar_f
    traces = None if is_off(job.jumps) else known.traces_of(equation, job)
    declared = declares_any(job.jumps) or equation.interruptions
    if declared or not (traces and traces.fix_everything):
        key = key, job.span, equation.starts.tobytes()
    if (prepared := known.prepared.get(key)) is not None:
        return prepared.for_model(equation.model())
    prepared = _prepared(equation, job, traces, None)
    known.prepared = dict([*known.prepared.items()][-_MOST_REMEMBERED:]) | {key: prepared}
    return prepared


def revise(
    equation: Equation, job: Job, known: Known, first: Treated, visits: Visits
) -> Prepared | None:
    """Check a solve's own states. If they show a jump that was missed, a treatment for it too."""
    with equation.preserve_state():
        if not (surprise := first.findings.watch.check(visits.finite(), first.probes)):
            return None
        second = _prepared(equation, job, known.traces_of(equation, job), surprise)
        repeats = second.treated.treats_more_than(first)
    if (message := second.treated.warning()) and message != first.warning():
        warn(message)
    return second if repeats else None


def _prepared(
    equation: Equation, job: Job, traces: Traces | None, surprise: Surprise | None
) -> Prepared:
    request, compiled = job.request, job.request.solver.compiled
    with equation.preserve_state():
        probes = Probes.around(equation.model(), job.dt, job.span)
        probes = replace(probes, most_rows=max(1, 2**20 // (len(equation.y0) * equation.channels)))
        if traces is None:
            treated = leave_alone(with_events(probes), request)
        else:
            findings = find_by_trace(probes, traces, request.wanted(job.jumps), compiled, surprise)
            treated = treat(findings, request)
        return Prepared(
            treated, None if compiled or treated.sees_noise else StepCode.of(equation, treated)
        )


def behaviour_of(equation: Equation, job: Job, known: Known, treated: Treated) -> Behaviour:
    """Whether the model keeps state or draws random numbers, by its calls and by its trace."""
    behaviour = treated.findings.behaviour or observe(treated.probes)
    return behaviour.joined(known.traces_of(equation, job).behaviour)


def writes_into_state(equation: Equation, treated: Treated) -> bool:
    with equation.preserve_state():
        t0 = np.float64(equation.t0)
        return writes_state(lambda y: equation.coefficients(y[0], t0), treated.probes)


def check_complex(f: Coefficient, y0: np.ndarray, job: Job) -> None:
    """Warn if a complex drift is seen to jump, as a function of the real and imaginary parts."""
    d, f, span = y0.size, Copier().function(f), job.span

    def parts(y: np.ndarray, t: float) -> np.ndarray:
        z = y[:d] + 1j * y[d:]
        value = np.ravel(f(z if y0.ndim else z[0], t))
        return np.concatenate([value.real, value.imag])

    start = np.concatenate([y0.real.ravel(), y0.imag.ravel()]).astype(float)
    noise = np.full((2 * d, 1), abs(start).max() or 1.0) / math.sqrt(span[1] - span[0])
    equation = Equation(
        parts, lambda y, t: noise, start[None], span[0], start.dtype, 1, False, False, False
    )
    with equation.preserve_state():
        seen_at = quick_check(Probes.around(equation.model(), job.dt, span))
    if seen_at:
        warn(
            "The drift jumps, but a complex equation is not treated. Write it as a system for its "
            "real and imaginary parts, or pass jumps=[] to solve it as it is without this warning."
        )
