"""A transformed model as the ensemble drivers need it, whichever host it came from."""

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

MOST_INSTRUCTIONS = 200_000
"""Past this, compiling would take more than some ten seconds."""
# In nanoseconds: compiling, and each instruction of it; a call of NumPy, and each value in it.
_COMPILING, _INSTRUCTION, _CALL, _VALUE = 2e7, 5e4, 1.5e3, 1.0
_NOISE_CALLS, _STEP_CALLS = 60, 10


@dataclass
class EnsembleModel:
    """Makes schemes and back ends for one model.

    Attributes:
        cost: Roughly the nanoseconds that the untraced model takes for one step of one path.
        matched_to: Gives the treatment for another step.
        behaviour: Whether the model keeps state or draws random numbers.
        revised: If the findings left something to check on the solve's own states, a function of a
            sample of those. It returns the model to solve again with, or None if all is well.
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
        probes, self.builder = self.treated.probes, EffectBuilder(self.treated, self.interruptions)
        self.builder.check_behaviour(self.behaviour)
        unexamined = probes.model.stratonovich and self.treated.choice == TURNED_OFF
        if unexamined and (seen_at := spot_check(probes.signed_noise, probes).seen_at):
            warn(noise_sentence(str(seen_at), "jumps=[] turns that off", probes.model))
        if self.behaviour.is_pure:
            return
        self._copying().check_repeatable()
        if self.behaviour.remembers and self.behaviour.draws:  # seeded copies can tell which
            seeded = replace(probes.model, copy=lambda: probes.model.copy((0,)))
            self.behaviour = observe(replace(probes, model=seeded))._replace(draws=True)
        if self.behaviour.remembers and self.host.differentiates:
            raise ValueError(
                "grad=True solves stretches of a path again, which cannot be done for a model that "
                "keeps state between calls. Make the memory a coordinate of the state, or use "
                "sdeint."
            )

    def solve(self, run: Run[Result], weighted: bool = False) -> Result:
        """The result of ``run``, which also returns a way to sample its paths. If the paths show
        what no trial had, a jump or a memory, it runs once more with that taken into account.

        ``weighted`` says that ``run`` is an estimate, which weights paths and chooses its steps.
        """
        if not weighted and (message := " ".join(self.builder.warnings(self.treated.probes.dt))):
            warn(message)
        try:
            result, sample = self._with_enough_slots(run)
        except MemoryFoundError:
            return self._with_memory()._with_enough_slots(run)[0]
        revised = self.revised and self.revised(sample())
        return revised._with_enough_slots(run)[0] if revised else result

    def _with_enough_slots(self, run: Run[Result]) -> tuple[Result, Callable[[], Visits]]:
        def attempt(interruptions: Interruptions) -> tuple[Result, Callable[[], Visits]]:
            self.builder = self.builder.with_slots(interruptions)
            return run(self)

        return with_enough_slots(self.interruptions, attempt)

    def _with_memory(self) -> EnsembleModel:
        treated, behaviour = self.treated, Behaviour(remembers=True)
        if treated.choice != TURNED_OFF:
            model = treated.drift.unsmoothed or treated.probes.model
            nothing = Findings.nothing(replace(treated.probes, model=model))
            treated = treat(replace(nothing, unmeasured=impure(behaviour)), self.request)
            warn(treated.warning())
        self.host.batches_copies = False
        return replace(self, treated=treated, matched_to=treated.matched_to, behaviour=behaviour)

    def _copying(self) -> Copying:
        per_path = not (self.behaviour.is_pure or self.host.batches_copies)
        return Copying(self.treated.probes, self.behaviour, per_path, self.host.checking_calls)

    def scheme(self, dt: float, method: str | None, effects: Sequence[Effect]) -> Scheme:
        """The scheme matched to ``dt``; by default with Milstein's term where that applies."""
        if method not in (None, "euler", "milstein"):
            raise ValueError(f'method must be "euler" or "milstein", got {method!r}.')
        treated = self.treated
        matched = treated if dt == treated.probes.dt else self.matched_to(dt)
        if method == "euler":
            return Scheme.of(matched, effects, dt=dt)
        noise = treated.noise_shape
        applies = noise.channels == 1 or noise.elementwise
        if method == "milstein" and not (applies or noise.constant):
            raise ValueError(
                "Milstein's correction needs a single noise, or one for each coordinate that "
                'depends on that coordinate alone. Use method="euler".'
            )
        return Scheme.of(matched, effects, applies and not noise.constant, dt)

    def backend(
        self,
        program: Program,
        trial: Trial,
        paths: int | None = None,
        own_times: bool = False,
        moving: bool = False,
    ) -> tuple[Backend, Array]:
        """The fastest back end for so many ``paths``, or for a great many; and its trained values.

        ``own_times`` says that the paths are at different times, and ``moving`` that the maps or
        effects depend on time.
        """
        model = self.treated.probes.model
        by_row = own_times and (moving or not model.autonomous)
        if by_row and model.fixed_rows:
            raise ValueError(
                "adaptive=True gives each path its own time, but this model takes one time for a "
                "whole batch of a fixed size. Use fixed steps."
            )
        cost = 5e4 * (1 + 10 * is_tensor(model.start)) if by_row else self.cost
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
        if not (traced.refusal or (reason and is_tensor(direct.template) and not by_row)):
            kernels, trained = traced.at(fingerprint)
            fast: Backend = kernels
            if reason:
                fast = kernels.in_numpy(IN_NUMPY)
            elif paths is not None and not (own_times or self.host.differentiates):
                repays = _repays_compiling(traced, kernels.kernel, paths, trial.steps)
                fast = kernels if repays else kernels.in_numpy(AS_COMPILED)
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
        """What a ``program`` reports of ``states`` (n, d), as a tape with its tables; None if it
        cannot be traced."""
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
        """Whether all its programs so far have been traced, and have passed the check."""
        return self.host.traces and not self._was_slow

    def _note_slow(self, reason: str) -> None:
        expected = self.treated.drift.smoothed or self.treated.probes.model.fixed_rows
        if reason and not (self._was_slow or expected):
            warn(f"A slower path is taken: nothing is compiled, as {reason}.")
        self._was_slow |= bool(reason)


def checked_kernel(
    program: Program, trial: Trial, host: Host, model: Model
) -> tuple[KernelBackend, Array] | str:
    """A pure model's compiled back end with its trained values; or why it has none, as a clause."""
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
    """Whether this job, with the program's earlier ones, would take NumPy longer than that.

    Both give the very same numbers, so the choice cannot be seen in a result.
    """
    calls = len(kernel.step.forward.operations) + _STEP_CALLS
    values = 30 * kernel.cost + _NOISE_CALLS * (kernel.channels + kernel.waits)
    traced.uncompiled += steps * (calls * _CALL + values * paths * _VALUE)
    return traced.uncompiled > _COMPILING + _INSTRUCTION * kernel.size
