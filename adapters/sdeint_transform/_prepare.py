"""Finds the jumps of an sdeint model, builds their treatment, and caches both between calls.

A *treatment* is the way in which a solve deals with the jumps: a change of variables that removes
them (the transform), or a step that averages them over a Brownian bridge (the bridge).
:func:`prepare` builds one in three stages:

1. It *traces* f and G, which means running them on symbols. The traces list the *switches*: the
   comparisons, signs and similar operations at which the model may jump.
2. It measures the jump at each switch, by calling a copy of the model at trial states. A
   ``Probes`` object holds the model together with these trial states.
3. It lets the core package, ``sde_transform_plugin``, choose and build the treatment. Then it
   generates fast Python code for one step.

Users of sdeint often solve one model many times, with one call for each path. So the results are
cached under the model's *fingerprint*, which covers its code and all the values that the code can
reach.

The trial states can miss a jump. After a solve, :func:`revise` therefore checks the states that the
solve visited, and builds a second treatment if they reveal one.
"""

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

_MAX_OLDER_TREATMENTS = 8
"""The number of treatments that are cached for one model, in addition to the newest."""
_MAX_NOISE_ENTRIES_PER_BATCH = 2**20
"""A batch of trial states is kept so small that its values of G have at most this many entries."""


@dataclass(frozen=True)
class Job:
    """The settings of one solve that affect its treatment.

    Attributes:
        dt: The step size.
        span: The start and end times.
        jumps: The user's ``jumps`` argument.
        request: The user's ``treatment`` and ``kappa`` arguments, and a description of the solver.
    """

    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    request: Request

    @property
    def steps(self) -> int:
        return round((self.span[1] - self.span[0]) / self.dt)

    @property
    def max_trace_operations(self) -> int:
        """The number of operations at which tracing the model is given up.

        The limit normally grows with the number of steps, so that tracing does not dominate a
        short solve. It is high if the user has named a treatment or if the solve is compiled.
        """
        if self.request.treatment != "auto" or self.request.solver.compiled:
            return 10**6
        return 4000 + 20 * self.steps


class WholeStep(NamedTuple):
    """A time step that this package computes completely, instead of leaving it to sdeint.

    The bridge, walls, events, stops and jumps of the noise need such a step, because they depend
    on the step's Brownian increment, which sdeint does not pass to f and G.

    Attributes:
        scheme: The core's implementation of the step, on arrays.
        code: The same step as generated Python code, or None if no code could be generated.
        warning: The warning that a solve with this step should give, or an empty string.
    """

    scheme: Scheme
    code: StepCode | None
    warning: str


class _CachedStep(NamedTuple):
    """A whole step, and the user's event and stop objects for which its scheme was built.

    ``Same`` wraps each object so that it is compared by identity.
    """

    step: WholeStep
    events_and_stops: list[Same]


@dataclass(frozen=True)
class Prepared:
    """A treated model, together with the code that computes its steps.

    Attributes:
        treated: The model's jumps and their treatment.
        code: Generated Python code for the transformed drift and noise. It is None if there is
            no such code, as for a large system or for a solve that takes whole steps.
        whole_steps: The cache of :meth:`whole_step`. Its key is ``Interruptions.slots``, which
            says how often each event may fire within one step. A solve is repeated with more
            slots if an event needs them, so one treatment can have several whole steps.
    """

    treated: Treated
    code: StepCode | None = None
    whole_steps: dict[object, _CachedStep] = field(default_factory=dict)

    def whole_step(self, equation: Equation, interruptions: Interruptions) -> WholeStep:
        """Return the whole step for the given events and stops, reusing cached work.

        The generated code and the warning can be reused for any events and stops with the same
        fingerprint. A scheme holds references to the user's event and stop objects, so it is
        reused only if these are the identical objects.
        """
        treated = self.treated
        cached = self.whole_steps.get(interruptions.slots)
        events_and_stops = [Same(item) for item in (*interruptions.events, *interruptions.stops)]
        if cached is not None and cached.events_and_stops == events_and_stops:
            scheme = with_model(cached.step.scheme, treated.probes.model)
            return cached.step._replace(scheme=scheme)

        builder = EffectBuilder(treated, interruptions)
        dt = treated.probes.dt
        with equation.preserve_state():
            if cached is None:
                builder.check_behaviour(treated.findings.behaviour)
                scheme = Scheme.of(treated, builder.effects(dt))
                warning = " ".join(builder.warnings(dt))
                step = WholeStep(scheme, StepCode.of(equation, treated, scheme), warning)
            else:
                step = cached.step._replace(scheme=Scheme.of(treated, builder.effects(dt)))
        self.whole_steps[interruptions.slots] = _CachedStep(step, events_and_stops)
        return step

    def for_model(self, model: Model) -> Prepared:
        """Return a copy of this cached treatment that calls the functions of ``model``.

        The model must have the same fingerprint as the model that was treated. What the traces
        showed about constant jumps and constant noise therefore holds for it too.
        """
        cached_model = self.treated.probes.model
        model = replace(
            model,
            constant_jumps=cached_model.constant_jumps,
            constant_noise=cached_model.constant_noise,
        )
        return replace(self, treated=with_model(self.treated, model))


@dataclass
class CacheEntry:
    """The cached results for one model, which stay valid while its fingerprint is unchanged.

    Attributes:
        traces: The switches of f and G. They follow from the code, so they hold for any y0.
        treatments: The treatments built so far, oldest first, keyed by :func:`_treatment_key`.
    """

    traces: Traces | None = None
    treatments: dict[Hashable, Prepared] = field(default_factory=dict)

    def is_known_continuous(self, job: Job) -> bool:
        """Return whether the cached traces, if any, already show that the model has no jumps."""
        traces = self.traces
        if traces is None:
            return False
        return traces.serve(job.span, job.max_trace_operations) and traces.are_continuous

    def traces_of(self, equation: Equation, job: Job) -> Traces:
        """Return the traces of f and G, tracing them unless the cached traces suit this job."""
        traces = self.traces
        if traces is not None and traces.serve(job.span, job.max_trace_operations):
            return traces
        noise_functions = equation.functions[1:]
        noise_ignores_state = all(map(ignores_state, noise_functions))
        noise_ignores_time = all(map(ignores_time, noise_functions))
        with equation.preserve_state():
            traces = self.traces = Traces.of(
                replace(equation, walls=None).model(),
                equation.noise_entries,
                job.span,
                job.max_trace_operations,
                noise_ignores_state,
                noise_ignores_time,
            )
        return traces


_cache: Cache[CacheEntry] = Cache()


def cache_entry_for(f: object, G: object, y0: np.ndarray, *declarations: object) -> CacheEntry:
    """Return the cache entry of a model. The entry is empty if the model is new or has changed.

    ``declarations`` are the user's ``jumps`` argument and any events and stops. They are part of
    the fingerprint, as is the shape of ``y0``.
    """
    if not callable(G) and np.iterable(G):
        G = tuple(G)
    return _cache.of(Fingerprint(f, G, y0.shape, declarations).key, CacheEntry())


def prepare(equation: Equation, job: Job, cache_entry: CacheEntry) -> Prepared:
    """Return the treatment of ``equation`` for ``job``, from the cache if possible.

    The cache only saves time: the result does not depend on what was solved before.
    """
    traces = None if is_off(job.jumps) else cache_entry.traces_of(equation, job)
    key = _treatment_key(equation, job, traces)
    cached = cache_entry.treatments.get(key)
    if cached is not None:
        return cached.for_model(equation.model())
    prepared = _prepared(equation, job, traces, None)
    older = list(cache_entry.treatments.items())[-_MAX_OLDER_TREATMENTS:]
    cache_entry.treatments = dict(older) | {key: prepared}
    return prepared


def _treatment_key(equation: Equation, job: Job, traces: Traces | None) -> Hashable:
    """Return everything, apart from the model's fingerprint, on which a treatment depends."""
    walls = None if equation.walls is None else (*equation.walls.low, *equation.walls.high)
    # Step sizes that differ only by rounding share a treatment.
    rounded_dt = float(f"{job.dt:.11g}")
    key = (rounded_dt, job.steps, job.request, walls, equation.stratonovich, equation.scalar_f)

    # Jumps are measured at trial states, which depend on the start and the span. The key can omit
    # the start and the span only if the traces alone determine the place and size of every jump.
    has_declarations = declares_any(job.jumps) or bool(equation.interruptions)
    if not has_declarations and traces is not None and traces.fix_everything:
        return key
    return key, job.span, equation.starts.tobytes()


def revise(
    equation: Equation, job: Job, cache_entry: CacheEntry, first: Treated, visits: Visits
) -> Prepared | None:
    """Check the states of a finished solve for a jump that the trial states missed.

    Args:
        first: The treatment that the solve used.
        visits: A sample of the times and states that the solve visited.

    Returns:
        A treatment that also covers the missed jump, with which the caller should solve again.
        None if no jump was missed, or if the new treatment covers no more jumps than the first.
    """
    with equation.preserve_state():
        surprise = first.findings.watch.check(visits.finite(), first.probes)
        if not surprise:
            return None
        second = _prepared(equation, job, cache_entry.traces_of(equation, job), surprise)
        must_solve_again = second.treated.treats_more_than(first)
    message = second.treated.warning()
    if message and message != first.warning():
        warn(message)
    return second if must_solve_again else None


def _prepared(
    equation: Equation, job: Job, traces: Traces | None, surprise: Surprise | None
) -> Prepared:
    """Find the jumps and build their treatment, without using the cache.

    Args:
        traces: The traces of f and G, or None if the user has turned treatment off by ``jumps=[]``.
        surprise: The evidence of a missed jump from an earlier solve, if there is any. The trial
            states are then taken from that solve.
    """
    request = job.request
    compiled = request.solver.compiled
    with equation.preserve_state():
        probes = Probes.around(equation.model(), job.dt, job.span)
        max_rows = max(1, _MAX_NOISE_ENTRIES_PER_BATCH // equation.noise_entries)
        probes = replace(probes, most_rows=max_rows)
        if traces is None:
            treated = leave_alone(with_events(probes), request)
        else:
            findings = find_by_trace(probes, traces, request.wanted(job.jumps), compiled, surprise)
            treated = treat(findings, request)
        # A compiled solve needs no Python code. Whole steps get theirs in Prepared.whole_step.
        if compiled or treated.needs_whole_steps:
            return Prepared(treated)
        return Prepared(treated, StepCode.of(equation, treated))


def behaviour_of(
    equation: Equation, job: Job, cache_entry: CacheEntry, treated: Treated
) -> Behaviour:
    """Return whether the model keeps state between calls, and whether it draws random numbers.

    This combines what trial calls of the model show with what its traces show.
    """
    observed = treated.findings.behaviour or observe(treated.probes)
    return observed.joined(cache_entry.traces_of(equation, job).behaviour)


def writes_into_state(equation: Equation, treated: Treated) -> bool:
    """Return whether f or G modifies its argument y in place, at any of a few trial states."""
    with equation.preserve_state():
        t0 = np.float64(equation.t0)
        return writes_state(lambda states: equation.coefficients(states[0], t0), treated.probes)


def warn_if_complex_drift_jumps(f: Coefficient, y0: np.ndarray, job: Job) -> None:
    """Warn if a quick check finds a jump in the drift of a complex equation.

    sdeint solves complex equations, but this package treats only real ones. The check writes the
    drift as a real system of twice the size: the real parts, followed by the imaginary parts.
    """
    d = y0.size
    t0, t1 = job.span
    copy_of_f = Copier().function(f)

    def real_drift(y: np.ndarray, t: float) -> np.ndarray:
        z = y[:d] + 1j * y[d:]
        value = np.ravel(copy_of_f(z if y0.ndim else z[0], t))
        return np.concatenate([value.real, value.imag])

    start = np.concatenate([y0.real.ravel(), y0.imag.ravel()]).astype(float)
    # This artificial noise only sets how far the trial states spread. Over the whole span, it
    # moves a path by about the size of the start, or by 1 if the start is 0.
    noise = np.full((2 * d, 1), abs(start).max() or 1.0) / math.sqrt(t1 - t0)
    equation = Equation(
        f=real_drift,
        G=lambda y, t: noise,
        starts=start[None],
        t0=t0,
        dtype=start.dtype,
        channels=1,
        scalar_f=False,
        scalar_G=False,
        stratonovich=False,
    )
    with equation.preserve_state():
        jump_point = quick_check(Probes.around(equation.model(), job.dt, job.span))
    if jump_point:
        warn(
            "The drift jumps, but a complex equation is not treated. Write it as a system for its "
            "real and imaginary parts, or pass jumps=[] to solve it as it is without this warning."
        )
