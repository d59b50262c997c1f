"""Prepare a model for ``simulate`` and ``expectation``, and choose how to run it.

An adapter hands over a *treated* model: one whose jumps have been found, and for which a treatment
such as a change of variables has been chosen. :class:`EnsembleModel` builds *schemes* from it,
which take one time step, and picks the fastest back end for a *program*: the array code that
uses those schemes to step a batch of paths and to save their outputs.

Where possible the program is *traced*: it is run on symbols, which records a *tape* of scalar
operations that can be compiled. That requires a *pure* model, which neither keeps state between
calls nor draws random numbers. *Trained* values are those that require a gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from .._arrays import is_tensor
from .._copying import Behaviour
from .._errors import warn
from .._events import Interruptions
from .._find.behaviour import observe
from .._find.findings import Findings, impure
from .._find.probes import Visits
from .._find.spot_check import spot_check
from .._kernel import compiler
from .._kernel.elementary import AS_COMPILED
from .._kernel.kernel import Kernel
from .._model import Model
from .._policy.request import Request
from .._policy.table import TURNED_OFF
from .._trace.tape import IN_NUMPY, Tape
from .._treat.apply import noise_sentence, treat
from .._treat.effects.interruptions import EffectBuilder, with_enough_slots
from .._treat.effects.step import Effect
from .._treat.scheme import Scheme
from .._treat.treated import Treated
from .._types import Array
from .backends import ArrayBackend, Backend, KernelBackend
from .copies import Copying, MemoryFoundError
from .programs import Program
from .tracing import Host, Traced, Trial, check_trace, trace

WRITES_STATE = (
    "The model writes into its argument y, which moves the solution in the host's own solvers but "
    "cannot in an ensemble kernel. Drop that write. If it is a reset, pass events=[Event(at, "
    "reset)]. If it keeps the path within bounds, pass reflect=(low, high), or stop= to end paths "
    "there. Clipping a copy of y would remove the wall."
)

Result = TypeVar("Result")
Run = Callable[["EnsembleModel"], tuple[Result, Callable[[], Visits]]]
"""A whole solve. It returns its result, and a function that samples the states that it visited."""

MOST_INSTRUCTIONS = 200_000
"""A larger kernel is not compiled, since that would take more than about ten seconds."""

# A rough cost model that decides whether compiling is faster than NumPy. NS means nanoseconds.
_COMPILE_BASE_NS = 2e7
"""The fixed time of a compilation."""
_COMPILE_INSTRUCTION_NS = 5e4
"""The further time of a compilation for each instruction of the kernel."""
_NUMPY_CALL_NS = 1.5e3
"""The overhead of one call of NumPy."""
_NUMPY_ELEMENT_NS = 1.0
"""NumPy's time for one operation on one array element."""
_OPERATIONS_PER_DRAW = 60
_EXTRA_CALLS_PER_STEP = 10


@dataclass
class EnsembleModel:
    """Builds the schemes and back ends for one treated model.

    Attributes:
        request: The treatment that the user asked for, and a description of the solver.
        host: The operations that differ between NumPy and torch.
        cost: The estimated nanoseconds for one step of one path without compilation.
        matched_to: Returns the treatment adapted to another step size.
        behaviour: Whether the model keeps state or draws random numbers.
        interruptions: The user's events and stops.
        revised: Checks a sample of the solve's states for jumps that were overlooked beforehand. It
            returns a new model to solve again with, or None. The attribute is None if no check is
            needed.
        builder: Builds the *effects* that act within a step: events, stops and reflecting walls.
    """

    treated: Treated
    request: Request
    host: Host
    cost: float
    matched_to: Callable[[float], Treated]
    behaviour: Behaviour
    interruptions: Interruptions
    revised: Callable[[Visits], EnsembleModel | None] | None = None
    builder: EffectBuilder = field(init=False)
    _was_slow: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        probes = self.treated.probes
        self.builder = EffectBuilder(self.treated, self.interruptions)
        self.builder.check_behaviour(self.behaviour)
        unexamined = probes.model.stratonovich and self.treated.choice == TURNED_OFF
        if unexamined and (seen_at := spot_check(probes.signed_noise, probes).seen_at):
            warn(noise_sentence(str(seen_at), "jumps=[] turns that off", probes.model))
        if self.behaviour.is_pure:
            return
        self._copying().check_repeatable()
        if self.behaviour.remembers and self.behaviour.draws:
            # Randomness can look like memory. Copies with a fixed seed tell the two apart.
            seeded = replace(probes.model, copy=lambda: probes.model.copy((0,)))
            self.behaviour = observe(replace(probes, model=seeded))._replace(draws=True)
        if self.behaviour.remembers and self.host.differentiates:
            raise ValueError(
                "grad=True solves stretches of a path again, which cannot be done for a model that "
                "keeps state between calls. Make the memory a coordinate of the state, or use "
                "sdeint."
            )

    def solve(self, run: Run[Result], weighted: bool = False) -> Result:
        """Call ``run`` on this model, and return its result.

        If the solve reveals an overlooked jump, or that the model keeps state, it is repeated once
        with a corrected model. ``weighted`` is true for ``expectation``, which weights paths by
        their survival probability and chooses its own steps, so warnings about the step do not
        apply.
        """
        if not weighted and (message := " ".join(self.builder.warnings(self.treated.probes.dt))):
            warn(message)
        try:
            result, sample = self._with_enough_slots(run)
        except MemoryFoundError:
            return self._as_stateful()._with_enough_slots(run)[0]
        revised = None if self.revised is None else self.revised(sample())
        return revised._with_enough_slots(run)[0] if revised else result

    def _with_enough_slots(self, run: Run[Result]) -> tuple[Result, Callable[[], Visits]]:
        """Call ``run``, and repeat it with more *slots* if a step has too many events.

        An event's number of slots is how often it can fire for one path in one step.
        """

        def attempt(interruptions: Interruptions) -> tuple[Result, Callable[[], Visits]]:
            self.builder = self.builder.with_slots(interruptions)
            return run(self)

        return with_enough_slots(self.interruptions, attempt)

    def _as_stateful(self) -> EnsembleModel:
        """Return this model, treated as one that keeps state between calls."""
        treated = self.treated
        behaviour = Behaviour(remembers=True)
        if treated.choice != TURNED_OFF:
            model = treated.drift.unsmoothed or treated.probes.model
            no_findings = Findings.nothing(replace(treated.probes, model=model))
            treated = treat(replace(no_findings, unmeasured=impure(behaviour)), self.request)
            warn(treated.warning())
        self.host.batches_copies = False
        return replace(self, treated=treated, matched_to=treated.matched_to, behaviour=behaviour)

    def _copying(self) -> Copying:
        per_path = not (self.behaviour.is_pure or self.host.batches_copies)
        return Copying(self.treated.probes, self.behaviour, per_path, self.host.checking_calls)

    def scheme(self, dt: float, method: str | None, effects: Sequence[Effect]) -> Scheme:
        """Return the scheme for steps of ``dt``. By default it uses Milstein's term if possible."""
        if method not in (None, "euler", "milstein"):
            raise ValueError(f'method must be "euler" or "milstein", got {method!r}.')
        treated = self.treated
        matched = treated if dt == treated.probes.dt else self.matched_to(dt)
        if method == "euler":
            return Scheme.of(matched, effects, dt=dt)
        noise = treated.noise_shape
        milstein_applies = noise.channels == 1 or noise.elementwise
        if method == "milstein" and not (milstein_applies or noise.constant):
            raise ValueError(
                "Milstein's correction needs a single noise, or one for each coordinate that "
                'depends on that coordinate alone. Use method="euler".'
            )
        return Scheme.of(matched, effects, milstein_applies and not noise.constant, dt)

    def backend(
        self,
        program: Program,
        trial: Trial,
        paths: int | None = None,
        own_times: bool = False,
        moving: bool = False,
    ) -> tuple[Backend, Array]:
        """Return the fastest back end for a program, and the vector of its trained values.

        Args:
            trial: The states on which a trace is compared with the model.
            paths: The number of paths, or None to assume very many.
            own_times: Whether each path is at a different time, as with adaptive steps.
            moving: Whether the change of variables or the effects depend on time.
        """
        model = self.treated.probes.model
        # A model takes one time per call, so paths at different times may need separate calls.
        by_row = own_times and (moving or not model.autonomous)
        if by_row and model.fixed_rows:
            raise ValueError(
                "adaptive=True gives each path its own time, but this model takes one time for a "
                "whole batch of a fixed size. Use fixed steps."
            )
        cost = self.cost
        if by_row:
            cost = 5.5e5 if is_tensor(model.start) else 5e4  # nanoseconds per path and step
        drops_finished = self.behaviour.is_pure and not model.fixed_rows
        direct = ArrayBackend(program, model.start[:0], by_row, cost, drops_finished)
        on_copies = replace(direct, copying=self._copying())
        if not self.behaviour.is_pure:
            self._note_slow(f"the model {self.behaviour}")
        if not (self.host.traces and self.behaviour.is_pure):
            return self.host.untraced(on_copies, trial)
        traced, fingerprint = trace(
            direct, self.host, len(trial.start), 0 if own_times else trial.steps
        )
        reason = traced.refusal or _why_not_compiled(traced)
        # If a torch model cannot be compiled, its own batched code is used rather than its tape.
        prefers_own_code = bool(reason) and is_tensor(direct.template) and not by_row
        if not (traced.refusal or prefers_own_code):
            kernels, trained = traced.at(fingerprint)
            fast: Backend = kernels
            if reason:
                fast = kernels.in_numpy(IN_NUMPY)
            elif paths is not None and not (own_times or self.host.differentiates):
                compiles = _repays_compiling(traced, kernels.kernel, paths, trial.steps)
                fast = kernels if compiles else kernels.in_numpy(AS_COMPILED)
            if not (traced.checked or self.host.is_trusted):
                check_trace(traced, fast, kernels, direct, self.host, model, trial)
            if not traced.refusal:
                self._note_slow(reason)
                return fast, trained
        self._note_slow(traced.refusal or reason)
        return self.host.untraced(on_copies, trial)

    def tape_of(
        self, program: Program, states: np.ndarray
    ) -> tuple[Tape, Sequence[np.ndarray]] | None:
        """Return the tape of ``program.observe`` and the tables of constants that it reads.

        The tape is for states shaped like ``states``, (n, d). Return None if tracing fails.
        """
        if not self.host.traces:
            return None
        direct = ArrayBackend(program, self.treated.probes.model.start[:0], False, self.cost)
        traced, fingerprint = trace(direct, self.host, states.shape[1], 0)
        if traced.refusal:
            return None
        backend = traced.at(fingerprint)[0]
        return backend.kernel.output.forward, backend.tables

    @property
    def is_compiled(self) -> bool:
        """Whether every program so far was traced, agreed with the model, and could be compiled."""
        return self.host.traces and not self._was_slow

    def _note_slow(self, reason: str) -> None:
        """Record that nothing is compiled for this ``reason``, and warn once if that is unexpected.

        An empty reason has no effect.
        """
        expected = self.treated.drift.smoothed or self.treated.probes.model.fixed_rows
        if reason and not (self._was_slow or expected):
            warn(f"A slower path is taken: nothing is compiled, as {reason}.")
        self._was_slow |= bool(reason)


def checked_kernel(
    program: Program, trial: Trial, host: Host, model: Model
) -> tuple[KernelBackend, Array] | str:
    """Return a pure model's compiled back end and trained values, or the reason why it has none."""
    if not host.traces:
        return "its batch rows are coupled"
    direct = ArrayBackend(program, model.start[:0], by_row=False, cost=0.0)
    traced, fingerprint = trace(direct, host, len(trial.start), trial.steps)
    if reason := traced.refusal or _why_not_compiled(traced):
        return reason
    kernels, trained = traced.at(fingerprint)
    if not traced.checked:
        check_trace(traced, kernels, kernels, direct, host, model, trial)
    return traced.refusal or (kernels, trained)


def _why_not_compiled(traced: Traced) -> str:
    """Return why a successful trace cannot be compiled, or "" if it can."""
    assert traced.backend is not None
    if (size := traced.backend.kernel.size) > MOST_INSTRUCTIONS:
        return (
            f"a step takes {size:,} instructions, and only {MOST_INSTRUCTIONS:,} compile in good "
            "time. Write its sums as matrix products, or expect this speed"
        )
    if not compiler.is_available():
        return compiler.MISSING
    return ""


def _repays_compiling(traced: Traced, kernel: Kernel, paths: int, steps: int) -> bool:
    """Return whether compiling is faster than evaluating the tape in NumPy.

    This job's estimated NumPy time is added to the program's total, so that many small jobs
    eventually lead to compilation. Both ways give identical numbers.
    """
    calls = len(kernel.step.forward.operations) + _EXTRA_CALLS_PER_STEP
    # `kernel.cost` is in nanoseconds, and assumes 30 instructions per nanosecond.
    values = 30 * kernel.cost + _OPERATIONS_PER_DRAW * (kernel.channels + kernel.waits)
    traced.uncompiled += steps * (calls * _NUMPY_CALL_NS + values * paths * _NUMPY_ELEMENT_NS)
    return traced.uncompiled > _COMPILE_BASE_NS + _COMPILE_INSTRUCTION_NS * kernel.size
