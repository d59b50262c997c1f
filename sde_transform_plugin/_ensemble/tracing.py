"""Trace a program so that it can be compiled, check the trace, and cache it.

A *program* defines one time step in array code, and calls the user's model. *Tracing* runs it on
symbols and records its scalar operations on a *tape*, from which a kernel is compiled. User code
may behave differently on symbols, so each new trace is compared with the model on real numbers.

Traces are cached by *fingerprint*, a key made from all the code and values that the program can
reach. The values of torch tensors are passed to the kernel in two *tables*, so that they can change
without a new trace. One holds the *trained* values, which require a gradient, and one holds the
rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import NO_VALUES, is_tensor, to_numpy
from .._find.probes import Probes
from .._fingerprint import Cache, Fingerprint
from .._kernel.kernel import Kernel, Tapes
from .._kernel.random_numbers import Noise
from .._kernel.steps import Steps
from .._model import Model
from .._trace.arrays import traced
from .._trace.derivative import pull_back
from .._trace.graph import Graph, UntraceableError
from .._trace.tape import IN_NUMPY, Tape
from .._treat.scheme import usual_and_whole
from .._treat.transform.map import rebuilt
from .._types import Array
from .backends import ArrayBackend, Backend, KernelBackend
from .execution import outputs_at, sample_states
from .programs import Program

_NEEDS_PLAIN_NUMBERS = (
    "it uses the state or the time in a way that works on plain numbers only ({}). Write that part "
    "with arithmetic, where() and the usual functions"
)
_TRACE_DIFFERS = (
    "it gives other values on symbols than on numbers, as when it tests their type. Make it a "
    "plain function of the state and the time"
)

_CHECKED_TIMES = 3
"""The number of times along a solve at which a trace is compared with the model."""

Tables = Callable[[Fingerprint], tuple[Array, Array]]
"""Returns the two flat tables, trained values first, for the program with a given fingerprint."""


class Reader:
    """Converts the parts of one program for tracing. This base class, for NumPy, changes nothing.

    Attributes:
        reusable: Whether the trace is valid for any program with the same fingerprint.
    """

    reusable = True

    def __call__(self, part: object) -> object:
        return part

    def tables(self) -> Tables:
        """Return the function that fills the kernel's tables. Call this after tracing."""
        return lambda _: (NO_VALUES, NO_VALUES)


class Host:
    """The operations and settings that depend on the model's array library.

    This base class is for NumPy, and the torch adapter subclasses it.

    Attributes:
        traces: Whether to try tracing at all.
        differentiates: Whether a gradient is wanted.
        is_trusted: Whether the check of a trace may be skipped, because the same code has passed it
            with other parameter values.
        attempts: The number of ways to trace a model, which :meth:`reader` provides in turn.
        batches_copies: Whether paths stay independent when they share one copy of a model that is
            random or keeps state.
        checking_calls: How often the library calls a model to check it, before the first step.
    """

    traces = True
    differentiates = False
    attempts = 1
    batches_copies = False
    is_trusted = False

    def __init__(self, checking_calls: int = 1) -> None:
        self.checking_calls = checking_calls

    def in_float64(self, model: Model) -> AbstractContextManager[object]:
        """Return a context in which a copy of the model computes in float64."""
        return model.probing()

    def fingerprint(self, program: Program) -> Fingerprint:
        return Fingerprint(program)

    def reader(self, graph: Graph, fingerprint: Fingerprint, attempt: int) -> Reader:
        """Return the reader for one attempt.

        The reader can get the number of a path from the graph's input with the index 1 + ``PATH``.
        """
        return Reader()

    def untraced(self, backend: ArrayBackend, trial: Trial) -> tuple[ArrayBackend, Array]:
        """Return the back end to use when there is no kernel, and its trained values."""
        return backend, NO_VALUES


class Trial(NamedTuple):
    """The states on which a trace is compared with the model.

    Attributes:
        start: Initial states, (columns, paths). A *column* is one entry of a path's state.
        scattered: Returns other states of the same shape, spread over a wide region.
        steps: The number of steps in the solve.
    """

    start: np.ndarray
    scattered: Callable[[], np.ndarray]
    steps: int

    @classmethod
    def of(cls, probes: Probes, start: np.ndarray, columns: list[slice], steps: int) -> Trial:
        """Build a trial from ``start``. ``columns`` says where the model's coordinates are
        stored."""
        start = start if probes.model.fixed_rows else np.repeat(start[:, :1], 8, 1)

        def scattered() -> np.ndarray:
            states = start.copy()
            for part in columns:
                states[part] = probes.scatter(8).reshape(-1, len(probes.length))[: start.shape[1]].T
            return states

        return cls(start, scattered, steps)


@dataclass
class Traced:
    """The outcome of tracing a program.

    Attributes:
        backend: The kernel's back end, whose tables are still empty. None if tracing failed.
        tables: Fills the tables.
        refusal: Why the trace cannot be used, or "" if it can.
        checked: Whether the trace has been compared with the model.
        uncompiled: The estimated time, in nanoseconds, of all runs of the tape in NumPy so far. The
            tape is compiled once this exceeds the estimated time of compiling it.
        undefined_steps: The steps at which a tabulated function of the time has no value. The check
            runs the model at those steps, so that the model raises its own error if it really calls
            the function there.
    """

    backend: KernelBackend | None = None
    tables: Tables | None = None
    refusal: str = ""
    checked: bool = False
    uncompiled: float = 0.0
    undefined_steps: Sequence[int] = ()

    def at(self, fingerprint: Fingerprint) -> tuple[KernelBackend, Array]:
        """Return the back end with the program's current values, and the trained values."""
        assert self.backend is not None
        assert self.tables is not None
        values = self.tables(fingerprint)
        return replace(self.backend, tables=tuple(map(to_numpy, values))), values[0]


traces: Cache[list[Traced]] = Cache(64)


def trace(direct: ArrayBackend, host: Host, columns: int, steps: int) -> tuple[Traced, Fingerprint]:
    """Return the trace of ``direct.program``, from the cache if possible, and its fingerprint.

    Args:
        columns: The number of columns of a state.
        steps: The number of steps if all paths share them, and otherwise 0. With shared steps, a
            last attempt replaces each untraceable function of the time by a table of its values.
    """
    fingerprint = host.fingerprint(direct.program)
    cached = traces.of(fingerprint.key, [])
    if cached:
        return cached[0], fingerprint
    outcome = Traced()
    for attempt in range(host.attempts + bool(steps)):
        graph = Graph()
        graph.tabulated_steps = steps if attempt == host.attempts else 0
        reader = host.reader(graph, fingerprint, attempt)
        try:
            program = rebuilt(direct.program, reader, shortcuts=False, buckets=None)
            backend = _kernels(program, graph, columns, host)
            outcome = Traced(
                backend, reader.tables(), undefined_steps=sorted(graph.undefined_steps)
            )
            break
        except Exception as error:
            if attempt == 0:  # only the first attempt's error is reported
                outcome = Traced(refusal=_refusal_for(error))
    # The drift and the noise keep no state between calls, so any state is another function's.
    if graph.behaviour.remembers:
        raise ValueError(
            "A payoff or a declared surface keeps state between calls, which all paths would "
            "share. Make that memory a coordinate of the state."
        )
    if graph.behaviour.draws:
        outcome = Traced(refusal="a payoff or a declared surface draws random numbers")
    if reader.reusable:
        cached.append(outcome)
    return outcome, fingerprint


def _refusal_for(error: Exception) -> str:
    """Return the reason to show the user for an error that occurred during tracing."""
    if isinstance(error, RecursionError):
        return "its calls nest too deeply to be traced. Write the recursion as a loop"
    # NumPy may wrap an UntraceableError in an error of its own.
    cause = error if isinstance(error, UntraceableError) else error.__cause__
    return str(cause) if isinstance(cause, UntraceableError) else _NEEDS_PLAIN_NUMBERS.format(error)


def _kernels(program: Program, graph: Graph, columns: int, host: Host) -> KernelBackend:
    """Run the program's step and outputs on symbols, and return the back end for those tapes."""
    first = program.first_active if host.differentiates else columns
    count = columns + program.channels + program.waits
    inputs = [graph.input(1 + n, active=first <= n < columns) for n in range(count)]
    clock = graph.clock()  # the symbol for the step number
    row = traced([inputs])  # one path's state, followed by its random numbers

    def stepped(skipped: list[Array] | None) -> Array:
        variant = rebuilt(program, lambda x: x, skipped=skipped)
        return variant.step(clock, row[:, :columns], row[:, columns:])

    def tapes(results: Array, first_weighted: int) -> Tapes:
        """Return the tape for ``results``, with a reverse tape if gradients are wanted.

        Only the results from the index ``first_weighted`` on have gradients.
        """
        outputs = list(results[0])
        backward = None
        if host.differentiates:
            weighted = outputs[first_weighted:]
            weights = [graph.input(1 + count + n) for n in range(len(weighted))]
            backward = Tape.of(pull_back(weighted, weights, inputs[first:columns]))
        return Tapes(Tape.of(outputs), backward)

    with np.errstate(all="ignore"):
        # The usual step omits the work for events, which few paths need. The whole step has it all.
        usual, whole = usual_and_whole(stepped)
        if program.interpolates:  # a tabulated function has no values between the steps
            graph.tabulated_steps = 0
        kernel = Kernel(
            step=tapes(whole, first),
            output=tapes(program.observe(clock, row[:, :columns]), 0),
            rows=columns,
            channels=program.channels,
            waits=program.waits,
            first_active=first,
            firing_rows=program.firing_columns,
            usual=None if usual is None else Tape.of(list(usual[0])),
        )
    return KernelBackend(kernel, ())


def check_trace(
    traced: Traced, fast: Backend, kernels: KernelBackend, direct: ArrayBackend, host: Host,
    model: Model, trial: Trial,
) -> None:  # fmt: skip
    """Compare single steps of a trace with the model, and set ``traced.refusal`` if they differ.

    The comparison uses states from a solve with the back end ``fast``, and some scattered states.
    ``kernels`` holds the tapes, and ``direct`` runs the model itself. Both compute in float64, so
    the verdict does not depend on the model's dtype.
    """
    paths = np.arange(trial.start.shape[1])
    noise = Noise.from_seed(0)
    all_steps = Steps(paths, range(trial.steps), noise)
    samples = sample_states(fast, fast.array(trial.start.copy()), all_steps, _CHECKED_TIMES)
    template = direct.template
    float64_template = template.double() if is_tensor(template) else NO_VALUES
    direct = replace(
        direct,
        program=rebuilt(direct.program, lambda x: x, shortcuts=False),
        template=float64_template,
    )

    def results(backend: ArrayBackend, n: int, state: np.ndarray) -> np.ndarray:
        """Return the change of ``state`` in step ``n``, stacked on the outputs of ``state``."""
        start = backend.array(state)
        one_step = Steps(paths, range(n, n + 1), noise)
        origin = np.where(np.isfinite(state), state, 0.0)
        observed = to_numpy(outputs_at(backend, trial.steps, start)).T
        return np.concatenate([to_numpy(backend.advance(start, one_step)) - origin, observed])

    for n in traced.undefined_steps:
        with host.in_float64(model):
            results(direct, n, trial.start)
    for n, state in (*samples, (trial.steps * 5 // 6, trial.scattered())):
        try:
            with host.in_float64(model):
                expected = results(direct, n, state)
        except Exception:
            if n == 0:
                raise
            continue  # a state lies outside the model's domain
        if not _agree(results(kernels.in_numpy(IN_NUMPY), n, state), expected, state):
            traced.refusal = _TRACE_DIFFERS
            break
    traced.checked = True


def _agree(actual: np.ndarray, expected: np.ndarray, state: np.ndarray) -> bool:
    """Return whether two results (values, paths) for the same ``state`` agree up to rounding."""
    with np.errstate(invalid="ignore"):
        sizes = np.where(np.isfinite(expected), abs(expected), 0.0)
        slack = tolerances.TRACE * (sizes + np.median(sizes, 1, keepdims=True))
        slack += (
            tolerances.REORDERING * 2.0**-52 * np.where(np.isfinite(state), abs(state), 0).max(0)
        )
        differ = abs(actual - expected) > slack
    return not (differ | (np.isnan(actual) & np.isfinite(expected))).any()
